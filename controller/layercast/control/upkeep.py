"""Auditing the switches in turn, and keeping note of what they refuse."""

import logging
from collections.abc import Iterator

from layercast.control.events import Refused
from layercast.control.site import Site

AUDIT_PERIOD_S = 5.0
AUDITS_PER_S = 4
REFUSAL_SHOWN_S = 12.0

log = logging.getLogger(__name__)


class Upkeep:
    def __init__(self, site: Site) -> None:
        self.refusals: dict[int, tuple[float, str]] = {}  # by switch: when, and why
        self._site = site
        self._turns: Iterator[int] = iter(())
        self._next_round_at = site.clock.now
        site.clock.every(1 / AUDITS_PER_S, self._audit_next)

    def refused(self, event: Refused) -> None:
        site, (dpid, xid, cause) = self._site, event
        if site.outbox.answer(dpid, xid, None):
            return  # a question about something that the switch does not have
        known = self.refusals.get(dpid)
        if not known or site.clock.now - known[0] > 1:  # what follows at once is a consequence
            self.refusals[dpid] = site.clock.now, cause
            if not known or known[1] != cause:
                log.warning("%s refused a change: %s", site.fabric.switch_names.get(dpid), cause)
        site.counters["refusals"] += 1
        site.revision += 1
        site.installer.refused(dpid, xid)

    def _audit_next(self) -> None:
        site = self._site
        if (dpid := next(self._turns, None)) is not None:
            site.tables.audit(dpid)
            site.discovery.time_round_trip(dpid)
        elif site.clock.now >= self._next_round_at:
            self._turns = iter(sorted(site.outbox.connected))
            self._next_round_at = site.clock.now + AUDIT_PERIOD_S
        for dpid, (refused_at, _) in list(self.refusals.items()):
            if site.clock.now - refused_at > REFUSAL_SHOWN_S:
                del self.refusals[dpid]
                site.revision += 1
            elif site.clock.now - refused_at > AUDIT_PERIOD_S:
                site.tables.audit(dpid)  # which tries the missing entries again
