"""The optimal partition of N receivers into K groups, in O(K N log N) time.

This solves the problem of Yang et al., section 2.1. By their theorem 2, some optimal rates lie
among `Constraints.candidates`. The receivers between two chosen rates a < b split at one threshold,
so running sums give their utility at once. That gain has the Monge property: the best a for b never
falls as b rises. So each further layer is one monotone divide-and-conquer pass, and all intervals
of one depth are handled by one set of array operations.

If the receivers' loss tolerances differ, a slower one may take b while a faster one cannot. Each
receiver's own gain still has the Monge property, so their sum has it. Only the sums are harder to
find, which adds a factor of log² N.
"""

from collections.abc import Callable, Iterator

import numpy as np

from layercast.model.methods import with_traits
from layercast.model.units import SLACK
from layercast.planner.rates.audience import Audience, Constraints, Floats, Indices
from layercast.planner.rates.dp import dp
from layercast.planner.rates.tolerant_sums import TolerantSums
from layercast.planner.rates.utility import Factors

_BLOCK = 2**15

# (lower candidates, upper candidates, how many lowers go with each upper) -> total utilities
Score = Callable[[Indices, Indices, Indices], Floats]


@with_traits(is_optimal=True)
def exact(audience: Audience, constraints: Constraints) -> list[float]:
    """Return the optimal rates. A utility that has no `factors` is left to `dp`."""
    if constraints.utility.factors is None:
        return dp(audience, constraints)
    candidates = constraints.candidates(audience)
    kind = _MixedGains if np.ptp(audience.tolerances) else _Gains
    gains = kind(audience, candidates, constraints.utility.factors)
    ceilings = constraints.caps.copy()
    ceilings[0] = min(ceilings[0], audience.limits.min())
    counts = np.searchsorted(candidates, ceilings * SLACK, "right")
    charges = constraints.price * candidates
    # value[b]: the best utility of all receivers slower than b, with b as the fastest rate so far
    value = (gains.below_lowest - charges)[: counts[0]]
    best_total = -np.inf
    best_chain: list[int] = []
    predecessors: list[Indices] = []
    for layer, count in enumerate(counts):
        if layer:
            value, previous = _monotone_maxima(gains.score(value), len(value), count)
            value -= charges[:count]
            predecessors.append(previous)
        totals = value + gains.above_highest[:count]
        top = int(totals.argmax())
        if not best_chain or totals[top] > best_total + 1e-13 * abs(best_total):
            best_total, best_chain = totals[top], [top]
            for previous in reversed(predecessors):
                best_chain.append(int(previous[best_chain[-1]]))
    return [float(candidates[index]) for index in reversed(best_chain)]


class _Gains:
    """Running sums that give the utility of the receivers between any two candidate rates."""

    def __init__(self, audience: Audience, candidates: Floats, factors: Factors) -> None:
        self._rates, self._candidates, self._factors = audience.rates, candidates, factors
        under = audience.weights * factors.under_by_receiver(audience.rates)
        over = audience.weights * factors.over_by_receiver(audience.rates)
        # Each sum runs from its small end, so that slow and fast receivers both keep their digits.
        self._under_from = np.append(np.cumsum(under[::-1])[::-1], 0.0)
        self._over_before = np.append(0.0, np.cumsum(over))
        self._under_rate = factors.under_by_rate(candidates)
        self._over_rate = factors.over_by_rate(candidates)
        self._first_fitting = np.searchsorted(audience.rates * SLACK, candidates)
        self._first_tolerating = None
        if audience.tolerances[0]:
            self._first_tolerating = np.searchsorted(audience.limits * SLACK, candidates)
        self.below_lowest = self._over_rate * self._over_before[self._first_fitting]
        self.above_highest = self._under_rate * self._under_from[self._first_fitting]

    def score(self, value: Floats) -> Score:
        """Return the function that adds the gain between two rates to the lower one's `value`."""
        base = value + self.above_highest[: len(value)]
        first_tolerating = self._first_tolerating

        def without_tolerance(lower: Indices, upper: Indices, repeats: Indices) -> Floats:
            moved_up = np.repeat(self._under_from[self._first_fitting[upper]], repeats)
            moved_up *= self._under_rate.take(lower)
            return np.subtract(base.take(lower), moved_up, out=moved_up)

        def with_tolerance(lower: Indices, upper: Indices, repeats: Indices) -> Floats:
            assert first_tolerating is not None
            upper = np.repeat(upper, repeats)
            middle = self._factors.indifferent(self._candidates[lower], self._candidates[upper])
            split = np.maximum(np.searchsorted(self._rates, middle), first_tolerating[upper])
            split = np.clip(split, self._first_fitting[lower], self._first_fitting[upper])
            stretched = self.below_lowest[upper] - self._over_rate[upper] * self._over_before[split]
            return base[lower] - self._under_rate[lower] * self._under_from[split] + stretched

        return without_tolerance if first_tolerating is None else with_tolerance


class _MixedGains(_Gains):
    """The gains of an audience whose loss tolerances differ."""

    def __init__(self, audience: Audience, candidates: Floats, factors: Factors) -> None:
        super().__init__(audience, candidates, factors)
        by_receiver = factors.under_by_receiver, factors.over_by_receiver
        columns = np.array([audience.weights * factor(audience.rates) for factor in by_receiver])
        limits = audience.limits * SLACK
        self._sums = TolerantSums(limits, columns)
        self._slowest_tolerating = np.searchsorted(np.maximum.accumulate(limits), candidates)
        self._stretching = self._sums.before(self._first_fitting, candidates)
        self._first_tolerating = None

    def score(self, value: Floats) -> Score:
        all_take_the_lower = super().score(value)

        def with_tolerances(lower: Indices, upper: Indices, repeats: Indices) -> Floats:
            scores = all_take_the_lower(lower, upper, repeats)
            upper = np.repeat(upper, repeats)
            middle = self._factors.indifferent(self._candidates[lower], self._candidates[upper])
            split = np.searchsorted(self._rates, middle)
            split = np.clip(split, self._first_fitting[lower], self._first_fitting[upper])
            # Those who tolerate the upper rate move up, but for the ones who prefer the lower.
            moving = self._stretching[:, upper]
            near = np.flatnonzero(split > self._slowest_tolerating[upper])
            moving[:, near] -= self._sums.before(split[near], self._candidates[upper[near]])
            return scores + self._over_rate[upper] * moving[1] - self._under_rate[lower] * moving[0]

        return with_tolerances


def _monotone_maxima(score: Score, lowers: int, uppers: int) -> tuple[Floats, Indices]:
    """Return, for each upper candidate b, the best score over lowers a <= b, and that a."""
    values = np.empty(uppers)
    # Upper b has the place b + 1, between two sentinels.
    best = np.full((1 << int(uppers).bit_length()) + 1, lowers - 1, np.intp)
    best[0] = 0
    for upper in _levels(uppers):
        stride = (upper[0] + 1) & -(upper[0] + 1)
        low = best[upper + 1 - stride]
        repeats = np.maximum(np.minimum(best[upper + 1 + stride], upper) - low, 0) + 1
        starts = np.cumsum(repeats) - repeats
        lower = np.repeat(low - starts, repeats)
        lower += np.arange(len(lower))
        scores = score(lower, upper, repeats)
        values[upper] = peaks = np.maximum.reduceat(scores, starts)
        winners = np.flatnonzero(scores == np.repeat(peaks, repeats))
        if len(winners) > len(upper):
            winners = winners[np.searchsorted(winners, starts)]
        best[upper + 1] = lower[winners]
    return values, best[1 : uppers + 1]


def _levels(count: int) -> Iterator[Indices]:
    """Yield the midpoints by depth. Deep levels come a block at a time, to stay in the cache."""
    strides = [1 << power for power in reversed(range(int(count).bit_length()))]
    yield from (np.arange(s - 1, count, 2 * s) for s in strides if s >= _BLOCK)
    for start in range(0, count, _BLOCK):
        end = min(count, start + _BLOCK)
        for stride in strides:
            if stride < _BLOCK and start + stride <= end:
                yield np.arange(start + stride - 1, end, 2 * stride)
