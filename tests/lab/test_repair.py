"""Lost packets on real switches: their repair, and what a stock analyser makes of them."""

import re
import signal
import subprocess
import sys
import time
from random import Random

import pytest

from harness.lab import arc, experiment, in_lab, join, keep_receiving, listed, set_link, star
from harness.neighbours import NEIGHBOURS
from layercast.experiments.lab.experiment import Options
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import LAYERCAST, ReceiverProcess
from layercast.experiments.lab.testbed import wait_for
from layercast.model.script import LossChange


def lose(running, share, *ends):
    running.apply(LossChange(0, {arc(running, *ends): share}))


def repaired_share(receiver, losses=60):
    """Of the next so many losses. The last ones are counted as lost only half a second later."""
    before = receiver.counted()
    wait_for(lambda: receiver.counted()["lost"] >= before["lost"] + losses, "losses", 60)
    after = receiver.counted()
    return (after["repaired"] - before["repaired"]) / (after["lost"] - before["lost"])


@in_lab
def test_only_the_lossy_viewer_gets_repair_also_while_the_controller_is_down():
    running = experiment(star([6e6] * 2), layer_rates="1M,2M")
    lossy, clean = join(running, "h1", "h2")
    lose(running, 0.08, "s1", "h1")
    wait_for(lambda: lossy.counted()["repaired"] > 40, "repair", 60)
    assert repaired_share(lossy) > 0.75
    running.controller.process.send_signal(signal.SIGKILL)
    assert repaired_share(lossy, 120) > 0.75
    assert (lossy.counted()["layers"], lossy.counted()["reported_bps"]) == (2, None)
    # A busy Open vSwitch may send the very first one by the entry that it has cached for the layer.
    assert clean.counted()["repair_bytes"] < lossy.counted()["repair_bytes"] / 20
    assert clean.counted()["lost"] == 0


@pytest.mark.parametrize("keys", [{"routing": "coded"}, {"group": "ff15::1"}], ids=["coded", "v6"])
@in_lab
def test_other_kinds_of_session_are_repaired(keys):
    running = experiment(star([6e6]), layer_rates="2M", **keys)
    (receiver,) = join(running, "h1")
    lose(running, 0.08, "s1", "h1")
    wait_for(lambda: receiver.counted()["repaired"] > 40, "repair", 60)
    assert repaired_share(receiver) > 0.6 and not receiver.counted()["corrupt"]


@pytest.mark.alone
@in_lab
def test_a_file_arrives_whole_across_a_link_that_fails(tmp_path):
    running = experiment("ring", layer_rates="3M", latency="1s")
    running.senders.pop("tv").kill()
    (tmp_path / "in").write_bytes(content := Random(1).randbytes(1_500_000))
    receiver = ReceiverProcess(running.testbed, "h3", "tv", ["--output", tmp_path / "out"])
    wait_for(lambda: listed(running.controller, "h3").get("layers"), "the receiver")
    running.testbed.start("studio", *LAYERCAST, "send", "tv", "--input", tmp_path / "in")
    keep_receiving(receiver, packets=50)
    links = running.controller.status()["sessions"][0]["layers"][0]["links"]
    trunk = next((k["from"], k["to"]) for k in links if k["from"] != "studio" and k["to"] != "h3")
    running.controller.process.send_signal(signal.SIGSTOP)  # so that some packets are surely lost
    set_link(running, *trunk, up=False)
    time.sleep(0.03)
    running.controller.process.send_signal(signal.SIGCONT)
    assert receiver.process.wait(30) == 0
    assert (tmp_path / "out").read_bytes() == content
    assert receiver.counted()["lost"] == receiver.counted()["repaired"] > 0


@pytest.mark.needs("tshark")
@in_lab
def test_tshark_shows_each_layers_loss_and_jitter(tmp_path):
    running = experiment(star([6e6]), layer_rates="1M,2M", latency=0)
    join(running, "h1")
    running.testbed.set_losses({arc(running, "studio", "s1"): 0.1}, run_length=2)
    capture = "tshark", "-q", "-f", "udp port 5004", "-c", 900, "-w", tmp_path / "in.pcap"
    assert running.testbed.start("h1", *capture, stderr=subprocess.DEVNULL).wait(60) == 0
    flags = "-q", "-d", "udp.port==5004,rtp", "-z", "rtp,streams"
    table = run("tshark", "-r", tmp_path / "in.pcap", *flags)
    rows = re.findall(r"(239\.10\.0\.\d) .* \(([\d.]+)%\)(?: +[\d.]+){4} +([\d.]+)", table)
    assert sorted(group for group, _, _ in rows) == ["239.10.0.1", "239.10.0.2"]
    assert all(3 < float(lost) < 20 and 0 < float(jitter_ms) < 50 for _, lost, jitter_ms in rows)


@in_lab
def test_a_host_that_reports_almost_nothing_is_told_why_and_stops_no_picture(tmp_path):
    running = experiment(star([1e6] * 2), None, Options(video="generated"))
    viewer = ReceiverProcess(running.testbed, "h1", "tv", ["--output", tmp_path / "out.mkv"])
    wait_for(lambda: viewer.counted().get("frames"), "a picture", 60)
    running.testbed.start("h2", sys.executable, "-c", NEIGHBOURS["reports 2 kb/s"])
    wait_for(
        lambda: "usable picture" in (listed(running.controller, "h2").get("reason") or ""), "h2"
    )
    frames = viewer.counted()["frames"]
    wait_for(lambda: viewer.counted()["frames"] > frames + 60, "more pictures", 30)
    assert viewer.counted()["height"] >= 180 and listed(running.controller, "h1")["rate_bps"] > 3e5
