"""A model host's network stack: ARP, IGMP and MLD, and its programs' datagrams and streams."""

import struct
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from layercast.control.events import PortId
from layercast.experiments.simulation.headers import Header, untagged
from layercast.experiments.simulation.traffic import Carried, Stream, Traffic
from layercast.wire import frames, membership
from layercast.wire.membership import Record, RecordType
from layercast.wire.routers import parse_query

_REQUEST, _REPLY = 1, 2
_ARP_RETRY_S = 1.0


class Host:
    """One host in one VLAN. It answers queries and ARP, and hands on what arrives."""

    def __init__(
        self, name: str, mac: str, address: str, at: PortId, traffic: Traffic, vlan: int = 0
    ) -> None:
        self.name, self.mac, self.address, self.at, self.vlan = name, mac, address, at, vlan
        self.traffic, self.agenda = traffic, traffic.fabric.agenda
        self.filters: dict[str, Record] = {}  # by group, how a query is answered
        self.listeners: dict[int, Callable[[bytes], object]] = {}  # by UDP port
        self.arriving: dict[Stream, Sequence[Carried]] = {}  # the copies of each stream
        self._watchers: dict[str, Callable[[], object]] = {}  # by group
        self._resolving: dict[str, Callable[[str], object]] = {}  # by address
        self._arrives_at: dict[Stream, tuple[float, float]] = {}  # its last change, and its delay
        self._fragments = b""

    @property
    def tag(self) -> int:
        """The VLAN that the host's frames show on the wire."""
        return self.vlan

    def send(self, frame: bytes) -> None:
        self.traffic.fabric.send(self, frame)

    def datagram(
        self, destination: str, source_port: int, port: int, payload: bytes = b"", mac: str = ""
    ) -> bytes:
        """Return a frame to a group or, with its `mac`, to another host."""
        source = self._link_local if ":" in destination else self.address
        return _datagram(self.mac, source, mac, destination, source_port, port, payload)

    def resolve(self, address: str, then: Callable[[str], object]) -> None:
        """Ask by ARP until the host with this address answers, and call `then` with its MAC."""
        self._resolving[address] = then
        self._ask_for(address)

    def keep_joined(self, watcher: Callable[[], object], groups: Sequence[str]) -> None:
        """Make these one program's groups. Its `watcher` is told when their streams change."""
        left = [g for g, other in self._watchers.items() if other == watcher and g not in groups]
        joined = [group for group in groups if group not in self._watchers]
        for group in left:
            del self._watchers[group], self.filters[group]
        for group in joined:
            self._watchers[group], self.filters[group] = (
                watcher,
                Record(RecordType.IS_EXCLUDE, group),
            )
        changes = [Record(RecordType.TO_INCLUDE, group) for group in left]
        changes += [Record(RecordType.TO_EXCLUDE, group) for group in joined]
        for is_ipv6 in (False, True):
            self._report([record for record in changes if (":" in record.group) == is_ipv6])

    def streams_to(self, group: str) -> list[tuple[Stream, Sequence[Carried]]]:
        return [pair for pair in self.arriving.items() if pair[0].header.destination == group]

    def hear(self, frame: bytes, header: Header) -> None:
        """Take a single frame that the network card has accepted."""
        protocol = header.get("ip_proto")
        if protocol in (frames.UDP, -1):  # Only the first fragment of a datagram names UDP.
            self._take_fragment(untagged(frame))
        elif not (parsed := frames.parse_frame(frame)):
            return
        elif parsed.ethertype == frames.ARP:
            operation, mac = parsed.payload[7], parsed.payload[8:14]
            if operation == _REQUEST and self._has_address(parsed.destination):
                self.send(self._arp(_REPLY, parsed.destination, mac, parsed.source))
            elif operation == _REPLY and parsed.source in self._resolving:
                self._resolving.pop(parsed.source)(mac.hex(":"))
        elif self.filters and (query := parse_query(parsed)):
            is_ipv6 = parsed.ethertype == frames.IPV6
            asked = (r for r in self.filters.values() if query.group in ("", r.group))
            self._report([record for record in asked if (":" in record.group) == is_ipv6])

    def note_stream(self, stream: Stream, copies: Sequence[Carried]) -> None:
        """Have a change in a stream reach the programs after the delay of the stream's path."""
        earlier_at, delay_s = self._arrives_at.get(stream, (0.0, 0.0))
        delay_s = copies[0].delay_s if copies else delay_s
        arrives_at = max(earlier_at, self.agenda.now + delay_s)
        self._arrives_at[stream] = arrives_at, delay_s
        if arrives_at > self.agenda.now:
            self.agenda.at(arrives_at, self._stream_arrives, stream, copies)
        else:
            self._stream_arrives(stream, copies)

    def _stream_arrives(self, stream: Stream, copies: Sequence[Carried]) -> None:
        if copies:
            self.arriving[stream] = copies
        elif self.arriving.pop(stream, None) and self._arrives_at[stream][0] <= self.agenda.now:
            del self._arrives_at[stream]
        if watcher := self._watchers.get(stream.header.destination):
            watcher()

    def _take_fragment(self, frame: bytes) -> None:
        """Put a datagram together. Only the controller fragments, and it sends them in order."""
        if frame[12:14] != frames.IPV4.to_bytes(2):
            return
        length, flags = struct.unpack_from("!H2xH", frame, 16)
        self._fragments = self._fragments * bool(flags & 0x1FFF) + frame[34 : 14 + length]
        is_whole = not flags & 0x2000
        if is_whole and (listener := self.listeners.get(int.from_bytes(self._fragments[2:4]))):
            listener(self._fragments[8:])

    def _ask_for(self, address: str) -> None:
        if address in self._resolving:
            self.agenda.after(_ARP_RETRY_S, self._ask_for, address)
            self.send(self._arp(_REQUEST, self.address, frames.BROADCAST_MAC, address))

    def _has_address(self, address: str) -> bool:
        return address == self.address

    @property
    def _link_local(self) -> str:
        return frames.address_text(b"\xfe\x80" + bytes(8) + _packed(self.mac))

    def _report(self, records: Sequence[Record]) -> None:
        if records:
            source = self._link_local if ":" in records[0].group else self.address
            for frame in _reports(tuple(records), source):
                self.send(frame[:6] + _packed(self.mac) + frame[12:])

    def _arp(self, operation: int, own_address: str, to_mac: bytes, address: str) -> bytes:
        sender = _packed(self.mac) + frames.address_bytes(own_address)
        target = (to_mac if operation == _REPLY else bytes(6)) + frames.address_bytes(address)
        body = struct.pack("!HHBBH", 1, frames.IPV4, 6, 4, operation) + sender + target
        return frames.ethernet(to_mac, frames.ARP, body, _packed(self.mac))


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


@lru_cache(maxsize=4096)
def _reports(records: tuple[Record, ...], source: str) -> Iterable[bytes]:
    return membership.reports(records, source)


@lru_cache(maxsize=4096)
def _datagram(
    mac: str,
    source: str,
    to_mac: str,
    destination: str,
    source_port: int,
    port: int,
    payload: bytes,
) -> bytes:
    udp = struct.pack("!HHHH", source_port, port, 8 + len(payload), 0) + payload
    addresses = frames.address_bytes(source) + frames.address_bytes(destination)
    if ":" in destination:
        ethertype, head = frames.IPV6, struct.pack("!IHBB", 6 << 28, len(udp), frames.UDP, 1)
    else:
        ethertype, head = frames.IPV4, struct.pack("!BxH4xBB2x", 0x45, 20 + len(udp), 1, frames.UDP)
    target = _packed(to_mac) if to_mac else frames.multicast_mac(destination)
    return frames.ethernet(target, ethertype, head + addresses + udp, _packed(mac))
