"""The host table: the MAC addresses heard on each port, and the IP addresses that they use."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.wire.frames import UNSPECIFIED

MAX_HOSTS_PER_PORT = 256
MAX_ADDRESSES = 16  # per host
HOST_IDLE_S = 300.0


@dataclass(eq=False, slots=True)
class Host:
    """A MAC address on one port.

    The same MAC address on another port is another host, so that nothing that a host sends can
    affect a port that it is not on.
    """

    port: PortId
    mac: bytes
    key: str  # the host's name in plans
    heard_at: float
    addresses: list[str] = field(default_factory=list)

    @property
    def address(self) -> str:
        """The address to show: IPv4 if the host has one, and link-local only as a last resort."""
        ranked = sorted(self.addresses, key=lambda text: (":" in text, text.startswith("fe80")))
        return ranked[0] if ranked else self.mac.hex(":")


class Sighting(NamedTuple):
    """What one frame has told the host table."""

    host: Host
    is_news: bool  # the host is new, has moved, or has used a new address
    moved_from: Host | None  # the record of the same MAC address on its previous port


class HostTable:
    """The hosts that have been heard, by port, by key, and by MAC and IP address."""

    def __init__(self, clock: Clock) -> None:
        self.version = 0  # counts the sightings that were news
        self._clock = clock
        self._by_port: dict[PortId, dict[bytes, Host]] = {}
        self._by_key: dict[str, Host] = {}
        self._by_mac: dict[bytes, Host] = {}  # where each address was heard last
        self._by_address: dict[str, Host] = {}  # likewise

    def __contains__(self, host: Host) -> bool:
        return self._by_key.get(host.key) is host

    def all(self) -> Iterable[Host]:
        return self._by_key.values()

    def at(self, port: PortId) -> list[Host]:
        return list(self._by_port.get(port, {}).values())

    def with_key(self, key: str) -> Host | None:
        return self._by_key.get(key)

    def with_mac(self, mac: bytes) -> Host | None:
        return self._by_mac.get(mac)

    def with_address(self, address: str) -> Host | None:
        return self._by_address.get(address)

    def idle(self) -> list[Host]:
        """Return the hosts that have not been heard for `HOST_IDLE_S`."""
        long_ago = self._clock.now - HOST_IDLE_S
        return [host for host in self.all() if host.heard_at < long_ago]

    def learn(self, port: PortId, mac: bytes, address: str) -> Sighting | None:
        """Record the sender of a frame. Return None if its port already has too many hosts."""
        on_port = self._by_port.setdefault(port, {})
        if (host := on_port.get(mac)) is None:
            if len(on_port) >= MAX_HOSTS_PER_PORT:
                return None
            key = f"{mac.hex()}@{port.dpid:x}:{port.number}"
            host = on_port[mac] = self._by_key[key] = Host(port, mac, key, self._clock.now)
        host.heard_at = self._clock.now
        previous, self._by_mac[mac] = self._by_mac.get(mac), host
        is_news = self._learn_address(host, address) or previous is not host
        self.version += is_news
        return Sighting(host, is_news, None if previous is host else previous)

    def remove(self, host: Host) -> None:
        del self._by_port[host.port][host.mac], self._by_key[host.key]
        if self._by_mac.get(host.mac) is host:
            del self._by_mac[host.mac]
        for address in host.addresses:
            self._drop_address(host, address)

    def _learn_address(self, host: Host, address: str) -> bool:
        """Record that the host uses the address, and return whether that is new."""
        if address in UNSPECIFIED:
            return False
        is_new = address not in host.addresses
        if is_new:
            if len(host.addresses) == MAX_ADDRESSES:
                self._drop_address(host, host.addresses.pop())
            host.addresses.append(address)
        self._by_address[address] = host
        return is_new

    def _drop_address(self, host: Host, address: str) -> None:
        if self._by_address.get(address) is host:
            del self._by_address[address]
