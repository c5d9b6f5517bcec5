"""One run of the planner for a live controller, as values that can go to another process."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.plan import Problem, SessionPlan
from layercast.planner.compose import compose

EFFORT = 0.25  # of an offline plan's search for cheaper trees


class Job(NamedTuple):
    problem: Problem  # its sources and members are left to those in force
    in_force: Mapping[str, SessionPlan]
    stale: frozenset[str]


class Result(NamedTuple):
    rerouted: list[SessionPlan]
    annotated: list[SessionPlan]  # same trees and rates, but other isolated rates or notes
    cross_bps: Mapping[Arc, float]
    seconds: float = 0.0


def run_job(job: Job) -> Result:
    problem = replace(
        job.problem,
        sources={name: old.source for name, old in job.in_force.items() if old.source},
        members={
            name: tuple(r.member for r in old.receivers) for name, old in job.in_force.items()
        },
    )
    plan = compose(problem, job.in_force, job.stale, EFFORT)
    result = Result([], [], plan.cross_bps)
    for new in plan.sessions:
        old = job.in_force[new.session.name]
        same_grants = [r.layers for r in new.receivers] == [r.layers for r in old.receivers]
        if new.layers != old.layers or not same_grants:
            result.rerouted.append(new)
        elif new != old:
            result.annotated.append(new)
    return result
