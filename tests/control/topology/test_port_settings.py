"""Ports with VLAN settings, and bonds, on the model."""

import pytest

from harness.networks import topology_of, two_paths
from harness.simulation import Simulation

KINDS = {
    "layered": {"layers": 2},
    "fixed": {"layer_rates": ["1M", "2M"]},
    "protected": {"layers": 2, "protect": True},
    "multipath": {"layers": 2, "multipath": True},
    "coded": {"layers": 1, "routing": "coded"},
    "replicated": {"layers": 2, "mode": "replicated"},
}


def with_the_wide_path_pruned(simulation):
    for host in simulation.hosts:
        simulation.put_on_access_port(host, 10 if host != "b" else 20)
    simulation.configure_port(simulation.port("s2", "s4"), trunks=[20])


@pytest.mark.parametrize("kind", KINDS)
def test_a_session_takes_only_the_links_that_carry_its_vlan(kind):
    policy = {"sessions": [{"name": "tv", "source": "a", "vlan": 10} | KINDS[kind]]}
    network = Simulation(two_paths("20M", "4M"), policy, prepare=with_the_wide_path_pruned)
    network.join("h1")
    network.run(1)
    assert network.receiver("h1")["rate_bps"] == (3e6 if kind == "fixed" else 3.8e6)
    assert sum(network.received_bps(host).total() for host in network.hosts) == pytest.approx(
        network.receiver("h1")["rate_bps"]
    )


def test_floods_plain_groups_and_unicast_avoid_a_link_without_their_vlan():
    network = Simulation(two_paths("20M", "4M"), {}, prepare=with_the_wide_path_pruned)
    assert network.broadcast("a") == {"h1": 1, "h2": 1} and not network.broadcast("b")
    network.subscribe("h1", ["239.77.0.1"])
    network.hosts["a"].stock_bps["239.77.0.1"] = 1e5
    for sender, receiver in (("h2", "a"), ("a", "h2")):
        network.send(sender, network.unicast(sender, receiver))
    network.run(1)
    assert network.trace("a", "239.77.0.1").copies == {"h1": 1}
    unicast = network.trace_frame("a", network.unicast("a", "h2"))
    assert unicast.copies == {"h2": 1} and len(unicast.crossed) == 3


def test_a_restarted_controller_without_the_databases_keeps_bonds_and_tags():
    def equip(simulation):
        with_the_wide_path_pruned(simulation)
        simulation.make_bond(simulation.port("s1", "s3"))

    network = Simulation(two_paths(), source="a", vlan=10, layers=1, prepare=equip)
    network.join("h1")
    network.databases.bridge = lambda switch: None
    with network.tracing("h1") as copies:
        network.start_controller()
        network.run(5)
    assert copies == {1} and network.broadcast("h1") == {"a": 1, "h2": 1}
    assert (
        sum(link["from"] == "s1" and link["to"] == "s3" for link in network.status()["links"]) == 1
    )


def test_a_link_between_two_vlans_floods_as_on_the_plain_switch_and_is_warned_of():
    def equip(simulation):
        for host, far, vlan in (("a", ("s1", "s2"), 10), ("b", ("s2", "s1"), 20)):
            simulation.put_on_access_port(host, vlan)
            simulation.configure_port(simulation.port(*far), tag=[vlan])

    network = Simulation(topology_of("a b", "a-s1 s1-s2 s2-b"), {}, prepare=equip)
    assert network.broadcast("a") == {"b": 1} and network.broadcast("b") == {"a": 1}
    assert "VLAN 10 at s1:2 is VLAN 20 at s2:1" in str(network.status()["warnings"])


def test_a_session_without_the_vlan_of_its_sources_port_is_told_which_to_take():
    network = Simulation(two_paths(), source="a", agents=False, prepare=with_the_wide_path_pruned)
    assert "give it `vlan: 10`" in str(network.status()["warnings"])
