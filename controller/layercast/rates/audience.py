"""The question that every partition method answers: an audience, and the terms on its rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import ArrayLike, NDArray

from layercast.model.units import SLACK
from layercast.rates.utility import Utility

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Audience:
    """Receivers in order of isolated rate."""

    rates: Floats
    weights: Floats
    tolerances: Floats

    @classmethod
    def of(
        cls, rates: ArrayLike, weights: ArrayLike = 1.0, tolerances: ArrayLike = 0.0
    ) -> "Audience":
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
        """Receivers that are alike, as one with their summed weight."""
        differs = (np.diff(self.rates) != 0) | (np.diff(self.tolerances) != 0)
        if differs.all():
            return self
        firsts = np.flatnonzero(np.concatenate(([True], differs)))
        weights = np.add.reduceat(self.weights, firsts)
        return Audience(self.rates[firsts], weights, self.tolerances[firsts])

    def choices(self, group_rates: ArrayLike, utility: Utility) -> Indices:
        """The group that each receiver likes best among those it tolerates; -1 for none."""
        offered = np.concatenate(([0.0], np.asarray(group_rates, float), [inf]))
        fitting = np.searchsorted(offered, self.rates * SLACK, "right") - 1
        tempted = np.flatnonzero(offered[fitting + 1] <= self.limits * SLACK)
        rates, below = self.rates[tempted], fitting[tempted]
        better = utility.value(rates, offered[below + 1]) > utility.value(rates, offered[below])
        fitting[tempted[better]] += 1
        return fitting - 1

    def utility(self, group_rates: ArrayLike, utility: Utility) -> float:
        """The weighted sum over receivers, each in the group of its choice."""
        received = np.append(np.asarray(group_rates, float), 0.0)[
            self.choices(group_rates, utility)
        ]
        return float(np.sum(self.weights * utility.value(self.rates, received)))


@dataclass(frozen=True)
class Terms:
    layers: int
    utility: Utility
    group_caps: tuple[float, ...] = ()  # ascending; groups past its end have only `max_rate`
    max_rate: float = inf
    min_rate: float = 0.0
    ladder: tuple[float, ...] = ()
    move_rule: str = "release"
    price: float = 0.0  # utility charged per unit of every group's rate: a Lagrange multiplier

    @cached_property
    def caps(self) -> Floats:
        stated = np.array((*self.group_caps, *[inf] * self.layers)[: self.layers])
        return np.minimum(stated, self.max_rate)

    @cached_property
    def rungs(self) -> Floats:
        rungs = np.unique(np.array(self.ladder, float))
        return rungs[rungs * SLACK >= self.min_rate]

    @property
    def floor(self) -> float:
        """The slowest rate that a group may have."""
        if not self.ladder:
            return self.min_rate
        return float(self.rungs[0]) if len(self.rungs) else inf

    def candidates(self, audience: Audience) -> Floats:
        """Rates among which an optimum lies: utility is convex between them (Yang, theorem 2)."""
        if self.ladder:
            return self.rungs[self.rungs <= self.caps[-1] * SLACK]
        limits = audience.limits if audience.tolerances.any() else ()
        rates = np.unique(np.concatenate((audience.rates, limits, self.caps, [self.min_rate])))
        return rates[
            (rates > 0) & (rates >= self.min_rate) & (rates <= self.caps[-1]) & (rates < inf)
        ]

    def at_least(self, rate: float) -> float:
        """The slowest rate from `rate` up that the encoder can make."""
        if self.ladder:
            return float(min(self.rungs[self.rungs * SLACK >= rate], default=inf))
        return max(rate, self.min_rate)

    def at_most(self, rate: float) -> float:
        """The fastest rate up to `rate` that the encoder can make, and never below the floor."""
        if self.ladder:
            fitting = self.rungs[self.rungs <= rate * SLACK]
            return float(fitting[-1]) if len(fitting) else self.floor
        return max(rate, self.min_rate)


# Takes receivers who all tolerate `terms.floor`; returns the groups' rates, slowest first.
Method = Callable[[Audience, Terms], Sequence[float]]
