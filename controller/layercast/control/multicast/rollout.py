"""The rollout of a new plan, in an order that keeps the links from being overloaded.

1. Prune the layers that receivers lose, and cap each sender at the lower of its old and new rates.
2. Move and graft the trees, each session once the others have left enough residual capacity.
3. Lift the caps, once the switches have confirmed the new trees. A coded sender then also changes
   to its new substreams.

Each session goes through the states below by itself. The first two steps are one task, which
handles one session at a time, so that a join never waits for more than that.
"""

from collections.abc import Iterable
from enum import Enum, auto
from functools import partial

from layercast.control.changes import Post, SharesChanged
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.forwarding import SessionForwarding
from layercast.control.multicast.postponement import Postponement
from layercast.model.clock import Clock, Task, Until
from layercast.model.plan import SessionPlan
from layercast.openflow.tables import SwitchTables
from layercast.planner.job import Result
from layercast.planner.live.plan import LivePlan

PATIENCE_S = 0.3  # the longest wait for the senders to slow down, or for one session's move


class State(Enum):
    """How far a session's new plan has come."""

    STEADY = auto()  # there is no rollout, and the sender has its full rates
    LOWERING = auto()  # lost layers are being pruned, and the sender is slowing down
    MOVING = auto()  # the live plan is taking the new trees
    UNCONFIRMED = auto()  # the live plan is final, and barriers have yet to be sent
    CONFIRMING = auto()  # some barriers are unanswered
    RAISING = auto()  # the cap is lifted as soon as no tree of the session is being moved


class Trigger(Enum):
    """What can happen to a session's rollout."""

    NEW_PLAN = auto()
    TAKEN_OVER = auto()  # The session's trees replace those of an earlier run of the controller.
    SENDERS_SLOWED = auto()  # The senders have slowed down, or the wait for them is over.
    TASK_ENDED = auto()  # all sessions have their new trees, or the plan has become outdated
    BARRIERS_SENT = auto()
    BARRIERS_ANSWERED = auto()
    CAP_LIFTED = auto()


TRANSITIONS = {
    State.STEADY: {
        Trigger.TAKEN_OVER: State.UNCONFIRMED,
        Trigger.NEW_PLAN: State.LOWERING,
    },
    State.LOWERING: {
        Trigger.SENDERS_SLOWED: State.MOVING,
        Trigger.TASK_ENDED: State.UNCONFIRMED,
    },
    State.MOVING: {
        Trigger.TASK_ENDED: State.UNCONFIRMED,
    },
    State.UNCONFIRMED: {
        Trigger.BARRIERS_SENT: State.CONFIRMING,
        Trigger.NEW_PLAN: State.LOWERING,
    },
    State.CONFIRMING: {
        Trigger.BARRIERS_ANSWERED: State.RAISING,
        Trigger.NEW_PLAN: State.LOWERING,
    },
    State.RAISING: {
        Trigger.CAP_LIFTED: State.STEADY,
        Trigger.NEW_PLAN: State.LOWERING,
    },
}


class Rollout:
    """Takes each session from its current plan to a new one."""

    def __init__(
        self,
        live: LivePlan,
        announcer: Announcer,
        forwarding: SessionForwarding,
        postponement: Postponement,
        tables: SwitchTables,
        post: Post,
        clock: Clock,
    ) -> None:
        self._post = post
        self._live, self._announcer, self._forwarding = live, announcer, forwarding
        self._postponement, self._tables, self._clock = postponement, tables, clock
        self._states: dict[str, State] = {}  # A session that is not listed is STEADY.
        self._adjusted: set[str] = set()

    @property
    def is_idle(self) -> bool:
        return not self._states

    def run(self, result: Result) -> Task:
        """Do steps 1 and 2. However far this task gets, `end` must be called after it."""
        # A plan that would leave a newcomer with nothing is made again, with that host in it.
        outdated = {p.session.name for p in result.rerouted if self._live.outruns_newcomer(p)}
        self._adjusted |= outdated
        plans = [plan for plan in result.rerouted if plan.session.name not in outdated]
        plans = self._postponement.select(plans)
        names = [plan.session.name for plan in plans]
        self._advance(names, Trigger.NEW_PLAN)
        if result.cross_shares != self._live.loads.cross_shares:
            self._live.set_cross_shares(result.cross_shares)
            self._post(SharesChanged())
        for plan in result.annotated:
            self._live.annotate(plan)
            yield None
        for plan in plans:
            self._live.withdraw(plan)
            self._announcer.cap_rates(plan.session.name, plan.rates_bps)
            yield None
        yield Until(lambda: all(map(self._announcer.obeys_rate_cap, names)), PATIENCE_S)
        self._advance(names, Trigger.SENDERS_SLOWED)
        yield from self._adopt(plans)
        for name in filter(self._postponement.waiting.__contains__, names):
            self._live.admit_again(name)

    def end(self, is_complete: bool) -> set[str]:
        """Note that `run` is over, and return the sessions that need another plan.

        If `run` was completed, those are the sessions that had joins or leaves during planning. If
        it was broken off, they are all the sessions that it was changing.
        """
        names = self._sessions_in(State.LOWERING, State.MOVING)
        self._advance(names, Trigger.TASK_ENDED)
        adjusted, self._adjusted = self._adjusted, set()
        return adjusted if is_complete else adjusted.union(names)

    def take_over(self) -> None:
        """Keep the senders from raising a rate while stale trees may still carry their packets."""
        for name in self._live.names():
            self._announcer.cap_at_present_rates(name)
            if name not in self._states:
                self._advance([name], Trigger.TAKEN_OVER)

    def raise_rates_when_confirmed(self) -> None:
        """Do step 3. This must be called whenever the live plan has been installed."""
        if self.is_idle:
            return
        if names := self._sessions_in(State.UNCONFIRMED):
            self._advance(names, Trigger.BARRIERS_SENT)
            self._clock.start_task(self._tables.confirm(partial(self._confirmed, names)))
        for name in filter(self._forwarding.is_confirmed, self._sessions_in(State.RAISING)):
            self._advance([name], Trigger.CAP_LIFTED)
            self._announcer.lift_rate_cap(name)

    def _adopt(self, plans: list[SessionPlan]) -> Task:
        """Install each session's new plan once its links have enough residual capacity.

        Sessions that each wait for another's capacity are installed together at the end.
        """
        while plans:
            blocked = []
            for plan in plans:
                if len(plans) > 1 and self._live.has_capacity_for(plan):
                    yield None
                    self._adjusted |= self._live.adopt([plan])
                    yield None
                    yield Until(partial(self._forwarding.is_settled, plan.session.name), PATIENCE_S)
                else:
                    blocked.append(plan)
            if len(blocked) == len(plans):
                self._adjusted |= self._live.adopt(blocked)
                return
            plans = blocked

    def _confirmed(self, names: list[str]) -> None:
        still_waiting = [name for name in names if self._states.get(name) is State.CONFIRMING]
        self._advance(still_waiting, Trigger.BARRIERS_ANSWERED)

    def _sessions_in(self, *states: State) -> list[str]:
        return sorted(name for name, state in self._states.items() if state in states)

    def _advance(self, names: Iterable[str], trigger: Trigger) -> None:
        for name in names:
            state = TRANSITIONS[self._states.pop(name, State.STEADY)][trigger]
            if state is not State.STEADY:
                self._states[name] = state
