"""The subject switching: what a snooping switch would do with all that belongs to no session."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import FlowRemoved
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.packets import Packet, PacketKind, is_stream
from layercast.control.switching.flooding import Flooder
from layercast.control.switching.plain_groups import PlainGroups
from layercast.control.switching.unicast import UnicastForwarding
from layercast.control.topology.subject import TopologySubject
from layercast.openflow import messages
from layercast.openflow.layout import TreeId, group_and_source
from layercast.openflow.pipeline import DISCARD, dropping_flow
from layercast.openflow.tables import StaleEntriesFound
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.wire import frames
from layercast.wire.membership import is_membership

IGNORE_S = 1  # how long a switch drops a stream that no tree accepts


class SwitchingSubject:
    """Finds paths for unicast and trees for plain groups, and has the rest flooded."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        edge: EdgeSubject,
        multicast: MulticastSubject,
    ) -> None:
        post, outbox, clock, tables = (
            context.post,
            context.outbox,
            context.clock,
            context.flood_tables,
        )
        discovery, network_map, hosts = topology.discovery, topology.network_map, edge.hosts
        self._outbox, self._flood_tables = outbox, tables
        router = BestEffortRouter(multicast.live.loads)
        self.unicast = UnicastForwarding(hosts, network_map, router, tables, post, outbox, clock)
        self.plain_groups = PlainGroups(
            multicast.sessions,
            edge.membership,
            edge.routers,
            network_map,
            router,
            context.installer,
            outbox,
        )
        self.flooder = Flooder(
            discovery, network_map, topology.keepalive, tables, outbox, clock, hosts.vlans
        )
        self._tables = context.tables

    def handle(self, change: changes.Change) -> None:
        match change:
            case changes.HostHeard(_, packet) if packet.kind is PacketKind.DATA:
                self._forward(packet)
            case Packet(PacketKind.TRANSIT):
                self._forward_in_transit(change)
            case changes.MembershipChanged(group):
                self.plain_groups.mark_group(group)
            case changes.HostMoved(host) | changes.HostForgotten(host):
                self.unicast.remove_paths_of(host)
            case changes.LinkFailed(arc):
                self.unicast.remove_paths_over(arc)
            case changes.NetworkChanged():
                if change.renumbered:
                    self.unicast.remove_all_paths()
                if not change.at_hosts_only:
                    self.plain_groups.mark_all()
                self.flooder.mark(change.switches, trunks_changed=not change.at_hosts_only)
            case changes.ProbationEnded(dpid):
                self.flooder.mark([dpid])
            case changes.PortLost(port) | changes.SegmentChanged(port, serves_other_hosts=True):
                self.plain_groups.remove_senders_at(port)
            case changes.RoutersChanged():
                self.plain_groups.mark_all()
            case FlowRemoved(dpid, cookie, match, idle):
                self.unicast.flow_removed(dpid, cookie)
                # Of the audited entries, only the one at a plain group's sender can time out.
                if idle and self._tables.wants_flow(dpid, cookie):
                    self.plain_groups.remove_sender(*group_and_source(match))
            case changes.SwitchReturned(dpid):
                self.unicast.remove_paths_through(dpid)
            case changes.PolicyChanged(policy):
                self._flood_tables.set_storm_limit(policy.storm_limit)
                self.plain_groups.policy_changed()
            case StaleEntriesFound(dpid, stale):
                self.flooder.adopt(dpid, stale)
            case changes.StaleSenderFound(port, group, source) if source:
                self.plain_groups.add_sender(port, group, source)
            case changes.RelearningEnded():
                self.unicast.remove_unknown_entries(self._outbox.connected)

    def _forward(self, packet: Packet) -> None:
        """Find a tree or a path for a host's packet. The switch has flooded any other packet."""
        frame = packet.frame
        if is_stream(frame):
            if not self.plain_groups.forward(packet):
                self._ignore_stream(packet)
        elif frame.destination_mac != frames.CONTROLLER_MAC and not self.unicast.forward(packet):
            self.flooder.note_flooded(packet)

    def _forward_in_transit(self, packet: Packet) -> None:
        """Handle a packet that has come over a link between switches. No tree starts there."""
        if is_stream(packet.frame) and not is_membership(packet.frame):
            self._ignore_stream(packet)
        elif not self.unicast.forward(packet):
            self.flooder.note_flooded(packet)

    def _ignore_stream(self, packet: Packet) -> None:
        """Have the switch drop this sender's packets to this group for a while."""
        (dpid, number), frame = packet.port, packet.frame
        match = TreeId(frame.destination, frame.source, vlan=frame.vlan).match()
        self._outbox.send(dpid, messages.add(dropping_flow(DISCARD, number, match, IGNORE_S), 0))
