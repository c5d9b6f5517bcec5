"""The subject edge: the hosts and routers at the ports, and the groups that they have joined."""

from collections.abc import Callable

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import HOST_IDLE_S, Host, HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.packet_in import PacketClassifier
from layercast.control.edge.querier import Querier
from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.edge.router_table import RouterTable
from layercast.control.edge.snooping import Snooper
from layercast.control.events import PacketIn, SwitchUp
from layercast.control.packets import Packet
from layercast.control.topology.subject import TopologySubject
from layercast.control.topology.trunks import Trunk
from layercast.model.names import Scoped
from layercast.openflow.tables import SwitchReady


class EdgeSubject:
    """Turns packet-ins into changes of hosts, routers and group membership."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        is_receiver: Callable[[Host], bool],
        has_paths: Callable[[Host], bool],
    ) -> None:
        """A silent host is kept while it `is_receiver` of a session, or `has_paths` for unicast."""
        post, outbox, clock = context.post, context.outbox, context.clock
        self._post, self._is_receiver, self._has_paths = post, is_receiver, has_paths
        self._discovery = discovery = topology.discovery
        self.limiter = RateLimiter(context.flood_tables, outbox, clock)
        self.hosts = hosts = HostTable(clock)
        self.classifier = PacketClassifier(discovery, hosts, self.limiter, clock)
        self.prober = prober = AddressProber(hosts, discovery, post, outbox, clock)
        self.routers = routers = RouterTable(topology.network_map, post, outbox, clock)
        self._querier = querier = Querier(discovery, hosts, routers, outbox, clock)
        self.membership = membership = GroupMembership(querier, post, outbox, clock)
        self._snooper = Snooper(discovery, hosts, routers, membership, querier, prober, post)
        clock.every(HOST_IDLE_S / 5, self._forget_idle_hosts)

    def handle(self, change: changes.Change) -> None:
        match change:
            case PacketIn():
                if packet := self.classifier.classify(change):
                    self._post(packet)
            case Packet():
                self._snooper.receive(change)
            case changes.HostMoved(old, new):
                self.membership.host_moved(old, new.port)
            case SwitchUp(dpid):
                self.routers.find_declared_ports(dpid)
            case SwitchReady(dpid):
                self.membership.start_querying(dpid)
            case changes.SwitchReturned(dpid):
                self.membership.extend_timers(self._discovery.ports(dpid))
            case changes.PortOpened(port):
                self.routers.find_declared_ports(port.dpid)
                self._querier.query_port(port)
            case changes.PortLost(port):
                for host in self.hosts.at(port):
                    self._forget(host)
            case changes.TrunkFound(trunk):
                self._trunk_found(trunk)
            case changes.SegmentChanged():
                self._segment_changed(change)
            case changes.PolicyChanged(policy):
                self.routers.configure(policy, self._discovery.switches)
                self._querier.configure(policy)
            case changes.StaleRouterFound(port, mac, address):
                if sighting := self.hosts.learn(port, mac, address.address, address.vlan):
                    self.routers.inherit(sighting.host, address.address)
            case changes.StaleSenderFound(_, group):
                self._querier.survey(group.vlan)
            case changes.StaleMemberFound(port, group):
                self.membership.inherit(port, group)
            case changes.MembersAwaited(port, group, source):
                self.membership.await_members(port, group, source)

    def _trunk_found(self, trunk: Trunk) -> None:
        """Forget the hosts at a new trunk's ends, but ask whether any are really on that link."""
        for end in trunk.ends:
            for host in self.hosts.at(end):
                for address in host.addresses:
                    self.prober.ask_if_present(trunk.ends[0], host.mac, Scoped(address, host.vlan))
            self._post(changes.PortLost(end))
        self._querier.query_port(trunk.ends[0])

    def _segment_changed(self, change: changes.SegmentChanged) -> None:
        """Hand a segment's members to its appointed port, which then looks for its hosts anew."""
        port, _, segment = change
        if segment and segment.appointed != port:
            for group in list(self.membership.groups_at(port)):
                self.membership.await_members(segment.appointed, group)
            self._post(changes.PortLost(port))
        elif change.serves_other_hosts:
            # Until the segment was found it formed a loop, through which far hosts were learned.
            self._forget_passive(self.hosts.at(port))
            self._post(changes.PortOpened(port))
        if segment and segment.is_transit and port in segment.active:
            self._querier.claim_streams(port)

    def _forget_idle_hosts(self) -> None:
        self._forget_passive([host for host in self.hosts.idle() if not self._has_paths(host)])

    def _forget_passive(self, hosts: list[Host]) -> None:
        """Forget those of the hosts that are neither members of a group nor routers."""
        for host in hosts:
            is_member = self.membership.has_joined(host) or self._is_receiver(host)
            if not (is_member or self.routers.is_router(host)):
                self._forget(host)

    def _forget(self, host: Host) -> None:
        self.membership.remove_host(host)
        self.routers.remove_host(host)
        self.hosts.remove(host)
        self._post(changes.HostForgotten(host))
