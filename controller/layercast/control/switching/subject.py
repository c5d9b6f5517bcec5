"""The subject switching: what a snooping switch would do with all that belongs to no session."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import FlowRemoved
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.packets import Packet, PacketKind, is_stream
from layercast.control.queue import ChangeQueue
from layercast.control.switching.flooding import Flooder
from layercast.control.switching.holding_back import GroupBudget
from layercast.control.switching.plain_groups import PlainGroups
from layercast.control.switching.unicast import UnicastForwarding
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.subject import TrafficSubject
from layercast.model.plan import CrossTraffic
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
        traffic: TrafficSubject,
        multicast: MulticastSubject,
    ) -> None:
        post, outbox, clock = context.post, context.outbox, context.clock
        tables = context.flood_tables
        discovery, network_map, hosts = topology.discovery, topology.network_map, edge.hosts
        self._outbox, self._flood_tables = outbox, tables
        router = BestEffortRouter(multicast.live.loads)
        self.unicast = UnicastForwarding(hosts, network_map, router, tables, post, outbox, clock)
        self.budget = GroupBudget(
            multicast.live.loads, multicast.feeds, network_map, context.tables
        )
        self.plain_groups = PlainGroups(
            multicast.sessions,
            edge.membership,
            edge.routers,
            network_map,
            router,
            self.budget,
            traffic.streams,
            context,
        )
        self.flooder = Flooder(
            discovery, network_map, topology.keepalive, tables, outbox, clock, hosts.vlans
        )
        self._tables = context.tables
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        unicast, groups = self.unicast, self.plain_groups
        outbox, flood_tables = self._outbox, self._flood_tables
        on(Packet, self._receive)
        on(FlowRemoved, self._flow_removed)
        on(changes.HostHeard, self._host_heard)
        on(changes.MembershipChanged, lambda c: groups.mark_group(c.group))
        on(changes.CountersRead, lambda c: unicast.take_counts(c.counts))
        on(changes.GroupRateChanged, lambda c: groups.rate_changed(c.tree_id))
        on(changes.SessionsChanged, lambda c: self.budget.mark(c.arcs))
        on(changes.NetworkChanged, lambda c: self.budget.mark(c.arcs))
        for kind in (changes.SharesChanged, changes.FeedsChanged, changes.PolicyChanged):
            on(kind, lambda _: self.budget.mark_all())
        on(changes.HostMoved, lambda c: unicast.remove_paths_of(c.old))
        on(changes.HostForgotten, lambda c: unicast.remove_paths_of(c.host))
        on(changes.LinkFailed, lambda c: unicast.remove_paths_over(c.arc))
        on(changes.NetworkChanged, self._network_changed)
        on(changes.ProbationEnded, lambda c: self.flooder.mark([c.dpid]))
        on(changes.PortLost, lambda c: groups.remove_senders_at(c.port))
        on(changes.SegmentChanged, self._segment_changed)
        on(changes.RoutersChanged, lambda _: groups.mark_all())
        on(changes.SwitchReturned, lambda c: unicast.remove_paths_through(c.dpid))
        on(changes.PolicyChanged, lambda c: flood_tables.set_storm_limit(c.policy.storm_limit))
        on(changes.PolicyChanged, lambda _: groups.policy_changed())
        on(StaleEntriesFound, lambda c: self.flooder.adopt(c.dpid, c.stale))
        on(changes.StaleSenderFound, self._inherit_sender)
        on(changes.RelearningEnded, lambda _: groups.route_afresh())
        on(changes.RelearningEnded, lambda _: unicast.remove_unknown_entries(outbox.connected))

    def cross_traffic(self) -> tuple[CrossTraffic, ...]:
        """Return the measured traffic that competes with the sessions."""
        return *self.unicast.flows(), *self.plain_groups.flows()

    def entrances(self) -> set[int]:
        """Return the switches at which such traffic could enter."""
        return self.unicast.entrances() | self.plain_groups.entrances()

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

    def _receive(self, packet: Packet) -> None:
        if packet.kind is PacketKind.TRANSIT:
            self._forward_in_transit(packet)

    def _host_heard(self, change: changes.HostHeard) -> None:
        if change.packet.kind is PacketKind.DATA:
            self._forward(change.packet)

    def _flow_removed(self, event: FlowRemoved) -> None:
        self.unicast.flow_removed(event.dpid, event.cookie)
        # Of the audited entries, only the one at a plain group's sender can time out.
        if event.idle and self._tables.wants_flow(event.dpid, event.cookie):
            self.plain_groups.remove_sender(*group_and_source(event.match))

    def _network_changed(self, change: changes.NetworkChanged) -> None:
        if change.renumbered:
            self.unicast.remove_all_paths()
        if not change.at_hosts_only:
            self.plain_groups.mark_all()
        self.flooder.mark(change.switches, trunks_changed=not change.at_hosts_only)

    def _segment_changed(self, change: changes.SegmentChanged) -> None:
        if change.serves_other_hosts:
            self.plain_groups.remove_senders_at(change.port)

    def _inherit_sender(self, change: changes.StaleSenderFound) -> None:
        if change.source:
            self.plain_groups.add_sender(change.port, change.group, change.source)
