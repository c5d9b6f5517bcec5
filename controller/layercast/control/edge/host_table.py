"""The host table: the MAC addresses heard on each port, and the IP addresses that they use."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.model.names import Scoped
from layercast.wire.frames import UNSPECIFIED

MAX_ADDRESSES = 16  # per host
HOST_IDLE_S = 300.0


@dataclass(eq=False, slots=True)
class Host:
    """A MAC address on one port, in one VLAN.

    The same MAC address on another port is another host, so that nothing that a host sends can
    affect a port that it is not on.
    """

    port: PortId
    mac: bytes
    key: str  # the host's name in plans
    heard_at: float
    addresses: dict[str, float] = field(default_factory=dict)  # each with when it was last used
    vlan: int = 0

    @classmethod
    def stand_in(cls, port: PortId, vlan: int) -> "Host":
        """Return a placeholder for a port's members that have not yet answered a query."""
        return cls(port, b"", _key("unheard", port, vlan), 0.0, vlan=vlan)

    @property
    def is_stand_in(self) -> bool:
        return not self.mac

    @property
    def address(self) -> str:
        """The address to show: IPv4 if the host has one, and link-local only as a last resort."""
        if len(self.addresses) == 1:
            return next(iter(self.addresses))
        ranked = sorted(self.addresses, key=lambda text: (":" in text, text.startswith("fe80")))
        return ranked[0] if ranked else self.mac.hex(":")

    def spare_addresses(self) -> list[str]:
        """Return the addresses that the host could have given up without our noticing.

        Those are all but the ones that its reports come from: its latest IPv4 address, and a
        link-local IPv6 address.
        """
        ipv4 = [address for address in self.addresses if "." in address]
        latest = max(reversed(ipv4), key=self.addresses.__getitem__, default="")
        return [a for a in self.addresses if a != latest and not a.startswith("fe80")]

    def unheard_since(self, moment: float, addresses: Iterable[str]) -> list[str]:
        """Return those of the addresses that the host has, but has not used after the moment."""
        return [address for address in addresses if self.addresses.get(address, inf) <= moment]


class Sighting(NamedTuple):
    """What one frame has told the host table."""

    host: Host
    is_news: bool  # the host is new, has moved, or has used a new address
    moved_from: Host | None  # the record of the same MAC address on its previous port
    rival: Host | None  # another host that has used the same address
    is_first_of_vlan: bool  # No other host on the port is in this VLAN.


class HostTable:
    """The hosts that have been heard, by port, by key, and by MAC and IP address."""

    def __init__(self, clock: Clock) -> None:
        self.version = 0  # counts the sightings that were news
        self._clock = clock
        self._by_port: dict[PortId, dict[tuple[bytes, int], Host]] = {}
        self._by_key: dict[str, Host] = {}
        self._by_mac: dict[tuple[bytes, int], Host] = {}  # where each address was heard last
        self._by_address: dict[Scoped, Host] = {}  # where each IP address was heard last
        # These hosts have had an IPv6 address, or more than one IPv4 address.
        self._with_several: dict[Host, None] = {}
        self._count_by_vlan: Counter[int] = Counter()

    def __contains__(self, host: Host) -> bool:
        return self._by_key.get(host.key) is host

    def all(self) -> Iterable[Host]:
        return self._by_key.values()

    def at(self, port: PortId) -> list[Host]:
        return list(self._by_port.get(port, {}).values())

    def count_beside(self, port: PortId, mac: bytes, vlan: int) -> int:
        """Return the number of hosts that a new one would find on its port, or 0 if it is known."""
        on_port = self._by_port.get(port, {})
        return 0 if (mac, vlan) in on_port else len(on_port)

    def with_key(self, key: str) -> Host | None:
        return self._by_key.get(key)

    def with_mac(self, mac: bytes, vlan: int) -> Host | None:
        return self._by_mac.get((mac, vlan))

    def with_address(self, address: Scoped) -> Host | None:
        return self._by_address.get(address)

    def vlans(self) -> Collection[int]:
        """Return the VLANs in which hosts have been heard."""
        return self._count_by_vlan.keys()

    def vlans_at(self, port: PortId) -> set[int]:
        return {vlan for _, vlan in self._by_port.get(port, ())}

    def with_spare_addresses(self) -> list[Host]:
        return [host for host in self._with_several if host.spare_addresses()]

    def idle(self) -> list[Host]:
        """Return the hosts that have not been heard for `HOST_IDLE_S`."""
        long_ago = self._clock.now - HOST_IDLE_S
        return [host for host in self.all() if host.heard_at < long_ago]

    def learn(self, port: PortId, mac: bytes, address: str, vlan: int) -> Sighting:
        """Record the sender of a frame."""
        on_port = self._by_port.setdefault(port, {})
        is_first = False
        if (host := on_port.get((mac, vlan))) is None:
            is_first = vlan != 0 and vlan not in self.vlans_at(port)
            host = Host(port, mac, _key(mac.hex(), port, vlan), self._clock.now, vlan=vlan)
            on_port[mac, vlan] = self._by_key[host.key] = host
            self._count_by_vlan[vlan] += 1
        host.heard_at = self._clock.now
        previous, self._by_mac[mac, vlan] = self._by_mac.get((mac, vlan)), host
        rival = self._by_address.get(Scoped(address, vlan), host)
        is_news = self._learn_address(host, address) or previous is not host
        self.version += is_news
        moved_from = None if previous is host else previous
        return Sighting(host, is_news, moved_from, None if rival is host else rival, is_first)

    def remove(self, host: Host) -> None:
        del self._by_port[host.port][host.mac, host.vlan], self._by_key[host.key]
        self._count_by_vlan -= Counter([host.vlan])
        self._with_several.pop(host, None)
        if self.with_mac(host.mac, host.vlan) is host:
            del self._by_mac[host.mac, host.vlan]
        for address in host.addresses:
            self._release(host, address)

    def drop_address(self, host: Host, address: str) -> None:
        del host.addresses[address]
        self._release(host, address)
        self.version += 1

    def _learn_address(self, host: Host, address: str) -> bool:
        """Record that the host uses the address, and return whether that is new."""
        if address in UNSPECIFIED:
            return False
        is_new = address not in host.addresses
        if is_new and (host.addresses or ":" in address):
            self._with_several[host] = None
        if is_new and len(host.addresses) == MAX_ADDRESSES:
            self.drop_address(host, next(reversed(host.addresses)))
        host.addresses[address] = self._clock.now
        self._by_address[Scoped(address, host.vlan)] = host
        return is_new

    def _release(self, host: Host, address: str) -> None:
        if self._by_address.get(scoped := Scoped(address, host.vlan)) is host:
            del self._by_address[scoped]


def _key(name: str, port: PortId, vlan: int) -> str:
    return f"{name}@{port.dpid:x}:{port.number}" + (f".{vlan}" if vlan else "")
