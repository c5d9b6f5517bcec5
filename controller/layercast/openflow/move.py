"""Moving a tree without losing or duplicating a packet: make before break.

A move writes a new version of the tree beside the live one, and waits until every switch has
confirmed it with a barrier. It then points the ingress rule at the new version. The old version is
erased in the background, once its packets have drained. A tree's first version is installed in the
same way.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from functools import partial
from itertools import islice

from layercast.model.clock import Clock, Task
from layercast.openflow import messages, versions
from layercast.openflow.ingress import IngressRule
from layercast.openflow.layout import ForwardingEntry, Ingress, TreeId
from layercast.openflow.outbox import Outbox
from layercast.openflow.versions import DRAIN_S, TreeVersion, VersionPool

RETRY_S = 3.0


class State(Enum):
    """How far a tree's move has come."""

    IDLE = auto()  # there is no move, and the live version is the wanted tree
    WRITING = auto()  # the next version is being sent to the switches, a few in each step
    CONFIRMING = auto()  # the whole version is sent, and some barriers are unanswered
    BACKING_OFF = auto()  # the move has failed, and a timer will start it again


class Trigger(Enum):
    """What can happen to a move."""

    STARTED = auto()
    EDITED = auto()  # the wanted tree has changed again
    ALL_WRITTEN = auto()
    ALL_CONFIRMED = auto()
    FAILED = auto()  # a switch has refused or not answered, or no version number is free
    CANCELLED = auto()  # the move is to start afresh, or the tree is removed


TRANSITIONS = {
    State.IDLE: {
        Trigger.STARTED: State.WRITING,
        Trigger.CANCELLED: State.IDLE,
    },
    State.WRITING: {
        Trigger.ALL_WRITTEN: State.CONFIRMING,
        Trigger.EDITED: State.WRITING,
        Trigger.FAILED: State.BACKING_OFF,
        Trigger.CANCELLED: State.IDLE,
    },
    State.CONFIRMING: {
        Trigger.ALL_CONFIRMED: State.IDLE,
        Trigger.EDITED: State.WRITING,
        Trigger.FAILED: State.BACKING_OFF,
        Trigger.CANCELLED: State.IDLE,
    },
    State.BACKING_OFF: {
        Trigger.CANCELLED: State.IDLE,
    },
}


class TreeMover:
    """Moves one tree's packets from its live version to a new one that matches `wanted`."""

    def __init__(
        self,
        tree_id: TreeId,
        wanted: Mapping[int, ForwardingEntry],
        rule: IngressRule,
        pool: VersionPool,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        """`wanted` belongs to the caller, who reports each change of it to `follow`."""
        self.state = State.IDLE
        self.live: TreeVersion | None = None  # the version that packets enter
        self._tree_id, self._wanted, self._rule = tree_id, wanted, rule
        self._pool, self._outbox, self._clock = pool, outbox, clock
        self._ingress = Ingress(0, 0)
        self._next: TreeVersion | None = None  # set while WRITING or CONFIRMING
        self._last_number = 0
        self._unwritten: dict[int, None] = {}
        self._unconfirmed: dict[int, object] = {}  # by switch, a token for its latest barrier
        self._failures = 0
        self._failed_at: int | None = None  # the switch that caused the latest failure

    def follow(self, ingress: Ingress, edited: Iterable[int]) -> None:
        """Start a move to the wanted tree, or add the `edited` switches to the one under way."""
        self._ingress = ingress
        if self._next and self._next.ingress == ingress:
            is_task_running = self.state is State.WRITING
            self._advance(Trigger.EDITED)
            self._unwritten |= dict.fromkeys(edited)
            if not is_task_running:
                self._clock.start_task(self._write(self._next))
        elif self.state is not State.BACKING_OFF:
            self._start()
        elif self._failed_at and self._failed_at not in self._wanted:
            self._start()  # The tree now avoids the switch that failed, so the move need not wait.

    def refused(self, dpid: int, xid: int) -> None:
        """Note that a switch has refused an entry, and back off if the new version needs it."""
        for version in (self.live, self._next):
            if version and version.xid == xid and dpid in version.forwarding:
                version.note_refusal(dpid)
                if version is self._next and self._depends_on(dpid):
                    self._back_off(RETRY_S, dpid)

    def remove(self) -> None:
        """Erase the live version, and give up any move."""
        if self.live:
            self.live.is_live = False
            self._pool.withdraw(self.live)
        self.live = None
        self._abandon(Trigger.CANCELLED)

    def _depends_on(self, dpid: int) -> bool:
        """Return whether switching over without this switch's entries could cut a receiver off.

        Otherwise the move goes ahead without the switch, for the sake of the receivers elsewhere.
        """
        if self.live is None or dpid not in self._wanted:
            return False
        present = self.live.forwarding.get(dpid)
        if present and dpid not in self.live.refused_by:
            return True
        return not set(self._wanted[dpid].trunk_ports).issubset(
            present.trunk_ports if present else ()
        )

    def _advance(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state][trigger]

    def _start(self) -> None:
        self._abandon(Trigger.CANCELLED)
        self._advance(Trigger.STARTED)
        self._next = self._pool.create(self._tree_id, self._ingress, self._last_number, self.live)
        if self._next is None:
            self._back_off(DRAIN_S / 4)
            return
        self._last_number = self._next.number
        self._unwritten = dict.fromkeys(self._wanted)
        self._clock.start_task(self._write(self._next))

    def _write(self, version: TreeVersion) -> Task:
        while self._next is version:
            dpids = list(islice(self._unwritten, versions.SWITCHES_PER_STEP))
            for dpid in dpids:
                del self._unwritten[dpid]
            for dpid in version.write({dpid: self._wanted.get(dpid) for dpid in dpids}):
                if dpid in self._wanted:
                    token = self._unconfirmed[dpid] = object()
                    self._outbox.ask(dpid, messages.barrier, partial(self._answered, dpid, token))
                # No answer is awaited from a switch that has left the tree, since it may have died.
                else:
                    self._unconfirmed.pop(dpid, None)
            if not self._unwritten:
                self._advance(Trigger.ALL_WRITTEN)
                self._switch_over_if_confirmed()
                return
            yield None

    def _answered(self, dpid: int, token: object, answer: object) -> None:
        if self._unconfirmed.get(dpid) is not token:
            return
        del self._unconfirmed[dpid]
        if answer is None and self._depends_on(dpid):
            self._back_off(RETRY_S, dpid)
        else:
            self._switch_over_if_confirmed()

    def _switch_over_if_confirmed(self) -> None:
        if self.state is not State.CONFIRMING or self._unconfirmed:
            return
        assert self._next is not None
        self._advance(Trigger.ALL_CONFIRMED)
        old, self.live, self._next = self.live, self._next, None
        self.live.is_live = True
        self.live.open_borders()
        self._rule.point_at(self.live)
        if old:
            old.is_live = False
            old.close_borders()
            self._pool.drain(old, self.live)

    def _back_off(self, delay_s: float, failed_at: int | None = None) -> None:
        self._abandon(Trigger.FAILED)
        self._failures, self._failed_at = self._failures + 1, failed_at
        self._clock.after(delay_s, partial(self._retry, self._failures))

    def _retry(self, failure: int) -> None:
        if self.state is State.BACKING_OFF and failure == self._failures:
            self._start()

    def _abandon(self, trigger: Trigger) -> None:
        """Erase the next version, if there is one, and forget what it was waiting for."""
        self._advance(trigger)
        if self._next:
            self._pool.erase(self._next)
        self._next, self._unwritten, self._unconfirmed = None, {}, {}
