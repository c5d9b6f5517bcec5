"""Shares for sessions that can use only certain rates, so that what they cannot use goes on.

A session with a ladder, fixed layers or a `min_rate` gains nothing from a share between two of its
rates. Its claims are rounded down, the capacity that this frees is offered to such sessions one
step at a time, the slowest receiver first, and the sessions with free rates share the rest.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from math import inf

from layercast.model.network import Arc
from layercast.model.session import Session
from layercast.model.units import SLACK, fits
from layercast.planner.layering import constraints_of, offered_bps
from layercast.planner.rates.maxmin import Claim, Shares, max_min_rates, max_min_shares, shares_of


def usable_shares(
    claims: Sequence[Claim],
    sessions: Mapping[Hashable, Session],
    usable_bps: Callable[[Arc], float],
    least_bps: Sequence[float] = (),
) -> Shares:
    """Return the max-min shares, after the sessions have passed on what they cannot use."""
    rates_bps = max_min_rates(claims, usable_bps, least_bps)
    steps = {name: _Steps(session) for name, session in sessions.items()}
    rounded_bps = [
        steps[claim.session].at_most(rate_bps) if claim.session in steps else rate_bps
        for claim, rate_bps in zip(claims, rates_bps, strict=True)
    ]
    if len(sessions) < 2 or all(map(fits, rates_bps, rounded_bps)):
        return shares_of(claims, rates_bps, usable_bps)
    _step_up(claims, rounded_bps, steps, usable_bps)
    # Cross traffic and stepped claims stay where they are, and the others rise from where they are.
    may_rise = [
        claim.session in steps and steps[claim.session].is_free_at(rate_bps)
        for claim, rate_bps in zip(claims, rounded_bps, strict=True)
    ]
    capped = [
        claim if rises else claim._replace(demand_bps=rate_bps)
        for claim, rate_bps, rises in zip(claims, rounded_bps, may_rise, strict=True)
    ]
    return max_min_shares(capped, usable_bps, rounded_bps)


class _Steps:
    """The rates that one receiver of a session can use."""

    def __init__(self, session: Session) -> None:
        offered = offered_bps(session)
        lowest_bps = offered[0] if session.rates.fixed_bps else constraints_of(session).floor
        self._tolerance = session.highest_loss_tolerance
        # Where layers are not nested on one path, a link can need more than any receiver's rate.
        is_nested = session.mode.needs_lower_layers and not (
            session.uses_multipath or self._tolerance
        )
        self._has_gaps = is_nested and bool(offered)
        higher = (rate for rate in offered if rate > lowest_bps) if self._has_gaps else ()
        self._rates_bps = [0.0, lowest_bps * (1 - self._tolerance), *higher]

    def is_free_at(self, rate_bps: float) -> bool:
        """Return whether a receiver with this rate could use any higher one."""
        return not self._has_gaps and fits(self._rates_bps[1], rate_bps)

    def at_most(self, rate_bps: float) -> float:
        if self.is_free_at(rate_bps):
            return rate_bps
        return self._rates_bps[bisect_right(self._rates_bps, rate_bps * SLACK) - 1]

    def above(self, rate_bps: float) -> float | None:
        return next((step for step in self._rates_bps if not fits(step, rate_bps)), None)


def _step_up(
    claims: Sequence[Claim],
    rates_bps: list[float],
    steps: Mapping[Hashable, _Steps],
    usable_bps: Callable[[Arc], float],
) -> None:
    """Raise `rates_bps` by whole steps wherever the links have capacity, the lowest level first."""
    loads_bps: dict[Arc, dict[Hashable, float]] = defaultdict(lambda: defaultdict(float))

    def place(claim: Claim, rate_bps: float) -> None:
        for arc, part in claim.route.items():
            loads_bps[arc][claim.session] = max(loads_bps[arc][claim.session], part * rate_bps)

    def has_capacity(claim: Claim, rate_bps: float) -> bool:
        return fits(rate_bps, claim.demand_bps) and all(
            fits(
                sum(loads_bps[arc].values()) - loads_bps[arc][claim.session] + part * rate_bps,
                usable_bps(arc),
            )
            for arc, part in claim.route.items()
            if usable_bps(arc) < inf
        )

    for claim, rate_bps in zip(claims, rates_bps, strict=True):
        place(claim, rate_bps)
    heap = [(rates_bps[i] / c.weight, i) for i, c in enumerate(claims) if c.session in steps]
    heapify(heap)
    while heap:
        claim = claims[index := heappop(heap)[1]]
        if (rate := steps[claim.session].above(rates_bps[index])) and has_capacity(claim, rate):
            rates_bps[index] = rate
            place(claim, rate)
            heappush(heap, (rate / claim.weight, index))
