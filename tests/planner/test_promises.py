"""The design's promises, on random networks."""

import json
import os
import subprocess
import sys
from itertools import accumulate
from math import inf
from operator import le
from random import Random

import pytest

from harness.networks import random_policy, random_topology
from harness.plan_kinds import written
from harness.promises import check_promises
from layercast import InputError, plan
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario
from layercast.model.modes import REPLICATED

VARIATIONS = {
    "plain": ({}, {}),
    "tolerant": ({"loss_tolerance": 0.2}, {}),
    "replicated": ({"mode": "replicated"}, {}),
    "unordered": ({"cumulative": False}, {}),
    "aggregated": ({"aggregate": 2, "utility": "throughput"}, {}),
    "priced": ({"utility": "log"}, {"sharing": "prices"}),
    "multipath": ({"multipath": True}, {}),
    "multipath, priced": ({"multipath": True, "utility": "log"}, {"sharing": "prices"}),
    "multipath, unordered": ({"multipath": True, "cumulative": False}, {}),
    "multipath, tolerant": ({"multipath": True, "loss_tolerance": 0.2}, {}),
    "coded": ({"routing": "coded"}, {}),
    "coded, unordered": ({"routing": "coded", "cumulative": False}, {}),
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_every_plan_keeps_the_promises(variation):
    session_keys, policy_keys = VARIATIONS[variation]
    for seed in range(120 if variation == "plain" else 30):
        random = Random(seed)
        topology, policy = (
            random_topology(random),
            random_policy(random, **session_keys) | policy_keys,
        )
        if variation == "coded" and seed % 2:
            policy["sessions"][-1]["routing"] = "steiner"
        scenario = load_scenario(topology, policy)
        document = plan_scenario(scenario)
        json.dumps(document, allow_nan=False)
        check_promises(document, scenario.policy)


@pytest.mark.parametrize(
    "flags",
    [
        ["--max-delay", "120ms"],
        ["--routing", "coded", "--coding", "rounding"],
        ["--sharing", "prices"],
        ["--multipath"],
    ],
)
def test_the_same_input_gives_the_same_plan_in_every_process(flags):
    def planned(hash_seed):
        command = [
            sys.executable,
            "-m",
            "layercast",
            "plan",
            "--json",
            "--topo",
            "waxman:40",
            "--receivers",
            "8",
            *flags,
        ]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": hash_seed})
        return json.loads(output) | {"plan_seconds": 0}

    assert planned("1") == planned("2")


def test_a_path_that_equals_the_bound_and_a_rate_that_equals_the_capacity_both_fit():
    links = [
        {"between": pair, "capacity": "0.3M", "delay": "0.1ms"}
        for pair in (["a", "s1"], ["s1", "s2"], ["s2", "h"])
    ]
    topology = {"hosts": ["a", "h"], "links": links}
    (receiver,) = plan(topology, layer_rates="95k,190k", max_delay="0.3ms")["sessions"][0][
        "receivers"
    ]
    assert (receiver["layers"], receiver["reason"]) == (2, None)
    (receiver,) = plan(topology, max_delay="0.29ms")["sessions"][0]["receivers"]
    assert (receiver["layers"], receiver["reason"]) == (0, "no path from a within 0.29 ms")


def test_layers_on_different_paths_beat_any_one_path_and_count_as_fair():
    session = plan("split", layer_rates="1M,1M")["sessions"][0]
    (receiver,) = session["receivers"]
    assert (receiver["isolated_bps"], receiver["rate_bps"], session["fairness"]) == (1.14e6, 2e6, 1)
    # Equal layers that take 2 and 6 ms: the mean is 4, and equation 3 gives (2/2)^2 + (2/2)^2.
    assert (receiver["delay_ms"], receiver["mean_delay_ms"]) == (6, 4)
    assert receiver["jitter_ms"] == pytest.approx(2**0.5)
    assert (session["cost"], session["traffic_cost"], session["satisfaction"]) == (8, 10, 1)


def test_a_receivers_own_settings_apply_to_it_alone():
    own = {
        "lab1": {"max_layers": 1},
        "lab2": {"max_rate": "3M"},
        "dorm1": {"max_delay": "4ms"},
        "gate": {"loss_tolerance": 0.1},
    }
    session = plan(
        "campus",
        {
            "sessions": [
                {"name": "tv", "source": "studio", "layer_rates": "1M,2M,4M", "receivers": own}
            ]
        },
    )["sessions"][0]
    layers = {receiver["host"]: receiver["layers"] for receiver in session["receivers"]}
    assert layers == {
        "lab1": 1,
        "lab2": 2,
        "library": 3,
        "office1": 2,
        "office2": 2,
        "dorm1": 0,
        "dorm2": 1,
        "gate": 1,
    }


def test_events_give_the_state_after_the_last_one():
    document = plan("campus", "campus", "failure")
    isolated = {r["host"]: r["isolated_bps"] for r in document["sessions"][0]["receivers"]}
    assert isolated == {
        "lab1": 7.6e6,
        "library": 2.85e6,
        "office1": 3.8e6,
        "dorm1": 1.9e6,
        "gate": 0.95e6,
    }


def test_a_receiver_that_nothing_limits_gets_the_stated_default():
    topology = {"hosts": ["a", "h"], "links": [{"between": ["a", "s"]}, {"between": ["s", "h"]}]}
    for routing in ("steiner", "coded"):
        document = plan(topology, routing=routing)
        assert document["sessions"][0]["throughput_bps"] == 10e6
    assert document["links"][0]["capacity_bps"] is None


def random_keys(random):
    """Any mixture of the keys that bear on a session's rates."""
    fixed = sorted(random.sample([0.3, 0.5, 1, 1.5, 2, 4], random.randint(1, 4)))
    keys = random.choice([{"layers": random.randint(1, 7)}, {"layer_rates": written(fixed)}])
    optional = {
        "cumulative": False,
        "multipath": True,
        "ladder": "0.5M,1M,2M,4M,7M",
        "group_caps": random.choice(["1M,3M", "1M,1M", "2M"]),
        "min_rate": random.choice(["0.5M", "1M"]),
        "max_rate": random.choice(["1.2M", "5M"]),
        "max_delay": "1.4ms",
        "loss_tolerance": 0.2,
        "utility": random.choice(["log", "throughput"]),
        "routing": random.choice(["lvmsr", "shortest", "coded"]),
        "partition": random.choice(["dp", "lmmc", "equal", "single"]),
        "aggregate": 2,
    }
    keys |= {"mode": random.choice(["layered", "replicated"])}
    return keys | {key: value for key, value in optional.items() if random.random() < 0.2}


def test_any_mixture_of_keys_keeps_the_promises_and_the_sessions_own_limits():
    accepted = 0
    for seed in range(120):
        random = Random(seed)
        sources = "aba"[: random.randint(1, 3)]
        sessions = [{"name": n, "source": s} | random_keys(random) for n, s in enumerate(sources)]
        policy = {"sharing": random.choice(["max-min", "prices"]), "sessions": sessions}
        try:
            scenario = load_scenario(random_topology(random), policy)
        except InputError:
            continue
        check_promises(document := plan_scenario(scenario), scenario.policy)
        accepted += 1
        for listed, session in zip(document["sessions"], scenario.policy.sessions, strict=True):
            rates = [layer["rate_bps"] for layer in listed["layers"]]
            assert all(r["rate_bps"] <= session.rates.max_bps + 1 for r in listed["receivers"])
            if not (session.rates.fixed_bps or session.is_coded):
                totals = [
                    round(t) for t in (rates if session.mode == REPLICATED else accumulate(rates))
                ]
                assert all(map(le, totals, session.rates.group_caps_bps)), seed
                assert set(totals) <= set(session.rates.ladder_bps or totals), seed
                assert min(totals, default=inf) >= session.rates.min_bps, seed
    assert accepted > 60
