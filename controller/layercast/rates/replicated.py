"""Separate streams, whose rates together must fit a budget (LMMC, appendix II)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from layercast.model.units import fits
from layercast.rates.audience import Audience, Method, Terms

_PRICE_STEPS = 24


def within_budget(method: Method, audience: Audience, terms: Terms, budget: float) -> list[float]:
    """Put a price on rate (equation 47) and bisect it until the streams fit.

    A price reaches only some of the feasible sets, so each set met on the way is also tried with
    one stream dropped, or slowed just enough. The result is feasible, but not proved optimal.
    """
    terms = replace(terms, max_rate=min(terms.max_rate, budget))
    free = sorted(set(method(audience, terms)))
    if fits(sum(free), budget):
        return free
    met = set()
    worth = audience.utility(free, terms.utility)
    low, high = 1e-6 * worth / budget, worth / min(audience.rates[0], budget)
    for step in range(_PRICE_STEPS):
        price = (low * high) ** 0.5 if step else low  # the least price only settles ties
        rates = tuple(sorted(set(method(audience, replace(terms, price=price)))))
        met.add(rates)
        low, high = (low, price) if fits(sum(rates), budget) else (price, high)
    feasible = [
        trial
        for rates in sorted(met)
        for trial in _variations(rates, terms, budget)
        if fits(sum(trial), budget)
        and fits(trial[0], audience.limits.min())
        and all(map(fits, trial, terms.caps))
    ]
    return max(feasible, key=lambda trial: audience.utility(trial, terms.utility))


def _variations(rates: Sequence[float], terms: Terms, budget: float) -> Iterator[list[float]]:
    yield list(rates[:1])
    yield list(rates)
    yield sorted({terms.at_most(rate * budget / sum(rates)) for rate in rates})
    for index in range(len(rates) + 1):
        others = [*rates[:index], *rates[index + 1 :]]
        if others:
            yield others
        if (left := budget - sum(others)) > 0 and len(others) < terms.layers:
            yield sorted({*others, terms.at_most(left)})
