"""Auditing the switches' tables in turn, and sooner where a switch has refused an entry."""

from collections.abc import Iterator
from typing import NamedTuple

from layercast.control.changes import Post, StatusChanged
from layercast.model.clock import Clock
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables

AUDIT_PERIOD_S = 5.0  # the least time between two rounds over all switches
AUDITS_PER_S = 4
REFUSAL_SHOWN_S = 12.0
FIRST_RETRY_S = 1.5


class Refusal(NamedTuple):
    """The latest error with which a switch has answered a change to its tables."""

    at: float
    cause: str
    is_repeated: bool  # the switch has also refused an earlier attempt


class Auditor:
    """Decides when each switch is audited, and keeps the recent refusals for the status."""

    def __init__(
        self,
        tables: SwitchTables,
        installer: TreeInstaller,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self.refusal_count = 0
        self._tables, self._installer = tables, installer
        self._post, self._outbox, self._clock = post, outbox, clock
        self._refusals: dict[int, Refusal] = {}  # by switch
        self._round: Iterator[int] = iter(())
        self._next_round_at = clock.now
        clock.every(1 / AUDITS_PER_S, self._audit_some)

    def recent_refusals(self) -> dict[int, Refusal]:
        return self._refusals.copy()

    def note_refusal(self, dpid: int, cause: str) -> None:
        """Record that a switch has refused a change."""
        if dpid in self._tables.catching_up:
            return  # the change may have built on one that the switch has missed
        self.refusal_count += 1
        known, now = self._refusals.get(dpid), self._clock.now
        if known and now - known.at <= 1:
            return  # an error that follows another at once is only its consequence
        self._refusals[dpid] = Refusal(now, cause, known is not None)

    def _audit_some(self) -> None:
        self._audit_next_in_turn()
        self._retry_refused()

    def _audit_next_in_turn(self) -> None:
        if (dpid := next(self._round, None)) is not None:
            self._tables.audit(dpid)
        elif self._clock.now >= self._next_round_at:
            self._round = iter(sorted(self._outbox.connected))
            self._next_round_at = self._clock.now + AUDIT_PERIOD_S

    def _retry_refused(self) -> None:
        for dpid, refusal in list(self._refusals.items()):
            age_s = self._clock.now - refusal.at
            if age_s > REFUSAL_SHOWN_S:
                del self._refusals[dpid]
                self._installer.forget_refusals(dpid)
                self._post(StatusChanged())
            elif age_s > (AUDIT_PERIOD_S if refusal.is_repeated else FIRST_RETRY_S):
                self._tables.audit(dpid)  # The audit sends the missing entries again.
