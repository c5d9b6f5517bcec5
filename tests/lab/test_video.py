"""Real content through real switches."""

import json
import subprocess
from itertools import pairwise
from random import Random

import numpy as np
import pytest

from harness.lab import experiment, in_lab, listed
from harness.networks import topology_of
from harness.video import clip, flashing_clip, picture_times_s, probed, sound_leads_s
from layercast.experiments.lab.experiment import Options
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import LAYERCAST
from layercast.experiments.lab.testbed import wait_for


def record(running, outputs):
    receivers = [
        running.testbed.start(host, *LAYERCAST, "receive", "tv", "--seconds", 5, "--output", path)
        for host, path in outputs.items()
    ]
    assert not any(receiver.wait(30) for receiver in receivers)


@pytest.mark.lab
@pytest.mark.alone
@pytest.mark.needs("ffmpeg")
def test_each_layer_raises_the_quality_that_the_lab_reports(tmp_path):
    video = clip(tmp_path / "in.mkv", "mandelbrot=320x180:rate=15", "-qp", 0, seconds=2)
    links = "studio-s1:20M s1-h1:100k s1-h2:250k s1-h3:2M"
    (tmp_path / "net.json").write_text(json.dumps(topology_of("studio h1 h2 h3", links)))
    flags = "--topo", tmp_path / "net.json", "--layer-rates", "60k,120k,800k", "--seconds", 4
    document = json.loads(run(*LAYERCAST, "lab", *flags, "--video", video, "--quality", "--json"))
    receivers = document["sessions"][0]["receivers"]
    assert [receiver["layers"] for receiver in receivers] == [1, 2, 3]
    for slow, fast in pairwise(receivers):
        assert slow["vmaf"] < fast["vmaf"] and slow["psnr_db"] < fast["psnr_db"]
    assert all(0 < r["first_picture_ms"] < 4000 and r["frozen_s"] < 2 for r in receivers)


@pytest.mark.needs("ffmpeg", "ffprobe")
@in_lab
def test_a_coded_session_carries_picture_and_sound(tmp_path):
    video = flashing_clip(tmp_path / "in.mp4", rate=15)
    running = experiment(
        "split", None, Options(video=video), layer_rates="1500k,500k", routing="coded"
    )
    record(running, {"h1": (path := tmp_path / "out.webm")})
    assert np.median(np.diff(picture_times_s(path))) == pytest.approx(1 / 15, abs=0.002)
    assert np.median(sound_leads_s(path)) == pytest.approx(0, abs=0.05)


@pytest.mark.needs("ffmpeg", "ffprobe")
@in_lab
def test_replicated_streams_differ_in_resolution_and_pipe_into_ffmpeg(tmp_path):
    running = experiment(
        "ring", None, Options(video="generated"), mode="replicated", layer_rates="100k,2M"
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
    slow, fast = (probed(tmp_path / name, "frame=width") for name in ("slow.mkv", "fast.mkv"))
    assert slow[0]["width"] < fast[0]["width"]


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
