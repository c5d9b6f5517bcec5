"""The subject edge: the hosts and routers at the ports, and the groups that they have joined."""

from collections.abc import Callable

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import HOST_IDLE_S, Host, HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.packet_in import PacketClassifier
from layercast.control.edge.port_limits import PortLimits
from layercast.control.edge.querier import Querier
from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.edge.router_table import RouterTable
from layercast.control.edge.snooping import Snooper
from layercast.control.events import PacketIn, PortId, SwitchUp
from layercast.control.packets import Packet
from layercast.control.queue import ChangeQueue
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
        self.limits = limits = PortLimits(post, clock)
        self.limiter = RateLimiter(limits, context.flood_tables, outbox, clock)
        self.hosts = hosts = HostTable(clock)
        self.classifier = PacketClassifier(discovery, hosts, self.limiter, clock)
        self.prober = prober = AddressProber(hosts, discovery, post, outbox, clock)
        self.routers = routers = RouterTable(discovery, topology.network_map, post, outbox, clock)
        self._querier = querier = Querier(discovery, hosts, routers, post, outbox, clock)
        self.membership = membership = GroupMembership(querier, limits, post, outbox, clock)
        self._snooper = Snooper(
            discovery, hosts, routers, membership, querier, prober, self._has_room, post
        )
        clock.every(HOST_IDLE_S / 5, self._forget_idle_hosts)
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        membership, routers, querier = self.membership, self.routers, self._querier
        ports_of = self._discovery.ports
        on(PacketIn, self._classify)
        on(Packet, self._snooper.receive)
        on(SwitchUp, lambda c: routers.find_declared_ports(c.dpid))
        on(SwitchReady, lambda c: membership.start_querying(c.dpid))
        on(changes.HostMoved, lambda c: membership.host_moved(c.old, c.new.port))
        on(changes.SwitchReturned, lambda c: membership.extend_timers(ports_of(c.dpid)))
        on(changes.PortOpened, lambda c: routers.find_declared_ports(c.port.dpid))
        on(changes.PortOpened, lambda c: querier.query_port(c.port))
        on(changes.PortOpened, lambda c: self._classify_early(c.port))
        on(changes.PortLost, lambda c: self._forget(self.hosts.at(c.port)))
        on(changes.PortReconfigured, lambda c: self._port_reconfigured(c.port))
        on(changes.PolicyChanged, lambda c: self.limits.configure(c.policy))
        on(changes.TrunkFound, lambda c: self._trunk_found(c.trunk))
        on(changes.SegmentChanged, self._segment_changed)
        on(changes.PolicyChanged, lambda c: routers.configure(c.policy, self._discovery.switches))
        on(changes.PolicyChanged, lambda c: querier.configure(c.policy))
        on(changes.StaleRouterFound, self._inherit_router)
        on(changes.StaleSenderFound, lambda c: querier.survey(c.group.vlan))
        on(changes.StaleMemberFound, lambda c: membership.inherit(c.port, c.group))
        on(changes.MembersAwaited, lambda c: membership.await_members(c.port, c.group, c.source))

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
            self._forget(self._passive(self.hosts.at(port)))
            self._post(changes.PortOpened(port))
        if segment and segment.is_transit and port in segment.active:
            self._querier.claim_streams(port)

    def _forget_idle_hosts(self) -> None:
        self._forget(self._passive([h for h in self.hosts.idle() if not self._has_paths(h)]))

    def _has_room(self, port: PortId, host_count: int) -> bool:
        def make_way() -> bool:
            passive = self._passive(self.hosts.at(port))
            passive.sort(key=lambda host: (self._has_paths(host), host.heard_at))
            self._forget(passive[: 1 + host_count // 4])
            return bool(passive)

        return self.limits.has_room(port, "hosts_per_port", host_count, make_way)

    def _passive(self, hosts: list[Host]) -> list[Host]:
        """Return those of the hosts that are neither members of a group nor routers."""
        members = set().union(*map(self.membership.hosts_at, {host.port for host in hosts}))
        return [
            host
            for host in hosts
            if not (host in members or self._is_receiver(host) or self.routers.is_router(host))
        ]

    def _forget(self, hosts: list[Host]) -> None:
        for host in hosts:
            self.membership.remove_host(host)
            self.routers.remove_host(host)
            self.hosts.remove(host)
            self._post(changes.HostForgotten(host))

    def _classify(self, event: PacketIn) -> None:
        if packet := self.classifier.classify(event):
            self._post(packet)

    def _classify_early(self, port: PortId) -> None:
        for event in self.classifier.take_early(port):
            self._classify(event)

    def _port_reconfigured(self, port: PortId) -> None:
        """Forget the hosts in the VLANs that a port no longer carries, and look for new ones."""
        carries = self._discovery.vlans_of(port).carries
        self._forget([host for host in self.hosts.at(port) if not carries(host.vlan)])
        self._querier.query_port(port)

    def _inherit_router(self, change: changes.StaleRouterFound) -> None:
        address, vlan = change.address
        host = self.hosts.learn(change.port, change.mac, address, vlan).host
        self.routers.inherit(host, address, change.version)
