"""Sessions' paths, chosen by the load on the links."""

import json
import os
import subprocess
import sys
from itertools import product
from math import inf
from random import Random
from statistics import fmean, geometric_mean

import networkx as nx
import pytest

from harness.networks import random_policy, random_sessions, random_topology, topology_of, two_paths
from harness.promises import check_promises
from layercast import plan
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario

JOINS = [{"join": "h1", "session": "a"}, {"join": "h2", "session": "b"}]


def planned(topology, a=None, b=None, events=(), **settings):
    sessions = [{"name": n, "source": n} | (keys or {}) for n, keys in (("a", a), ("b", b))]
    return plan(topology, {"sessions": sessions}, {"events": [*JOINS, *events]}, **settings)


def receivers(document):
    return [receiver for session in document["sessions"] for receiver in session["receivers"]]


def rates_mbps(document):
    return pytest.approx([receiver["rate_bps"] / 1e6 for receiver in receivers(document)])


def middle_switches(session):
    return {link["to"] for layer in session["layers"] for link in layer["links"]} & {"s2", "s3"}


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
@pytest.mark.parametrize("routing", ["steiner", "lvmsr"])
@pytest.mark.parametrize("detour", [False, True])
def test_two_sessions_take_one_path_each(sharing, routing, detour):
    document = planned(two_paths(detour=detour), sharing=sharing, routing=routing)
    assert rates_mbps(document) == [9.5, 9.5]
    assert [(r["alone_bps"], r["reason"]) for r in receivers(document)] == [(9.5e6, None)] * 2


def test_shortest_stays_blind_to_load_and_its_receivers_say_what_that_costs():
    document = planned(two_paths(), routing="shortest")
    assert rates_mbps(document) == [4.75, 4.75]
    for receiver in receivers(document):
        assert receiver["alone_bps"] == 9.5e6
        assert receiver["reason"] == (
            "other sessions leave it 4.75 Mb/s of the 9.5 Mb/s that it could have alone"
        )


def test_a_load_aware_session_goes_round_a_blind_one():
    assert rates_mbps(planned(two_paths(), a={"routing": "shortest"})) == [9.5, 9.5]


def test_sessions_that_fit_on_the_cheap_path_both_stay_there():
    document = planned(two_paths(detour=True), max_rate="4M")
    assert [middle_switches(session) for session in document["sessions"]] == [{"s2"}, {"s2"}]
    assert [receiver["reason"] for receiver in receivers(document)] == [None, None]


@pytest.mark.parametrize(
    ("a", "b", "rates"),
    [
        ({"weight": 3}, {}, [10, 4]),
        ({}, {"weight": 3}, [4, 10]),
        ({"max_rate": "4M"}, {}, [4, 10]),
        ({}, {"max_rate": "4M"}, [10, 4]),
        ({}, {}, [5, 5]),  # since 4 and 10 would be worse for the slower one
    ],
)
def test_weights_and_caps_decide_who_takes_the_narrow_path(a, b, rates):
    assert rates_mbps(planned(two_paths(second="4M"), a, b, headroom=0)) == rates


def test_prices_accept_a_slower_receiver_for_a_higher_sum():
    document = planned(two_paths(second="4M"), headroom=0, sharing="prices", utility="throughput")
    assert sorted(receiver["rate_bps"] for receiver in receivers(document)) == [4e6, 10e6]


def test_only_a_session_whose_delay_bound_allows_it_takes_the_slow_path():
    topology, hurried = two_paths(detour=True), {"max_delay": "4ms"}
    for link in topology["links"]:
        link["delay"] = "1ms"
    assert rates_mbps(planned(topology, hurried, hurried)) == [4.75, 4.75]
    for keys, middles in (((hurried, {}), [{"s2"}, {"s3"}]), (({}, hurried), [{"s3"}, {"s2"}])):
        assert list(map(middle_switches, planned(topology, *keys)["sessions"])) == middles


def test_a_session_goes_round_unicast_traffic():
    events = [JOINS[0], {"traffic": ["b", "h2"], "rate": "8M"}]
    policy = {"sessions": [{"name": "a", "source": "a"}]}
    document = plan(two_paths(detour=True), policy, {"events": events})
    assert rates_mbps(document) == [9.5] and middle_switches(document["sessions"][0]) == {"s3"}


def test_a_receiver_that_shares_a_held_back_receivers_layers_is_told_so():
    topology = topology_of("a b h1 h2 h3", "a-s1 b-s1 s1-s2:10M h1-s2 h2-s2 h3-s1:20M")
    document = planned(topology, {"layers": 1}, events=[{"join": "h3", "session": "a"}])
    assert receivers(document)[1]["reason"] == (
        "it gets the rate of h1, which other sessions hold back"
    )


def test_alone_bps_is_the_isolated_rate_in_a_plan_without_the_other_sessions():
    held_back = 0
    for seed in range(30):
        random = Random(seed)
        topology, policy = random_topology(random), random_policy(random, sessions=2)
        for session, listed in zip(
            policy["sessions"], plan(topology, policy)["sessions"], strict=True
        ):
            hosts = [receiver["host"] for receiver in listed["receivers"]]
            (alone,) = plan(topology, {"sessions": [session]}, receivers=hosts)["sessions"]
            for shared, lone in zip(listed["receivers"], alone["receivers"], strict=True):
                assert shared["alone_bps"] == pytest.approx(lone["isolated_bps"])
                if "layers" in session and shared["isolated_bps"] < 0.999 * shared["alone_bps"]:
                    held_back += 1
                    assert "other sessions leave it" in shared["reason"]
    assert held_back > 30


def test_sessions_without_members_change_nothing_for_a_lone_one():
    for seed in range(20):
        random = Random(seed)
        topology, policy = random_topology(random), random_policy(random, sessions=2)
        events = {"events": [{"join": [f"h{n}" for n in range(6)], "session": "from-a"}]}
        alone = plan(topology, {"sessions": policy["sessions"][:1]}, events)
        assert plan(topology, policy, events)["sessions"][0] == alone["sessions"][0]


def best_slowest_bps(document):
    """Try every choice of paths, for sessions of one receiver each."""
    graph = nx.MultiDiGraph()
    for link in document["links"]:
        graph.add_edge(link["from"], link["to"], capacity=link["capacity_bps"] or inf)
    ends = [(s["source"], s["receivers"][0]["host"]) for s in document["sessions"]]
    return max(
        min(graph.edges[e]["capacity"] / sum(e in p for p in paths) for own in paths for e in own)
        for paths in product(*(nx.all_simple_edge_paths(graph, *pair) for pair in ends))
    )


def test_the_slowest_receiver_gets_what_the_best_choice_of_paths_gives_it():
    for seed in range(25):
        topology = random_topology(Random(seed), switches=5, receivers=4, one_way=0)
        for link in topology["links"][-6:]:
            del link["capacity"]
        pairs = {"a": "h0", "b": "h1", "h2": "h3"}
        policy = {"headroom": 0, "sessions": [{"name": s, "source": s} for s in pairs]}
        events = {"events": [{"join": host, "session": s} for s, host in pairs.items()]}
        document = plan(topology, policy, events)
        slowest_bps = min(receiver["rate_bps"] for receiver in receivers(document))
        assert slowest_bps == pytest.approx(min(best_slowest_bps(document), 10e6)), seed


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
def test_many_sessions_keep_the_promises_and_get_far_more_than_on_shortest_paths(sharing):
    gains = []
    for seed, topology in enumerate(("fattree:4", "zoo:Geant2012", "brite:40")):
        policy, events = random_sessions(topology, seed, 6, utility="log")
        scenario = load_scenario(topology, policy | {"sharing": sharing}, events, seed=seed)
        aware = plan_scenario(scenario)
        check_promises(aware, scenario.policy)
        blind = plan(topology, policy, events, seed=seed, sharing=sharing, routing="shortest")
        aware_bps, blind_bps = (
            geometric_mean(1e6 + r["rate_bps"] for r in receivers(d)) for d in (aware, blind)
        )
        gains.append(aware_bps / blind_bps)
    assert min(gains) > 1.1 and fmean(gains) > 1.3, gains


@pytest.mark.parametrize("keys", [{}, {"multipath": True}])
def test_the_search_gives_the_same_plan_in_every_process(tmp_path, keys):
    command = [sys.executable, "-m", "layercast", "plan", "--json", "--topo", "zoo:Abilene"]
    files = random_sessions("zoo:Abilene", 1, 4, **keys)
    for flag, content in zip(("policy", "events"), files, strict=True):
        (path := tmp_path / f"{flag}.json").write_text(json.dumps(content))
        command += [f"--{flag}", path]
    first, second = (
        json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}))
        for seed in "12"
    )
    assert first["sessions"] == second["sessions"]
