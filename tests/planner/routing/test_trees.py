from math import inf
from random import Random
from statistics import fmean

import pytest

from harness.networks import random_policy, random_topology
from harness.oracle import cheapest_tree_cost
from layercast import plan
from layercast.experiments.scenario import load_scenario


def tree_of(layer):
    return {(link["from"], link["to"]) for link in layer["links"]}


def topology_of(links, hosts):
    listed = [
        {"between": [a, b], "cost": cost, "delay": f"{delay}ms"} for a, b, cost, delay in links
    ]
    return {
        "hosts": [f"h{node}" for node in hosts],
        "links": listed + [{"between": [f"h{node}", node], "cost": 0} for node in hosts],
    }


@pytest.mark.parametrize("bounded", [False, True])
def test_steiner_is_close_to_the_exact_optimum(bounded):
    excesses = []
    for seed in range(12):
        topology = random_topology(Random(seed), switches=14, receivers=5, one_way=0.1 * (seed % 2))
        settings = {"layer_rates": "100k"} | ({"max_delay": "1.7ms"} if bounded else {})
        session = plan(topology, **settings)["sessions"][0]
        bounds_s = {
            r["host"]: 1.7e-3 if bounded else inf for r in session["receivers"] if r["layers"]
        }
        optimum = cheapest_tree_cost(load_scenario(topology).topology.network, "a", bounds_s)
        excesses.append(session["cost"] / optimum - 1 if optimum else 0)
    assert min(excesses) > -1e-6 and fmean(excesses) < 0.01


def test_steiner_is_never_dearer_than_lvmsr_and_never_serves_fewer():
    savings = 0
    for seed in range(50):
        random = Random(seed)
        topology, policy = random_topology(random, switches=16, receivers=9), random_policy(random)
        improved, plain = (
            plan(topology, policy, routing=r)["sessions"] for r in ("steiner", "lvmsr")
        )
        for ours, theirs in zip(improved, plain, strict=True):
            assert [r["layers"] for r in ours["receivers"]] == [
                r["layers"] for r in theirs["receivers"]
            ]
            assert (
                ours["cost"] <= theirs["cost"]
                and ours["traffic_cost"] <= theirs["traffic_cost"] + 1e-9
            )
            savings += theirs["cost"] - ours["cost"]
    assert savings > 0


def test_steiner_finds_the_switch_that_greedy_paths_miss():
    links = [
        ("a", "b", 5, 0),
        ("b", "c", 5, 0),
        ("a", "m", 3, 0),
        ("b", "m", 3, 0),
        ("c", "m", 3, 0),
    ]
    costs = [
        plan(topology_of(links, "abc"), routing=r)["sessions"][0]["cost"]
        for r in ("lvmsr", "steiner")
    ]
    assert costs == [10, 9]


def test_lvmsr_reparents_a_node_for_a_receiver_that_needs_the_fast_way():
    links = [("s", "x", 1, 2), ("x", "a", 1, 2), ("s", "a", 5, 1), ("a", "b", 1, 3)]
    (layer,) = plan(topology_of(links, "sab"), routing="lvmsr", max_delay="5ms")["sessions"][0][
        "layers"
    ]
    assert tree_of(layer) == {("hs", "s"), ("s", "a"), ("a", "ha"), ("a", "b"), ("b", "hb")}


def test_lvmsr_grows_a_layer_along_the_one_below():
    links = [("s", "a", 2, 1), ("a", "b", 2, 1), ("s", "b", 3, 1)]
    policy = {
        "sessions": [
            {
                "name": "tv",
                "source": "hs",
                "layer_rates": "1M,1M",
                "receivers": {"ha": {"max_layers": 1}},
            }
        ]
    }
    _, upper = plan(topology_of(links, "sab"), policy, routing="lvmsr")["sessions"][0]["layers"]
    assert ("a", "b") in tree_of(upper)


def test_shortest_takes_the_least_delay_whatever_it_costs():
    links = [("s", "x", 1, 2), ("x", "a", 1, 2), ("s", "a", 50, 3)]
    session = plan(topology_of(links, "sa"), routing="shortest")["sessions"][0]
    assert (session["cost"], session["receivers"][0]["delay_ms"]) == (50, 3)
