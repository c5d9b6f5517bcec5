"""Asking the hosts about addresses: who has one, and whether a host still has one."""

from collections.abc import Iterable
from functools import partial
from ipaddress import IPv6Network

from layercast.control.changes import HostChanged, Post
from layercast.control.edge.host_table import Host, HostTable
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock, Task
from layercast.model.names import Scoped
from layercast.openflow.outbox import Outbox
from layercast.wire import neighbours
from layercast.wire.frames import UNSPECIFIED

CHECKS, CHECK_SPACING_S = 3, 0.5
ASK_AGAIN_S = 2.0
UNUSED_S = 30.0  # A host is asked about an address that it has not used for this long.
_HOSTS_PER_STEP, _FRAMES_PER_STEP = 50, 500


class AddressProber:
    """Searches for addresses, and takes from each host those that it no longer answers for."""

    def __init__(
        self, hosts: HostTable, discovery: Discovery, post: Post, outbox: Outbox, clock: Clock
    ) -> None:
        self._hosts, self._discovery = hosts, discovery
        self._post, self._outbox, self._clock = post, outbox, clock
        self._being_checked: set[Host] = set()
        self._asked_if_present: set[tuple[PortId, bytes]] = set()
        clock.start_task(self._check_unused_addresses())

    def search(self, addresses: Iterable[Scoped], dpids: Iterable[int] = ()) -> None:
        """Ask who has these addresses, on the host ports of these switches, or else of all."""
        frames = [(f, vlan) for address, vlan in addresses for f in neighbours.searches(address)]
        if frames:
            self._clock.start_task(self._search(frames, list(dpids or self._outbox.connected)))

    def search_at(self, port: PortId, address: Scoped) -> None:
        """Ask whether a host on this port has the address."""
        self._send(port, address.vlan, neighbours.searches(address.address))
        for host in self._hosts.at(port):
            if address.address in host.addresses and host.vlan == address.vlan:
                self._send(port, host.vlan, neighbours.checks(address.address, host.mac))

    def ask_if_present(self, port: PortId, mac: bytes, address: Scoped) -> None:
        """Ask whether a host is on this port's own link. No switch of ours forwards this."""
        if address.address not in UNSPECIFIED and (port, mac) not in self._asked_if_present:
            self._asked_if_present.add((port, mac))
            self._clock.after(ASK_AGAIN_S, partial(self._asked_if_present.remove, (port, mac)))
            self._send(port, address.vlan, neighbours.checks(address.address, mac))

    def ask_for_addresses(self, host: Host, networks: Iterable[str]) -> None:
        """Make a host reveal its IPv6 addresses in these networks, which MLD does not show."""
        for network in (text for text in networks if ":" in text):
            checks = neighbours.prefix_checks(IPv6Network(network), host.mac)
            self._send(host.port, host.vlan, checks)

    def check(self, host: Host, addresses: list[str]) -> None:
        """Ask the host about these addresses, and take away those that it no longer has."""
        if addresses and host not in self._being_checked:
            self._being_checked.add(host)
            self._clock.start_task(self._check(host, addresses))

    def _search(self, frames: list[tuple[bytes, int]], dpids: list[int]) -> Task:
        for count, dpid in enumerate(dpids, 1):
            ports = self._discovery.host_ports(dpid)
            for frame, vlan in frames:
                self._outbox.send_frame(dpid, ports, frame, vlan)
            if count % max(1, _FRAMES_PER_STEP // len(frames)) == 0:
                yield None

    def _check(self, host: Host, addresses: list[str]) -> Task:
        started = self._clock.now
        for _ in range(CHECKS):
            for address in (addresses := host.unheard_since(started, addresses)):
                self._send(host.port, host.vlan, neighbours.checks(address, host.mac))
            yield CHECK_SPACING_S
        self._being_checked.remove(host)
        if host.unheard_since(started, addresses):
            self._outbox.if_in_contact(
                host.port.dpid, partial(self._drop, host, addresses, started)
            )

    def _drop(self, host: Host, addresses: list[str], asked_at: float) -> None:
        for address in host.unheard_since(asked_at, addresses):
            self._hosts.drop_address(host, address)
        self._post(HostChanged(host))

    def _check_unused_addresses(self) -> Task:
        while True:
            yield UNUSED_S / 2
            for count, host in enumerate(self._hosts.with_spare_addresses(), 1):
                if host in self._hosts:
                    long_ago = self._clock.now - UNUSED_S
                    self.check(host, host.unheard_since(long_ago, host.spare_addresses()))
                if count % _HOSTS_PER_STEP == 0:
                    yield 0.05

    def _send(self, port: PortId, vlan: int, frames: Iterable[bytes]) -> None:
        for frame in frames:
            self._outbox.send_frame(port.dpid, [port.number], frame, vlan)
