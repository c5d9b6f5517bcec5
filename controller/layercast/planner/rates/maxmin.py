"""Multi-rate max-min sharing between sessions, by progressive filling (Yang et al., 2.1)."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.units import fits

Shares = dict[Hashable, dict[Arc, float]]  # the rate that each session may put on each arc

# One session on one arc: each receiver's index and load per unit of level, and the least load
_Users = tuple[list[tuple[int, float]], float]


class Claim(NamedTuple):
    """One receiver's demand on its fixed route. A unicast flow is a session with one receiver."""

    session: Hashable
    route: Mapping[Arc, float]  # the part of its rate on each arc: 1 along a path
    demand_bps: float
    weight: float = 1.0


def max_min_shares(
    claims: Sequence[Claim],
    usable_bps: Callable[[Arc], float],
    least_bps: Sequence[float] | None = None,
) -> Shares:
    """Return the sessions' shares of the arcs at the `max_min_rates`."""
    return shares_of(claims, max_min_rates(claims, usable_bps, least_bps), usable_bps)


def max_min_rates(
    claims: Sequence[Claim],
    usable_bps: Callable[[Arc], float],
    least_bps: Sequence[float] | None = None,
) -> list[float]:
    """Raise all receivers together, until each meets its demand or an arc of its route is full.

    A session loads an arc with the rate of its fastest receiver downstream, not with their sum.
    No receiver gets less than its `least_bps`, which must fit the arcs.
    """
    crossing: dict[Arc, dict[Hashable, list[tuple[int, float]]]] = defaultdict(dict)
    for index, claim in enumerate(claims):
        for arc, part in claim.route.items():
            crossing[arc].setdefault(claim.session, []).append((index, part * claim.weight))
    stops = [claim.demand_bps / claim.weight for claim in claims]  # the level where each stops
    for arc, sessions in list(crossing.items()):
        # An arc that only one receiver uses just caps that receiver, as its demand does.
        if len(sessions) == 1 and len(receivers := next(iter(sessions.values()))) == 1:
            ((index, slope),) = receivers
            stops[index] = min(stops[index], usable_bps(arc) / slope if slope else inf)
            del crossing[arc]
    held = shares_of(claims, least_bps, usable_bps) if least_bps else defaultdict(dict)
    users_of = {
        arc: [(users, held[session].get(arc, 0.0)) for session, users in sessions.items()]
        for arc, sessions in crossing.items()
    }

    def filling_level(arc: Arc) -> float:
        return _level_that_fills(users_of[arc], stops, usable_bps(arc))

    # Stopping a receiver only ever delays an arc's filling, so stale levels are safe to recheck.
    heap = [(filling_level(arc), arc) for arc in crossing]
    heapify(heap)
    while heap and heap[0][0] < inf:
        expected, arc = heappop(heap)
        level = filling_level(arc)
        if not fits(level, expected):
            heappush(heap, (level, arc))
            continue
        for users in users_of[arc]:
            taken = _load(users, stops, level)
            for index, slope in users[0]:
                stops[index] = min(stops[index], max(level, taken / slope))
    return [stop * claim.weight for stop, claim in zip(stops, claims, strict=True)]


def shares_of(
    claims: Sequence[Claim], rates_bps: Sequence[float], usable_bps: Callable[[Arc], float]
) -> Shares:
    """Return the load that the claims, at these rates, put on each arc that has a limit."""
    shares: Shares = defaultdict(dict)
    for claim, rate_bps in zip(claims, rates_bps, strict=True):
        own = shares[claim.session]
        for arc, part in claim.route.items():
            if part * rate_bps >= own.get(arc, 0.0) and usable_bps(arc) < inf:
                own[arc] = part * rate_bps
    return shares


def _load(users: _Users, stops: list[float], level: float) -> float:
    receivers, load = users
    for index, slope in receivers:  # a plain loop, since large plans spend seconds here
        if (own := slope * (level if level < stops[index] else stops[index])) > load:
            load = own
    return load


def _level_that_fills(sessions: list[_Users], stops: list[float], usable_bps: float) -> float:
    """Return the level of progressive filling at which an arc is full, or infinity.

    The load is piecewise linear in the level. Each step assumes its steepest slope, and so never
    overshoots.
    """
    if fits(sum(_load(users, stops, inf) for users in sessions), usable_bps):
        return inf
    level = 0.0
    for _ in range(200 + len(sessions)):
        spare = usable_bps - sum(_load(users, stops, level) for users in sessions)
        if spare <= usable_bps * 1e-13:
            break
        steepest, next_start = 0.0, inf
        for receivers, held in sessions:
            slope = max((slope for index, slope in receivers if stops[index] > level), default=0.0)
            if slope and not fits(held / slope, level):
                # This session's load does not rise below that level.
                next_start = min(next_start, held / slope)
            else:
                steepest += slope
        level = min(next_start, level + spare / steepest if steepest else inf)
    return level
