"""Coded plans beside plain trees, under delay bounds and time limits."""

from itertools import count
from random import Random

import pytest

from harness.networks import random_topology
from harness.promises import check_promises
from layercast import plan
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.planner.compose import compose
from layercast.planner.report.document import report


def session_of(topology, routing, **settings):
    return plan(topology, routing=routing, **settings)["sessions"][0]


def test_a_far_receivers_bound_does_not_close_a_wide_path_to_a_near_one():
    timed = [("s", "x", 1, 1), ("s", "y", 10, 5), ("y", "x", 10, 1), ("x", "z", 10, 8)]
    links = [{"between": [a, b], "capacity": f"{c}M", "delay": f"{d}ms"} for a, b, c, d in timed]
    links += [{"between": pair} for pair in (["src", "s"], ["x", "a"], ["z", "b"])]
    coded, trees = (
        session_of({"hosts": ["src", "a", "b"], "links": links}, routing, max_delay="10ms")
        for routing in ("coded", "steiner")
    )
    assert trees["throughput_bps"] == pytest.approx(10.45e6)
    assert [r["rate_bps"] for r in coded["receivers"]] == pytest.approx([10.45e6, 0.95e6])
    assert coded["optimal"] and max(r["delay_ms"] for r in coded["receivers"]) <= 10


@pytest.mark.parametrize("layers", [{"layers": 2}, {"layers": 4}, {"layer_rates": "1M,1M,2M"}])
@pytest.mark.parametrize("coding", ["auto", "rounding"])
def test_no_other_routing_beats_a_coded_plans_bound_and_trees_never_beat_the_plan(layers, coding):
    for seed in range(20):
        random = Random(seed)
        topology = random_topology(random, receivers=4)
        for link in topology["links"][-4:]:
            link["capacity"] = "20M"
        settings = layers | {"max_delay": f"{random.randint(8, 20) / 10}ms"}
        coded = session_of(topology, "coded", coding=coding, **settings)
        trees, spread = (
            session_of(topology, "steiner", multipath=multipath, **settings)["throughput_bps"]
            for multipath in (False, True)
        )
        assert trees <= coded["throughput_bps"] + 1, seed
        assert spread <= coded["throughput_bps" if coded["optimal"] else "bound_bps"] + 10, seed


def plan_on_a_stopwatch(solver_limit):
    """A second passes whenever the planner looks. Returns the session, and the time at the end."""
    settings = {"routing": "coded", "receivers": 30, "solver_limit": solver_limit}
    scenario = load_scenario("waxman:60", settings=Value.of(settings, "test").mapping())
    seconds = count()
    document = report(compose(scenario.problem(), stopwatch=lambda: next(seconds)), 0)
    check_promises(document, scenario.policy)
    return document["sessions"][0], next(seconds)


def test_the_time_limit_ends_every_step_and_leaves_at_least_the_trees():
    session, elapsed_s = plan_on_a_stopwatch("50s")
    assert elapsed_s < 100 and "reached its limit of 50 s" in session["notes"][0]
    trees = session_of("waxman:60", "steiner", receivers=30)
    assert session["throughput_bps"] >= trees["throughput_bps"] and not session["optimal"]
