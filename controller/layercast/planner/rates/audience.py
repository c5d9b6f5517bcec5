"""The input of every partition method: the receivers, and the constraints on the groups' rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layercast.model.units import SLACK
from layercast.planner.rates.utility import Utility

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Audience:
    """A session's receivers in order of isolated rate, with their weights and loss tolerances."""

    rates: Floats
    weights: Floats
    tolerances: Floats

    @classmethod
    def of(
        cls, rates: ArrayLike, weights: ArrayLike = 1.0, tolerances: ArrayLike = 0.0
    ) -> "Audience":
        """Return an audience from columns in any order. A single number applies to everyone."""
        columns = np.broadcast_arrays(*(np.asarray(c, float) for c in (rates, weights, tolerances)))
        if not any(len(column) and np.ptp(column) for column in columns[1:]):
            return cls(np.sort(columns[0]), columns[1], columns[2])  # far quicker than by index
        order = np.lexsort((columns[2], columns[0]))
        return cls(*(column[order] for column in columns))

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, which: slice | NDArray) -> "Audience":
        return Audience(self.rates[which], self.weights[which], self.tolerances[which])

    @cached_property
    def limits(self) -> Floats:
        """The fastest rate that each receiver tolerates, r / (1 - L)."""
        return self.rates / (1 - self.tolerances)

    def merged(self) -> "Audience":
        """Return an audience in which equal receivers are one entry, with their summed weight."""
        differs = (np.diff(self.rates) != 0) | (np.diff(self.tolerances) != 0)
        if differs.all():
            return self
        firsts = np.flatnonzero(np.concatenate(([True], differs)))
        weights = np.add.reduceat(self.weights, firsts)
        return Audience(self.rates[firsts], weights, self.tolerances[firsts])

    def choices(self, group_rates: ArrayLike, utility: Utility) -> Indices:
        """Return each receiver's best group among those that it tolerates, or -1 for none."""
        offered = np.concatenate(([0.0], np.asarray(group_rates, float), [inf]))
        fitting = np.searchsorted(offered, self.rates * SLACK, "right") - 1
        tempted = np.flatnonzero(offered[fitting + 1] <= self.limits * SLACK)
        rates, below = self.rates[tempted], fitting[tempted]
        better = utility.value(rates, offered[below + 1]) > utility.value(rates, offered[below])
        fitting[tempted[better]] += 1
        return fitting - 1

    def utility(self, group_rates: ArrayLike, utility: Utility) -> float:
        """Return the weighted sum of utilities, with each receiver in its best group."""
        received = np.append(np.asarray(group_rates, float), 0.0)[
            self.choices(group_rates, utility)
        ]
        return float(np.sum(self.weights * utility.value(self.rates, received)))


@dataclass(frozen=True)
class Constraints:
    """The number of groups, the utility to maximise, and the limits on the groups' rates."""

    layers: int
    utility: Utility
    group_caps: tuple[float, ...] = ()  # ascending; further groups are limited by `max_rate`
    max_rate: float = inf
    min_rate: float = 0.0
    ladder: tuple[float, ...] = ()  # if given, the only rates that the encoder can make
    move_rule: str = "release"  # of LMMC
    price: float = 0.0  # utility charged per unit of every group's rate: a Lagrange multiplier

    @cached_property
    def caps(self) -> Floats:
        """The highest rate that each group may have."""
        stated = np.array((*self.group_caps, *[inf] * self.layers)[: self.layers], float)
        return np.minimum(stated, self.max_rate)

    @cached_property
    def rungs(self) -> Floats:
        """The ladder's rates that are not below `min_rate`, in ascending order."""
        rungs = np.unique(np.array(self.ladder, float))
        return rungs[rungs * SLACK >= self.min_rate]

    @property
    def floor(self) -> float:
        """The slowest rate that a group may have."""
        if not self.ladder:
            return self.min_rate
        return float(self.rungs[0]) if len(self.rungs) else inf

    def candidates(self, audience: Audience) -> Floats:
        """Return rates among which an optimum lies (Yang et al., theorem 2)."""
        if self.ladder:
            return self.rungs[self.rungs <= self.caps[-1] * SLACK]
        limits = audience.limits if audience.tolerances.any() else ()
        rates = np.unique(np.concatenate((audience.rates, limits, self.caps, [self.min_rate])))
        return rates[
            (rates > 0) & (rates >= self.min_rate) & (rates <= self.caps[-1]) & (rates < inf)
        ]

    def at_least(self, rate: float) -> float:
        """Return the slowest rate from `rate` up that the encoder can make."""
        if self.ladder:
            return float(min(self.rungs[self.rungs * SLACK >= rate], default=inf))
        return max(rate, self.min_rate)

    def at_most(self, rate: float) -> float:
        """Return the fastest rate up to `rate` that the encoder can make, or else the floor."""
        if self.ladder:
            fitting = self.rungs[self.rungs <= rate * SLACK]
            return float(fitting[-1]) if len(fitting) else self.floor
        return max(rate, self.min_rate)


# A partition method takes receivers that all tolerate `constraints.floor`, and returns the groups'
# rates, slowest first.
Method = Callable[[Audience, Constraints], Sequence[float]]
