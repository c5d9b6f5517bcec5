"""Reading the OpenFlow 1.3 messages that switches send all the time.

os-ken's parser would take most of the processor time of an idle controller. The tests compare this
module with it.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from struct import Struct, unpack_from
from typing import Any

from layercast.openflow import entries
from layercast.openflow.counters import MeterCounts, PortCounts
from layercast.openflow.entries import Action, Bucket, Group, ListedFlow, Meter, Rule
from layercast.openflow.messages import BURST, FIELDS, PACKETS
from layercast.wire.frames import address_text

ECHO_REPLY, PACKET_IN, MULTIPART_REPLY, BARRIER_REPLY = 3, 10, 19, 21

_APPLY_ACTIONS, _METER = 4, 6
_EXPERIMENTER = 0xFFFF
_IN_PORT = bytes.fromhex("80000004")  # the header of that field, which switches put first
_PORT_COUNTS = Struct("!I4x4Q64xII")
_NAMES = {number: name for name, (number, _) in FIELDS.items()}
_SET_FIELDS = {name: kind for kind, name in entries.SET_FIELDS.items()}


def packet_in(message: bytes) -> tuple[int, bytes, int]:
    """Return a packet-in's port, its frame, and the cookie of the flow entry that has sent it."""
    at = message.index(_IN_PORT, 28) + len(_IN_PORT)
    port, cookie = int.from_bytes(message[at : at + 4]), int.from_bytes(message[16:24])
    return port, message[_after_match(message, 24) + 2 :], cookie


def is_description(message: bytes) -> bool:
    return message[1] == MULTIPART_REPLY and message[8:10] == bytes(2)


def describes_open_vswitch(description: bytes) -> bool:
    return b"Nicira" in description or b"Open vSwitch" in description


def listing(message: bytes) -> tuple[list, bool] | None:
    """Return a multipart reply's items, and whether more follow. Other kinds of reply give None."""
    kind, flags = unpack_from("!HH", message, 8)
    read = _READERS.get(kind)
    return (list(read(message[16:])), bool(flags & 1)) if read else None


def _flows(body: bytes) -> Iterator[ListedFlow]:
    for item in _items(body, 0):
        cookie, packet_count, byte_count = unpack_from("!QQQ", item, 24)
        yield ListedFlow(cookie, byte_count, packet_count, item[2], partial(_rule, item))


def _groups(body: bytes) -> Iterator[Group]:
    for item in _items(body, 0):
        kind, group_id = unpack_from("!BxI", item, 2)
        yield Group(group_id, kind, tuple(map(_bucket, _items(item[8:], 0))))


def _meters(body: bytes) -> Iterator[Meter]:
    for item in _items(body, 0):
        flags, meter_id = unpack_from("!HI", item, 2)
        rate, burst = unpack_from("!II", item, 12) if len(item) > 8 else (0, 0)
        yield Meter(meter_id, rate, burst if flags & BURST else 0, bool(flags & PACKETS))


def _meter_counts(body: bytes) -> Iterator[MeterCounts]:
    for item in _items(body, 4):
        meter_id, packets, byte_count, *age = unpack_from("!I12xQQII", item)
        drops = sum(unpack_from("!Q", item, band)[0] for band in range(40, len(item), 16))
        yield MeterCounts(meter_id, packets, byte_count, _age_s(*age), drops)


def _port_counts(body: bytes) -> Iterator[PortCounts]:
    for number, *counts, seconds, nanoseconds in _PORT_COUNTS.iter_unpack(body):
        yield PortCounts._make((number, *counts, _age_s(seconds, nanoseconds)))


def _age_s(seconds: int, nanoseconds: int) -> float:
    return 0.0 if seconds == entries.ANY else seconds + nanoseconds / 1e9


_READERS: dict[int, Callable[[bytes], Iterator]] = {
    1: _flows,
    4: _port_counts,
    7: _groups,
    9: _meter_counts,
    10: _meters,
}


def _items(data: bytes, length_at: int) -> Iterator[bytes]:
    """Yield the structures of a list, each of which holds its own length at this offset."""
    start = 0
    while start < len(data):
        length = data[start + length_at] << 8 | data[start + length_at + 1]
        if length < 8 or start + length > len(data):
            raise ValueError(f"a structure in a reply claims a length of {length}")
        yield data[start : start + length]
        start += length


def _rule(flow: bytes) -> Rule:
    match = {
        name: (_value(name, value), _value(name, mask)) if mask else _value(name, value)
        for name, value, mask in _fields(flow, 48)
    }
    meter = 0
    actions: list[Action] = []
    for instruction in _items(flow[_after_match(flow, 48) :], 2):
        if instruction[1] == _METER:
            (meter,) = unpack_from("!I", instruction, 4)
        elif instruction[1] == _APPLY_ACTIONS:
            actions += map(_action, _items(instruction[8:], 2))
    return Rule(match, meter, tuple(actions))


@lru_cache(maxsize=16384)
def _bucket(bucket: bytes) -> Bucket:
    return Bucket(tuple(map(_action, _items(bucket[16:], 2))), unpack_from("!I", bucket, 4)[0])


def _action(action: bytes) -> Action:
    kind, argument = unpack_from("!H2xI", action)
    if kind == entries.SET_FIELD and (name := _NAMES.get(argument >> 9)) in _SET_FIELDS:
        return _SET_FIELDS[name], int.from_bytes(action[8 : 8 + action[7]], "big")
    if kind == _EXPERIMENTER and entries.EXTENSION | action[9] == entries.RESUBMIT:
        return entries.RESUBMIT, action[12]
    return kind, argument if kind in (entries.OUTPUT, entries.GROUP, entries.SET_QUEUE) else 0


def _fields(data: bytes, match_at: int) -> Iterator[tuple[str, bytes, bytes]]:
    """Yield the name, the value and any mask of each field of a match that Layercast uses."""
    start, end = match_at + 4, match_at + unpack_from("!H", data, match_at + 2)[0]
    while start < end:
        field, length = divmod(unpack_from("!I", data, start)[0], 256)
        content, width = data[start + 4 : start + 4 + length], length >> (field & 1)
        if field >> 1 in _NAMES:
            yield _NAMES[field >> 1], content[:width], content[width:]
        start += 4 + length


def _after_match(data: bytes, match_at: int) -> int:
    (length,) = unpack_from("!H", data, match_at + 2)
    return match_at + length + -length % 8


def _value(name: str, packed: bytes) -> Any:
    """Return a field's value as os-ken spells it."""
    if name.startswith("ipv"):
        return address_text(packed)
    return packed.hex(":") if len(packed) == 6 else int.from_bytes(packed, "big")
