"""The searches that `steiner` keeps for dense, symmetric and very large instances."""

from itertools import combinations, product
from math import inf
from random import Random

import networkx as nx
import pytest

from harness.networks import random_topology
from harness.oracle import cheapest_tree_cost
from harness.promises import check_promises
from layercast import plan
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.planner.routing import lvmsr, steiner


def topology_of(edges, terminals):
    links = [{"between": [f"n{a}", f"n{b}"], "cost": cost} for a, b, cost in edges]
    links += [
        {"between": [f"h{node}", f"n{node}"], "cost": 0, "capacity": "1M"} for node in terminals
    ]
    return {"hosts": [f"h{node}" for node in terminals], "links": links}


def checked_cost(topology, **settings):
    scenario = load_scenario(topology, settings=Value.of(settings, "test").mapping())
    document = plan_scenario(scenario)
    check_promises(document, scenario.policy)
    return document["sessions"][0]["cost"]


def test_a_hypercube_gets_its_known_optimum():
    """SteinLib's hc6u: the corners of even parity in six dimensions, whose optimum is 39."""
    edges = [(n, n | 1 << k, 1) for n in range(64) for k in range(6) if not n >> k & 1]
    assert checked_cost(topology_of(edges, [n for n in range(64) if n.bit_count() % 2])) == 39


def test_a_dense_graph_gets_the_tree_that_was_planted_in_it():
    """Only links to hubs cost less than 19, and each terminal needs a link of its own."""
    random, terminals, hubs = Random(1), range(60), range(60, 66)
    planted = {(t, hubs[t % 6]): 10 for t in terminals} | dict.fromkeys(combinations(hubs, 2), 10)
    edges = [
        (a, b, planted.get((a, b), 19 if b < 60 else random.randint(20, 30)))
        for a, b in combinations(range(200), 2)
    ]
    topology = topology_of(edges, terminals)
    assert checked_cost(topology) == 650 < checked_cost(topology, routing="lvmsr")


def test_dropping_dead_ends_and_joining_chains_keeps_the_optimum(monkeypatch):
    monkeypatch.setattr(steiner, "_MANY_SWITCHES", 0)
    for seed in range(12):
        topology = random_topology(Random(seed), switches=24, receivers=4, one_way=0.1 * (seed % 2))
        del topology["links"][31:47]
        session = plan(topology, layer_rates="100k")["sessions"][0]
        bounds_s = {r["host"]: inf for r in session["receivers"] if r["layers"]}
        optimum = cheapest_tree_cost(load_scenario(topology).topology.network, "a", bounds_s)
        assert session["cost"] == pytest.approx(optimum)


@pytest.mark.parametrize("one_way", [0, 0.1])
def test_windows_come_close_to_the_search_of_the_whole_map(monkeypatch, one_way):
    random, grid = Random(2), nx.convert_node_labels_to_integers(nx.grid_2d_graph(24, 24))
    edges = [(a, b, random.randint(1, 20)) for a, b in grid.edges]
    topology = topology_of(edges, random.sample(range(len(grid)), 100))
    for link in topology["links"][: len(edges)]:
        link["capacity"] = ["1M", 0 if random.random() < one_way else "1M"]
    greedy, whole = (checked_cost(topology, routing=name) for name in ("lvmsr", "steiner"))
    monkeypatch.setattr(steiner, "_LONG_DESCENT", 0)
    assert checked_cost(topology) <= whole + (greedy - whole) / 4 < greedy


def test_lvmsr_serves_the_same_receivers_when_it_has_no_time_to_rank_them(monkeypatch):
    cases = [
        (random_topology(Random(seed), switches=20, receivers=12), f"{bound}ms")
        for seed, bound in product(range(10), (1.2, 1.8))
    ]

    def costs():
        return [checked_cost(net, routing="lvmsr", max_delay=bound) for net, bound in cases]

    ranked = costs()
    monkeypatch.setattr(lvmsr, "_RANKING_WORK", 0)
    assert costs() != ranked and sum(costs()) < 1.1 * sum(ranked)
