"""What receivers get from load-aware sharing and multipath, against a plain method and a bound.

Each topology has five random cases of 6 to 12 sessions, with 3 to 5 receivers, 8 layers and no
headroom. The geometric means of the rates are averaged over the cases. It takes 2 minutes.
"""

import sys
from statistics import fmean, geometric_mean
from typing import NamedTuple

from benchmarks.plain_method import plain_rates_bps
from figures import print_table, resident_mb
from harness.networks import random_sessions
from layercast import plan
from layercast.experiments.scenario import load_scenario

TOPOLOGIES = (
    "fattree:4",
    "fattree:6",
    "sndlib:germany50",
    "zoo:Geant2012",
    "zoo:Abilene",
    "brite:40",
)


class Outcome(NamedTuple):
    """What the receivers of one case get from one method."""

    mean_bps: float  # geometric
    slowest_bps: float
    seconds: float = 0.0


class Case(NamedTuple):
    """One draw of sessions on one topology, and each method's outcome."""

    bound_bps: float
    shortest: Outcome
    plain: Outcome
    default: Outcome
    multipath: Outcome


def outcome_of(document):
    rates = [r["rate_bps"] for session in document["sessions"] for r in session["receivers"]]
    return Outcome(geometric_mean(rates), min(rates), document["plan_seconds"])


def measure(topology, seed, count=None):
    files = topology, *random_sessions(topology, seed, count)
    default = plan(*files, seed=seed, bound=True)
    plain = plain_rates_bps(load_scenario(*files, seed=seed).problem())
    return Case(
        default["common_bound_bps"],
        outcome_of(plan(*files, seed=seed, routing="shortest")),
        Outcome(geometric_mean(plain), min(plain)),
        outcome_of(default),
        outcome_of(plan(*files, seed=seed, multipath=True)),
    )


def by_topology(seeds, count=None):
    cases = {name: [measure(name, seed, count) for seed in seeds] for name in TOPOLOGIES}
    return cases | {"all": [case for listed in cases.values() for case in listed]}


def mean_rates(cases):
    for name, listed in cases.items():
        over_plain = [case.default.mean_bps / case.plain.mean_bps for case in listed]
        yield (
            name,
            fmean(case.default.mean_bps / case.shortest.mean_bps for case in listed),
            fmean(over_plain),
            min(over_plain),
            fmean(case.multipath.mean_bps / case.default.mean_bps for case in listed),
        )


def slowest_rates(cases):
    for name, listed in cases.items():
        bounds_bps, *methods = zip(*listed, strict=True)
        yield (
            name,
            *(
                fmean(o.slowest_bps / bound for o, bound in zip(outcomes, bounds_bps, strict=True))
                for outcomes in methods
            ),
            max(case.default.seconds for case in listed),
            max(case.multipath.seconds for case in listed),
        )


def large_network():
    """Return the time of a plan for 1,000 switches and 100 sessions of 100 receivers."""
    files = "brite:1000", *random_sessions("brite:1000", 1, 100, (100, 100), layers=3)
    blind, aware = (outcome_of(plan(*files, routing=name)) for name in ("shortest", "steiner"))
    yield "seconds", aware.seconds, aware.seconds / blind.seconds
    yield "geometric mean (Mb/s)", aware.mean_bps / 1e6, aware.mean_bps / blind.mean_bps
    yield "slowest (Mb/s)", aware.slowest_bps / 1e6, aware.slowest_bps / blind.slowest_bps
    yield "peak memory (MB)", resident_mb(field="VmHWM"), ""


def main():
    seeds = range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 5))
    cases = by_topology(seeds)
    ratios = ["default / shortest", "default / plain", "the same, at worst", "multipath / default"]
    print_table("Geometric mean of the rates", ["topology", *ratios], mean_rates(cases))
    columns = ["topology", *Case._fields[1:], "default, longest (s)", "multipath, longest (s)"]
    print_table("The slowest receiver's share of the bound", columns, slowest_rates(cases))
    print_table("The same for a lone session", columns, slowest_rates(by_topology(seeds, 1)))
    print_table("1,000 switches, 100 sessions", ["", "default", "/ shortest"], large_network())


if __name__ == "__main__":
    main()
