"""`layercast demo` and `layercast lab`, as a user runs them."""

import json
import os
import signal
import statistics
import subprocess
from pathlib import Path

import pytest

from harness.surface import assert_keeps, key_paths
from layercast.experiments.lab.processes import LAYERCAST
from layercast.experiments.lab.testbed import wait_for

pytestmark = pytest.mark.lab


def start(*arguments, **options):
    return subprocess.Popen(
        [*LAYERCAST, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finished(process):
    output, errors = process.communicate(timeout=150)
    assert process.returncode == 0, errors
    return json.loads(output)


def lab(*arguments):
    return finished(start("lab", "--json", *arguments))["sessions"][0]


def assert_as_planned(receivers):
    for receiver in receivers:
        assert receiver["measured_bps"] == pytest.approx(receiver["rate_bps"], rel=0.05), receiver
        assert (receiver["lost"], receiver["duplicates"]) == (0, 0), receiver


def test_the_demo_streams_as_planned_while_another_lab_runs():
    demo, other = (
        start("demo", "--json"),
        start("lab", "--json", "--topo", "split", "--layer-rates", "1M,1M"),
    )
    document, split = finished(demo), finished(other)
    receivers = document["sessions"][0]["receivers"]
    assert len(receivers) >= 6 and len({receiver["rate_bps"] for receiver in receivers}) >= 3
    assert {link["capacity_source"] for link in document["links"]} == {"shaper"}
    assert statistics.median(receiver["first_packet_ms"] for receiver in receivers) > 0
    assert_as_planned(receivers)
    assert_keeps("keys of lab", key_paths(document))
    (beyond_any_path,) = split["sessions"][0]["receivers"]
    assert beyond_any_path["rate_bps"] == 2e6
    assert_as_planned([beyond_any_path])


def test_geant_streams_to_twenty_receivers():
    receivers = lab("--topo", "zoo:Geant2012", "--receivers", "20")["receivers"]
    assert len(receivers) == 20 and all(receiver["rate_bps"] for receiver in receivers)
    for receiver in receivers:  # twenty programs starting at once may cost the datapath a packet
        assert receiver["measured_bps"] == pytest.approx(receiver["rate_bps"], rel=0.05), receiver
        assert receiver["duplicates"] == 0


def test_the_butterfly_decodes_more_than_any_routing_could():
    coded, plain = (
        start("lab", "--json", "--topo", "butterfly", "--routing", "coded", *more)
        for more in ([], ["--no-relays"])
    )
    assert all(r["measured_bps"] >= 1.7 * 2e6 for r in finished(coded)["sessions"][0]["receivers"])
    fallback = finished(plain)["sessions"][0]
    assert all(receiver["measured_bps"] >= 0.85 * 2e6 for receiver in fallback["receivers"])
    assert "no relay at merge" in fallback["notes"][0]


def test_replicated_streams_and_priced_sessions_run_live():
    replicated = start(
        "lab", "--json", "--topo", "ring", "--mode", "replicated", "--partition", "lmmc"
    )
    priced = start(
        "lab", "--json", "--topo", "campus", "--policy", "two-sessions", "--receivers", "lab1,dorm1"
    )
    receivers = finished(replicated)["sessions"][0]["receivers"]
    assert {receiver["layers"] for receiver in receivers} == {1}
    assert_as_planned(receivers)
    lecture, sports = finished(priced)["sessions"]
    assert lecture["throughput_bps"] > sports["throughput_bps"] > 0
    assert_as_planned(lecture["receivers"] + sports["receivers"])


def test_the_shell_pings_all_pairs_on_a_looped_network():
    shell = start("lab", "--topo", "ring", "--shell", "--seconds", "1", stdin=subprocess.PIPE)
    output, errors = shell.communicate("pingall\nexit\n", timeout=60)
    assert "0% dropped (12/12 received)" in output + errors


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_after_an_interrupt_or_a_kill(ending):
    mark = f"LAB_UNDER_TEST={os.getpid()}-{ending}"

    def marked_processes():
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                found += [process] * (mark.encode() in (process / "environ").read_bytes())
            except OSError:
                continue
        return found

    interfaces = os.listdir("/sys/class/net")
    running = start(
        "lab", "--topo", "ring", "--seconds", "60", env=os.environ | dict([mark.split("=")])
    )
    assert any("joins" in line for line in running.stderr)
    assert len(marked_processes()) > 8
    running.send_signal(ending)
    assert "Traceback" not in running.communicate(timeout=10)[1]
    wait_for(lambda: not marked_processes(), "the lab's processes to end")
    assert os.listdir("/sys/class/net") == interfaces
