"""Learning from the hosts' packets: who sends them, what they join, and which hosts are routers."""

from collections.abc import Callable

from layercast.control.changes import HelloReceived, HostChanged, HostHeard, HostMoved, Post
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import Host, HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.querier import Querier
from layercast.control.edge.router_table import RouterTable
from layercast.control.events import PortId
from layercast.control.packets import Packet, PacketKind, is_stream
from layercast.control.topology.discovery import Discovery
from layercast.model.names import Scoped
from layercast.wire import frames, neighbours
from layercast.wire.membership import parse_report


class Snooper:
    """Enters each packet's sender in the host table, and gives its content to the right part."""

    def __init__(
        self,
        discovery: Discovery,
        hosts: HostTable,
        routers: RouterTable,
        membership: GroupMembership,
        querier: Querier,
        prober: AddressProber,
        has_room: Callable[[PortId, int], bool],
        post: Post,
    ) -> None:
        """`has_room` returns whether a port with so many hosts may have another."""
        self._discovery, self._hosts, self._routers = discovery, hosts, routers
        self._membership, self._querier, self._prober = membership, querier, prober
        self._has_room, self._post = has_room, post

    def receive(self, packet: Packet) -> None:
        port, frame = packet.port, packet.frame
        if packet.kind is PacketKind.TRANSIT:
            # The sender may be a host on this very link, which would make the link a segment.
            if self._discovery.serves_hosts(port) and frame.protocol != frames.PIM:
                sender = Scoped(frame.source, frame.vlan)
                self._prober.ask_if_present(port, frame.source_mac, sender)
        elif packet.is_from_host and (host := self._learn(packet)):
            if packet.kind is PacketKind.HELLO:
                self._post(HelloReceived(host, frame))
            elif packet.kind is PacketKind.REPORT and (records := parse_report(frame)):
                self._membership.receive_report(host, records)
            else:
                self._routers.receive(host, frame)
            if packet.kind is PacketKind.DATA and is_stream(frame):
                self._querier.survey(frame.vlan)

    def _learn(self, packet: Packet) -> Host | None:
        """Return the packet's sender, or None if this port cannot have it as a host."""
        port, frame = packet.port, packet.frame
        if not self._discovery.serves_hosts(port):
            return None  # Another port serves this segment's hosts.
        address = "" if self._is_routed(packet) else frame.source
        count = self._hosts.count_beside(port, frame.source_mac, frame.vlan)
        if count and not self._has_room(port, count):
            return None
        sighting = self._hosts.learn(port, frame.source_mac, address, frame.vlan)
        host = sighting.host
        if sighting.moved_from:
            self._post(HostMoved(sighting.moved_from, host))
        elif sighting.is_first_of_vlan:
            self._querier.query_port(port, [frame.vlan])
        if sighting.is_news:
            self._post(HostChanged(host))
            self._prober.check(host, [a for a in host.spare_addresses() if a != address])
        if sighting.rival:
            self._prober.check(sighting.rival, [address])
        self._post(HostHeard(host, packet, address))
        return host

    def _is_routed(self, packet: Packet) -> bool:
        """Return whether a router has forwarded the packet, and so does not own its address."""
        frame = packet.frame
        if packet.kind is not PacketKind.DATA or frame.ethertype == frames.ARP:
            return False
        if (host := self._hosts.with_mac(frame.source_mac, frame.vlan)) is None:
            return False
        is_link_local = frames.is_group_mac(frame.destination_mac) and not is_stream(frame)
        return self._routers.is_router(host) and not (is_link_local or neighbours.is_answer(frame))
