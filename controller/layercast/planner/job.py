"""One run of the planner for a live controller, as values that can go to another process."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from layercast.model.deadline import Stopwatch, stopped
from layercast.model.plan import CrossShares, Problem, SessionPlan
from layercast.planner.compose import compose
from layercast.planner.kinds.table import kind_of

EFFORT = 0.25  # A live plan spends this fraction of an offline plan's effort on its searches.


class Job(NamedTuple):
    """A request to plan again, starting from the sessions' current plans."""

    problem: Problem  # It has no sources and members, since `current` gives those.
    current: Mapping[str, SessionPlan]
    stale: frozenset[str]  # the sessions that have changed since they were last planned
    barely_changed: frozenset[str] = frozenset()  # since the last search for cheaper trees

    @property
    def solver_limit_s(self) -> float:
        """The time that the sessions' solvers may take in all."""
        sessions = self.problem.policy.sessions
        return sum(s.coding.solver_limit_s for s in sessions if kind_of(s).uses_solver)


class Result(NamedTuple):
    """The sessions whose plan has changed, and the share of each arc that cross traffic gets."""

    rerouted: list[SessionPlan]  # plans with other trees, rates or layers for some receiver
    annotated: list[SessionPlan]  # plans in which only isolated rates or notes differ
    cross_shares: CrossShares
    seconds: float = 0.0


def run_job(job: Job, stopwatch: Stopwatch = stopped) -> Result:
    """Plan the job's sessions, and sort those that have changed by the kind of change."""
    problem = replace(
        job.problem,
        sources={name: old.source for name, old in job.current.items() if old.source},
        members={name: tuple(r.member for r in old.receivers) for name, old in job.current.items()},
    )
    started_s = stopwatch()
    plan = compose(
        problem, job.current, job.stale, EFFORT, stopwatch, barely_changed=job.barely_changed
    )
    result = Result([], [], plan.cross_shares, stopwatch() - started_s)
    for new in plan.sessions:
        old = job.current[new.session.name]
        same_grants = [r.layers for r in new.receivers] == [r.layers for r in old.receivers]
        if new.layers != old.layers or not same_grants:
            result.rerouted.append(new)
        elif new != old:
            result.annotated.append(new)
    return result
