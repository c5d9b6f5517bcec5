"""Yang, Kim and Lam: Optimal Partitioning of Multicast Receivers (2000)."""

from statistics import fmean

import numpy as np

from figures import print_table
from layercast import partition, plan
from layercast.planner.rates.aggregate import as_the_sender_sees
from layercast.planner.rates.audience import Audience
from layercast.planner.rates.utility import fairness

SEEDS = range(10)


def audiences(count, seed):
    random = np.random.default_rng(seed)
    drawn = {
        "uniform": random.uniform(1, 10, count),
        "normal": random.normal(5, 2, count),
        "bimodal": np.concatenate(
            (random.normal(2, 1, count // 3), random.normal(8, 1, count - count // 3))
        ),
    }
    return {name: np.clip(rates, 1, 10) for name, rates in drawn.items()}


def table_1():
    """The isolated rates come from the planner, on the `chain` topology with its unicast flows."""
    receivers = plan("chain", None, "chain", headroom=0)["sessions"][0]["receivers"]
    rates = [receiver["isolated_bps"] / 10e6 for receiver in receivers]
    for layers, theirs in ((1, (1.41, 0.30)), (2, (2.37, 1.10)), (3, (3.00, 1.33))):
        ours = [
            partition(rates, layers, method="dp", utility=u).utility
            for u in ("fairness", "throughput")
        ]
        yield layers, theirs[0], ours[0], theirs[1], ours[1]


def table_1_replicated():
    """The paper's rows for DSG. Its rates are in units of 10 Mb/s."""
    for streams, theirs in ((2, (1.95, 0.56)), (3, (2.33, 0.90))):
        keys = {"headroom": 0, "mode": "replicated", "layers": streams}
        (session,) = plan("chain", None, "chain", **keys)["sessions"]
        ours = 3 * session["fairness"], session["throughput_bps"] / 10e6
        yield streams, theirs[0], ours[0], theirs[1], ours[1]


def by_groups():
    for name in audiences(3, 0):
        for method in ("dp", "equal"):
            runs = [audiences(300, seed)[name] for seed in SEEDS]
            yield (
                name,
                method,
                *(
                    fmean(partition(r, k, method=method).utility / 300 for r in runs)
                    for k in (1, 2, 3, 4, 5, 8)
                ),
            )


def aggregation_loss(rates, intervals, seed):
    """The receivers hang from a binary tree of routers, five deep."""
    paths = [
        list(f"{leaf:05b}") for leaf in np.random.default_rng(seed).integers(32, size=len(rates))
    ]
    chosen = partition(as_the_sender_sees(rates, paths, intervals), 4).rates
    return 100 * (1 - Audience.of(rates).utility(chosen, fairness(1)) / partition(rates, 4).utility)


def by_intervals():
    for name in audiences(3, 0):
        yield (
            name,
            *(
                fmean(aggregation_loss(audiences(200, s)[name], m, s) for s in SEEDS)
                for m in (1, 2, 4, 8)
            ),
        )


print_table(
    "Yang, Table 1", ["layers", "fairness: paper", "ours", "throughput: paper", "ours"], table_1()
)
print_table(
    "Yang, Table 1, replicated streams",
    ["streams", "fairness: paper", "ours", "throughput: paper", "ours"],
    table_1_replicated(),
)
print_table(
    "Yang: mean fairness of 300 receivers by number of groups",
    ["rates", "method", 1, 2, 3, 4, 5, 8],
    by_groups(),
)
print_table(
    "Yang: % of utility lost to aggregation, by intervals", ["rates", 1, 2, 4, 8], by_intervals()
)
