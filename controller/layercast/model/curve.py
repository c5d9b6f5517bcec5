"""A video's curve: the quality, as a VMAF score from 0 to 100, that each rate gives."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import log
from typing import NamedTuple

Points = tuple[tuple[float, float], ...]  # rates in b/s, each with its score

MAX_POINTS = 32
USABLE_SCORE = 10.0  # Below this there is no picture worth sending.
LOWEST_FLOOR_BPS, HIGHEST_FLOOR_BPS = 64e3, 200e3
NEGLIGIBLE_SCORE = 0.5  # No rate is spent on the last of the score.
# To a layer, the rate below it is worth about this share of the same rate in the layer itself.
CARRIED_SHARE = 0.55


class Curve(NamedTuple):
    """The score of a single layer at each rate. It is flat beyond its last point.

    >>> curve = Curve(((1e6, 60.0), (4e6, 90.0), (16e6, 92.0)))
    >>> curve.score(2e6), round(curve.useful_bps), round(curve.layered_score([1e6, 1e6]))
    (75.0, 11300000, 69)
    """

    points: Points
    max_layers: int = 0  # that the sender's processor has the time for, or 0 for any number

    @property
    def floor_bps(self) -> float:
        """The lowest rate that gives a usable picture."""
        usable_bps = min(max(self._rate_for(USABLE_SCORE), LOWEST_FLOOR_BPS), HIGHEST_FLOOR_BPS)
        return float(f"{usable_bps:.2g}")

    @property
    def useful_bps(self) -> float:
        """The rate beyond which the picture gets no better to speak of."""
        enough_bps = self._rate_for(self.points[-1][1] - NEGLIGIBLE_SCORE)
        return max(self.floor_bps, float(f"{enough_bps:.3g}"))

    def score(self, rate_bps: float) -> float:
        first_bps, first_score = self.points[0]
        if rate_bps < first_bps:
            return first_score * rate_bps / first_bps
        return interpolated(self.points, rate_bps)

    def layered_score(self, rates_bps: Iterable[float]) -> float:
        """Return the score of a viewer who gets layers of these rates, each on top of the last."""
        worth_bps = best = 0.0
        for rate_bps in rates_bps:
            worth_bps = rate_bps + CARRIED_SHARE * worth_bps
            best = max(best, self.score(worth_bps))
        return best

    def _rate_for(self, score: float) -> float:
        first_bps, first_score = self.points[0]
        if score <= first_score:
            return first_bps * max(0.0, score) / (first_score or 1.0)
        for (low_bps, low), (high_bps, high) in pairwise(self.points):
            if score <= high:
                return low_bps * (high_bps / low_bps) ** ((score - low) / (high - low))
        return self.points[-1][0]


def interpolated(points: Sequence[tuple[float, float]], at: float) -> float:
    """Return the value between a table's rows, by the logarithm of its rising first column."""
    index = bisect_left(points, (at,))
    if not 0 < index < len(points):
        return points[min(index, len(points) - 1)][1]
    (low_at, low), (high_at, high) = points[index - 1 : index + 1]
    return low + (high - low) * log(at / low_at) / log(high_at / low_at)


def fault_in(points: Points) -> str | None:
    """Return why these points are no curve, or None if they are one."""
    if not 2 <= len(points) <= MAX_POINTS:
        return f"a curve has from 2 to {MAX_POINTS} points"
    if not all(rate_bps >= 1 and 0 <= score <= 100 for rate_bps, score in points):
        return "the rates must be above 0, and the scores from 0 to 100"
    if not all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(points)):
        return "the rates must rise, and the scores must not fall"
    return None if points[0][1] < points[-1][1] else "the scores must rise somewhere"


# `layercast curve` gives about this for the cartoon Big Buck Bunny, at 720 lines and 30 frames/s.
DEFAULT_CURVE = Curve(
    (
        (100e3, 16.0),
        (200e3, 39.0),
        (400e3, 60.0),
        (800e3, 74.0),
        (1.6e6, 86.0),
        (3.2e6, 93.0),
        (6.4e6, 96.0),
        (12.8e6, 97.0),
    )
)
