"""Yousefi'zadeh, Jafarkhani and Habibi: Layered Media Multicast Control (2005)."""

from statistics import fmean

import numpy as np

from figures import fastest_s, print_table
from layercast import partition
from layercast.planner.rates.lmmc import least_squares_shape

MEANS = {3: (0.128, 10, 1000), 4: (0.128, 1, 10, 100), 5: (0.128, 1, 10, 100, 1000)}  # Mb/s


def audience(modes, count, seed=0):
    """Normal around each mean, with a deviation of a fifth of it."""
    random = np.random.default_rng(seed)
    means = np.resize(MEANS[modes], count)
    return means * np.clip(random.normal(1, 0.2, count), 0.1, None)


def shortfalls(rule):
    for modes in MEANS:
        for tolerance in (0.1, 0.2):
            cells = []
            for count in (100, 1000, 10_000):
                runs = [audience(modes, count, seed) for seed in range(5)]
                pairs = [
                    [
                        partition(
                            rates, modes, method=m, loss_tolerance=tolerance, move_rule=rule
                        ).utility
                        for m in ("lmmc", "exact")
                    ]
                    for rates in runs
                ]
                cells.append(fmean(100 * (1 - heuristic / best) for heuristic, best in pairs))
            yield modes, tolerance, *cells


def growth():
    for count in (100, 1000, 3000, 10_000, 100_000):
        rates = audience(5, count)
        methods = ["lmmc", "exact", *["dp"] * (count <= 3000)]
        seconds = [
            fastest_s(lambda m=m, rates=rates: partition(rates, 5, method=m, loss_tolerance=0.2), 1)
            for m in methods
        ]
        yield f"{count:,}", *(*seconds, "")[:3]


shapes = [(0.0, "-1.5153"), (0.5, "-1.6012")]
print_table(
    "LMMC: the shape a of equation 10",
    ["tolerance", "paper", "ours"],
    ((t, a, f"{least_squares_shape(t):.4f}") for t, a in shapes),
)
for rule in ("release", "rate", "deviation"):
    print_table(
        f"LMMC: % below the optimum, move rule '{rule}'",
        ["groups", "tolerance", "100 receivers", "1,000", "10,000"],
        shortfalls(rule),
    )
print_table(
    "LMMC: seconds, five groups, tolerance 0.2", ["receivers", "lmmc", "exact", "dp"], growth()
)
