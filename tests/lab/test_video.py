"""Real content through real switches."""

import subprocess
from random import Random

import pytest

from harness.lab import experiment, in_lab, listed
from layercast.lab.experiment import Options
from layercast.lab.namespaces import run
from layercast.lab.processes import LAYERCAST
from layercast.lab.testbed import wait_for


def probed(path, entries):
    return run("ffprobe", "-v", "error", "-show_entries", entries, "-of", "csv=p=0", path).split()


def plays_without_complaint(path):
    return not subprocess.run(
        ["ffmpeg", "-v", "error", "-i", path, "-f", "null", "-"], capture_output=True
    ).stderr


def record(running, outputs):
    receivers = [
        running.testbed.start(host, *LAYERCAST, "receive", "tv", "--seconds", 5, "--output", path)
        for host, path in outputs.items()
    ]
    assert not any(receiver.wait(30) for receiver in receivers)


@pytest.mark.needs("ffmpeg", "ffprobe")
@in_lab
def test_three_receivers_decode_one_video_at_three_frame_rates(tmp_path):
    run(
        "ffmpeg",
        "-v",
        "error",
        "-f",
        "lavfi",
        "-i",
        "testsrc2=size=320x180:rate=25:duration=2",
        tmp_path / "in.mp4",
    )
    running = experiment("ring", "fixed", Options(video=str(tmp_path / "in.mp4")))
    outputs = {"h1": tmp_path / "a.mkv", "h2": tmp_path / "b.webm", "h3": tmp_path / "c.mp4"}
    record(running, outputs)
    for path, frames_per_s in zip(outputs.values(), (7.5, 15, 30), strict=True):
        times = [float(time) for time in probed(path, "frame=pts_time")]
        assert (len(times) - 1) / (times[-1] - times[0]) == pytest.approx(frames_per_s, rel=0.1)
        assert times[-1] - times[0] > 3 and plays_without_complaint(path)


@pytest.mark.needs("ffmpeg", "ffprobe")
@in_lab
def test_replicated_streams_differ_in_resolution_and_pipe_into_ffmpeg(tmp_path):
    running = experiment(
        "ring", None, Options(video="generated"), mode="replicated", layer_rates="500k,2M"
    )
    piping = running.testbed.start(
        "h3", *LAYERCAST, "receive", "tv", "--seconds", 5, "--output", "-", stdout=subprocess.PIPE
    )
    copying = subprocess.Popen(
        ["ffmpeg", "-v", "error", "-i", "-", "-c", "copy", tmp_path / "fast.mkv"],
        stdin=piping.stdout,
    )
    record(running, {"h1": tmp_path / "slow.mkv"})
    assert copying.wait(30) == 0
    assert [set(probed(tmp_path / name, "frame=width")) for name in ("slow.mkv", "fast.mkv")] == [
        {"240"},
        {"480"},
    ]


@pytest.mark.parametrize("routing", ["steiner", "coded"])
@in_lab
def test_each_layer_carries_its_own_bytes(tmp_path, routing):
    running = experiment(
        "split", layer_rates="1.5M,500k" if routing == "coded" else "1M,1M", routing=routing
    )
    running.senders.pop("tv").kill()
    contents = [Random(seed).randbytes(120_000) for seed in (1, 2)]
    (tmp_path / "in2").write_bytes(contents[1])
    outputs = "--output", "-", "--output", tmp_path / "out2"
    receiver = running.testbed.start(
        "h1", *LAYERCAST, "receive", "tv", *outputs, stdout=subprocess.PIPE
    )
    wait_for(
        lambda: (
            listed(running.controller, "h1").get("layers") == 2
            and running.controller.status()["settled"]
        ),
        "both layers",
    )
    sender = running.testbed.start(
        "studio",
        *LAYERCAST,
        "send",
        "tv",
        "--input",
        "-",
        "--input",
        tmp_path / "in2",
        stdin=subprocess.PIPE,
    )
    sender.stdin.write(contents[0])
    sender.stdin.close()
    assert [receiver.communicate(timeout=30)[0], (tmp_path / "out2").read_bytes()] == contents
    assert sender.wait(10) == 0
