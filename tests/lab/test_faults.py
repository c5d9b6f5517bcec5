"""RecordType and failure on real switches, counted by numbered packets."""

import pytest

from harness.connection import FaultyConnection
from harness.lab import (
    cut_power,
    enable_bfd,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    set_link,
    silence,
    steady_rate_bps,
)
from harness.networks import topology_of
from harness.sockets import probe, result
from layercast.experiments.lab.testbed import wait_for


@in_lab
def test_five_hundred_joins_and_leaves_with_moves_cost_a_steady_receiver_nothing():
    links = "s1-s3 s1-s2 s2-s3 studio-s1 s3-steady s2-near s3-beside s1-first"
    topology = topology_of("studio steady near beside first", links)
    # Alone, `steady` is cheapest by the direct link; with `near` as a member, by way of s2.
    for entry, cost in zip(topology["links"], (10, 9, 2, 0, 0, 0, 0, 0), strict=True):
        entry |= {"capacity": "20M", "cost": cost}
    running = experiment(topology, layer_rates="2M,3M")
    (steady,) = join(running, "steady")
    groups = running.scenario.policy.sessions[0].groups
    turns = {"near": (10, 0.5), "beside": (120, 0.04), "first": (120, 0.04)}
    churners = [
        probe(running.testbed, host, "churn", *turn, *groups) for host, turn in turns.items()
    ]
    assert None not in [wait for churner in churners for wait in result(churner)]
    keep_receiving(steady)
    assert running.controller.status()["counters"]["moves"] >= 10
    assert faults(steady) == (0, 0)


@in_lab
def test_a_cut_or_silent_link_is_routed_around_and_its_return_is_hitless():
    running = experiment("ring", layer_rates="1M,2M")
    (receiver,) = join(running, "h2")
    set_link(running, "s2", "s3", up=False)
    keep_receiving(receiver)
    after_the_cut = faults(receiver)
    assert link(running.controller, "s4", "s3")["load_bps"] == 3e6
    set_link(running, "s2", "s3", up=True)
    wait_for(lambda: link(running.controller, "s2", "s3")["load_bps"], "the tree to return")
    keep_receiving(receiver)
    assert faults(receiver) == after_the_cut
    silence(running, "s2", "s3")
    wait_for(lambda: not link(running.controller, "s2", "s3")["up"], "the silence to be noticed")
    keep_receiving(receiver)


@in_lab
def test_with_bfd_a_silent_link_fails_by_its_port_status():
    running = experiment("ring", layer_rates="1M")
    enable_bfd(running, "s2", "s3")
    (receiver,) = join(running, "h2")
    wait_for(lambda: link(running.controller, "s2", "s3")["load_bps"], "a tree over the link")
    logged = len(running.controller.log())
    silence(running, "s2", "s3")
    wait_for(lambda: link(running.controller, "s4", "s3")["load_bps"], "the repair")
    keep_receiving(receiver, packets=50)
    assert "failed: a port is no longer live" in running.controller.log()[logged:]


@in_lab
def test_a_switch_that_loses_power_is_routed_around_without_waiting_for_it():
    running = experiment("ring", layer_rates="1M")
    channel = FaultyConnection("s2")
    _, receiver = join(running, "h1", "h2")
    wait_for(lambda: link(running.controller, "s2", "s3")["load_bps"], "a tree through s2")
    cut_power(running, "s2", channel)
    keep_receiving(receiver, packets=20)
    # Its connection has not timed out yet, so the repair did not wait for that.
    assert all(switch["connected"] for switch in running.controller.status()["switches"])
    assert link(running.controller, "s4", "s3")["load_bps"] == 1e6
    assert receiver.counted()["duplicates"] == 0


@in_lab
def test_a_flapping_link_is_left_alone():
    running = experiment("ring", layer_rates="1M")
    (receiver,) = join(running, "h2")
    for up in (False, True) * 5:
        set_link(running, "s2", "s3", up)
        keep_receiving(receiver, packets=10)
    assert link(running.controller, "s4", "s3")["load_bps"] == 1e6
    assert running.controller.status()["counters"]["moves"] < 10
    assert receiver.counted()["duplicates"] == 0


@in_lab
def test_upper_layers_give_way_when_a_failure_leaves_too_little_capacity():
    links = "a-s1:20M b-s1:20M s1-s2:3.4M s1-s3:3.4M s2-s3:9M s2-h1:9M s3-h2:9M"
    sessions = [{"name": source, "source": source, "layer_rates": ["1M", "2M"]} for source in "ab"]
    running = experiment(topology_of("a b h1 h2", links), {"sessions": sessions})
    receivers = join(running, "h1", session="a") + join(running, "h2", session="b")
    assert [listed(running.controller, *pair)["layers"] for pair in (("h1", "a"), ("h2", "b"))] == [
        2,
        2,
    ]
    set_link(running, "s1", "s3", up=False)
    keep_receiving(*receivers, packets=50)
    assert list(map(steady_rate_bps, receivers)) == pytest.approx([1e6, 1e6], rel=0.08)


@pytest.mark.kernel
@in_lab
def test_a_protected_session_survives_cuts_with_the_controller_dead():
    running = experiment("ring", "protected")
    receivers = join(running, "h1", "h2", "h3")
    assert running.controller.status()["sessions"][0]["unprotected"] == []
    running.controller.process.kill()
    for ends in (("s1", "s2"), ("s2", "s3"), ("s4", "s1")):
        set_link(running, *ends, up=False)
        keep_receiving(*receivers, packets=50)
        set_link(running, *ends, up=True)
        keep_receiving(*receivers, packets=20)
    assert [faults(receiver)[1] for receiver in receivers] == [0, 0, 0]


@in_lab
def test_status_names_a_link_without_a_detour_and_one_whose_detour_is_narrow():
    links = "studio-s1:9M s1-s2:9M s1-s3:1M s3-s2:1M s2-s4:9M s4-h1:9M"
    running = experiment(topology_of("studio h1", links), layer_rates="2M", protect=True)
    join(running, "h1")
    (session,) = running.controller.status()["sessions"]
    assert (session["unprotected"], session["detours_short_of_room"]) == (["s2-s4"], ["s1-s2"])
