"""Users' routing and partition functions, offline and in the controller's logic."""

import json
from functools import partial
from math import inf
from random import Random

import networkx as nx
import numpy as np
import pytest

import layercast
from harness import methods
from harness.networks import random_topology
from harness.promises import check_promises
from harness.simulation import Simulation
from harness.witness import Witness
from layercast import InputError
from layercast.cli import main
from layercast.experiments.scenario import load_scenario
from layercast.planner.rates.partition import PARTITIONS
from layercast.planner.routing.methods import ROUTINGS

STEM = [("studio", "s1"), ("s1", "s2"), ("s2", "h1")]


def session_of(topology="ring", **settings):
    return layercast.plan(topology, **settings)["sessions"][0]


def edges_of(layer):
    return {(link["from"], link["to"]) for link in layer["links"]}


def test_a_routing_function_sees_the_links_that_have_capacity_for_each_layer():
    calls = []

    def spy(graph, source, receivers):
        calls.append((graph, source, dict(receivers)))
        return methods.least_delay(graph, source, receivers)

    session_of(routing=spy, layer_rates="1M,2M", max_delay="5ms")
    (base, source, everyone), (upper, _, faster) = calls
    assert (type(base), source) == (nx.DiGraph, "studio")
    assert (everyone, faster) == ({"h1": 5, "h2": 5, "h3": 5}, {"h2": 5, "h3": 5})
    assert base["s3"]["s4"] == {"cost": 2, "delay": 1, "capacity": 9.5e6, "below": False}
    assert upper["s1"]["s2"] == {"cost": 1, "delay": 1, "capacity": 8.5e6, "below": True}
    assert upper.graph["rate"] == 2e6 and "h1" not in upper and not base.out_degree("h1")
    session_of(routing=spy, layers=1)
    assert set(calls[-1][2].values()) == {inf}


@pytest.mark.parametrize("name", ["mine", "steiner", "shortest", "coded"])
def test_its_tree_is_used_as_it_is_whatever_the_function_is_called(name):
    function = partial(methods.costliest)
    function.__name__ = name
    session = session_of(routing=function, receivers="h1", multipath=True)
    assert session["routing"].partition("#")[0] == name and not session["multipath"]
    assert edges_of(session["layers"][0]) == set(
        nx.utils.pairwise(["studio", "s1", "s4", "s3", "s2", "h1"])
    )
    assert session_of(receivers="h1")["cost"] == 3 < session["cost"] == 6


def test_networkxs_undirected_steiner_tree_can_be_returned():
    def approximation(graph, source, receivers):
        return nx.approximation.steiner_tree(graph.to_undirected(), [source, *receivers], "cost")

    session = session_of("zoo:Abilene", routing=approximation)
    assert session["cost"] == 10 and all(r["layers"] for r in session["receivers"])


def test_a_function_keeps_the_promises_and_matches_the_method_that_it_imitates():
    for seed in range(15):
        topology = random_topology(Random(seed))
        keys = {"name": "tv", "source": "a", "max_delay": "1.5ms"}
        own, ours = (
            layercast.plan(topology, {"sessions": [keys | {"routing": routing}]})
            for routing in (methods.least_delay, "shortest")
        )
        check_promises(own, load_scenario(topology, {"sessions": [keys]}).policy)
        got, expected = (
            [
                number
                for r in plan["sessions"][0]["receivers"]
                for number in (r["rate_bps"], r["delay_ms"])
            ]
            for plan in (own, ours)
        )
        assert got == pytest.approx(expected), seed


@pytest.mark.parametrize(
    ("edges", "complaint"),
    [
        (None, "returned None, and not the tree's edges"),
        (["studio", "s1"], "returned 'studio', which is not a pair of nodes"),
        (STEM[:2], "does not reach the receiver h1"),
        ([*STEM, ("s1", "s3")], "s1 -> s3, which is not in its graph$"),
        ([*STEM, ("s3", "s4")], "edges at s3, which no path joins to the source"),
        ([*STEM, ("s1", "s4"), ("s4", "s3"), ("s3", "s2")], "two paths, or a cycle, reach s3"),
        (
            nx.path_graph(["studio", "s1", "s4", "s3", "s2", "h1"]),
            "h1 in 3 ms, but its delay bound is 2 ms",
        ),
    ],
)
def test_a_wrong_tree_is_refused_with_the_reason(edges, complaint):
    with pytest.raises(InputError, match=f"the routing method 'lambda' .*{complaint}"):
        session_of(routing=lambda *_: edges, receivers="h1", max_delay="2ms")


def test_a_link_without_capacity_and_an_exception_are_named():
    with pytest.raises(InputError, match=r"s2 -> h1, .* lacks the capacity for 2 Mb/s"):
        session_of(routing=lambda *_: STEM, layer_rates="2M")
    with pytest.raises(InputError, match=r"test_users_methods.py:\d+: KeyError: 'nowhere'"):
        session_of(routing=lambda graph, *_: graph["nowhere"])
    with pytest.raises(InputError, match=r"must take \(graph, source, receivers\)"):
        session_of(routing=methods.halves)


def test_a_partition_function_gets_every_rate_and_its_rates_are_used_as_they_are():
    calls = []

    def spy(rates, layers):
        calls.append((rates, layers))
        return np.array([0.5, 0.5, 3, 20])

    chosen = layercast.partition([4, 1, 4, 9], 4, method=spy)
    assert calls == [([1, 4, 4, 9], 4)]
    assert (chosen.rates, chosen.sizes) == ([0.5, 3, 20], [1, 3, 0])
    layers = session_of(partition=methods.halves)["layers"]
    assert [layer["rate_bps"] for layer in layers] == [712_500, 712_500]


@pytest.mark.parametrize(
    ("rates", "options", "complaint"),
    [
        (2, {}, "returned 2, and not a list of rates"),
        ([], {}, "returned 0 rates, and not 1 to 2"),
        ([1, 2, 3], {}, "returned 3 rates"),
        ([2, 1], {}, "returned 1 after 2; the rates are cumulative"),
        ([1, "2"], {}, "'2', which is not a finite rate"),
        ([0, 1], {}, "0, which is not a finite rate"),
        ([1, np.nan], {}, "nan, which is not a finite rate"),
        ([1, 4], {"max_rate": 3}, "4, which is above the cap of 3"),
        ([1, 4], {"min_rate": 2}, "1, which is below min_rate"),
        ([1, 4], {"ladder": [1, 3]}, "4, which is not on the ladder"),
    ],
)
def test_wrong_rates_are_refused_with_the_reason(rates, options, complaint):
    with pytest.raises(InputError, match=f"the partition method 'lambda' .*{complaint}"):
        layercast.partition([1, 2, 4], 2, method=lambda *_: rates, **options)


@pytest.mark.parametrize(
    ("key", "name"),
    [*(("routing", name) for name in ROUTINGS), *(("partition", name) for name in PARTITIONS)],
)
def test_our_methods_do_the_same_under_another_name(monkeypatch, key, name):
    table = ROUTINGS if key == "routing" else PARTITIONS
    monkeypatch.setitem(table, "other", table[name])
    for files in (("diamond", "diamond"), ("campus",), ("butterfly",)):
        first, second = (
            [s | {key: ""} for s in layercast.plan(*files, **{key: each})["sessions"]]
            for each in (name, "other")
        )
        assert first == second


def test_a_plugins_functions_are_named_in_commands_and_are_gone_afterwards(capsys, tmp_path):
    plugin = tmp_path / "mine.py"
    plugin.write_text("print('loaded')\ndef one(rates, layers):\n  print(1)\n  return rates[:1]\n")
    (tmp_path / "rates").write_text("2 4 8")
    for command in (
        "plan --topo ring --partition",
        f"partition {tmp_path}/rates --layers 2 --method",
    ):
        assert main([*command.split(), "one", "--plugin", str(plugin), "--json"]) == 0
        document = json.loads(capsys.readouterr().out)
        assert len(document.get("rates") or document["sessions"][0]["layers"]) == 1
    with pytest.raises(InputError, match="unknown value 'one'"):
        session_of(partition="one")


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("\ndef f(:", "mine.py:2: "),
        ("\n\nimport nothing_of_the_kind", "mine.py:3: ModuleNotFoundError"),
        ("x = 1", "defines no function that takes"),
        ("def shortest(a, b, c): pass", "there already is a routing method 'shortest'"),
    ],
)
def test_a_faulty_plugin_is_named_with_its_line(tmp_path, source, complaint):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=complaint):
        session_of(plugin=tmp_path / "mine.py")


def test_an_installed_packages_methods_are_found_and_a_broken_one_harms_no_other(
    tmp_path, monkeypatch
):
    (folder := tmp_path / "mine-1.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(
        "[layercast.routing]\nfar = harness.methods:costliest\nlost = nowhere:f\n"
        "[layercast.partition]\nsplit = harness.methods:halves\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    session = session_of(routing="far", partition="split", receivers="h1")
    assert (session["cost"], len(session["layers"])) == (6, 2)
    with pytest.raises(InputError, match=r"'lost' failed.*No module named 'nowhere'"):
        session_of(routing="lost")


def test_a_live_join_is_grafted_onto_the_functions_tree_until_the_next_plan():
    ring = Simulation("ring", routing=methods.costliest, partition=methods.halves)
    Witness(ring)
    ring.join("h1")
    long_way = set(nx.utils.pairwise(["studio", "s1", "s4", "s3", "s2", "h1"]))
    assert [edges_of(layer) for layer in ring.status()["sessions"][0]["layers"]] == [long_way] * 2
    ring.join("h3", settle=False)
    ring.run(0.05)
    assert edges_of(ring.status()["sessions"][0]["layers"][0]) == long_way | {("s4", "h3")}
    assert ring.layers_reaching("h3") == 2
    ring.leave("h1")
    (planned,) = layercast.plan("ring", routing=methods.costliest, receivers="h3")["sessions"]
    assert edges_of(ring.status()["sessions"][0]["layers"][0]) == edges_of(planned["layers"][0])


def test_a_live_tree_may_have_branches_that_lead_to_no_receiver():
    ring = Simulation("ring", routing=methods.to_every_switch, layer_rates="1M")
    for change, host in (
        (ring.join, "h1"),
        (ring.join, "h2"),
        (ring.leave, "h1"),
        (ring.leave, "h2"),
    ):
        change(host)
        assert ring.layers_reaching(host) == (change == ring.join)
        links = ring.status()["sessions"][0]["layers"][0]["links"]
        assert len(links) in (0, 5, 6)
    assert not links
