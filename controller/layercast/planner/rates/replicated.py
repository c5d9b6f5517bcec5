"""Rates for replicated streams, which together must fit a budget (LMMC, appendix II)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

from layercast.model.units import SLACK, fits
from layercast.planner.rates.audience import Audience, Constraints, Method

MAX_STREAMS_WITHOUT_GAIN = 3  # No further stream is tried after this many have brought no gain.
_PRICE_STEPS = 24


def best_within_budget(
    method: Method, audience: Audience, constraints: Constraints, budget: float
) -> list[float]:
    """Try one stream more at a time, since `within_budget` can find less with more streams."""
    free = list(method(audience, replace(constraints, max_rate=min(constraints.max_rate, budget))))
    if fits(sum(free), budget):
        return free
    best, best_utility, best_count = free, -inf, 0
    for count in range(1, constraints.layers + 1):
        if count > best_count + MAX_STREAMS_WITHOUT_GAIN + len(constraints.group_caps):
            break
        rates = within_budget(method, audience, replace(constraints, layers=count), budget)
        if (utility := audience.utility(rates, constraints.utility)) > best_utility * SLACK:
            best, best_utility, best_count = rates, utility, count
    return best


def within_budget(
    method: Method, audience: Audience, constraints: Constraints, budget: float
) -> list[float]:
    """Put a price on rate (equation 47), and bisect the price until the streams fit.

    A price reaches only some of the feasible sets of rates. So each set that is found is also tried
    with one stream dropped, or slowed just enough. The result is feasible, but not proved optimal.
    """
    constraints = replace(constraints, max_rate=min(constraints.max_rate, budget))
    free = sorted(set(method(audience, constraints)))
    if fits(sum(free), budget):
        return free
    met = set()
    worth = audience.utility(free, constraints.utility)
    low, high = 1e-6 * worth / budget, worth / min(audience.rates[0], budget)
    for step in range(_PRICE_STEPS):
        price = (low * high) ** 0.5 if step else low  # the least price only settles ties
        rates = tuple(sorted(set(method(audience, replace(constraints, price=price)))))
        met.add(rates)
        low, high = (low, price) if fits(sum(rates), budget) else (price, high)
    feasible = [
        trial
        for rates in sorted(met)
        for trial in _variations(rates, constraints, budget)
        if fits(sum(trial), budget)
        and fits(trial[0], max(audience.limits.min(), free[0]))
        and all(map(fits, trial, constraints.caps))
    ]
    return max(feasible, key=lambda trial: audience.utility(trial, constraints.utility))


def _variations(
    rates: Sequence[float], constraints: Constraints, budget: float
) -> Iterator[list[float]]:
    yield list(rates[:1])
    yield list(rates)
    yield sorted({constraints.at_most(rate * budget / sum(rates)) for rate in rates})
    for index in range(len(rates) + 1):
        others = [*rates[:index], *rates[index + 1 :]]
        if others:
            yield others
        if (left := budget - sum(others)) > 0 and len(others) < constraints.layers:
            yield sorted({*others, constraints.at_most(left)})
