"""The table of partition methods, and the steps that come before and after any of them."""

from bisect import insort
from dataclasses import replace
from itertools import pairwise
from math import inf

from layercast.model.methods import traits_of
from layercast.model.units import SLACK, fits
from layercast.planner.rates.audience import Audience, Constraints, Method
from layercast.planner.rates.baselines import equal, single
from layercast.planner.rates.dp import dp
from layercast.planner.rates.exact import exact
from layercast.planner.rates.lmmc import lmmc
from layercast.planner.rates.replicated import best_within_budget, within_budget

PARTITIONS: dict[str, Method] = {
    "exact": exact,
    "dp": dp,
    "lmmc": lmmc,
    "equal": equal,
    "single": single,
}


def group_rates(
    audience: Audience, constraints: Constraints, method: Method = exact, budget: float = inf
) -> list[float]:
    """Return each group's rate, slowest first. The rates sum to at most `budget`.

    Receivers that cannot take the floor (`min_rate`, or the ladder's lowest rate) are left out.
    """
    served = audience[(audience.limits * SLACK >= constraints.floor) & (audience.rates > 0)]
    if not len(served) or not fits(constraints.floor, min(constraints.caps[0], budget)):
        return []
    traits, constraints = traits_of(method), _with_possible_groups(constraints)
    if not traits.sees_each_receiver:
        served = served.merged()

    def solve(audience: Audience, constraints: Constraints) -> list[float]:
        rates = sorted({float(rate) for rate in method(audience, constraints)})
        if not traits.keeps_every_rate:
            rates = _without_waste(rates, audience, constraints)
        return _within_caps(rates, constraints)

    if budget == inf:
        return solve(served, constraints)
    return (best_within_budget if traits.is_optimal else within_budget)(
        solve, served, constraints, budget
    )


def _without_waste(rates: list[float], audience: Audience, constraints: Constraints) -> list[float]:
    """Drop empty groups, and lower each rate as far as that costs no utility (Yang's tie rule)."""
    choices = audience.choices(rates, constraints.utility)
    lowered, used = [], []
    for group, rate in enumerate(rates):
        if len(members := audience.rates[choices == group]):
            rate = min(rate, constraints.at_least(float(members[-1])))
            used.append(rate)
        lowered.append(rate)
    # An empty group stays only where it lets the next one use a higher cap.
    return sorted(set(used if all(map(fits, used, constraints.caps)) else lowered))


def _with_possible_groups(constraints: Constraints) -> Constraints:
    """Leave out the higher caps if too few distinct rates lie under a lower one to get past it."""
    for k, cap in enumerate(constraints.caps):
        if constraints.ladder:
            is_full = sum(fits(rung, cap) for rung in constraints.rungs.tolist()) <= k
        else:
            is_full = k > 0 and fits(cap, constraints.min_rate)
        if is_full and cap < constraints.caps[-1]:
            return replace(constraints, layers=k)
    return constraints


def _within_caps(rates: list[float], constraints: Constraints) -> list[float]:
    """Add an empty group below each rate that is above its cap, so that it moves up to the next.

    A method may pass a cap by giving two groups one rate, but no layer can have a rate of 0.
    """
    for k, cap in enumerate(constraints.caps.tolist()):
        if k < len(rates) and not fits(rates[k], cap):
            bounds = [constraints.floor, *rates[:k]]
            middles = [(low + high) / 2 for low, high in pairwise(bounds)]
            spare = constraints.rungs.tolist() if constraints.ladder else [cap, *middles]
            insort(rates, max(rate for rate in spare if fits(rate, cap) and rate not in rates))
    return rates
