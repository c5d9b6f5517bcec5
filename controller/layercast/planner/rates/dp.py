"""The dynamic program over ordered partitions (Yang et al., section 2.3)."""

import numpy as np

from layercast.model.methods import with_traits
from layercast.model.units import SLACK
from layercast.planner.rates.audience import Audience, Constraints, Floats


@with_traits(is_optimal=True)
def dp(audience: Audience, constraints: Constraints) -> list[float]:
    """Return the rates of the best ordered partition, for any utility with the paper's properties.

    V(j, m) is the best utility of the j slowest receivers in m groups, and U(i..j) is the best
    utility of one group. The recurrence is V(j, m) = max over i of V(i, m - 1) + U(i..j) (figure
    1).

    For N receivers and K groups, the time is O(N^3) with loss tolerance and O(K N^2) without. The
    table is filled forwards, so that only one row of U is held at a time.
    """
    count, groups = len(audience), constraints.layers
    candidates = constraints.candidates(audience)
    best = np.full((groups + 1, count + 1), -np.inf)
    best[:, 0] = 0
    first_of_last = np.zeros(best.shape, np.intp)
    rate_of_last = np.zeros(best.shape)
    for first in range(count):
        for m in range(1, groups + 1):  # group m may stay empty
            if best[m - 1, first] >= best[m, first]:
                best[m, first], first_of_last[m, first] = best[m - 1, first], first
        by_cap = _group_utilities(audience[first:], candidates, constraints)
        for m, cap in enumerate(constraints.caps, 1):
            utilities, rates = by_cap[cap]
            totals = best[m - 1, first] + utilities
            better = np.flatnonzero(totals > best[m, first + 1 :])
            ends = better + first + 1
            best[m, ends], first_of_last[m, ends] = totals[better], first
            rate_of_last[m, ends] = rates[better]
    chosen: list[float] = []
    end = count
    for m in range(int(np.argmax(best[:, count])), 0, -1):
        first = int(first_of_last[m, end])
        empty = first == end
        chosen.append(
            constraints.at_most(min(constraints.caps[m - 1], chosen[-1]))
            if empty
            else rate_of_last[m, end]
        )
        end = first
    return sorted(chosen)


def _group_utilities(
    rest: Audience, candidates: Floats, constraints: Constraints
) -> dict[float, tuple[Floats, Floats]]:
    """Return, for each cap, the best utility and rate of each prefix of `rest` (section 2.4)."""
    # Below its slowest receiver a group only loses by slowing down, unless rate has a price.
    useful_from = 0 if constraints.price else min(rest.rates[0], constraints.caps[0])
    low = max(0, np.searchsorted(candidates, useful_from, "right") - 1)
    rates = candidates[low : np.searchsorted(candidates, rest.limits[0] * SLACK, "right")]
    table = rest.weights[:, None] * constraints.utility.value(rest.rates[:, None], rates)
    np.cumsum(table, axis=0, out=table)
    if constraints.price:
        table -= constraints.price * rates
    tolerated = np.minimum.accumulate(rest.limits)
    if tolerated[-1] < tolerated[0]:
        table[rates > tolerated[:, None] * SLACK] = -np.inf
    by_cap = {}
    for cap in set(constraints.caps):
        column = table[:, : np.searchsorted(rates, cap * SLACK, "right")].argmax(axis=1)
        by_cap[cap] = table[np.arange(len(rest)), column], rates[column]
    return by_cap
