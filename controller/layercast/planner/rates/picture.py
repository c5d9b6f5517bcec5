"""Refining a video's group rates by the price of layering, which no receiver's utility shows.

A layer's worth depends on all the layers below it, so the exact methods do not apply. Their result
is improved instead, by moving or dropping one group at a time.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from layercast.model.curve import Curve
from layercast.model.units import fits
from layercast.planner.rates.audience import Audience, Constraints

# A further layer must raise the scores by more than this factor takes off them.
LAYER_DISCOUNT = 0.998
MOST_CANDIDATES = 24


def summed_scores(
    curve: Curve, audience: Audience, constraints: Constraints, groups_bps: Sequence[float]
) -> float:
    """Return the sum of the viewers' weighted scores."""
    own_bps = np.diff([0.0, *groups_bps]).tolist()
    scores = np.array([curve.layered_score(own_bps[:count]) for count in range(len(own_bps) + 1)])
    return float(audience.weights @ scores[audience.choices(groups_bps, constraints.utility) + 1])


def refined(
    curve: Curve, audience: Audience, constraints: Constraints, groups_bps: Sequence[float]
) -> list[float]:
    """Return rates that score at least as well, with the same base and within the same limits."""
    offered = np.unique(constraints.candidates(audience))
    picks = np.linspace(0, len(offered) - 1, min(len(offered), MOST_CANDIDATES)).astype(int)
    candidates_bps = offered[picks].tolist()

    def worth(rates_bps: list[float]) -> float:
        scores = summed_scores(curve, audience, constraints, rates_bps)
        return scores * LAYER_DISCOUNT ** len(rates_bps)

    def is_allowed(rates_bps: list[float]) -> bool:
        return all(map(fits, rates_bps, constraints.caps))

    best = list(groups_bps)
    while True:
        allowed = filter(is_allowed, _neighbours(best, candidates_bps))
        if (better := max([best, *allowed], key=worth)) is best:
            return best
        best = better


def _neighbours(groups_bps: list[float], candidates_bps: list[float]) -> Iterator[list[float]]:
    for moved in range(1, len(groups_bps)):
        yield (others := groups_bps[:moved] + groups_bps[moved + 1 :])
        free = (rate for rate in candidates_bps if rate > others[0] and rate not in others)
        yield from (sorted([*others, rate_bps]) for rate_bps in free)
