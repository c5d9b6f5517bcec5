"""A day's operations on real switches, with packets counted at the receivers."""

import json
import signal
import subprocess
from datetime import datetime
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness.lab import (
    GROUP,
    arc,
    await_warning,
    controlled,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    link,
    policy_flag,
    set_link,
    stream_to,
    warned,
)
from harness.networks import topology_of
from harness.sockets import answers_ping, is_flawless, probe, stopped
from layercast.experiments.lab.processes import LAYERCAST, scratch_file
from layercast.experiments.lab.testbed import wait_for
from layercast.model.script import LossChange

PLAIN = "239.77.0.1"


def command(controller, *words):
    url = f"--url=127.0.0.1:{controller.http_port}"
    done = subprocess.run([*LAYERCAST, *words, url], capture_output=True, text=True)
    return done.returncode, done.stdout


def metric(controller, name):
    url = f"http://127.0.0.1:{controller.http_port}/metrics"
    families = text_string_to_metric_families(
        build_opener(ProxyHandler({})).open(url).read().decode()
    )
    return sum(s.value for f in families for s in f.samples if s.name == f"layercast_{name}")


@in_lab
def test_a_drained_switch_is_unplugged_without_a_lost_packet_also_after_a_restart():
    links = "studio-s1 s1-s2 s2-s4 s1-s3 s3-s5 s5-s4 s4-h1"
    testbed, controller = controlled(
        topology_of("studio h1", links), *policy_flag(layer_rates="1M")
    )
    receiver, h1 = stream_to(testbed, "h1"), testbed.topology.addresses["h1"]
    assert answers_ping(testbed, "studio", h1)
    listener = probe(testbed, "h1", "listen", 120, PLAIN, h1)
    for address in (PLAIN, h1):
        probe(testbed, "studio", "send", address, 1e6, 120)
    wait_for(lambda: (link(controller, "s2", "s4")["measured_bps"] or 0) > 2.8e6, "three streams")

    status, printed = command(controller, "drain", "s2")
    assert status == 0 and "switch s2: it is drained, and safe to unplug" in printed
    for end in (a for a in testbed.topology.network.links if a.tail == "s2"):
        testbed.set_link(end, False)
    keep_receiving(receiver, packets=50)
    totals = stopped(listener)
    assert is_flawless(totals) and min(t["packets"] for t in totals.values()) > 300

    controller.process.kill()
    controller.process.wait()
    for end in (a for a in testbed.topology.network.links if a.tail == "s2"):
        testbed.set_link(end, True)
    controller.start()
    controller.wait_until_up()
    wait_for(lambda: link(controller, "s5", "s4").get("load_bps"), "the tree")
    wait_for(lambda: controller.status()["drains"][0]["state"] == "safe", "the drain", 30)
    assert not link(controller, "s2", "s4").get("load_bps")
    assert command(controller, "drain", "--undo", "s2")[0] == 0
    wait_for(lambda: link(controller, "s2", "s4").get("load_bps"), "the cheaper tree")
    keep_receiving(receiver, packets=50)
    assert faults(receiver) == (0, 0)
    status, printed = command(controller, "drain", "s4")
    assert status == 1 and "do not unplug it: its own hosts send or watch: 10.0.0.2" in printed


@in_lab
def test_the_metrics_and_the_log_follow_loss_repair_and_a_sender_that_dies():
    running = experiment(topology_of("studio h1", "studio-s1 s1-s2:9M s2-h1:9M"), layer_rates="2M")
    controller, (receiver,) = running.controller, join(running, "h1")

    def await_metric(name, value, **tolerance):
        is_near = pytest.approx(value, **tolerance)
        wait_for(lambda: metric(controller, f"session_{name}") == is_near, name, 60, 0.3)

    await_metric("measured_bps", 2e6, rel=0.05)
    assert not any(words in controller.log() for words in ("WARNING", "shared segment"))
    running.apply(LossChange(0, {arc(running, "s1", "s2"): 0.1}))
    await_metric("loss_ratio", 0.1, abs=0.03)
    await_metric("repair_bps", 2.5e5, abs=1.5e5)
    assert receiver.counted()["repaired"]

    running.apply(LossChange(0, {arc(running, "s1", "s2"): 0}))
    running.senders["tv"].kill()
    await_warning(controller, "tv is off air: nothing arrives at s1:1")
    await_metric("measured_bps", 0)
    assert [metric(controller, f"session_{n}") for n in ("on_air", "planned_bps")] == [0, 2e6]
    printed = command(controller, "status")[1]
    assert "off air" in printed and "satisfaction" not in printed and "Start the sender" in printed
    probe(running.testbed, "studio", "send", GROUP, 1e6, 60)
    wait_for(lambda: "INFO cleared [off_air]" in controller.log(), "the log", 30)
    set_link(running, "s1", "s2", up=False)
    await_warning(controller, "these viewers get nothing of tv: h1")
    assert metric(controller, "session_unserved_receivers") == 1
    assert "INFO h1 joins tv" in controller.log() and "WARNING [off_air]" in controller.log()
    assert all(datetime.fromisoformat(line.split()[0]) for line in controller.log().splitlines())


@in_lab
def test_sighup_applies_a_changed_topology_file_without_a_lost_packet():
    topology = topology_of("studio h1", "studio-s1:50M s1-s2:2M s2-h1:50M")
    path = scratch_file(".json", topology)
    flags = "--topo", path, *policy_flag(source="studio")
    testbed, controller = controlled(topology_of("studio h1", "studio-s1 s1-s2 s2-h1"), *flags)
    receiver = stream_to(testbed, "h1")
    assert receiver.counted()["layers"] == 1
    Path(path).write_text(json.dumps(topology).replace('"2M"', '"8M"'))
    controller.process.send_signal(signal.SIGHUP)
    wait_for(lambda: receiver.counted()["layers"] == 2, "the second layer", 30)
    wait_for(lambda: not warned(controller, "relearning"), "the take-over")
    keep_receiving(receiver)
    assert faults(receiver) == (0, 0) and "leaves" not in controller.log()
