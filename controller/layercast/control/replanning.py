"""The slow path: when to plan again, and how a new plan takes over without overloading a link.

    prune, and lower the rates that fall  ->  move and graft  ->  raise the rates that rise

Sessions are taken one per step, so that a join never waits for more than one of them.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from math import inf

from layercast.control.agents import Agents
from layercast.control.forwarding import Forwarding
from layercast.control.site import Site
from layercast.model.clock import Chore
from layercast.model.plan import Problem, SessionPlan
from layercast.planner.job import Job, Result
from layercast.planner.live import LivePlan

DAMPING_S = 0.25  # changes within this time share one plan
URGENT_S = 0.002
PATIENCE_S = 0.3  # for senders to slow down, and for a tree to move out of the way
POLL_S = 0.001
RETRY_S = 5.0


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
        self._running: frozenset[str] | None = None  # the stale sessions of the plan under way
        self._job: Job | None = None
        self._outdated = False
        self._changing: set[str] = set()
        self._to_confirm: set[str] = set()
        self._to_raise: set[str] = set()

    @property
    def idle(self) -> bool:
        """Nothing is waiting to be planned, and the last plan is wholly in force."""
        return self.planned and not self._agents.restraints

    @property
    def planned(self) -> bool:
        return self._due == inf and self._running is None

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
        if self._running is None and self._site.clock.now >= self._due:
            self._running, self._stale, self._due = frozenset(self._stale), set(), inf
            self._outdated = False
            self._site.clock.begin(self._while_current(self._gather(self._running), ends=False))
        job, self._job = self._job, None
        return job

    def finish(self, result: Result | None) -> None:
        """`result` is None if planning failed; what is in force stays."""
        if result is None:
            self._site.clock.after(RETRY_S, partial(self.request, self._running or ()))
            self._running = None
        else:
            self._site.clock.begin(self._while_current(self._take_over(result), ends=True))

    def raise_if_installed(self) -> None:
        if self._to_confirm:
            names, self._to_confirm = self._to_confirm, set()
            self._site.clock.begin(self._site.tables.confirm(partial(self._to_raise.update, names)))
        for name in sorted(filter(self._forwarding.settled, self._to_raise)):
            self._to_raise.remove(name)
            if name not in self._changing:
                self._agents.restraints.pop(name, None)
                self._agents.announce(name)

    def _while_current(self, chore: Chore, ends: bool) -> Chore:
        """Break off once the plan is out of date, and ask for another. `ends`: it is the last."""
        completed = False
        try:
            while not self._outdated:
                yield next(chore)
        except StopIteration:
            completed = True
        finally:
            if not completed:
                self.request(self._changing.union(self._running or ()), urgent=self._outdated)
            if ends or not completed:
                self._to_confirm |= self._changing
                self._running, self._changing = None, set()

    def _gather(self, stale: frozenset[str]) -> Chore:
        in_force: dict[str, SessionPlan] = {}
        for name in list(self._live.deliveries):
            if in_force:
                yield None
            in_force[name] = self._live.deliveries[name].snapshot()
        self._job = Job(self._problem(), in_force, stale)

    def _take_over(self, result: Result) -> Chore:
        live = self._live
        self.plans, self.seconds = self.plans + 1, result.seconds
        live.cross_bps = result.cross_bps
        self._changing = {plan.session.name for plan in result.rerouted}
        self._to_raise -= self._changing
        for plan in result.annotated:
            live.annotate(plan)
            yield None
        for plan in result.rerouted:
            live.withdraw(plan)
            self._agents.restrain(plan.session.name, plan.rates_bps)
            yield None
        yield from self._wait_for(self._agents.follows_restraint, self._changing)
        yield from self._adopt(result.rerouted)

    def _adopt(self, plans: list[SessionPlan]) -> Chore:
        """Each once the others have left it room. Those that wait for each other go together."""
        while plans:
            blocked = []
            for plan in plans:
                if len(plans) > 1 and self._live.has_room_for(plan):
                    yield None
                    self._catch_up(self._live.adopt([plan]))
                    yield None
                    yield from self._wait_for(self._forwarding.settled, [plan.session.name])
                else:
                    blocked.append(plan)
            if len(blocked) == len(plans):
                self._catch_up(self._live.adopt(blocked))
                return
            plans = blocked

    def _wait_for(self, is_ready: Callable[[str], bool], names: Collection[str]) -> Chore:
        deadline = self._site.clock.now + PATIENCE_S
        while self._site.clock.now < deadline and not all(map(is_ready, names)):
            yield POLL_S

    def _catch_up(self, adjusted: set[str]) -> None:
        if adjusted:
            self.request(adjusted)
