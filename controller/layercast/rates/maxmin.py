"""Multi-rate max-min sharing between sessions, by progressive filling (Yang et al., 2.1)."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.units import fits

Shares = dict[Hashable, dict[Arc, float]]  # the rate that each session may put on each arc


class Claim(NamedTuple):
    """One receiver's demand on its fixed route. A unicast flow is a session with one receiver."""

    session: Hashable
    route: Mapping[Arc, float]  # the part of its rate on each arc: 1 along a path
    demand_bps: float
    weight: float = 1.0


def max_min_shares(claims: Sequence[Claim], usable_bps: Callable[[Arc], float]) -> Shares:
    """Raise all receivers together, until each meets its demand or an arc of its route is full.

    A session loads an arc with the rate of its fastest receiver downstream, not with their sum.
    """
    crossing: dict[Arc, dict[Hashable, list[tuple[int, float]]]] = defaultdict(dict)
    for index, claim in enumerate(claims):
        for arc, part in claim.route.items():
            crossing[arc].setdefault(claim.session, []).append((index, part * claim.weight))
    stops = [claim.demand_bps / claim.weight for claim in claims]  # the level where each stops

    def filling_level(arc: Arc) -> float:
        return _level_that_fills(list(crossing[arc].values()), stops, usable_bps(arc))

    # Stopping a receiver only ever delays an arc's filling, so stale levels are safe to recheck.
    heap = [(filling_level(arc), arc) for arc in crossing]
    heapify(heap)
    while heap and heap[0][0] < inf:
        expected, arc = heappop(heap)
        level = filling_level(arc)
        if not fits(level, expected):
            heappush(heap, (level, arc))
            continue
        for users in crossing[arc].values():
            taken = _load(users, stops, level)
            for index, slope in users:
                stops[index] = min(stops[index], max(level, taken / slope))
    shares: Shares = defaultdict(dict)
    for arc, sessions in crossing.items():
        if usable_bps(arc) < inf:
            for session, users in sessions.items():
                shares[session][arc] = _load(users, stops, inf)
    return shares


def _load(users: list[tuple[int, float]], stops: list[float], level: float) -> float:
    load = 0.0
    for index, slope in users:  # a plain loop, since large plans spend seconds here
        if (own := slope * (level if level < stops[index] else stops[index])) > load:
            load = own
    return load


def _level_that_fills(
    sessions: list[list[tuple[int, float]]], stops: list[float], usable_bps: float
) -> float:
    """Return the level of progressive filling at which an arc is full, or infinity.

    The load is piecewise linear in the level. Each step assumes its steepest slope, and so never
    overshoots.
    """
    if fits(sum(_load(users, stops, inf) for users in sessions), usable_bps):
        return inf
    level = 0.0
    for _ in range(200):
        spare = usable_bps - sum(_load(users, stops, level) for users in sessions)
        if spare <= usable_bps * 1e-13:
            break
        steepest = sum(
            max((slope for index, slope in users if stops[index] > level), default=0.0)
            for users in sessions
        )
        level += spare / steepest
    return level
