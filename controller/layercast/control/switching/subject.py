"""The subject switching: what a snooping switch would do with all that belongs to no session."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.host_table import Host
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import FlowRemoved, PortId
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.packets import Packet, PacketKind, is_stream
from layercast.control.queue import ChangeQueue
from layercast.control.switching.bonds import announce_hosts
from layercast.control.switching.first_frames import FirstFrames
from layercast.control.switching.flooding import Flooder
from layercast.control.switching.holding_back import GroupBudget
from layercast.control.switching.in_band import InBandControl
from layercast.control.switching.plain_groups import PlainGroups
from layercast.control.switching.return_paths import ReturnPaths
from layercast.control.switching.shared_trees import SharedTrees
from layercast.control.switching.unicast import UnicastForwarding
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.subject import TrafficSubject
from layercast.model.plan import CrossTraffic
from layercast.openflow import messages
from layercast.openflow.layout import TreeId, group_and_source
from layercast.openflow.pipeline import DISCARD, dropping_flow
from layercast.openflow.tables import StaleEntriesFound, SwitchReady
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
        in_band = InBandControl(topology, tables, outbox)
        self.unicast = UnicastForwarding(
            hosts, network_map, router, tables, in_band, post, outbox, clock
        )
        self.budget = GroupBudget(
            multicast.live.loads, multicast.feeds, network_map, context.tables
        )
        self.plain_groups = PlainGroups(
            multicast.sessions,
            edge,
            network_map,
            router,
            self.budget,
            traffic.streams,
            context,
        )
        self._shared_trees = SharedTrees(multicast.sessions, edge, discovery, context)
        self.return_paths = ReturnPaths(multicast, network_map, router, context)
        self.flooder = Flooder(topology, tables, in_band, post, outbox, clock, hosts.vlans)
        self._first_frames = FirstFrames(tables, clock)
        self._tables, self._clock = context.tables, clock
        self._discovery, self._hosts = discovery, hosts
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
        on(changes.LinkFailed, lambda c: unicast.take_paths_off(c.arc))
        on(changes.NetworkChanged, self._network_changed)
        on(changes.ProbationEnded, lambda c: self.flooder.mark([c.dpid]))
        on(changes.PortLost, lambda c: groups.remove_senders_at(c.port))
        on(changes.SegmentChanged, self._segment_changed)
        on(changes.RoutersChanged, lambda _: groups.mark_all())
        on(changes.SwitchReturned, lambda c: unicast.remove_paths_through(c.dpid))
        on(changes.PolicyChanged, lambda c: flood_tables.set_storm_limit(c.policy.storm_limit))
        on(changes.PolicyChanged, lambda _: groups.policy_changed())
        on(SwitchReady, lambda c: flood_tables.refresh(c.dpid))
        on(StaleEntriesFound, lambda c: self.flooder.adopt(c.dpid, c.stale))
        on(changes.StaleSenderFound, self._inherit_sender)
        on(changes.RelearningEnded, lambda _: groups.route_afresh())
        on(changes.RelearningEnded, lambda _: unicast.remove_unknown_entries(outbox.connected))
        on(changes.PortReconfigured, lambda c: self._port_reconfigured(c.port))
        on(changes.BridgeChanged, self._bridge_changed)
        on(changes.FloodingChanged, lambda c: self._first_frames.release(c.dpid))
        on(changes.PortLost, lambda c: self._first_frames.drop(c.port))

        shared, returns = self._shared_trees, self.return_paths
        on(changes.MembershipChanged, lambda c: shared.mark([c.group]))
        on(changes.FloodingChanged, lambda _: shared.mark_all())
        on(changes.RoutersChanged, lambda _: shared.mark_all())
        on(changes.PolicyChanged, lambda _: shared.mark_all())
        on(changes.MembershipChanged, lambda c: returns.mark_host(c.host))
        on(changes.HostChanged, lambda c: returns.mark_host(c.host))
        on(changes.SourceMoved, lambda _: returns.mark_all())
        on(changes.StreamStarted, lambda _: returns.mark_all())
        on(changes.NetworkChanged, lambda _: returns.mark_all())
        on(changes.PolicyChanged, lambda _: returns.mark_all())

    @property
    def is_settled(self) -> bool:
        return self.flooder.is_settled and not self._shared_trees.is_updating

    def cross_traffic(self) -> tuple[CrossTraffic, ...]:
        """Return the measured traffic that competes with the sessions."""
        return *self.unicast.flows(), *self.plain_groups.flows()

    def entrances(self) -> set[int]:
        """Return the switches at which such traffic could enter."""
        return self.unicast.entrances() | self.plain_groups.entrances()

    def _forward(self, host: Host, packet: Packet) -> None:
        """Find a tree or a path for a host's packet, or else see that it is flooded."""
        frame = packet.frame
        if is_stream(frame):
            if not (self.plain_groups.forward(packet) or self.return_paths.forward(host, packet)):
                self._ignore_stream(packet)
        elif frame.destination_mac != frames.CONTROLLER_MAC and not self.unicast.forward(packet):
            if packet.is_copy:
                self.flooder.note_flooded(packet)
            else:
                self._first_frames.flood(packet)

    def _forward_in_transit(self, packet: Packet) -> None:
        """Handle a packet that has come over a link between switches. No tree starts there."""
        if is_stream(packet.frame) and not is_membership(packet.frame):
            if not packet.is_copy:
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
            self._forward(change.host, change.packet)

    def _flow_removed(self, event: FlowRemoved) -> None:
        self.unicast.flow_removed(event.dpid, event.cookie)
        # Of the audited entries, only the first of a plain group's tree or a return path times out.
        if event.idle and self._tables.wants_flow(event.dpid, event.cookie):
            group, source = group_and_source(event.match)
            self.plain_groups.remove_sender(group, source)
            self.return_paths.remove(TreeId.of(group, source))

    def _port_reconfigured(self, port: PortId) -> None:
        self.unicast.remove_paths_at(port)
        self._first_frames.drop(port)
        self._flood_tables.ports_reconfigured(port.dpid)
        self.flooder.mark([port.dpid], trunks_changed=True)
        self._clock.start_task(announce_hosts(port, self._hosts, self._discovery, self._outbox))

    def _bridge_changed(self, change: changes.BridgeChanged) -> None:
        """Review the roles at both ends of a switch's trunks, which in-band control affects."""
        trunks = (state.trunk for state in self._discovery.switches[change.dpid].ports.values())
        self.flooder.mark([change.dpid, *(end.dpid for t in trunks if t for end in t.ends)])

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
