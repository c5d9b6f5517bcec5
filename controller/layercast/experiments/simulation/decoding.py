"""Reading the controller's messages with os-ken's parser, which is independent of ours."""

import struct
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from types import SimpleNamespace
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from layercast.openflow import entries

__all__ = ["of", "parser"]

_CLONE = struct.pack("!IH", 0x2320, 42)
_SET_FIELDS = {name: kind for kind, name in entries.SET_FIELDS.items()} | {
    "reg13": entries.SET_ADMITTED,
    "reg14": entries.SET_READDRESSED,
    "reg15": entries.SET_EXIT_PORT,
}
_ARGUMENTS = {of.OFPAT_OUTPUT: "port", of.OFPAT_GROUP: "group_id", of.OFPAT_SET_QUEUE: "queue_id"}


class Clone(NamedTuple):
    """Open vSwitch's action that applies others to a copy of the packet, which os-ken lacks."""

    actions: Sequence[Any]
    type: int = of.OFPAT_EXPERIMENTER


def split_messages(data: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        end = start + (data[start + 2] << 8 | data[start + 3])
        yield data[start:end]
        start = end


@lru_cache(maxsize=4096)
def actions(data: bytes) -> Sequence[Any]:
    return _sequence(data, _action)


@lru_cache(maxsize=4096)
def buckets(data: bytes) -> Sequence[Any]:
    return _sequence(data, parser.OFPBucket.parser, length_at=0)


def bands(data: bytes) -> Sequence[Any]:
    return _sequence(data, parser.OFPMeterBandHeader.parser)


@lru_cache(maxsize=4096)
def rule(data: bytes) -> tuple[dict[str, Any], Sequence[Any]]:
    """Return the match and the instructions at the end of a flow mod."""
    match = parser.OFPMatch.parser(data, 0)
    return dict(match.items()), _sequence(data[match.length + -match.length % 8 :], _instruction)


def _sequence(data: bytes, parse: Callable[[bytes, int], Any], length_at: int = 2) -> list[Any]:
    items, start = [], 0
    while start < len(data):
        items.append(parse(data, start))
        start += struct.unpack_from("!H", data, start + length_at)[0]
    return items


def _action(data: bytes, start: int) -> Any:
    (length,) = struct.unpack_from("!H", data, start + 2)
    if data[start + 4 : start + 10] == _CLONE:
        return Clone(actions(data[start + 16 : start + length]))
    return parser.OFPAction.parser(data, start)


def _instruction(data: bytes, start: int) -> Any:
    kind, length = struct.unpack_from("!HH", data, start)
    if kind == of.OFPIT_APPLY_ACTIONS:
        return SimpleNamespace(actions=actions(data[start + 8 : start + length]))
    return parser.OFPInstruction.parser(data, start)


# These turn what os-ken has read into the values in which the controller takes a listing.


def listed_rule(match: Any, instructions: Sequence[Any]) -> entries.Rule:
    meter = next((step.meter_id for step in instructions if hasattr(step, "meter_id")), 0)
    listed = (action for step in instructions for action in getattr(step, "actions", ()))
    return entries.Rule(dict(match.items()), meter, tuple(map(_listed_action, listed)))


def listed_group(group_id: int, kind: int, buckets: Sequence[Any]) -> entries.Group:
    listed = (entries.Bucket(tuple(map(_listed_action, b.actions)), b.watch_port) for b in buckets)
    return entries.Group(group_id, kind, tuple(listed))


def listed_meter(meter_id: int, flags: int, bands: Sequence[Any]) -> entries.Meter:
    rate, burst = (bands[0].rate, bands[0].burst_size) if bands else (0, 0)
    burst *= bool(flags & of.OFPMF_BURST)
    return entries.Meter(meter_id, rate, burst, bool(flags & of.OFPMF_PKTPS))


def _listed_action(action: Any) -> entries.Action:
    if action.type == of.OFPAT_SET_FIELD:
        kind, value = _SET_FIELDS[action.key], action.value
        if kind == entries.SET_MAC:
            return kind, int(value.replace(":", ""), 16)
        return kind, int(ip_address(value)) if isinstance(value, str) else value
    if hasattr(action, "table_id"):
        return entries.RESUBMIT, action.table_id
    return action.type, getattr(action, _ARGUMENTS.get(action.type, ""), 0)
