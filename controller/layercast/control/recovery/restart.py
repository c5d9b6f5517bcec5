"""Graceful restart: an earlier run's stale trees carry the streams until this run can take over.

The controller installs nothing while it relearns the links and the members. It then moves each
stream to a tree of its own, and only after that removes the stale entries.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import ip_address
from math import inf

from layercast.control import changes
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock
from layercast.model.names import Scoped
from layercast.openflow import entries
from layercast.openflow.entries import Action, Group
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import group_and_source
from layercast.openflow.pipeline import MARK, MARK_MASK
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables
from layercast.openflow.versions import DRAIN_S

LISTEN_S = 1.3  # Members and agents have this long to speak, after the last switch has connected.
PLAN_WAIT_S = 1.0  # The first plan may take this much longer.
MAX_WAIT_S = 20.0  # for a switch that stale trees pass through to connect
POLL_S = 0.05

log = logging.getLogger(__name__)


class GracefulRestart:
    """Decides how long the stale trees are left alone, and removes them afterwards."""

    def __init__(
        self,
        discovery: Discovery,
        tables: SwitchTables,
        installer: TreeInstaller,
        is_planned: Callable[[], bool],
        post: changes.Post,
        clock: Clock,
    ) -> None:
        self.is_relearning = False
        self._discovery, self._tables, self._installer = discovery, tables, installer
        self._is_planned, self._post, self._clock = is_planned, post, clock
        self._members: list[
            tuple[int, changes.StaleMemberDue]
        ] = []  # each with its flow entry's cookie
        self._expected_trunks: set[PortId] = set()  # the stale trees' ports between switches
        self._listen_until, self._give_up_at = 0.0, inf
        self._has_own_trees = False

    @property
    def defers_changes(self) -> bool:
        """Whether the controller must not yet change any tree, nor tell any agent anything."""
        may_find_stale_trees = self._tables.awaits_first_listing and not self._has_own_trees
        return self.is_relearning or may_find_stale_trees

    def note_own_trees(self) -> None:
        """Record that this run has installed trees, so that a new switch no longer holds it up."""
        self._has_own_trees = True

    def read_stale_trees(self, dpid: int, stale: StaleEntries) -> None:
        """Start or prolong the relearning, and post the senders and members on this switch."""
        if not stale.flows:
            return
        now = self._clock.now
        self._listen_until = now + LISTEN_S
        if not self.is_relearning:
            log.info("graceful restart: the switches' stale trees stay until members are relearned")
            self.is_relearning, self._give_up_at = True, now + MAX_WAIT_S
            self._clock.after(LISTEN_S, self._finish_if_ready)
        groups = {group.id: group for group in stale.groups}
        for flow in stale.flows:
            port = PortId(dpid, flow.match.get("in_port", 0))
            group, source = group_and_source(flow.match)
            if entries.is_ingress(flow.cookie):
                self._post(changes.StaleSenderFound(port, group, source))
            else:
                self._expected_trunks.add(port)
            for number, is_marked, address in _outputs(flow.actions, groups):
                if is_marked:
                    self._expected_trunks.add(PortId(dpid, number))
                else:
                    outlet = PortId(dpid, number)
                    joined = Scoped(address or group.address, group.vlan)
                    self._members.append(
                        (flow.cookie, changes.StaleMemberDue(outlet, joined, source, group))
                    )
                    self._post(changes.StaleMemberFound(outlet, joined))

    def _finish_if_ready(self) -> None:
        now = self._clock.now
        if any(map(self._is_undiscovered, self._expected_trunks)):
            self._listen_until = now + LISTEN_S
        ready_at = self._listen_until + (0 if self._is_planned() else PLAN_WAIT_S)
        has_members_to_report = self._members and now >= min(self._listen_until, self._give_up_at)
        if has_members_to_report:
            for cookie, member in self._members:
                if self._is_entered(cookie):
                    self._post(member)
            self._members = []
        if has_members_to_report or now < min(ready_at, self._give_up_at):
            self._clock.after(POLL_S, self._finish_if_ready)
            return
        self.is_relearning, self._expected_trunks = False, set()
        self._post(changes.RelearningEnded())
        self._clock.after(DRAIN_S + 1, self._remove_stale_entries)

    def _is_entered(self, cookie: int) -> bool:
        """Return whether packets still enter the version of the tree that has this flow entry."""
        versions = self._tables.stale_versions(entries.label_of(cookie))
        return versions.get(entries.kind_of(cookie) % entries.INGRESS, False)

    def _is_undiscovered(self, port: PortId) -> bool:
        state = self._discovery.port_state(port)
        return state is not None and state.is_up and not (state.trunk or state.segment)

    def _remove_stale_entries(self) -> None:
        if self.is_relearning:
            return  # another switch has brought stale trees, and this will be called again
        if self._installer.all_live():
            self._tables.remove_stale_trees()
        else:
            self._clock.after(DRAIN_S, self._remove_stale_entries)


def _outputs(
    actions: Iterable[Action], groups: Mapping[int, Group], is_marked: bool = True
) -> Iterator[tuple[int, bool, str]]:
    """Yield each port that is sent to, whether the packet is still marked, and any new address."""
    address = ""
    for kind, value in actions:
        if kind == entries.SET_MAC and value & MARK_MASK != MARK:
            is_marked = False
        elif kind in (entries.SET_IPV4, entries.SET_IPV6):
            address = str(ip_address(value))
        elif kind in entries.OUTPUTS:
            yield value, is_marked, address
        elif kind == entries.GROUP and value in groups:
            for bucket in groups[value].buckets:
                yield from _outputs(bucket.actions, groups, is_marked)
