"""Draining a link or a switch, on the model."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from harness import packets
from harness.networks import topology_of, two_paths
from harness.simulation import Simulation
from layercast.model.errors import InputError

PLAIN = "239.77.0.1"
SAFE = [("safe", None)]
TV = {"sessions": [{"name": "tv", "source": "a", "layer_rates": "1M,2M"}]}


def frames(network):
    """A frame of the session, of a plain group and of unicast, each with its sender and target."""
    a, b = network.hosts["a"], network.hosts["b"]
    yield "a", packets.datagram(a.mac, a.address, "239.10.0.1"), "h1"
    yield "b", packets.datagram(b.mac, b.address, PLAIN), "h2"
    yield "b", network.unicast("b", "h1"), "h1"


def busy_network(topology):
    network = Simulation(topology, TV)
    network.join("h1")
    network.subscribe("h2", [PLAIN])
    network.send("h2", network.unicast("h2", "b"))
    for sender, frame, _ in frames(network):
        network.send(sender, frame)
        network.run(1)
    network.run(3)
    return network


@contextmanager
def tracing_all(network):
    copies = set()

    def look():
        copies.update(network.trace_frame(s, f).copies[to] for s, f, to in frames(network))

    network.after_each_change.append(look)
    yield copies
    network.after_each_change.remove(look)


def crossed(network):
    traces = (network.trace_frame(sender, frame) for sender, frame, _ in frames(network))
    return [{network.arc_from[at].head for at in trace.crossed} for trace in traces]


@pytest.mark.parametrize("name", ["s2", "s2-s4", "s4-s2", "{:016x}"])
def test_sessions_plain_groups_and_unicast_leave_without_a_loss_and_floods_follow(name):
    network = busy_network(two_paths(detour=True))
    name = name.format(network.dpids["s2"])
    assert all("s2" in nodes for nodes in crossed(network))
    with tracing_all(network) as copies:
        network.drain(name)
        assert network.status()["drains"][0]["state"] == "moving"
        assert network.await_drains() == SAFE
        assert not any("s2" in nodes for nodes in crossed(network))
        # Nothing is done about the cut before these frames are sent, so none may depend on it.
        network.silent_ports.update(network.ends("s2", "s4"))
        assert network.broadcast("a") == dict.fromkeys(["b", "h1", "h2"], 1)
        network.set_link("s2", "s4", up=False)
        network.run(3)
    assert copies == {1} and network.await_drains() == SAFE


def test_it_is_not_safe_while_the_last_packets_may_still_be_on_their_way():
    network = busy_network(two_paths(detour=True))
    network.drain("s2-s4")
    network.settle()
    assert not any("s2" in nodes for nodes in crossed(network))
    assert network.status()["drains"][0]["state"] == "moving"


def test_a_drain_outlasts_a_restart_and_a_replugging_and_then_is_undone():
    network = busy_network(two_paths(second="2M", detour=True))
    network.drain("s2-s4")
    assert network.await_drains() == SAFE and network.layers_reaching("h1") == 1
    with network.tracing("h1", layers=1) as copies:
        network.set_link("s2", "s4", up=False)
        network.start_controller()
        network.run(8)
        network.set_link("s2", "s4", up=True)
        network.run(8)
        assert network.await_drains() == SAFE and "s2" not in crossed(network)[0]
        network.undo_drain("s2-s4")
        network.run(3)
    assert copies == {1} and network.layers_reaching("h1") == 2


def test_the_only_way_stays_in_use_and_so_does_a_drained_link_that_becomes_it():
    network = busy_network(two_paths(detour=True))
    network.drain("s2-s4")
    assert network.await_drains() == SAFE
    network.set_link("s3", "s5", up=False)
    assert network.await_drains() == [("blocked", "it is the only way between some switches")]
    assert network.layers_reaching("h1") == 2


def test_a_drain_that_would_cost_a_viewer_its_picture_waits_unless_it_is_forced():
    network = Simulation(two_paths(second="500k"), TV)
    network.join("h1")
    with network.tracing("h1") as copies:
        network.drain("s2")
        reason = "these viewers would get nothing without it: h1 (tv)"
        assert network.await_drains() == [("blocked", reason)]
        network.run(70)
    assert copies == {1}
    network.drain("s2", force=True)
    assert network.await_drains() == SAFE and network.layers_reaching("h1") == 0


def test_a_switch_is_not_safe_while_its_own_hosts_watch():
    ring = Simulation("ring", layer_rates="1M")
    ring.join("h1", "h2")
    with ring.tracing("h1") as own, ring.tracing("h2") as beyond:
        ring.drain("s2")
        assert ring.await_drains() == [("blocked", "its own hosts send or watch: h1")]
    assert own == beyond == {1} and not ring.link("s2", "s3")["load_bps"]
    ring.leave("h1")
    ring.run(3)
    assert ring.await_drains() == SAFE


def test_a_link_that_alone_carries_a_vlan_is_kept():
    network = Simulation(two_paths(), TV)
    for at in network.ends("s1", "s3"):
        network.configure_port(at, trunks=[0, 5])
    network.settle()
    network.drain("s2-s4")
    assert network.await_drains() == [("blocked", "it is the only way between some switches")]


def test_a_drain_stays_with_its_switch_when_a_restart_gives_its_name_to_another():
    network = Simulation(two_paths(), TV)
    network.drain("s2")
    dpids = network.told_topology.dpids
    swapped = {**dpids, "s2": dpids["s3"], "s3": dpids["s2"]}
    network.told_topology = replace(network.told_topology, dpids=swapped)
    network.start_controller()
    assert network.await_drains() == SAFE
    assert [drain["name"] for drain in network.status()["drains"]] == ["s3"]
    with pytest.raises(InputError, match="'s2' is not drained"):
        network.controller.recovery.drains.in_force("s2")


@pytest.mark.parametrize(
    ("name", "complaint"), [("s1-a", "leads to hosts"), ("s9", "no link or switch 's9'")]
)
def test_what_cannot_be_drained_is_named(name, complaint):
    with pytest.raises(InputError, match=complaint):
        Simulation(topology_of("a", "a-s1"), TV).drain(name)
