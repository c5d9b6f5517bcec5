"""The slow path: when to plan again, and how a new plan takes over without overloading a link.

prune, and lower the rates that fall  ->  move and graft  ->  raise the rates that rise
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from typing import NamedTuple

from layercast.control.agents import Agents
from layercast.control.forwarding import Forwarding
from layercast.control.site import Site
from layercast.model.network import Arc
from layercast.model.plan import Problem, SessionPlan
from layercast.planner.compose import compose
from layercast.planner.live import LivePlan

DAMPING_S = 0.25  # changes within this time share one plan
URGENT_S = 0.002
SENDER_TIMEOUT_S = 0.3
EFFORT = 0.25  # of an offline plan's search for cheaper trees


class Job(NamedTuple):
    problem: Problem
    in_force: Mapping[str, SessionPlan]
    stale: frozenset[str]


class Result(NamedTuple):
    rerouted: list[SessionPlan]
    annotated: list[SessionPlan]  # same trees and rates, but other isolated rates or notes
    cross_bps: Mapping[Arc, float]


def run_job(job: Job) -> Result:
    """Needs nothing but the job, so it can run in another process."""
    plan = compose(job.problem, job.in_force, job.stale, EFFORT)
    result = Result([], [], plan.cross_bps)
    for new in plan.sessions:
        old = job.in_force[new.session.name]
        same_grants = [r.layers for r in new.receivers] == [r.layers for r in old.receivers]
        if new.layers != old.layers or not same_grants:
            result.rerouted.append(new)
        elif new != old:
            result.annotated.append(new)
    return result


class Replanning:
    def __init__(
        self,
        site: Site,
        live: LivePlan,
        agents: Agents,
        forwarding: Forwarding,
        problem: Callable[[], Problem],
    ) -> None:
        self.plans = 0
        self.seconds = 0.0  # that the last plan took
        self._site, self._live, self._problem = site, live, problem
        self._agents, self._forwarding = agents, forwarding
        self._stale: set[str] = set()
        self._due = inf
        self._running: frozenset[str] | None = None
        self._outdated = False
        self._lowering: list[SessionPlan] | None = None
        self._lowering_until = 0.0
        self._to_confirm: set[str] = set()
        self._to_raise: set[str] = set()

    @property
    def idle(self) -> bool:
        """Nothing is waiting to be planned, and the last plan is wholly in force."""
        return self.planned and not self._agents.restraints

    @property
    def planned(self) -> bool:
        return self._due == inf and self._running is None and self._lowering is None

    def request(self, names: Iterable[str] = (), urgent: bool = False) -> None:
        self._stale.update(names)
        delay_s = URGENT_S if urgent else DAMPING_S
        if self._site.clock.now + delay_s < self._due:
            self._due = self._site.clock.now + delay_s
            self._site.clock.wake_after(delay_s)  # so that someone calls `take_job` then

    def invalidate(self, names: Iterable[str]) -> None:
        """The network, the policy or a source has changed: a plan under way is out of date."""
        self._outdated = True
        self.request(names, urgent=True)

    def take_job(self) -> Job | None:
        if (
            self._running is not None
            or self._lowering is not None
            or self._site.clock.now < self._due
        ):
            return None
        self._running, self._stale, self._due = frozenset(self._stale), set(), inf
        self._outdated = False
        in_force = {name: delivery.snapshot() for name, delivery in self._live.deliveries.items()}
        return Job(self._problem(), in_force, self._running)

    def finish(self, result: Result | None, seconds: float) -> None:
        """`result` is None if planning failed; what is in force stays."""
        stale, self._running = self._running or frozenset(), None
        if result is None:
            self._site.clock.after(5.0, partial(self.request, stale))
            return
        if self._outdated:
            self.request(stale, urgent=True)
            return
        self.plans, self.seconds = self.plans + 1, seconds
        self._live.cross_bps = result.cross_bps
        for plan in result.annotated:
            self._live.annotate(plan)
        if result.rerouted:
            self._live.withdraw(result.rerouted)
            for plan in result.rerouted:
                self._agents.restrain(plan.session.name, plan.rates_bps)
                self._to_raise.discard(plan.session.name)
            self._lowering = result.rerouted
            self._lowering_until = self._site.clock.now + SENDER_TIMEOUT_S
            self._site.clock.wake_after(SENDER_TIMEOUT_S)

    def adopt_if_lowered(self) -> None:
        if self._lowering is None:
            return
        names = [plan.session.name for plan in self._lowering]
        if self._site.clock.now < self._lowering_until and not all(
            map(self._agents.follows_restraint, names)
        ):
            return
        plans, self._lowering = self._lowering, None
        if self._outdated:
            self.request(names, urgent=True)
        elif adjusted := self._live.adopt(plans):
            self.request(adjusted)
        self._to_confirm.update(names)

    def raise_if_installed(self) -> None:
        if self._to_confirm:
            names, self._to_confirm = self._to_confirm, set()
            self._site.tables.confirm(partial(self._to_raise.update, names))
        if self._to_raise:
            lowering = {plan.session.name for plan in self._lowering or ()}
            for name in sorted(filter(self._forwarding.settled, self._to_raise)):
                self._to_raise.remove(name)
                if name not in lowering:
                    self._agents.restraints.pop(name, None)
                    self._agents.announce(name)
