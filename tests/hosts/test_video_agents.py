"""`layercast send --video` and `receive` on loopback, without a controller."""

import json
import socket
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from harness.server import free_port
from harness.video import clip, ffmpeg, flashing_clip, picture_times_s, probed, sent, sound_leads_s
from layercast import InputError
from layercast.experiments.lab.testbed import wait_for
from layercast.hosts.sockets import joined_socket
from layercast.hosts.video import libvpx
from layercast.hosts.video.transport import TransportEncoding
from layercast.hosts.video_source import VideoSettings, VideoSource
from layercast.wire.agent import Announcement, Hello, encode
from layercast.wire.data import parse_data
from layercast.wire.video import CLOCK_HZ, parse_pieces

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")

GROUP, SO_TIMESTAMP = "239.10.0.1", 29


@pytest.fixture
def agent():
    """Starts agents that share a port of their own, and ends them after the test."""
    started = []

    def start(command, rates, *flags, **options):
        place = "--interface", "lo", "--group", GROUP, "--port", start.port, "--layer-rates", rates
        words = map(str, (sys.executable, "-m", "layercast", command, "tv", *place, *flags))
        started.append(subprocess.Popen(list(words), stdout=subprocess.PIPE, **options))
        return started[-1]

    start.port = free_port()
    yield start
    for process in started:
        process.kill()
        process.wait()


def listener(port):
    sock = joined_socket(GROUP, port, socket.if_nametoindex("lo"))
    sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    sock.settimeout(30)
    return sock


def test_a_flood_of_requests_gets_few_key_frames_and_no_second_overruns(agent, tmp_path):
    video = clip(tmp_path / "in.mkv", "testsrc2=160x90,noise=alls=20:allf=t", "-c:v", "ffv1")
    times_s, sizes, keys_s = [], [], []
    with listener(agent.port) as sock, socket.socket(type=socket.SOCK_DGRAM) as asking:
        agent("send", "300k", "--video", video, "--pad")
        while not keys_s or keys_s[-1] < 6:
            datagram, ((_, _, stamp),), _, sender = sock.recvmsg(2048, 64)
            times_s.append(np.dot(struct.unpack("@ll", stamp), (1, 1e-6)))
            sizes.append(len(datagram) + 42)
            starts = (p for p in parse_pieces(parse_data(datagram).content) if not p.part)
            keys_s += [int.from_bytes(p.data[:8]) / CLOCK_HZ for p in starts if p.is_key]
            if len(sizes) > 20:  # Earlier requests would be served by the very first key frame.
                asking.sendto(encode(Hello("receive", "tv", wants_key=True)), sender)
    assert min(np.diff(keys_s)) < 2.9 and len(keys_s) < 9  # and not two a second
    ends = np.searchsorted(times_s, np.array(times_s) + 1)
    assert 270e3 < max(8 * sum(sizes[start:end]) for start, end in enumerate(ends)) <= 300e3


def test_standard_input_is_sent_until_it_ends(agent, tmp_path):
    video = flashing_clip(tmp_path / "in.ts", seconds=3)
    receiver = agent(
        "receive",
        "200k,200k",
        "--output",
        out := tmp_path / "out.mkv",
        "--json",
        "--log",
        log := tmp_path / "log",
    )
    wait_for(lambda: log.exists() and log.read_text(), "the receiver")
    sender = agent("send", "200k,200k", "--video", "-", stdin=subprocess.PIPE)
    sender.communicate(Path(video).read_bytes(), timeout=30)
    receiver.terminate()
    totals = json.loads(receiver.communicate()[0])
    assert sender.returncode == 0 and totals["frames"] == len(picture_times_s(out)) > 60
    assert sound_leads_s(out) == pytest.approx([0, 0], abs=0.05)


def test_a_url_that_fails_ends_the_sender_with_its_cause(agent):
    url = f"tcp://127.0.0.1:{free_port()}"
    sender = agent("send", "1M", "--video", url, stderr=subprocess.PIPE, text=True)
    assert sender.communicate(timeout=30)[1] == f"layercast: {url}: Connection refused\n"
    assert sender.returncode == 2


def test_transport_streams_share_their_timestamps_and_key_frames_and_fill_their_rates(tmp_path):
    noisy = "testsrc2=480x270,noise=alls=8:allf=t"
    video = clip(tmp_path / "in.mkv", noisy, "-f", "lavfi", "-i", "anoisesrc", "-c:v", "ffv1")
    rates = [2e5, 1e6]
    packets = sent(video, rates, 4, are_streams=True, kind=TransportEncoding, keys_at_s=[1.5])
    frames = []
    for stream, rate_bps in enumerate(rates):
        data = b"".join(packet.content for packet in packets if packet.layer == stream)
        (path := tmp_path / f"{stream}.ts").write_bytes(data)
        ffmpeg("-i", path, "-f", "null", "-")
        assert 0.85 < 8 * len(data) / 4 / rate_bps < 1.05
        frames.append([probed(path, "frame=pts,key_frame", kind) for kind in "va"])
    pictures, sounds = (
        [[(f["pts"], f["key_frame"]) for f in kind] for kind in s]
        for s in zip(*frames, strict=True)
    )
    assert pictures[0][:90] == pictures[1][:90] and sounds[0][:150] == sounds[1][:150]
    keys = [n for n, (_, is_key) in enumerate(pictures[0][:75]) if is_key]
    assert keys == [0, 25, 38, 63]  # After 3 s the content is known, and the sizes may change.


def test_an_unchecked_libvpx_falls_back_to_temporal_layers_with_a_note(monkeypatch, capsys):
    assert libvpx.abi_version() in libvpx.CHECKED_ABI_VERSIONS
    monkeypatch.setattr(libvpx, "CHECKED_ABI_VERSIONS", (24,))
    monkeypatch.setattr(libvpx, "abi_version", libvpx.abi_version.__wrapped__)
    monkeypatch.setattr(libvpx, "Encoder", None)
    source, layers = VideoSource(VideoSettings("generated", max_height=90)), set()
    assert "up to three temporal layers" in capsys.readouterr().err
    source.configure(Announcement("tv", max_layers=4), [1e6] * 4)

    def has_three_layers():
        layers.update(layer for layer in range(4) if source.next(layer, 1400, 0))
        return source.is_finished() or len(layers) >= 3

    wait_for(has_three_layers, "three layers")
    source.close()
    assert layers == {0, 1, 2}


@pytest.mark.parametrize(
    ("flags", "layers", "cause"),
    [
        ({}, 7, "at most 6 layers"),
        ({"is_spatial": False}, 4, "at most 3 temporal layers"),
        ({"is_transport": True}, 2, "give session 'tv' 'mode: replicated'"),
    ],
)
def test_a_session_that_the_encoder_cannot_serve_is_a_clear_error(flags, layers, cause):
    source = VideoSource(VideoSettings("generated", **flags))
    with pytest.raises(InputError, match=cause):
        source.configure(Announcement("tv", max_layers=layers), [])


def test_a_closed_player_ends_the_receiver_quietly_and_a_full_disk_with_its_cause(agent, tmp_path):
    agent("send", "3M", "--video")
    (full := tmp_path / "full.ivf").symlink_to("/dev/full")
    piping, writing = (
        agent("receive", "3M", "--output", path, stderr=subprocess.PIPE) for path in ("-", full)
    )
    assert piping.stdout.read(2000)
    piping.stdout.close()
    assert (piping.stderr.read(), piping.wait()) == (b"", 0)
    assert (
        writing.communicate(timeout=60)[1].decode()
        == f"layercast: {full}: No space left on device\n"
    )
