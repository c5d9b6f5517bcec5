"""What a host must not be able to do, on real switches."""

import time

import pytest

from harness import packets
from harness.lab import (
    GROUP,
    TV,
    await_warning,
    controlled,
    in_lab,
    link,
    ofctl,
    policy_flag,
    served,
)
from harness.sockets import (
    is_flawless,
    probe,
    result,
    send_frames,
    sniffing,
    stopped,
    streams_in,
)
from layercast.experiments.lab.processes import scratch_file
from layercast.experiments.lab.testbed import wait_for
from layercast.wire.lldp import Probe, build_probe

STRANGER = "02:00:00:00:01:01"


def streaming_ring(**keys):
    testbed, controller = controlled("ring", *policy_flag(layer_rates=["500k"], **keys))
    probe(testbed, "studio", "send", GROUP, 5e5, 60)
    wait_for(lambda: link(controller, "10.0.0.1", "s1"), "the source")
    return testbed, controller


def counter(controller, name):
    return controller.status()["counters"][name]


@in_lab
def test_forged_and_foreign_lldp_invents_no_link_and_nor_does_any_at_a_host_only_port():
    policy = {"host_ports": ["s4:s4-eth3"], "sessions": [TV | {"layer_rates": ["500k"]}]}
    testbed, controller = controlled("ring", "--policy", scratch_file(".json", policy))
    probe(testbed, "studio", "send", GROUP, 5e5, 60)
    listener = probe(testbed, "h3", "listen", 60, GROUP)
    with sniffing(testbed, "h1") as frames:
        for state in ("down", "up"):  # a port is probed when it comes up
            ofctl("mod-port", "s2", "3", state)
        result(probe(testbed, "h3", "listen", 0.6, GROUP))
    genuine = [frame for frame in frames if frame[12:14] == b"\x88\xcc"][-1]

    def is_taken_for_a_link(host, frame):
        before = counter(controller, "packets")
        send_frames(testbed, host, [frame], rounds=50).wait()
        wait_for(lambda: counter(controller, "packets") >= before + 50, "the frames")
        switches, status = {"s1", "s2", "s3", "s4"}, controller.status()
        trunks = sum({k["from"], k["to"]} <= switches for k in status["links"])
        return trunks != 8 or bool(status["segments"])

    assert not is_taken_for_a_link("h3", genuine)
    assert not is_taken_for_a_link("h2", build_probe(Probe(2, 3, time.monotonic()), b"a guess"))
    assert not is_taken_for_a_link("h2", packets.other_devices_chatter(STRANGER)[0])
    assert is_flawless(stopped(listener))


@pytest.mark.kernel
@in_lab
def test_a_greedy_source_is_metered_and_no_one_else_can_send():
    testbed, controller = controlled("ring", *policy_flag(burst="300ms"))
    probe(testbed, "studio", "send", GROUP, 3e6, 30)
    wait_for(lambda: link(controller, "10.0.0.1", "s1"), "the source")
    probe(testbed, "h1", "send", "239.10.0.2", 5e5, 30)
    forged = packets.datagram(STRANGER, "10.0.0.1", "239.10.0.2")
    send_frames(testbed, "h2", [forged], per_s=50, rounds=1000)
    with sniffing(testbed, "h3") as frames:
        totals = result(probe(testbed, "h3", "listen", 4, GROUP, "239.10.0.2"))
    assert 1.05e6 < totals[GROUP]["rate_bps"] < 1.35e6
    assert streams_in(frames) == {GROUP}


@in_lab
def test_allow_admits_only_its_networks_and_a_leave_counts_only_for_its_port():
    testbed, controller = streaming_ring(allow="10.0.0.2/31")
    listener = probe(testbed, "h2", "listen", 60, GROUP)
    wait_for(lambda: served(controller), "the join")
    leave = packets.report("02:00:00:00:00:03", "10.0.0.3", ((packets.TO_INCLUDE, GROUP, ()),))
    send_frames(testbed, "h1", [leave], per_s=10, rounds=5)
    with sniffing(testbed, "h3") as frames:
        result(probe(testbed, "h3", "listen", 2.5, GROUP))
    assert not streams_in(frames)
    assert served(controller) == {"10.0.0.3"} and is_flawless(stopped(listener))


@in_lab
def test_a_flood_is_stopped_at_its_port_but_a_hundred_a_second_is_not():
    testbed, controller = streaming_ring()
    report = packets.old_report(STRANGER, "10.0.0.99", "239.99.0.1", 0x16)
    before = counter(controller, "reports")
    send_frames(testbed, "h3", [report], per_s=100, rounds=300).wait()
    wait_for(lambda: counter(controller, "reports") >= before + 300, "every report to count")
    assert not controller.status()["warnings"]
    flood = send_frames(testbed, "h3", [report], per_s=10_000, rounds=40_000)
    await_warning(controller, "s4:3 floods the controller")
    assert None not in result(probe(testbed, "h2", "churn", 10, 0.05, GROUP))
    flood.wait()
    assert counter(controller, "reports") < before + 8000
