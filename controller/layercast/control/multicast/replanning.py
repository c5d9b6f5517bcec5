"""The slow path: deciding when to plan again, and handing each result to the rollout.

The planning itself happens elsewhere. The controller's owner takes a `Job`, runs it, and brings
back the `Result`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from math import inf

from layercast.control.changes import NetworkChanged, Post, StatusChanged
from layercast.control.multicast import coded
from layercast.control.multicast.rollout import Rollout
from layercast.model.clock import Clock, Task, Until
from layercast.model.plan import Problem, SessionPlan
from layercast.model.session import Member
from layercast.planner.job import Job, Result
from layercast.planner.live.plan import LivePlan

DAMPING_S = 0.25  # changes within this time share one plan
URGENT_S = 0.002
# Each plan costs the event thread time too. So one that can wait starts only after a rest of twice
# the time that the last plan took, up to this limit.
LONGEST_REST_S = 5.0
RETRY_S = 5.0  # the pause after planning has failed
# The search for cheaper trees is most of a plan's work, and one join in a large audience seldom
# makes it pay. So it waits until this share of a session's members has changed.
CHANGE_WORTH_A_SEARCH = 0.1


class Replanner:
    """Collects requests for a new plan, and has one plan at a time computed and rolled out."""

    def __init__(
        self,
        live: LivePlan,
        rollout: Rollout,
        problem: Callable[[], Problem],
        post: Post,
        clock: Clock,
    ) -> None:
        """`problem` returns all that a plan depends on, other than sources and members."""
        self.plan_count = 0
        self.plan_seconds = 0.0  # the time that the latest plan took
        self._live, self._rollout, self._clock, self._problem = live, rollout, clock, problem
        self._post = post
        self._stale: set[str] = set()  # the sessions that the next plan must route again
        self._due_at, self._is_urgent, self._rested_at = inf, False, 0.0
        self._in_progress: frozenset[str] | None = None  # the stale sessions of the plan under way
        self._is_outdated = False  # the plan under way is for a network or policy that is gone
        self._job: Job | None = None
        self._searched_for: dict[str, set[Member]] = {}  # by session, as of its last search

    def is_planned(self) -> bool:
        """Return whether no plan is due or under way."""
        return self._due_at == inf and self._in_progress is None

    def request(self, names: Iterable[str] = (), urgent: bool = False) -> None:
        """Ask for a new plan, in which these sessions are routed again."""
        self._stale.update(names)
        delay_s = URGENT_S if urgent else DAMPING_S
        self._is_urgent |= urgent
        if self._clock.now + delay_s < self._due_at:
            self._due_at = self._clock.now + delay_s
            # The timer makes the owner call `flush`, and so `take_job`.
            self._clock.wake_after(delay_s)

    def invalidate(self, names: Iterable[str]) -> None:
        """Ask for a new plan at once, and discard the one under way."""
        self._is_outdated = True
        self._searched_for.clear()
        self.request(names, urgent=True)

    def network_changed(self, change: NetworkChanged, repaired: set[str]) -> None:
        """Ask for the plan that a change of the network calls for.

        After a loss of capacity, only the `repaired` sessions are routed again. After a gain, any
        session might do better, so all are.
        """
        states = self._live.states()
        if not change.at_hosts_only:
            if change.gains_capacity():
                self.invalidate(self._live.names())
            elif repaired or change.loses_capacity():
                self.invalidate(repaired)
            sensitive = [
                session.name
                for session in (state.session for state in states)
                if session.is_delay_sensitive or session.routing.traits.is_users
            ]
            if sensitive and change.changes_delay():
                self.invalidate(sensitive)
        nodes = change.host_nodes()
        stale = repaired.union(s.session.name for s in states if any(map(s.has_host_at, nodes)))
        if nodes:
            stale.update(coded.session_names(self._live))  # Any host may be a relay.
        if stale:
            self.request(stale, urgent=True)

    def take_job(self) -> Job | None:
        """Start on a plan if one is due, and return its job once that is ready to run."""
        start_at = self._due_at if self._is_urgent else max(self._due_at, self._rested_at)
        if self._in_progress is None and self._clock.now >= start_at:
            self._in_progress, self._stale = frozenset(self._stale), set()
            self._due_at, self._is_urgent, self._is_outdated = inf, False, False
            self._clock.start_task(self._prepare_job(self._in_progress))
        job, self._job = self._job, None
        return job

    def finish(self, result: Result | None) -> None:
        """Roll out the job's result. If it is None, planning has failed and is tried again."""
        stale = self._in_progress or frozenset()
        if result is None:
            self._in_progress = None
            self._clock.after(RETRY_S, partial(self.request, stale))
        else:
            rest_s = min(2 * result.seconds, LONGEST_REST_S)
            self._rested_at = self._clock.now + rest_s
            self._clock.wake_after(rest_s)
            self._clock.start_task(self._roll_out(result, stale))

    def _prepare_job(self, stale: frozenset[str]) -> Task:
        """Take a snapshot of one session in each step, and make the job from them."""
        current: dict[str, SessionPlan] = {}
        try:
            for name in self._live.names():
                if current:
                    yield None
                if self._is_outdated:
                    return
                current[name] = self._live[name].snapshot()
            problem = self._problem()
            # A channel may have been opened or closed meanwhile.
            sessions = tuple(s for s in problem.policy.sessions if s.name in current)
            problem = replace(problem, policy=replace(problem.policy, sessions=sessions))
            changed = stale.intersection(current)
            self._job = Job(problem, current, changed, self._barely_changed(current, changed))
        finally:
            if self._job is None:
                self._in_progress = None
                self.request(stale, urgent=self._is_outdated)

    def _barely_changed(
        self, current: Mapping[str, SessionPlan], stale: Iterable[str]
    ) -> frozenset[str]:
        """Return the sessions that need no search for cheaper trees. Note the others' members."""
        self._searched_for = {n: old for n, old in self._searched_for.items() if n in current}
        names = set()
        for name in stale:
            members = {receiver.member for receiver in current[name].receivers}
            changes = members.symmetric_difference(self._searched_for.get(name, ()))
            if 0 < len(changes) < CHANGE_WORTH_A_SEARCH * len(members):
                names.add(name)
            else:
                self._searched_for[name] = members
        return frozenset(names)

    def _roll_out(self, result: Result, stale: frozenset[str]) -> Task:
        """Run the rollout, but break it off as soon as the plan is outdated."""
        is_complete = False
        try:
            if self._is_outdated:
                return
            self.plan_count, self.plan_seconds = self.plan_count + 1, result.seconds
            self._post(StatusChanged())
            for pause in self._rollout.run(result):
                yield self._or_outdated(pause) if isinstance(pause, Until) else pause
                if self._is_outdated:
                    return
            is_complete = True
        finally:
            self._in_progress = None
            unfinished = self._rollout.end(is_complete)
            if not is_complete:
                self.request(unfinished | stale, urgent=self._is_outdated)
            elif unfinished:
                self.request(unfinished)

    def _or_outdated(self, until: Until) -> Until:
        return Until(lambda: self._is_outdated or until.is_met(), until.timeout_s)
