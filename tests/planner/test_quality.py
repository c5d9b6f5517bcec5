"""Plans that are chosen for the picture, or by a user's utility."""

from itertools import combinations, pairwise
from random import Random
from statistics import fmean

import pytest

import layercast
from harness import methods
from harness.lab import star
from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.model.curve import DEFAULT_CURVE

MIXED_BPS = [0.6e6, 2.2e6, 2.6e6, 9e6, 10e6, 30e6, 32e6]


def session_of(capacities_bps, **keys):
    return layercast.plan(star(capacities_bps), **keys)["sessions"][0]


def mean_score(capacities_bps, totals_bps):
    own_bps = [high - low for low, high in pairwise((0, *totals_bps))]
    counts = (sum(total <= 0.95 * c + 1 for total in totals_bps) for c in capacities_bps)
    return fmean(DEFAULT_CURVE.layered_score(own_bps[:count]) for count in counts)


def test_a_mixed_audience_gets_a_better_picture_from_less_traffic():
    by_bits, by_picture = session_of(MIXED_BPS), session_of(MIXED_BPS, utility="quality")
    assert by_picture["quality"] > by_bits["quality"] + 4
    assert by_picture["throughput_bps"] < 0.6 * by_bits["throughput_bps"]


@pytest.mark.parametrize("seed", range(20))
def test_the_expected_quality_is_near_the_best_of_all_choices(seed):
    random = Random(seed)
    capacities_bps = [round(10 ** random.uniform(5.5, 7.5), -4) for _ in range(7)]
    steps_bps = sorted({0.95 * capacity_bps for capacity_bps in capacities_bps})
    choices = (totals for count in (1, 2, 3) for totals in combinations(steps_bps, count))
    best = max(mean_score(capacities_bps, t) for t in choices if t[0] == steps_bps[0])
    assert session_of(capacities_bps, utility="quality")["quality"] > best - 0.4


def test_what_a_video_cannot_use_goes_to_another_session():
    topology = topology_of("a b h1 h2", "a-s1:50M b-s1:50M s1-s2:10M s2-h1:50M s2-h2:50M")
    slides = {"name": "slides", "source": "a", "curve": {"200k": 70, "1M": 95.5, "2M": 96}}
    policy = {"headroom": 0, "sessions": [slides, {"name": "data", "source": "b"}]}
    events = {"events": [{"join": "h1", "session": "slides"}, {"join": "h2", "session": "data"}]}
    sessions = layercast.plan(topology, policy, events)["sessions"]
    assert [session["throughput_bps"] for session in sessions] == pytest.approx([1e6, 9e6])


def test_compare_gives_the_expected_quality():
    one_method = {"partition": "exact", "routing": "steiner", "layers": 3, "seeds": 1}
    rows = layercast.compare(star(MIXED_BPS), utility="quality", **one_method)
    assert rows[0]["quality"] == pytest.approx(DEFAULT_CURVE.score(570e3), abs=0.01)
    assert rows[1]["quality"] == session_of(MIXED_BPS, utility="quality")["quality"]


def test_a_users_utility_works_offline_as_a_plugin_and_in_the_controller():
    def rates_bps(session):
        return [receiver["rate_bps"] for receiver in session["receivers"]]

    capacities_bps, keys = [1e6, 2.2e6, 20e6, 20e6], {"layers": 2, "utility": methods.at_least_two}
    expected = pytest.approx([0.95e6, 2.09e6, 2.09e6, 2.09e6])
    assert rates_bps(session_of(capacities_bps, layers=2)) != expected
    assert rates_bps(session_of(capacities_bps, **keys)) == expected
    named = {"layers": 2, "utility": "at_least_two", "plugin": methods.__file__}
    assert rates_bps(session_of(capacities_bps, **named)) == expected
    rows = layercast.compare(star(capacities_bps), partition="exact", routing="steiner", **named)
    assert rows[-1]["throughput_bps"] == pytest.approx(7.22e6)
    assert layercast.partition([1e6, 2.2e6, 2e7, 2e7], megabit=1e6, **named).rates == [1e6, 2.2e6]
    simulation = Simulation(star(capacities_bps), **keys)
    simulation.join("h1", "h2", "h3", "h4")
    assert rates_bps(simulation.status()["sessions"][0]) == expected


@pytest.mark.parametrize("result", [float("nan"), "much"])
def test_a_utility_that_is_no_number_is_a_clear_error(result):
    with pytest.raises(layercast.InputError, match="utility"):
        session_of([1e6, 2e6], layers=1, utility=lambda isolated, rate: result)
