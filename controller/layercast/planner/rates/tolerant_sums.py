"""Sums over those receivers that tolerate a rate, where each has a loss tolerance of its own."""

import numpy as np

from layercast.planner.rates.audience import Floats, Indices


class TolerantSums:
    """Sums columns over the receivers before a position whose limit is at least some rate.

    This is a Fenwick tree with sorted blocks. On level k, the receivers are cut into blocks of 2^k,
    each of which is sorted by falling limit and has running sums. A prefix is at most one block of
    each level, so a query takes O(log² N) time.
    """

    def __init__(self, limits: Floats, columns: Floats) -> None:
        count = len(limits)
        order = np.argsort(-limits, kind="stable")
        self._negated_limits, self._count = -limits[order], count
        ranks = np.empty(count, np.intp)
        ranks[order] = np.arange(count)
        self._levels: list[tuple[Indices, Floats]] = []
        for level in range(count.bit_length()):
            size = 1 << level
            starts = np.arange(0, count - size + 1, 2 * size)  # only even blocks are ever used
            block_ranks = np.sort(ranks[starts[:, None] + np.arange(size)], axis=1)
            sums = np.zeros((len(starts), size + 1, len(columns)))
            np.cumsum(columns.T[order[block_ranks]], axis=1, out=sums[:, 1:])
            keys = block_ranks + count * np.arange(len(starts))[:, None]
            self._levels.append((keys.ravel(), sums.reshape(-1, len(columns))))
        self._width = len(columns)

    def before(self, positions: Indices, rates: Floats) -> Floats:
        """Return a row of sums for each column, with an entry for each position and rate."""
        tolerating = np.searchsorted(self._negated_limits, -rates, "right")  # ranks below this
        totals = np.zeros((len(positions), self._width))
        for level, (keys, sums) in enumerate(self._levels):
            asking = np.flatnonzero(positions >> level & 1)
            blocks = positions[asking] >> (level + 1)
            found = np.searchsorted(keys, blocks * self._count + tolerating[asking])
            totals[asking] += sums[found + blocks]
        return totals.T
