"""Progressive filling that is quick enough to judge every trial of a search for better paths.

`maxmin` gives the shares that are finally reserved. The two agree for routes that are paths. A
route that is split over several paths is counted here with its session's largest part on each arc.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.units import SLACK
from layercast.planner.rates.maxmin import Claim

Receivers = int  # a set of one session's receivers, with a bit for each
Levels = Mapping[Hashable, Sequence[float]]  # per session and claim: the rate over the weight


class Filled(NamedTuple):
    """The outcome of one filling."""

    levels: Levels
    stops: Mapping[Hashable, Sequence[tuple[Receivers, float]]]  # the same, by ascending level


class Filling:
    """The routes of all sessions, of which one at a time can be replaced."""

    def __init__(self, usable_bps: Callable[[Arc], float]) -> None:
        self._usable_bps = usable_bps
        self._claims: dict[Hashable, Sequence[Claim]] = {}
        self._capacities_bps: dict[Arc, float] = {}
        # Per arc and session: the receivers downstream, and the load for each unit of level.
        self._users: dict[Arc, dict[Hashable, tuple[Receivers, float]]] = {}

    @property
    def size(self) -> int:
        """The number of pairs of an arc and a session on it, which the work of filling follows."""
        return sum(map(len, self._users.values()))

    def place(self, session: Hashable, claims: Sequence[Claim]) -> None:
        """Replace a session's claims."""
        for arc in {arc for claim in self._claims.get(session, ()) for arc in claim.route}:
            if users := self._users.get(arc):
                del users[session]
                if not users:
                    del self._users[arc]
        self._claims[session] = claims
        for index, (_, route, _, weight) in enumerate(claims):
            for arc, part in route.items():
                if self._capacity_bps(arc) < inf:
                    users = self._users.setdefault(arc, {})
                    downstream, slope = users.get(session, (0, 0.0))
                    users[session] = downstream | 1 << index, max(slope, part * weight)

    def fill(self) -> Filled:
        """Raise all receivers together, until each meets its demand or one of its arcs is full."""
        rising = {session: (1 << len(claims)) - 1 for session, claims in self._claims.items()}
        stops: dict[Hashable, list[tuple[Receivers, float]]] = {session: [] for session in rising}
        capacities_bps = self._capacities_bps
        # A demand acts as an arc that only its own receiver uses.
        limits = [(capacities_bps[arc], users) for arc, users in self._users.items()]
        limits += [
            (claim.demand_bps, {session: (1 << index, claim.weight)})
            for session, claims in self._claims.items()
            for index, claim in enumerate(claims)
            if claim.demand_bps < inf
        ]
        heap = [
            (capacity_bps / sum([slope for _, slope in users.values()]), index)
            for index, (capacity_bps, users) in enumerate(limits)
        ]
        heapify(heap)
        while heap:
            expected, index = heappop(heap)
            spare_bps, users = limits[index]
            rising_slope = 0.0
            for session, (downstream, slope) in users.items():
                if rising[session] & downstream:
                    rising_slope += slope
                else:
                    spare_bps -= slope * _top_level(stops[session], downstream)
            if not rising_slope:
                continue
            if (level := max(0.0, spare_bps) / rising_slope) > expected * SLACK:
                heappush(heap, (level, index))
                continue
            for session, (downstream, _) in users.items():
                if stopping := rising[session] & downstream:
                    rising[session] ^= stopping
                    stops[session].append((stopping, level))
        levels = {s: _levels(stops[s], len(claims)) for s, claims in self._claims.items()}
        return Filled(levels, stops)

    def level_on(self, arc: Arc, session: Hashable, weight: float, filled: Filled) -> float:
        """Return the session's fair level on the arc, if the others wanted what they last got."""
        spare_bps, users = self._capacity_bps(arc), self._users.get(arc)
        if not users:
            return spare_bps / weight
        others = sorted(
            (_top_level(filled.stops[other], downstream), slope)
            for other, (downstream, slope) in users.items()
            if other != session
        )
        rising_slope = weight + sum([slope for _, slope in others])
        for level, slope in others:
            if level * rising_slope >= spare_bps:
                break
            spare_bps, rising_slope = spare_bps - level * slope, rising_slope - slope
        return spare_bps / rising_slope

    def has_rival(self, arc: Arc, session: Hashable, level: float, filled: Filled) -> bool:
        """Return whether another session last got at least this level on the arc."""
        return any(
            other != session and level <= _top_level(filled.stops[other], downstream) * SLACK
            for other, (downstream, _) in self._users.get(arc, {}).items()
        )

    def _capacity_bps(self, arc: Arc) -> float:
        if (capacity_bps := self._capacities_bps.get(arc)) is None:
            capacity_bps = self._capacities_bps[arc] = self._usable_bps(arc)
        return capacity_bps


def _levels(stops: Sequence[tuple[Receivers, float]], count: int) -> list[float]:
    levels = [inf] * count
    for stopped, level in stops:
        while stopped:
            index = stopped.bit_length() - 1
            levels[index], stopped = level, stopped ^ 1 << index
    return levels


def _top_level(stops: Sequence[tuple[Receivers, float]], receivers: Receivers) -> float:
    for stopped, level in reversed(stops):
        if stopped & receivers:
            return level
    return inf
