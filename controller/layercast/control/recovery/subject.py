"""The subject recovery: audits, avoiding troubled switches, and the graceful restart."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.router_table import Interface
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import FlowRemoved
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.recovery.audit import Auditor
from layercast.control.recovery.avoidance import Avoidance
from layercast.control.recovery.restart import GracefulRestart
from layercast.control.switching.subject import SwitchingSubject
from layercast.control.topology.subject import TopologySubject
from layercast.openflow.tables import StaleEntriesFound


class RecoverySubject:
    """Reacts when a switch's tables are not what the controller has written to them."""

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
        self.auditor = auditor = Auditor(tables, installer, network_map, post, outbox, clock)
        in_use = switching.unicast.ports_in_use
        self.avoidance = Avoidance(
            discovery, network_map, auditor, installer, tables, in_use, post, outbox, clock
        )
        is_planned = multicast.replanner.is_planned
        self.restart = GracefulRestart(discovery, tables, installer, is_planned, post, clock)

    def handle(self, change: changes.Change) -> None:
        match change:
            case changes.TreesInstalled() if self._multicast.live.loads:
                self.restart.note_own_trees()
            case changes.EntryRefused(dpid, xid, cause):
                self.auditor.note_refusal(dpid, cause)
                self._installer.refused(dpid, xid)
            case FlowRemoved(dpid, cookie, idle=False) if self._tables.wants_flow(dpid, cookie):
                self._tables.audit(dpid)
            case StaleEntriesFound(dpid, stale):
                self.restart.read_stale_trees(dpid, stale)
            case changes.StaleMemberDue(port, group, source):
                is_feed = self._routers.is_router_port(Interface(port, group.vlan, group.is_ipv6))
                if not (is_feed or self._multicast.receivers.is_requested(port, group)):
                    self._post(changes.MembersAwaited(port, group, source))
