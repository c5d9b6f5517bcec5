"""The subject recovery: audits, avoiding troubled switches, drains, and the graceful restart."""

from functools import partial

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.host_names import member_name
from layercast.control.edge.router_table import Interface
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import FlowRemoved
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.queue import ChangeQueue
from layercast.control.recovery.audit import Auditor
from layercast.control.recovery.avoidance import Avoidance
from layercast.control.recovery.bypass import Bypass
from layercast.control.recovery.drains import Drains
from layercast.control.recovery.restart import GracefulRestart
from layercast.control.switching.subject import SwitchingSubject
from layercast.control.topology.subject import TopologySubject
from layercast.openflow.tables import StaleEntriesFound
from layercast.planner.job import Result


class RecoverySubject:
    """Reacts when a switch's tables are not as they were written, or it is to be taken out."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        edge: EdgeSubject,
        multicast: MulticastSubject,
        switching: SwitchingSubject,
    ) -> None:
        post, outbox, clock = context.post, context.outbox, context.clock
        self._tables, self._installer = tables, installer = context.tables, context.installer
        discovery, network_map = topology.discovery, topology.network_map
        self._post, self._routers, self._multicast = post, edge.routers, multicast
        self.auditor = auditor = Auditor(tables, installer, post, outbox, clock)
        self.drains = Drains(
            context,
            topology,
            switching,
            multicast.live,
            partial(member_name, edge.hosts, network_map),
            is_deferring=lambda: self.restart.defers_changes,
        )
        in_use, drained = switching.unicast.ports_in_use, self.drains.trunks_out_of_use
        self.avoidance = Avoidance(
            discovery, network_map, auditor, installer, tables, in_use, drained, post, outbox, clock
        )
        self._bypass = Bypass(installer, discovery, topology.keepalive, clock)
        is_planned = multicast.replanner.is_planned
        self.restart = GracefulRestart(discovery, tables, installer, is_planned, post, clock)
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        on(FlowRemoved, self._flow_removed)
        on(changes.DrainsChanged, lambda c: self.drains.configure(c.drains))
        on(changes.DrainsChanged, lambda _: self.avoidance.review())
        on(changes.TreesInstalled, self._trees_installed)
        on(changes.EntryRefused, lambda c: self.auditor.note_refusal(c.dpid, c.cause))
        on(changes.EntryRefused, lambda c: self._installer.refused(c.dpid, c.xid))
        on(StaleEntriesFound, lambda c: self.restart.read_stale_trees(c.dpid, c.stale))
        on(changes.StaleMemberDue, self._await_if_unheard)

    def check_plan(self, result: Result) -> None:
        """Give a drain's links back, and so outdate the plan, if a viewer would get nothing."""
        if self.drains.put_off_if_harmful(result):
            self.avoidance.review()

    def _flow_removed(self, event: FlowRemoved) -> None:
        if not event.idle and self._tables.wants_flow(event.dpid, event.cookie):
            self._tables.audit(event.dpid)

    def _trees_installed(self, _: changes.TreesInstalled) -> None:
        if self._multicast.live.loads:
            self.restart.note_own_trees()

    def _await_if_unheard(self, change: changes.StaleMemberDue) -> None:
        port, group = change.port, change.group
        is_feed = self._routers.is_router_port(Interface(port, group.vlan, group.is_ipv6))
        if not (is_feed or self._multicast.receivers.is_requested(port, group)):
            self._post(changes.MembersAwaited(port, group, change.source))
