"""Hosts that filter, vanish, move and share a port; and coded sessions that change."""

import time

from harness import packets
from harness.lab import (
    arc,
    experiment,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    probe,
    result,
    scenario,
    steady_rate_bps,
)
from layercast.api.scenario import load_scenario
from layercast.lab.experiment import Experiment, Options
from layercast.lab.processes import ControllerProcess, scratch_file
from layercast.lab.sizing import with_relays
from layercast.lab.testbed import Testbed, wait_for
from layercast.model.script import Leave, LinkState
from layercast.wire.lldp import Probe, build_probe

GROUP = "239.10.0.1"


def streaming_ring(**keys):
    session = {"name": "tv", "source": "10.0.0.1", "layer_rates": ["500k"], **keys}
    controller = ControllerProcess(
        ["--policy", scratch_file(".json", {"query_interval": "1s", "sessions": [session]})]
    )
    testbed = Testbed(scenario("ring").topology)
    controller.wait_until_up()
    testbed.connect(controller.target)
    sender = probe(testbed, "studio", "send", GROUP, 5e5, 60)
    wait_for(
        lambda: link(controller, "10.0.0.1", "s1") and link(controller, "s3", "s4"), "the source"
    )
    return testbed, controller, sender


def served(controller):
    return {r["host"] for r in controller.status()["sessions"][0]["receivers"] if r["layers"]}


def ip(testbed, host, words):
    assert testbed.start(host, "ip", *words.split()).wait() == 0


@in_lab
def test_source_filters_allow_forged_lldp_and_a_member_that_vanishes():
    testbed, controller, _ = streaming_ring(allow="10.0.0.2/31")
    probe(testbed, "h3", "listen", 60, GROUP)
    probe(testbed, "h1", "only", GROUP, "10.0.0.9")
    probe(testbed, "h2", "only", GROUP, "10.0.0.1")
    probe(
        testbed, "h3", "frame", build_probe(Probe(2, 3, time.monotonic()), b"a guess").hex()
    ).wait()
    wait_for(lambda: controller.status()["counters"]["reports"] > 15, "some rounds of queries")
    assert served(controller) == {"10.0.0.3"}
    assert not link(controller, "s2", "s4")
    testbed.start(
        "h2", "tc", "qdisc", "replace", "dev", "h2-eth0", "root", "pfifo", "limit", 0
    ).wait()
    wait_for(lambda: not served(controller), "the silent member to time out", 6)


@in_lab
def test_a_neighbours_leave_on_the_same_port_costs_nothing():
    testbed, controller, _ = streaming_ring()
    listener = probe(testbed, "h2", "listen", 60, GROUP)
    wait_for(lambda: served(controller), "the join")
    for kind, members in ((packets.TO_EXCLUDE, 2), (packets.TO_INCLUDE, 1)):
        report = packets.report("02:00:00:00:01:01", "10.0.0.99", ((kind, GROUP, ()),))
        probe(testbed, "h2", "frame", report.hex()).wait()
        wait_for(lambda: len(served(controller)) == members, "the neighbour")
    assert result(probe(testbed, "h2", "listen", 0.5, GROUP))[GROUP]["packets"]
    listener.terminate()
    assert result(listener)[GROUP]["lost"] == 0


@in_lab
def test_a_sender_and_a_receiver_that_move_are_followed():
    testbed, controller, sender = streaming_ring()
    sender.kill()
    ip(testbed, "studio", "address del 10.0.0.1/8 dev studio-eth0")
    ip(testbed, "h1", "address add 10.0.0.1/32 dev h1-eth0")
    ip(testbed, "h1", "route replace 224.0.0.0/4 dev h1-eth0 src 10.0.0.1")
    probe(testbed, "h1", "send", GROUP, 5e5, 60)
    probe(testbed, "h2", "listen", 60, GROUP)
    wait_for(lambda: link(controller, "10.0.0.1", "s2").get("load_bps"), "the tree to start at s2")
    ip(testbed, "h2", "link set h2-eth0 down")
    ip(testbed, "h3", "link set h3-eth0 address 02:00:00:00:00:03")
    assert result(probe(testbed, "h3", "listen", 1, GROUP))[GROUP]["packets"] > 30
    wait_for(lambda: not link(controller, "s2", "s3")["load_bps"], "the old branch to go")


@in_lab
def test_a_failed_switch_is_routed_around_and_a_flapping_link_is_left_alone():
    running = experiment("ring", layer_rates="1M")
    (receiver,) = join(running, "h2")
    for up in (False, True) * 5:
        for ends in (("s1", "s2"), ("s2", "s3")):
            running.apply(LinkState(0, arc(running, *ends), up))
        keep_receiving(receiver, packets=10)
    assert link(running.controller, "s4", "s3")["load_bps"] == 1e6
    assert running.controller.status()["counters"]["moves"] < 10
    assert receiver.counted()["duplicates"] == 0


@in_lab
def test_a_coded_session_follows_joins_leaves_and_the_death_of_its_relay():
    policy = {"sessions": [{"name": "tv", "source": "source", "routing": "coded"}]}
    everyone, relays = with_relays(load_scenario("butterfly", policy))
    running = Experiment(everyone, Options(relays), print)
    (left,) = join(running, "left")
    assert running.controller.status()["sessions"][0]["relays"] == []
    join(running, "right")
    wait_for(lambda: listed(running.controller, "right")["rate_bps"] == 3.8e6, "the mixed plan")
    assert steady_rate_bps(left) > 3.3e6
    running.relays[relays[0]].kill()
    wait_for(lambda: listed(running.controller, "left")["rate_bps"] == 1.9e6, "the fallback")
    keep_receiving(left, packets=50)
    running.apply(Leave(0, "right", "tv"))
    wait_for(
        lambda: listed(running.controller, "left")["rate_bps"] == 3.8e6,
        "two trees for one receiver",
    )
    keep_receiving(left, packets=50)
    assert steady_rate_bps(left) > 3.3e6 and left.counted()["corrupt"] == 0
