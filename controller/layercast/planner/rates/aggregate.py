"""Aggregation of receivers' reports on their way to the sender (Yang et al., section 3.2)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from layercast.planner.rates.audience import Audience, Floats


class Interval(NamedTuple):
    """A number of receivers, whose rates are assumed to be spread evenly from `low` to `high`."""

    low: float
    high: float
    size: int


def merge(reports: Iterable[Sequence[Interval]], limit: int) -> list[Interval]:
    """Return a router's report: its children's receivers in at most `limit` intervals.

    The paper does not say where to cut. Here the range is cut evenly, and each interval then
    shrinks to the receivers in it, so the slowest and the fastest rate stay exact.
    """
    rates = np.sort(np.concatenate([expand(report) for report in reports]))
    cuts = np.linspace(rates[0], rates[-1], min(limit, len(rates)) + 1)[1:-1]
    parts = np.split(
        rates, range(1, len(rates)) if len(rates) <= limit else np.searchsorted(rates, cuts)
    )
    return [Interval(float(part[0]), float(part[-1]), len(part)) for part in parts if len(part)]


def expand(report: Sequence[Interval]) -> Floats:
    """Return the rates that the sender assumes for a report's receivers."""
    return np.concatenate([np.linspace(low, high, size) for low, high, size in report])


def assumed_audience(rates: Floats, tolerance: float) -> Audience:
    """Return an audience of these rates, with weights that differ very slightly.

    Evenly spread rates make many partitions tie. The weights make all methods pick the same one.
    """
    return Audience.of(rates, 1 + 1e-6 * np.sqrt(np.arange(len(rates))), tolerance)


def as_the_sender_sees(
    rates: Sequence[float], paths: Sequence[Sequence[str]], limit: int
) -> Floats:
    """Return the rates that the sender assumes after every router has merged its reports.

    `paths[i]` lists the routers from the sender down to receiver i.
    """
    reports: dict[tuple[str, ...], list[Sequence[Interval]]] = {(): []}
    for rate, path in zip(rates, paths, strict=True):
        for depth in range(len(path) + 1):
            inbox = reports.setdefault(tuple(path[:depth]), [])
        inbox.append([Interval(rate, rate, 1)])
    for router in sorted(reports, key=len, reverse=True)[:-1]:
        reports[router[:-1]].append(merge(reports[router], limit))
    return expand(merge(reports[()], limit))
