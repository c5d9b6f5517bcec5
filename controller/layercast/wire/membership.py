"""IGMP v1 to v3 (RFCs 2236 and 3376) and MLD v1 and v2 (RFC 3810), read as one kind of report."""

import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from layercast.wire import frames
from layercast.wire.frames import Frame, address_bytes, address_text, checksum, with_checksum

MLD_TYPES = (130, 131, 132, 143)
MLD_QUERIER = "fe80::c4c:43ff:fe00:1"  # hosts ignore a query that is not from a link-local address
ROBUSTNESS = 2
IGMP_V1_RESPONSE_S = 10.0  # such a host ignores the response time in a query


class Change(IntEnum):
    """The record types of RFC 3376, section 4.2.12."""

    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    """A group record of a membership report (RFC 3376, section 4.2.4)."""

    change: Change
    group: str
    sources: tuple[str, ...] = ()
    suppressible: bool = False  # an older host keeps silent when it hears a neighbour's report
    is_igmp_v1: bool = False  # its host takes up to 10 s to answer any query, and sends no leave


# The older messages, as the records that they stand for (RFC 3376, section 7.3.2).
_OLD_IGMP = {0x12: Change.IS_EXCLUDE, 0x16: Change.IS_EXCLUDE, 0x17: Change.TO_INCLUDE}
_OLD_MLD = {131: Change.IS_EXCLUDE, 132: Change.TO_INCLUDE}


def is_membership(frame: Frame) -> bool:
    if frame.ethertype == frames.IPV4:
        return frame.protocol == frames.IGMP
    return frame.protocol == frames.ICMPV6 and bool(frame.payload) and frame.payload[0] in MLD_TYPES


def parse_report(frame: Frame) -> list[Record]:
    """Return a report's records. A query, an unknown type or a damaged message has none."""
    body = frame.payload
    if not is_membership(frame) or len(body) < 8:
        return []
    if frame.ethertype == frames.IPV4:
        old, current, width, group_at, pseudo = _OLD_IGMP, 0x22, 4, 4, b""
    else:
        old, current, width, group_at = _OLD_MLD, 143, 16, 8
        pseudo = frames.ipv6_pseudo_header(
            frame.source, frame.destination, frames.ICMPV6, len(body)
        )
    if checksum(pseudo + body):
        return []
    if body[0] in old and len(body) >= group_at + width:
        group = address_text(body[group_at : group_at + width])
        return [Record(old[body[0]], group, (), True, body[0] == 0x12)]
    return _records(body, width) if body[0] == current else []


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
            records.append(Record(Change(kind), group, tuple(sources)))
        start = end + 4 * auxiliary_words
    return records


@lru_cache(maxsize=1024)
def query(group: str, answer_within_s: float, interval_s: float) -> bytes:
    """Return an IGMPv3 or MLDv2 query for `group`. It is a general one for "0.0.0.0" or "::"."""
    tail = address_bytes(group) + struct.pack("!BBH", ROBUSTNESS, min(127, round(interval_s)), 0)
    if ":" not in group:
        destination = "224.0.0.1" if group == "0.0.0.0" else group
        tenths = max(1, min(127, round(answer_within_s * 10)))
        body = with_checksum(struct.pack("!BBH", 0x11, tenths, 0) + tail, 2)
        packet = frames.ipv4(destination, frames.IGMP, body, options=b"\x94\x04\0\0")
        return frames.ethernet(frames.multicast_mac(destination), frames.IPV4, packet)
    destination = "ff02::1" if group == "::" else group
    body = struct.pack("!BBHHH", 130, 0, 0, min(32767, round(answer_within_s * 1000)), 0) + tail
    pseudo = frames.ipv6_pseudo_header(MLD_QUERIER, destination, frames.ICMPV6, len(body))
    router_alert = bytes((frames.ICMPV6, 0, 5, 2, 0, 0, 1, 0))
    header = struct.pack("!IHBB", 6 << 28, 8 + len(body), 0, 1) + pseudo[:32]
    packet = header + router_alert + with_checksum(body, 2, pseudo)
    return frames.ethernet(frames.multicast_mac(destination), frames.IPV6, packet)
