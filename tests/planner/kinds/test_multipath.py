"""Layers that take different trees."""

from itertools import accumulate
from random import Random
from statistics import fmean

import pytest

from harness.networks import random_sessions, random_topology, topology_of, two_paths
from harness.promises import check_promises
from layercast import InputError, plan
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario


def lone(topology, **settings):
    return plan(topology, **{"multipath": True} | settings)["sessions"][0]


def layer_mbps(session):
    return pytest.approx([layer["rate_bps"] / 1e6 for layer in session["layers"]])


def rates_bps(document):
    return [r["rate_bps"] for session in document["sessions"] for r in session["receivers"]]


def test_two_layers_on_two_paths_add_up():
    session = lone("diamond", layers=2)
    (receiver,) = session["receivers"]
    assert layer_mbps(session) == [9.5, 9.5] and session["fairness"] == 1
    assert [receiver[key] for key in ("rate_bps", "isolated_bps", "alone_bps")] == [19e6] * 3


def test_it_is_off_by_default():
    assert plan("diamond", layers=2)["sessions"][0]["throughput_bps"] == 9.5e6


def test_one_layer_cannot_reach_the_maximum_flow():
    session = lone("diamond", layers=1)
    assert (session["throughput_bps"], session["fairness"]) == (9.5e6, 0.5)


def test_the_layers_take_the_rates_of_unequal_paths():
    session = lone(two_paths(second="3M"), receivers=["h1"], layers=4, headroom=0)
    assert layer_mbps(session) == [10, 3]


def test_a_slow_receiver_gets_a_base_layer_of_its_own():
    paths = "s1-s2:10M s2-s4:10M s1-s3:10M s3-s4:10M"
    session = lone(topology_of("a h1 h2", f"a-s1 {paths} s4-h1 s4-h2:1M"), layers=3, headroom=0)
    assert [receiver["rate_bps"] for receiver in session["receivers"]] == pytest.approx([20e6, 1e6])


def test_a_path_that_is_too_slow_adds_nothing():
    (receiver,) = lone("split", max_delay="5ms", headroom=0)["receivers"]
    assert (receiver["rate_bps"], receiver["isolated_bps"]) == (1.2e6, 1.2e6)
    assert lone("split", max_delay="6ms", headroom=0)["throughput_bps"] == pytest.approx(2.4e6)


@pytest.mark.parametrize(
    ("settings", "total_bps"),
    [
        ({"max_rate": "12M"}, 12e6),
        ({"ladder": "9M,17M,25M"}, 17e6),
        ({"routing": "shortest"}, 9.5e6),
    ],
)
def test_the_sessions_own_limits_hold(settings, total_bps):
    assert lone("diamond", layers=2, **settings)["throughput_bps"] == pytest.approx(total_bps)


def test_a_ladders_higher_rung_is_reached_over_the_second_path():
    session = lone(two_paths("4.75M", "4M"), receivers=["h1"], ladder="1M,4M,7M", headroom=0)
    assert layer_mbps(session) == [4, 3]


def test_replicated_streams_cannot_take_several_paths():
    with pytest.raises(InputError, match="multipath: needs layers"):
        lone("diamond", mode="replicated")


def test_three_sessions_divide_two_paths_equally():
    sessions = [{"name": name, "source": "studio", "multipath": True} for name in "abc"]
    document = plan("diamond", {"sessions": sessions})
    assert rates_bps(document) == pytest.approx([19e6 / 3] * 3)
    for session in document["sessions"]:
        (receiver,) = session["receivers"]
        assert (receiver["isolated_bps"], receiver["alone_bps"]) == pytest.approx((19e6 / 3, 19e6))
        assert "other sessions leave it 6.333 Mb/s of the 19 Mb/s" in receiver["reason"]


def test_it_takes_nothing_from_a_session_on_one_path():
    sessions = [{"name": "a", "source": "studio", "multipath": True}, {"name": "b"}]
    sessions[1]["source"] = "studio"
    assert rates_bps(plan("diamond", {"sessions": sessions})) == [9.5e6, 9.5e6]


LIMITS = {
    "none": {},
    "ladder": {"ladder": ["0.4M", "1M", "2.5M", "4M", "7M"]},
    "caps": {"group_caps": ["2M", "8M"]},
    "least and most": {"min_rate": "1.2M", "max_rate": "6M"},
    "delay": {"max_delay": "1.5ms"},
}


@pytest.mark.parametrize("limits", LIMITS)
def test_it_keeps_every_limit_and_never_lowers_the_slowest_receiver(limits):
    keys, gains = LIMITS[limits], 0
    for seed in range(20):
        topology = random_topology(Random(seed), receivers=3)
        for link in topology["links"][-3:]:
            link["capacity"] = "20M"
        policy = {"sessions": [{"name": "tv", "source": "a", "layers": 4} | keys]}
        single = rates_bps(plan(topology, policy))
        policy["sessions"][0]["multipath"] = True
        scenario = load_scenario(topology, policy)
        document, (session,) = plan_scenario(scenario), scenario.policy.sessions
        check_promises(document, scenario.policy)
        totals = list(accumulate(k["rate_bps"] for k in document["sessions"][0]["layers"]))
        assert len(totals) <= 4
        for total, cap in zip(
            totals, session.rates.group_caps_bps or [session.rates.max_bps] * 4, strict=False
        ):
            assert session.rates.min_bps - 1 <= total <= cap + 1
            assert not session.rates.ladder_bps or round(total) in session.rates.ladder_bps
        assert min(rates_bps(document)) >= min(single) - 1
        gains += sum(rates_bps(document)) > sum(single) + 1
    assert gains >= 3


@pytest.mark.parametrize("count", [1, 4])
def test_the_slowest_receiver_comes_close_to_the_bound(count):
    shares = [
        plan(name, *random_sessions(name, seed, count), seed=seed, multipath=True, bound=True)[
            "slowest_share_of_bound"
        ]
        for seed, name in enumerate(("fattree:4", "zoo:Abilene", "brite:40"))
    ]
    assert fmean(shares) >= 0.95 and max(shares) <= 1 + 1e-5
