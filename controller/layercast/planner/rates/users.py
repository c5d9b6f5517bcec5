"""A user's plain function `f(rates, layers)` as a partition method."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf, isclose
from numbers import Real

import numpy as np

from layercast.model.methods import Traits, UsersFunction
from layercast.model.units import fits
from layercast.planner.rates.audience import Audience, Constraints


@dataclass(frozen=True)
class UsersPartition:
    """Hands the function every receiver's rate, slowest first, and checks what it returns."""

    users: UsersFunction

    @property
    def traits(self) -> Traits:
        return Traits(sees_each_receiver=True, keeps_every_rate=True, is_users=True)

    def __call__(self, audience: Audience, constraints: Constraints) -> list[float]:
        rates = np.clip(audience.rates, constraints.floor, constraints.caps[-1]).tolist()
        listed = self.users.listed_result("a list of rates", rates, int(constraints.layers))
        chosen = list(map(self._as_rate, listed))
        if not 1 <= len(chosen) <= constraints.layers:
            raise self.users.error(
                f"returned {len(chosen)} rates, and not 1 to {constraints.layers}"
            )
        for lower, upper in pairwise(chosen):
            if upper < lower:
                raise self.users.error(
                    f"returned {upper:g} after {lower:g}; the rates are cumulative, so they ascend"
                )
        for rate, cap in zip(dict.fromkeys(chosen), constraints.caps, strict=False):
            if not fits(rate, cap):
                raise self.users.error(f"returned {rate:g}, which is above the cap of {cap:g}")
            if not fits(constraints.min_rate, rate):
                raise self.users.error(f"returned {rate:g}, which is below min_rate")
            if constraints.ladder and not any(isclose(rate, rung) for rung in constraints.ladder):
                raise self.users.error(f"returned {rate:g}, which is not on the ladder")
        return chosen

    def _as_rate(self, item: object) -> float:
        if isinstance(item, Real) and 0 < float(item) < inf:
            return float(item)
        raise self.users.error(f"returned {item!r:.60}, which is not a finite rate above 0")
