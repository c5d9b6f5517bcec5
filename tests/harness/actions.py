"""Actions and instructions as os-ken parses them, with the one of Open vSwitch's that it lacks."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

_CLONE = struct.pack("!IH", 0x2320, 42)


@dataclass
class Clone:
    """Actions that work on a copy of the packet."""

    actions: list
    type = of.OFPAT_EXPERIMENTER


def sequence(data, parse):
    items, start = [], 0
    while start < len(data):
        items.append(parse(data, start))
        start += struct.unpack_from(
            "!H", data, start + (0 if parse == parser.OFPBucket.parser else 2)
        )[0]
    return items


@lru_cache(maxsize=4096)
def actions(data):
    return sequence(data, _action)


@lru_cache(maxsize=4096)
def buckets(data):
    return sequence(data, parser.OFPBucket.parser)


@lru_cache(maxsize=4096)
def rule(data):
    match = parser.OFPMatch.parser(data, 0)
    return dict(match.items()), sequence(data[match.length + -match.length % 8 :], _instruction)


def _action(data, start):
    (length,) = struct.unpack_from("!H", data, start + 2)
    if data[start + 4 : start + 10] == _CLONE:
        return Clone(actions(data[start + 16 : start + length]))
    return parser.OFPAction.parser(data, start)


def _instruction(data, start):
    kind, length = struct.unpack_from("!HH", data, start)
    if kind == of.OFPIT_APPLY_ACTIONS:
        return SimpleNamespace(actions=actions(data[start + 8 : start + length]))
    return parser.OFPInstruction.parser(data, start)
