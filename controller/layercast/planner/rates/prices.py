"""Sharing by link prices: Kar and Tassiulas's Lagrangian relaxation (sections III and IV)."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from layercast.model.network import Arc, Path
from layercast.model.units import fits
from layercast.planner.rates.audience import Floats

ITERATIONS = 240
_RECOVER_EVERY = 6

Levels = list[list[int]]  # per session and receiver, an index into the session's `levels_bps`


class PricedSession(NamedTuple):
    """One session's fixed tree, and what each cumulative rate is worth to each receiver."""

    levels_bps: Floats  # the cumulative rates on offer, from 0
    paths: Sequence[Path]  # one per receiver; together a tree
    utilities: Sequence[Floats]  # per receiver and level; -inf where it cannot take the level


def priced_levels(sessions: Sequence[PricedSession], usable_bps: Callable[[Arc], float]) -> Levels:
    """Return the best feasible allocation that is found while the prices converge.

    The paper's iterates keep hopping between neighbouring layers, and overload links in turn. So no
    iterate is used as it is: each is trimmed until it fits and then topped up, and the best result
    is kept.
    """
    best = _Allocation(sessions, usable_bps, [[0] * len(s.paths) for s in sessions])
    best.top_up()
    seen = set()
    for iteration, levels in enumerate(iterates(sessions, usable_bps)):
        key = tuple(map(tuple, levels))
        if iteration % _RECOVER_EVERY == 0 and key not in seen:
            seen.add(key)
            trial = _Allocation(sessions, usable_bps, levels)
            trial.trim()
            trial.top_up()
            if trial.utility() > best.utility():
                best = trial
    return best.levels


def iterates(
    sessions: Sequence[PricedSession], usable_bps: Callable[[Arc], float]
) -> Iterator[Levels]:
    """Yield the iterates of the subgradient method (equation 7), with shrinking steps per link."""
    trees = [_Tree(session) for session in sessions]
    worth: dict[Arc, float] = defaultdict(float)  # a price parent this would empty the link
    for session in sessions:
        for path, utilities in zip(session.paths, session.utilities, strict=True):
            for arc in path:
                if 0 < usable_bps(arc) < inf:
                    worth[arc] += float(utilities.max()) / usable_bps(arc)
    prices = dict.fromkeys(worth, 0.0)
    for iteration in range(ITERATIONS):
        loads: dict[Arc, float] = defaultdict(float)
        yield [tree.most_profitable(prices, loads) for tree in trees]
        step = 0.1 / sqrt(1 + iteration)
        for arc, price in prices.items():
            excess = min(1.0, loads[arc] / usable_bps(arc) - 1)
            prices[arc] = max(0.0, price + step * worth[arc] * excess)


class _Tree:
    """One session's tree, on which it chooses layers at given link prices."""

    def __init__(self, session: PricedSession) -> None:
        self._session = session
        self._parent_arc: dict[Arc, Arc | None] = {}  # parents before children
        for path in session.paths:
            self._parent_arc.update(zip(path, (None, *path), strict=False))

    def most_profitable(self, prices: dict[Arc, float], loads: dict[Arc, float]) -> list[int]:
        """Return each receiver's level, and add the tree's rates to `loads`.

        This is the dynamic program of equations 25 to 29. Profits are summed from the leaves to the
        root, and levels are then chosen from the root down.
        """
        rates, paths, utilities = self._session
        profit = {arc: rates * -prices.get(arc, 0.0) for arc in self._parent_arc}
        for path, utility in zip(paths, utilities, strict=True):
            if path:
                profit[path[-1]] += np.maximum.accumulate(utility)
        for arc, parent in reversed(self._parent_arc.items()):
            if parent:
                profit[parent] += np.maximum.accumulate(profit[arc])
        level: dict[Arc | None, int] = {None: len(rates) - 1}
        for arc, parent in self._parent_arc.items():
            level[arc] = int(profit[arc][: level[parent] + 1].argmax())
            loads[arc] += rates[level[arc]]
        return [
            int(utility[: level[path[-1] if path else None] + 1].argmax())
            for path, utility in zip(paths, utilities, strict=True)
        ]


class _Allocation:
    """A level for every receiver, which can be adjusted to the links' capacities."""

    def __init__(
        self, sessions: Sequence[PricedSession], usable_bps: Callable[[Arc], float], levels: Levels
    ) -> None:
        self._sessions, self._usable_bps, self.levels = sessions, usable_bps, levels
        self._downstream: dict[Arc, dict[int, list[int]]] = defaultdict(dict)
        for s, session in enumerate(sessions):
            for receiver, path in enumerate(session.paths):
                for arc in path:
                    self._downstream[arc].setdefault(s, []).append(receiver)

    def utility(self) -> float:
        return sum(
            utility[level]
            for session, levels in zip(self._sessions, self.levels, strict=True)
            for utility, level in zip(session.utilities, levels, strict=True)
        )

    def trim(self) -> None:
        """On each overloaded arc, drop the top layer that loses the least utility per bit."""
        for arc, users in self._downstream.items():
            while not fits(self._load_bps(arc), self._usable_bps(arc)):
                _, s = min((self._loss_per_bit(arc, s), s) for s in users if self._top(arc, s))
                top = self._top(arc, s)
                for receiver in users[s]:
                    self.levels[s][receiver] = min(self.levels[s][receiver], top - 1)

    def top_up(self) -> None:
        """Give out the residual capacity one layer at a time, the most valuable layer first."""
        rising = [(s, r) for s, levels in enumerate(self.levels) for r in range(len(levels))]
        while rising:
            rising.sort(key=lambda receiver: -self._gain_per_bit(*receiver))
            rising = [receiver for receiver in rising if self._raise(*receiver)]

    def _top(self, arc: Arc, s: int) -> int:
        return max(self.levels[s][receiver] for receiver in self._downstream[arc][s])

    def _load_bps(self, arc: Arc) -> float:
        return sum(self._sessions[s].levels_bps[self._top(arc, s)] for s in self._downstream[arc])

    def _loss_per_bit(self, arc: Arc, s: int) -> float:
        rates, _, utilities = self._sessions[s]
        top = self._top(arc, s)
        at_top = (r for r in self._downstream[arc][s] if self.levels[s][r] == top)
        loss = sum(utilities[r][top] - utilities[r][top - 1] for r in at_top)
        return loss / (rates[top] - rates[top - 1])

    def _gain_per_bit(self, s: int, receiver: int) -> float:
        rates, _, utilities = self._sessions[s]
        level = self.levels[s][receiver]
        if level + 1 == len(rates):
            return -inf
        gain = utilities[receiver][level + 1] - utilities[receiver][level]
        return gain / (rates[level + 1] - rates[level])

    def _raise(self, s: int, receiver: int) -> bool:
        if self._gain_per_bit(s, receiver) <= 0:
            return False
        self.levels[s][receiver] += 1
        path = self._sessions[s].paths[receiver]
        if all(fits(self._load_bps(arc), self._usable_bps(arc)) for arc in reversed(path)):
            return True
        self.levels[s][receiver] -= 1
        return False
