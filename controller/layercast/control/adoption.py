"""Taking over from an earlier run, whose trees carry the streams until this one knows enough."""

import logging
from collections.abc import Callable
from math import inf

from layercast.control.events import PortId
from layercast.control.site import Site
from layercast.openflow import entries
from layercast.openflow.installer import DRAIN_S
from layercast.openflow.pipeline import group_and_source
from layercast.openflow.tables import Inheritance

LISTEN_S = 1.3  # after the last switch has connected: time for every member and agent to speak
PLAN_WAIT_S = 1.0
MAX_WAIT_S = 20.0  # for switches that the old trees pass, but that have not connected

log = logging.getLogger(__name__)


class Adoption:
    def __init__(
        self, site: Site, is_planned: Callable[[], bool], on_done: Callable[[], object]
    ) -> None:
        self.active = False
        self._site, self._is_planned, self._on_done = site, is_planned, on_done
        self._expected_trunks: set[PortId] = set()
        self._listen_until = 0.0
        self._give_up_at = inf

    def inherit(self, dpid: int, inheritance: Inheritance) -> list[tuple[PortId, str, str]]:
        """Returns where the old trees start: port, group and, if the entry names one, sender."""
        clock = self._site.clock
        self._listen_until = clock.now + LISTEN_S
        if not self.active:
            log.info(
                "the switches hold trees from an earlier run; they stay until members are relearned"
            )
            self.active, self._give_up_at = True, clock.now + MAX_WAIT_S
            clock.after(LISTEN_S, self._check)
        starts = []
        for flow in inheritance.flows:
            match = flow.match
            at = (dpid, match.get("in_port", 0))
            if entries.kind_of(flow.cookie) < entries.INGRESS:
                self._expected_trunks.add(at)
            else:
                starts.append((at, *group_and_source(match)))
        for group_entry in inheritance.groups:
            for actions, _ in group_entry.buckets:
                if len(actions) == 1 and actions[0][0] == entries.OUTPUT:  # the tag stays on
                    self._expected_trunks.add((dpid, actions[0][1]))
        return starts

    def _check(self) -> None:
        site = self._site
        states = map(site.discovery.port, self._expected_trunks)
        if not all(not state or state.trunk or not state.port.up for state in states):
            self._listen_until = site.clock.now + LISTEN_S
        ready_at = self._listen_until + (0 if self._is_planned() else PLAN_WAIT_S)
        if site.clock.now < min(ready_at, self._give_up_at):
            site.clock.after(0.05, self._check)
            return
        self.active, self._expected_trunks = False, set()
        self._on_done()
        site.clock.after(DRAIN_S + 1, self._disown)

    def _disown(self) -> None:
        if self.active:
            return
        if self._site.installer.all_live():
            self._site.tables.disown()
        else:
            self._site.clock.after(DRAIN_S, self._disown)
