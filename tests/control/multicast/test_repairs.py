"""A failed link is repaired where it broke, without moving the rest of the tree."""

from random import Random

import pytest

from harness.networks import random_topology, topology_of
from harness.promises import check_promises
from harness.simulation import Simulation


def ladder(length, delay="0ms"):
    """A chain with a receiver at each switch, and a costly detour from s0 to s3."""
    chain = [f"s{n}-s{n + 1}" for n in range(length)]
    hosts = [f"h{n}" for n in range(length + 1)]
    links = ["studio-s0", *chain, *(f"s{n}-h{n}" for n in range(length + 1))]
    topology = topology_of(" ".join(["studio", *hosts]), " ".join(links))
    topology["links"] += [
        {"between": ["s0", "side"], "delay": delay},
        {"between": ["side", "s3"], "cost": 9},
        {"between": ["side", "far"]},
    ]
    topology["hosts"].append("far")
    network = Simulation(topology, layer_rates="1M")
    network.join("far", *hosts)
    network.run(5)
    return network, hosts


def repair(network, *ends):
    """Cuts a link. Returns the trees that were moved, and the table changes, before any plan."""
    moves = network.status()["counters"]["moves"]
    network.messages.clear()
    network.set_link(*ends, up=False)
    network.run(0.015)
    return network.status()["counters"]["moves"] - moves, network.table_changes()


def test_a_repair_takes_as_many_messages_on_a_long_tree_as_on_a_short_one():
    costs = []
    for length in (4, 30):
        network, hosts = ladder(length)
        costs.append(repair(network, "s0", "s1"))
        assert {network.layers_reaching(host) for host in hosts} == {1}
    assert costs[0] == costs[1] and costs[0][0] == 0


def test_a_switch_that_only_passed_the_layer_on_is_left_out():
    network, _ = ladder(4)
    network.leave("h1")
    repair(network, "s0", "s1")
    assert network.switch("s2").groups and not network.switch("s1").groups


def test_a_branch_that_could_bring_old_packets_again_gets_a_new_version():
    network, hosts = ladder(4, delay="20ms")
    assert repair(network, "s0", "s1")[0] == 1
    assert {network.layers_reaching(host) for host in hosts} == {1}


@pytest.mark.parametrize("seed", range(20))
def test_several_cuts_at_once_double_nothing_and_spare_those_elsewhere(seed):
    random = Random(seed)
    topology = random_topology(random, switches=14, receivers=10)
    session = {"name": "tv", "source": "a", "layer_rates": ["200k", "200k"]}
    network = Simulation(topology, {"sessions": [session]}, seed)
    network.join(*(f"h{n}" for n in range(10)))
    groups = network.policy.sessions[0].groups

    def copies():
        return {(g, h): n for g in groups for h, n in network.trace("a", g).copies.items()}

    def look():
        now = copies()
        assert set(now.values()) <= {1} and spared <= now.keys()

    for _ in range(3):
        crossed = [at for at in network.trace("a", groups[0]).crossed if at in network.peers]
        for at in random.sample(crossed, min(len(crossed), random.randint(1, 3))):
            network.set_link(*network.arc_from[at][1:], up=False)
        spared = copies().keys()
        network.after_each_change[:] = [look]
        network.run(0.015)
        repaired = copies()
        network.settle()
        check_promises(network.status(), network.policy)
        assert copies() == repaired, "the plan reaches no one whom the repair did not"
