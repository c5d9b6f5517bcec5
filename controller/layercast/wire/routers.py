"""The messages by which a multicast router shows itself (RFC 4541, section 2.1.1).

They are queries, PIM hellos (RFC 7761, section 4.9.2) and advertisements (RFC 4286).
"""

import struct
from functools import lru_cache
from typing import NamedTuple

from layercast.wire import frames, membership
from layercast.wire.frames import Frame, address_text
from layercast.wire.membership import ROBUSTNESS

ALL_PIM_ROUTERS = "224.0.0.13", "ff02::d"
ALL_SNOOPERS = "224.0.0.106", "ff02::6a"

_QUERIES = (frames.IGMP, 0x11), (frames.ICMPV6, 130)
_ADVERTISEMENTS = (frames.IGMP, 0x30), (frames.ICMPV6, 151)
_PIM_HELLO = frames.PIM, 0x20
DEFAULT_QUERY_INTERVAL_S = 125.0
_DEFAULT_PIM_HOLD_S = 105.0
# Both are set aside for documentation (RFCs 5737 and 5771), and the first loses any election.
_MARKER_SOURCE, _MARKER_GROUP = "203.0.113.254", "233.252.0.254"


class Query(NamedTuple):
    """Another querier's query."""

    group: str  # empty in a general query
    version: int  # of IGMP; MLDv1 counts as 2, and MLDv2 as 3
    interval_s: float

    @property
    def valid_s(self) -> float:
        """How long its sender counts as present, and an answer as valid (RFC 3376, section 8.4)."""
        return ROBUSTNESS * self.interval_s + 10


def parse_query(frame: Frame) -> Query | None:
    body = frame.payload
    width, group_at = (4, 4) if frame.ethertype == frames.IPV4 else (16, 8)
    end = group_at + width
    if len(body) < end or _kind(frame) not in _QUERIES or not membership.is_intact(frame):
        return None
    group = address_text(body[group_at:end]) if any(body[group_at:end]) else ""
    if len(body) < end + 4:
        return Query(group, 2 if width == 16 or body[1] else 1, DEFAULT_QUERY_INTERVAL_S)
    code = body[end + 1]
    interval_s = code if code < 128 else (code & 15 | 16) << (code >> 4 & 7) + 3
    return Query(group, 3, interval_s or DEFAULT_QUERY_INTERVAL_S)


def announced_lifetime_s(frame: Frame) -> float | None:
    """Return for how long a PIM hello or an advertisement holds, or None for any other frame."""
    body = frame.payload
    if len(body) < 4 or frame.destination not in ALL_PIM_ROUTERS + ALL_SNOOPERS:
        return None
    if _kind(frame) not in (_PIM_HELLO, *_ADVERTISEMENTS) or not membership.is_intact(frame):
        return None
    if frame.protocol != frames.PIM:
        return 3.5 * max(4, body[1])
    start = 4
    while start + 6 <= len(body):
        option, length, value = struct.unpack_from("!HHH", body, start)
        if (option, length) == (1, 2):
            return value
        start += 4 + length
    return _DEFAULT_PIM_HOLD_S


@lru_cache(maxsize=16)
def router_marks(is_ipv6: bool, interval_s: float, source: str = "") -> list[bytes]:
    """Return the frames that make a snooping switch take our port for a router port.

    A query from 0.0.0.0 does not. Linux then needs an advertisement, and Open vSwitch a query from
    some address, for which one about a group that no one joins will do.
    """
    kind, seconds = _ADVERTISEMENTS[is_ipv6][1], max(4, round(interval_s))
    body = struct.pack("!BBHHH", kind, seconds, 0, seconds, ROBUSTNESS)
    marks = [membership.message(ALL_SNOOPERS[is_ipv6], body, source)]
    if not is_ipv6:
        marks.append(membership.query(_MARKER_GROUP, 1.0, interval_s, _MARKER_SOURCE))
    return marks


def _kind(frame: Frame) -> tuple[int, int]:
    return frame.protocol, frame.payload[0]
