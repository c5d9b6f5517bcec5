"""Load-aware routing: a search for the sessions' paths that serve the sharing's objective best.

The search alternates two kinds of rounds, in which each session is rerouted in turn. A *walk* takes
every new tree, and so can leave a local optimum. A *descent* takes only those that lose nothing.
Its effort is limited by a count of arcs and not by time, so that plans are repeatable.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain
from math import ceil
from random import Random
from typing import NamedTuple

from layercast.model.plan import Problem
from layercast.model.session import Session
from layercast.model.units import fits
from layercast.planner.isolated import Alone, Paths, cross_claims, demand_bps, path_claims
from layercast.planner.rates.filling import Filled, Filling
from layercast.planner.sharing.crowding import Crowding
from layercast.planner.sharing.objectives import Score, objective
from layercast.planner.sharing.rerouting import Rerouter

CYCLES = 16  # each of two walks and two descents
# The search looks at this many arcs, but the sessions that have changed always get one walk.
WORK = 500_000

AllPaths = Mapping[str, Paths]  # by session


class Balanced(NamedTuple):
    """The paths that a search started from, those that it found, and the gain that it required."""

    before: AllPaths
    after: AllPaths
    least_gain: float


class _Choice(NamedTuple):
    """Paths for all sessions, and what the receivers get on them."""

    paths: AllPaths
    filled: Filled
    score: Score


def balance(
    problem: Problem,
    paths: AllPaths,
    installed: AllPaths,
    changed: Collection[str],
    alone: Alone,
    effort: float,
) -> Balanced:
    """Search for paths that are better than these.

    `installed` are the paths that packets take now, if any. Those stay unless there is a worthwhile
    gain, and the `changed` sessions are the first to give way.
    """
    search = _Search(problem, paths, alone, effort * WORK)
    search.prefer(installed)
    search.guarantee_equal_parts()
    before = search.paths
    if installed:
        search.if_worthwhile(lambda: search.descend(changed, rounds=2))
        search.if_worthwhile(lambda: search.explore(ceil(effort * CYCLES), changed))
    else:
        search.explore(ceil(effort * CYCLES), changed)
    search.guarantee_equal_parts()
    return Balanced(before, search.paths, search.worthwhile_gain if installed else 0.0)


class _Search:
    """The present choice of paths, and the work that is left for improving it."""

    def __init__(self, problem: Problem, paths: AllPaths, alone: Alone, work: float) -> None:
        self._problem, self._alone, self._random = problem, alone, Random(problem.seed)
        self._sessions = {s.name: s for s in problem.policy.sessions if s.name in paths}
        self._movable = [s for s in self._sessions.values() if s.routing.is_load_aware]
        self._filling = Filling(alone.usable_bps)
        self._crowding = Crowding(problem.network, problem.seed)
        self._rerouter = Rerouter(problem, self._filling, self._crowding, self._random)
        self._placed: dict[str, Paths] = {}
        for index, claims in enumerate(cross_claims(problem)):
            self._filling.place(index, claims)
            self._crowding.place(index, chain.from_iterable(c.route for c in claims), 1.0)
        self._place(paths)
        filled = self._filling.fill()
        alone_bps = {name: self._rates_alone(s, filled) for name, s in self._sessions.items()}
        self._score, self.worthwhile_gain = objective(problem, alone_bps)
        self._most_bps = {
            name: [
                min(rate_bps, demand_bps(session, member))
                for member, rate_bps in zip(problem.members[name], alone_bps[name], strict=True)
            ]
            for name, session in self._sessions.items()
        }
        self._now = _Choice(dict(paths), filled, self._score(filled.levels))
        receivers = sum(map(len, paths.values()))
        self._tree_work = sum(map(len, problem.network.switch_successors.values()))
        self._tree_work += 10 * receivers // max(1, len(self._sessions))
        self._fill_work = 2 * receivers + self._filling.size
        self._work_left = work

    @property
    def paths(self) -> AllPaths:
        return self._now.paths

    def explore(self, cycles: int, changed: Collection[str]) -> None:
        """Walk and descend in turn, and end with descents from the best choice that was met.

        In a network too large for a full walk, the `changed` sessions get one of the quick kind.
        """
        best, names = self._now, self._sessions.keys()
        walk_work = len(self._movable) * (self._tree_work + self._fill_work)
        if self._can_gain(best) and self._work_left < walk_work:
            for session in (s for s in self._movable if s.name in changed):
                paths = self._rerouter.by_sessions(session, self.paths[session.name], afresh=True)
                self._place({session.name: paths})
                self._work_left -= self._tree_work
            trial = self._judge()
            self._restore(best := trial if trial.score.beats(best.score) else best)
        for _ in range(cycles):
            for _ in range(2):
                if self._can_gain(best) and self._work_left >= walk_work:
                    self._work_left -= walk_work
                    self._walk()
                    best = self._now if self._now.score.beats(best.score) else best
            if not self._can_gain(best):
                break
            self.descend(names, rounds=2)
            best = self._now if self._now.score.beats(best.score) else best
        self._restore(best)
        self.descend(names, rounds=ceil(cycles / 2))

    def descend(self, names: Collection[str], rounds: int) -> None:
        """Reroute these sessions in turn, the most held back first, wherever nothing is lost."""
        sessions = [session for session in self._movable if session.name in names]
        for _ in range(rounds):
            self._random.shuffle(sessions)
            for session in sorted(sessions, key=lambda s: self._least_part(s, self._now.filled)):
                if self._work_left <= 0 or not self._can_gain(self._now):
                    return
                self._work_left -= self._tree_work + self._fill_work
                old = self._now
                paths = self._rerouter.by_rates(session, old.paths[session.name], old.filled)
                self._try({session.name: paths}, lambda score: not self._now.score.beats(score))

    def prefer(self, wanted: AllPaths, accept: Callable[[Score], bool] | None = None) -> None:
        """Take as many of these paths as possible. By default, the score must not fall."""
        accept = accept or (lambda score: not self._now.score.beats(score))
        if not self._try(wanted, accept):
            self._work_left = max(self._work_left, 0) + WORK / 10
            for name, paths in wanted.items():
                if self._work_left > 0:
                    self._try({name: paths}, accept)

    def if_worthwhile(self, improve: Callable[[], None]) -> None:
        """Run a search, and keep only those of its moves that a worthwhile gain needs."""
        before, gain = self._now, self.worthwhile_gain
        improve()
        best = self._now.score

        def is_worthwhile(score: Score) -> bool:
            return score.beats(before.score) and score.gains_over(before.score, gain)

        if is_worthwhile(best):
            self.prefer(before.paths, lambda s: is_worthwhile(s) and not best.gains_over(s, gain))
        else:
            self._restore(before)

    def guarantee_equal_parts(self) -> None:
        """Put a receiver on its widest path if it gets less than an equal part of that path.

        On its widest path, max-min sharing gives it at least that part, at the cost only of
        receivers that have more.
        """
        problem = self._problem
        total_weight = sum(s.weight for s in self._sessions.values()) + len(problem.cross_traffic)
        while problem.policy.sharing == "max-min":
            changes = {}
            for session in self._movable:
                name, equal_part = session.name, session.weight / total_weight
                parts = self._parts(session, self._now.filled)
                listed = zip(problem.members[name], self.paths[name], parts, strict=True)
                paths = [
                    path if fits(equal_part, part) else self._alone.path(session, member)
                    for member, path, part in listed
                ]
                if paths != self.paths[name]:
                    changes[name] = paths
            if not changes:
                return
            self._try(changes, lambda _: True)

    def _walk(self) -> None:
        by_sessions, before = self._random.random() < 0.5, self._now
        for session in self._random.sample(self._movable, len(self._movable)):
            paths = before.paths[session.name]
            if by_sessions:
                self._place({session.name: self._rerouter.by_sessions(session, paths)})
            else:
                self._place({session.name: self._rerouter.by_rates(session, paths, before.filled)})
        self._now = self._judge()

    def _try(self, changes: AllPaths, accept: Callable[[Score], bool]) -> bool:
        """Change some sessions' paths if the result is accepted, and return whether it is."""
        if self._place(changes):
            trial = self._judge()
            if not accept(trial.score):
                self._restore(self._now)
                return False
            self._now = trial
        return True

    def _restore(self, choice: _Choice) -> None:
        self._place(choice.paths)
        self._now = choice

    def _place(self, paths: AllPaths) -> bool:
        """Give these paths to the filling. Return whether any of them is new there."""
        new = {name: listed for name, listed in paths.items() if listed != self._placed.get(name)}
        for name, listed in new.items():
            session = self._sessions[name]
            self._filling.place(name, path_claims(session, self._problem.members[name], listed))
            self._crowding.place(name, chain.from_iterable(filter(None, listed)), session.weight)
        self._placed |= new
        return bool(new)

    def _judge(self) -> _Choice:
        self._work_left -= self._fill_work
        filled = self._filling.fill()
        return _Choice(dict(self._placed), filled, self._score(filled.levels))

    def _rates_alone(self, session: Session, filled: Filled) -> list[float]:
        members, levels = self._problem.members[session.name], filled.levels[session.name]
        return [
            self._alone.rate_bps(session, member, path, level * session.weight) if path else 0.0
            for member, path, level in zip(members, self._placed[session.name], levels, strict=True)
        ]

    def _parts(self, session: Session, filled: Filled) -> Sequence[float]:
        """Return for each receiver the fraction that it gets of what it could use alone."""
        return [
            level * session.weight / most_bps if level * session.weight < most_bps else 1.0
            for level, most_bps in zip(
                filled.levels[session.name], self._most_bps[session.name], strict=True
            )
        ]

    def _least_part(self, session: Session, filled: Filled) -> float:
        return min(self._parts(session, filled))

    def _can_gain(self, choice: _Choice) -> bool:
        """Return whether any receiver or cross traffic gets less than it would alone."""
        flows, levels = self._problem.cross_traffic, choice.filled.levels
        return not (
            all(fits(1.0, self._least_part(s, choice.filled)) for s in self._sessions.values())
            and all(fits(flow.rate_bps, min(levels[index])) for index, flow in enumerate(flows))
        )
