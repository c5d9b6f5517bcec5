from itertools import combinations
from math import inf, log1p
from random import Random

import numpy as np
import pytest

from layercast import InputError, partition
from layercast.model.curve import DEFAULT_CURVE
from layercast.planner.rates.aggregate import Interval, as_the_sender_sees, merge
from layercast.planner.rates.lmmc import least_squares_shape

UTILITIES = {
    "fairness": lambda r, g: min(r, g) / max(r, g),
    "throughput": min,
    "log": lambda r, g: log1p(min(r, g)),
    "quality": lambda r, g: DEFAULT_CURVE.score(1e6 * min(r, g)) / 100,
}


def brute_force(rates, weights, layers, utility, tolerance, offered):
    def worth(chosen):
        limits = np.divide(rates, 1 - np.asarray(tolerance)) * (1 + 1e-12)
        tolerated = [[g for g in chosen if g <= limit] for limit in limits]
        if not all(tolerated):
            return -inf
        return sum(
            w * max(UTILITIES[utility](r, g) for g in gs)
            for r, w, gs in zip(rates, weights, tolerated, strict=True)
        )

    return max(
        worth(chosen) for count in range(1, layers + 1) for chosen in combinations(offered, count)
    )


def random_options(random, count):
    options = {
        "utility": random.choice(["fairness", "throughput", "log"]),
        "loss_tolerance": random.choice([0, 0.1, 0.3]),
    }
    optional = {
        "weights": [random.uniform(0.1, 5) for _ in range(count)],
        "loss_tolerance": [random.choice([0, 0.2, 0.4]) for _ in range(count)],
        "max_rate": random.uniform(3, 12),
        "group_caps": sorted(random.uniform(2.5, 12) for _ in range(random.randint(1, 3))),
        "min_rate": random.uniform(0.5, 2),
        "ladder": [2.2, *(random.uniform(0.3, 10) for _ in range(6))],
        "mode": "replicated",
        "aggregate": 4,
    }
    return options | {key: value for key, value in optional.items() if random.random() < 0.3}


@pytest.mark.parametrize("method", ["exact", "dp"])
@pytest.mark.parametrize(
    ("layers", "fairness", "throughput"), [(1, 1.41, 0.30), (2, 2.37, 1.10), (3, 3.00, 1.33)]
)
def test_yangs_table_1(method, layers, fairness, throughput):
    found = [
        partition([0.1, 1 / 3, 0.9], layers, method=method, utility=u).utility
        for u in ("fairness", "throughput")
    ]
    assert found == pytest.approx([fairness, throughput], abs=0.005)


@pytest.mark.parametrize("seed", range(60))
def test_exact_matches_brute_force_over_more_rates_than_it_tries(seed):
    random = Random(seed)
    rates = [round(random.uniform(0.5, 10), 1) for _ in range(random.randint(1, 7))]
    weights = [random.uniform(0.2, 3) for _ in rates]
    utility, tolerance, layers = (
        random.choice(list(UTILITIES)),
        random.choice([0, 0.1, 0.4]),
        random.randint(1, 3),
    )
    offered = {
        *rates,
        *(r / (1 - tolerance) for r in rates),
        *(random.uniform(0.3, 14) for _ in range(8)),
    }
    found = partition(rates, layers, utility=utility, loss_tolerance=tolerance, weights=weights)
    assert found.utility == pytest.approx(
        brute_force(rates, weights, layers, utility, tolerance, offered), rel=1e-9
    )
    ladder = [0.4, *random.sample(sorted(offered), 5)]
    found = partition(
        rates, layers, utility=utility, loss_tolerance=tolerance, weights=weights, ladder=ladder
    )
    assert found.utility == pytest.approx(
        brute_force(rates, weights, layers, utility, tolerance, ladder), rel=1e-9
    )


@pytest.mark.parametrize("utility", UTILITIES)
def test_exact_matches_brute_force_where_the_tolerances_differ(utility):
    for seed in range(40):
        random = Random(seed)
        rates = [round(random.uniform(1, 6), 1) for _ in range(random.randint(2, 9))]
        weights = [random.uniform(0.2, 3) for _ in rates]
        tolerances = [random.choice([0, 0.2, 0.5, random.random() * 0.7]) for _ in rates]
        offered = {*rates, *np.divide(rates, 1 - np.array(tolerances)), random.uniform(1, 9)}
        layers = random.randint(1, 3)
        found = partition(
            rates, layers, utility=utility, loss_tolerance=tolerances, weights=weights
        )
        best = brute_force(rates, weights, layers, utility, tolerances, offered)
        assert found.utility == pytest.approx(best, rel=1e-9), seed


def test_exact_matches_a_plain_program_on_a_large_audience_whose_tolerances_differ():
    random = np.random.default_rng(1)
    rates, tolerances = random.lognormal(1, 0.5, 150), random.uniform(0, 0.5, 150)
    limits = rates / (1 - tolerances)
    offered = np.unique([rates, limits])[:, None]
    worth = np.minimum(rates, offered) / np.maximum(rates, offered) * (offered <= limits)
    gain = np.maximum(worth[None] - worth[:, None], 0).sum(axis=2)  # of adding b above a
    best = np.where(offered[:, 0] <= limits.min(), worth.sum(axis=1), -inf)
    for layers in range(2, 7):
        best = np.where(offered <= offered.T, best[:, None] + gain, -inf).max(axis=0)
        found = partition(rates, layers, loss_tolerance=tolerances)
        assert found.utility == pytest.approx(best.max(), rel=1e-9)


def test_exact_equals_dp_and_every_method_keeps_to_every_option():
    for seed in range(400):
        random = Random(seed)
        rates = [
            round(random.lognormvariate(1, 0.8), random.choice([1, 6])) + 0.1
            for _ in range(random.randint(1, 40))
        ]
        layers, options = random.randint(1, 5), random_options(random, len(rates))
        found = {
            m: partition(rates, layers, method=m, **options)
            for m in ("exact", "dp", "lmmc", "equal", "single")
        }
        if np.ndim(options["loss_tolerance"]) == 0:  # or the best partition need not be ordered
            assert found["exact"].utility == pytest.approx(found["dp"].utility, rel=1e-9), seed
        for method, chosen in found.items():
            caps = [*options.get("group_caps", ()), *[inf] * layers]
            assert len(chosen.rates) <= layers and sum(chosen.sizes) + chosen.unserved == len(rates)
            assert all(
                options.get("min_rate", 0) <= g <= cap * (1 + 1e-9)
                for g, cap in zip(chosen.rates, caps, strict=False)
            ), (seed, method)
            assert set(chosen.rates) <= set(options.get("ladder", chosen.rates))
            limited = sum if "mode" in options else max
            assert limited([0, *chosen.rates]) <= options.get("max_rate", inf) * (1 + 1e-9)
            if not options.keys() & {"mode", "aggregate"}:
                assert chosen.utility <= found["exact"].utility * (1 + 1e-9), (seed, method)


def test_whole_numbers_give_what_floats_do():
    options = {"utility": "throughput", "loss_tolerance": 0.2, "group_caps": [8], "max_rate": 15}
    assert partition([1, 11], 1, **options).rates == [1.25]
    for seed in range(300):
        random = Random(seed)
        rates = [random.randint(1, 12) for _ in range(random.randint(1, 5))]
        whole = {"max_rate": random.randint(3, 15), "group_caps": [random.randint(1, 9)]}
        whole |= random.choice([{}, {"min_rate": 1}, {"ladder": [1, random.randint(2, 9)]}])
        floats = {key: np.array(value, float).tolist() for key, value in whole.items()}
        options = {
            "layers": random.randint(1, 3),
            "loss_tolerance": random.choice([0, 0.2]),
            "mode": random.choice(["layered", "replicated"]),
            "method": random.choice(["exact", "dp", "lmmc", "equal"]),
        }
        expected = partition(np.array(rates, float), **floats, **options).rates
        assert partition(rates, **whole, **options).rates == expected, seed


def test_an_empty_group_lets_the_next_one_pass_a_cap():
    assert partition([7, 7], 3, group_caps=[2, 5]).rates == [2, 5, 7]
    assert partition([7, 7], 3, group_caps=[2, 5], ladder=[2, 7]).rates == [2]


@pytest.mark.parametrize("mode", ["layered", "replicated"])
def test_no_group_passes_its_cap_and_exact_matches_brute_force_under_caps(mode):
    for seed in range(400):
        random = Random(seed)
        rates, layers = [random.randint(2, 9) for _ in range(random.randint(1, 4))], 1 + seed % 4
        caps = sorted(random.randint(2, 9) for _ in range(random.randint(1, 3)))
        ladder = [2, *random.sample(range(1, 10), 3)]
        limits = random.choice([{}, {"ladder": ladder}, {"min_rate": 2}])
        offered = sorted(
            set(limits.get("ladder", np.arange(limits.get("min_rate", 0.5), 9.1, 0.5)))
        )
        best = max(
            sum(max(g for g in chosen if g <= r) / r for r in rates)
            for count in range(1, layers + 1)
            for chosen in combinations(offered, count)
            if chosen[0] <= min(rates) and all(g <= c for g, c in zip(chosen, caps, strict=False))
        )
        for method in ("exact", "dp", "lmmc", "equal"):
            found = partition(rates, layers, method=method, group_caps=caps, mode=mode, **limits)
            assert all(g <= cap for g, cap in zip(found.rates, caps, strict=False)), (seed, method)
            assert len(found.rates) <= layers and (np.diff(found.rates) > 0).all()
            assert method not in ("exact", "dp") or found.utility == pytest.approx(best), seed


def test_more_replicated_streams_never_score_less_within_a_budget():
    for seed in range(150):
        random = Random(seed)
        rates = [random.randint(1, 12) for _ in range(random.randint(2, 8))]
        options = {"mode": "replicated", "max_rate": random.randint(4, 25)}
        found = [partition(rates, streams, **options) for streams in range(1, 6)]
        assert (np.diff([chosen.utility for chosen in found]) > -1e-9).all(), seed
        assert all(all(chosen.sizes) for chosen in found), seed


def test_dp_takes_any_utility_with_the_papers_properties():
    def squared(r, g):
        return (np.minimum(r, g) / np.maximum(r, g)) ** 2

    assert partition([1, 2, 4, 8], 2, method="dp", utility=squared).utility == pytest.approx(2.5)


def test_min_rate_keeps_one_slow_receiver_from_dragging_the_base_down():
    chosen = partition([0.01, 2, 2, 8], 2, min_rate=1)
    assert (chosen.rates, chosen.sizes, chosen.unserved) == ([2, 8], [2, 1], 1)


def test_replicated_streams_share_their_cap():
    chosen = partition([1, 1, 4, 4, 9], 3, mode="replicated", max_rate=5)
    assert chosen.rates == [1, 4]


def test_the_baselines():
    assert partition([1, 3, 9], 4, method="equal").rates == [1, 3, 5, 7]
    assert partition([1, 3, 9], 4, method="single").rates == [1]


@pytest.mark.parametrize(("tolerance", "shape"), [(0, -1.5153), (0.2, -1.5329), (0.5, -1.5815)])
def test_lmmcs_least_squares_shape(tolerance, shape):
    assert least_squares_shape(tolerance) == pytest.approx(shape, abs=1e-4)


@pytest.mark.parametrize("tolerance", [0.1, 0.2])
def test_lmmc_is_within_a_tenth_of_the_optimum_on_the_papers_audiences(tolerance):
    rates = np.resize([0.128, 1, 10, 100], 1000) * np.random.default_rng(1).normal(1, 0.2, 1000)
    heuristic, best = (
        partition(rates, 4, method=m, loss_tolerance=tolerance) for m in ("lmmc", "exact")
    )
    assert 0.9 * best.utility <= heuristic.utility <= best.utility


def test_lmmc_moves_receivers_between_its_starting_groups():
    assert partition(
        [1.0] * 2 + [9.0, 9.5, 10, 10.5] * 2, 2, method="lmmc", loss_tolerance=0.2
    ).sizes == [2, 8]


def test_aggregation_keeps_the_count_and_the_extremes():
    assert merge([[Interval(1, 3, 3)], [Interval(10, 10, 1)]], 2) == [(1, 3, 3), (10, 10, 1)]
    seen = as_the_sender_sees([1, 2, 6, 9], ["ab", "ab", "ab", "c"], 1)
    assert seen == pytest.approx([1, 11 / 3, 19 / 3, 9])


@pytest.mark.parametrize(
    "arguments",
    [
        {"rates": []},
        {"rates": [1, -1]},
        {"rates": [inf]},
        {"layers": 0},
        {"method": "best"},
        {"loss_tolerance": 1},
        {"weights": [1, 2, 3]},
        {"ladder": [5], "max_rate": 2},
    ],
)
def test_bad_arguments_are_input_errors(arguments):
    with pytest.raises(InputError):
        partition(**{"rates": [1, 2], "layers": 2} | arguments)
