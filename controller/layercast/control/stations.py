"""The hosts that have been heard, and where."""

from dataclasses import dataclass, field

from layercast.control.events import PortId
from layercast.wire.frames import UNSPECIFIED

MAX_STATIONS_PER_PORT = 256
MAX_ADDRESSES = 16


@dataclass(eq=False, slots=True)
class Station:
    """A MAC address on one port. The same address on another port is another station, so that
    nothing which a host says can affect a port that it is not on."""

    at: PortId
    mac: bytes
    key: str
    heard_at: float
    addresses: list[str] = field(default_factory=list)

    @property
    def address(self) -> str:
        """The one that people know it by: IPv4 if it has one, and link-local only if it must."""
        ranked = sorted(self.addresses, key=lambda text: (":" in text, text.startswith("fe80")))
        return ranked[0] if ranked else self.mac.hex(":")


class Stations:
    def __init__(self) -> None:
        self.on_port: dict[PortId, dict[bytes, Station]] = {}
        self.by_key: dict[str, Station] = {}
        self.by_mac: dict[bytes, Station] = {}  # where each was heard last
        self.by_address: dict[str, Station] = {}

    def find(self, at: PortId, mac: bytes) -> Station | None:
        return self.on_port.get(at, {}).get(mac)

    def at(self, at: PortId) -> list[Station]:
        return list(self.on_port.get(at, {}).values())

    def add(self, at: PortId, mac: bytes, now: float) -> Station | None:
        here = self.on_port.setdefault(at, {})
        if len(here) >= MAX_STATIONS_PER_PORT:
            return None
        station = here[mac] = Station(at, mac, f"{mac.hex()}@{at[0]:x}:{at[1]}", now)
        self.by_key[station.key] = station
        return station

    def note_address(self, station: Station, address: str) -> bool:
        """Returns whether the address is new for the station."""
        if address in UNSPECIFIED:
            return False
        new = address not in station.addresses
        if new:
            if len(station.addresses) == MAX_ADDRESSES:
                self._drop_address(station, station.addresses.pop())
            station.addresses.append(address)
        self.by_address[address] = station
        return new

    def remove(self, station: Station) -> None:
        del self.on_port[station.at][station.mac], self.by_key[station.key]
        if self.by_mac.get(station.mac) is station:
            del self.by_mac[station.mac]
        for address in station.addresses:
            self._drop_address(station, address)

    def _drop_address(self, station: Station, address: str) -> None:
        if self.by_address.get(address) is station:
            del self.by_address[address]
