"""What each kind of sharing aims at, as a score by which two choices of paths are compared."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from layercast.model.plan import Problem
from layercast.model.session import Session
from layercast.model.units import SLACK
from layercast.planner.layering import offered_bps, weighted_utility
from layercast.planner.rates.filling import Levels


class Score(NamedTuple):
    """Numbers that should be high, the most important first."""

    delivered: Sequence[float]  # These count each rate rounded down to one that its session offers.
    # These count the unrounded rates, which guide a search from one offered rate to the next.
    possible: Sequence[float]

    def beats(self, other: "Score") -> bool:
        order = _order(self.delivered, other.delivered) or _order(self.possible, other.possible)
        return order > 0

    def gains_over(self, other: "Score", gain: float) -> bool:
        """Return whether what is delivered is better, if differences up to `gain` are ignored."""
        return _order(self.delivered, other.delivered, SLACK + gain) > 0


class Objective(NamedTuple):
    """How to score the receivers' levels, and the least gain for which running trees move."""

    score: Callable[[Levels], Score]
    worthwhile_gain: float


def objective(problem: Problem, alone_bps: Mapping[str, Sequence[float]]) -> Objective:
    """Return the policy's objective. `alone_bps` has each receiver's rate without the others."""
    sessions = [session for session in problem.policy.sessions if session.name in alone_bps]
    stepped = [(s, steps) for s in sessions if (steps := _steps(s))]

    def scored(measure: Callable[[Levels], list[float]]) -> Callable[[Levels], Score]:
        def score(levels: Levels) -> Score:
            if not stepped:
                return Score(measure(levels), ())
            rounded = dict(levels)
            for session, round_down in stepped:
                rounded[session.name] = [round_down(level) for level in levels[session.name]]
            return Score(measure(rounded), measure(levels))

        return score

    if problem.policy.sharing == "prices":
        return Objective(scored(_summed_utility(problem, sessions, alone_bps)), 0.01)
    return Objective(scored(_slowest_first), 0.05)


def _slowest_first(levels: Levels) -> list[float]:
    return sorted([level for listed in levels.values() for level in listed])


def _summed_utility(
    problem: Problem, sessions: Sequence[Session], alone_bps: Mapping[str, Sequence[float]]
) -> Callable[[Levels], list[float]]:
    terms = [
        (
            session,
            weighted_utility(session),
            np.array(alone_bps[session.name]),
            np.array([member.weight for member in problem.members[session.name]]),
        )
        for session in sessions
    ]

    def measure(levels: Levels) -> list[float]:
        total = 0.0
        for session, value, alone, weights in terms:
            rates = np.minimum(alone, np.multiply(levels[session.name], session.weight))
            total += weights @ value(alone, rates)
        return [total]

    return measure


def _steps(session: Session) -> Callable[[float], float] | None:
    """Return a function that rounds a level down to the session's rates, unless all are allowed."""
    steps = [0.0, *(rate_bps / session.weight for rate_bps in offered_bps(session))]
    if len(steps) > 1:
        return lambda level: steps[bisect_right(steps, level * SLACK) - 1] if level < inf else level
    if floor := session.rates.floor_bps / session.weight:
        return lambda level: level if level * SLACK >= floor else 0.0
    return None


def _order(these: Sequence[float], those: Sequence[float], factor: float = SLACK) -> int:
    """Return +1 or -1 by the first pair that differs by more than the factor, or else 0."""
    for this, that in zip(these, those, strict=True):
        if this > that * factor:
            return 1
        if that > this * factor:
            return -1
    return 0
