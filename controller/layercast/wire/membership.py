"""IGMP v1 to v3 (RFCs 2236 and 3376) and MLD v1 and v2 (RFC 3810), read as one kind of report."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from layercast.wire import frames
from layercast.wire.frames import Frame, address_bytes, address_text, checksum, with_checksum

MLD_TYPES = (130, 131, 132, 143)
# Hosts ignore a query that is not from a link-local address. This high one wins no election.
MLD_QUERIER = "fe80::fdff:ffff:fe00:4c"
ROBUSTNESS = 2
IGMP_V1_RESPONSE_S = 10.0  # such a host ignores the response time in a query

_REPORT_BYTES = 1200  # of the records in one report, which then fits any link's MTU


class RecordType(IntEnum):
    """The record types of RFC 3376, section 4.2.12."""

    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    """A group record of a membership report (RFC 3376, section 4.2.4)."""

    change: RecordType
    group: str
    sources: tuple[str, ...] = ()
    suppressible: bool = False  # an older host keeps silent when it hears a neighbour's report
    is_igmp_v1: bool = False  # its host takes up to 10 s to answer any query, and sends no leave


# The older messages, as the records that they stand for (RFC 3376, section 7.3.2).
_OLD_IGMP = {0x12: RecordType.IS_EXCLUDE, 0x16: RecordType.IS_EXCLUDE, 0x17: RecordType.TO_INCLUDE}
_OLD_MLD = {131: RecordType.IS_EXCLUDE, 132: RecordType.TO_INCLUDE}


def is_membership(frame: Frame) -> bool:
    if frame.ethertype == frames.IPV4:
        return frame.protocol == frames.IGMP
    return frame.protocol == frames.ICMPV6 and bool(frame.payload) and frame.payload[0] in MLD_TYPES


def is_intact(frame: Frame) -> bool:
    """Return whether the checksum of an IGMP, ICMPv6 or PIM message is right."""
    if frame.ethertype == frames.IPV4:
        return not checksum(frame.payload)
    ends = frame.source, frame.destination
    pseudo = frames.ipv6_pseudo_header(*ends, frame.protocol, len(frame.payload))
    return not checksum(pseudo + frame.payload)


def parse_report(frame: Frame) -> Sequence[Record]:
    """Return a report's records. A query, an unknown type or a damaged message has none."""
    if not is_membership(frame) or len(frame.payload) < 8:
        return ()
    if frame.ethertype == frames.IPV4:
        return _parse_igmp(frame.payload)
    return _parse(frame.payload, _OLD_MLD, 143, 16, 8) if is_intact(frame) else ()


@lru_cache(maxsize=4096)
def _parse_igmp(body: bytes) -> Sequence[Record]:
    """Parse a report once, since all members of a session answer each query with the same."""
    return () if checksum(body) else _parse(body, _OLD_IGMP, 0x22, 4, 4)


def _parse(
    body: bytes, old: dict[int, RecordType], current: int, width: int, group_at: int
) -> Sequence[Record]:
    if body[0] in old and len(body) >= group_at + width:
        group = address_text(body[group_at : group_at + width])
        return (Record(old[body[0]], group, (), True, body[0] == 0x12),)
    return tuple(_records(body, width)) if body[0] == current else ()


def _records(body: bytes, width: int) -> list[Record]:
    records, start = [], 8
    for _ in range(body[6] << 8 | body[7]):
        if start + 4 > len(body):
            return []
        kind, auxiliary_words, count = struct.unpack_from("!BBH", body, start)
        end = start + 4 + width * (1 + count)
        if end > len(body):
            return []
        group, *sources = (
            address_text(body[at : at + width]) for at in range(start + 4, end, width)
        )
        if 1 <= kind <= 6:
            records.append(Record(RecordType(kind), group, tuple(sources)))
        start = end + 4 * auxiliary_words
    return records


@lru_cache(maxsize=1024)
def query(group: str, answer_within_s: float, interval_s: float, source: str = "") -> bytes:
    """Return an IGMPv3 or MLDv2 query for `group`. It is a general one for "0.0.0.0" or "::"."""
    tail = address_bytes(group) + struct.pack("!BBH", ROBUSTNESS, min(127, round(interval_s)), 0)
    if ":" not in group:
        head = struct.pack("!BBH", 0x11, max(1, min(127, round(answer_within_s * 10))), 0)
        return message("224.0.0.1" if group == "0.0.0.0" else group, head + tail, source)
    head = struct.pack("!BBHHH", 130, 0, 0, min(32767, round(answer_within_s * 1000)), 0)
    return message("ff02::1" if group == "::" else group, head + tail, source)


def reports(records: Sequence[Record], source: str = "") -> list[bytes]:
    """Return the IGMPv3 or MLDv2 reports that hold these records, which are of one family."""
    batches: list[list[bytes]] = []
    for change, group, sources, *_ in records:
        packed = struct.pack("!BBH", change, 0, len(sources))
        packed += b"".join(map(address_bytes, (group, *sources)))
        if not batches or sum(map(len, batches[-1])) + len(packed) > _REPORT_BYTES:
            batches.append([])
        batches[-1].append(packed)
    kind, destination = (143, "ff02::16") if ":" in records[0].group else (0x22, "224.0.0.22")
    return [
        message(destination, struct.pack("!B5xH", kind, len(batch)) + b"".join(batch), source)
        for batch in batches
    ]


def old_report(record: Record, source: str = "") -> bytes:
    """Return the IGMPv1, IGMPv2 or MLDv1 message that joins the record's group, or leaves it."""
    group, is_leave = record.group, record.change is RecordType.TO_INCLUDE and not record.sources
    if ":" in group:
        body = struct.pack("!B7x", 132 if is_leave else 131) + address_bytes(group)
        return message("ff02::2" if is_leave else group, body, source)
    kind = 0x17 if is_leave else 0x12 if record.is_igmp_v1 else 0x16
    body = struct.pack("!B3x", kind) + address_bytes(group)
    return message("224.0.0.2" if is_leave else group, body, source)


def message(destination: str, body: bytes, source: str = "") -> bytes:
    """Return the frame of an IGMP or MLD message, with its checksum and the router alert."""
    if ":" not in destination:
        body, source = with_checksum(body, 2), source or "0.0.0.0"
        packet = frames.ipv4(destination, frames.IGMP, body, b"\x94\x04\0\0", source=source)
        return frames.ethernet(frames.multicast_mac(destination), frames.IPV4, packet)
    pseudo = frames.ipv6_pseudo_header(source or MLD_QUERIER, destination, frames.ICMPV6, len(body))
    router_alert = bytes((frames.ICMPV6, 0, 5, 2, 0, 0, 1, 0))
    header = struct.pack("!IHBB", 6 << 28, 8 + len(body), 0, 1) + pseudo[:32]
    packet = header + router_alert + with_checksum(body, 2, pseudo)
    return frames.ethernet(frames.multicast_mac(destination), frames.IPV6, packet)
