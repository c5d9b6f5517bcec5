"""OpenFlow 1.3 messages as bytes.

They are not built with os-ken's classes, because packing them here is many times faster and keeps
the logic free of the framework. The tests read every message back with os-ken's parser.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from struct import pack
from typing import Any
from zlib import crc32

from layercast.openflow import entries
from layercast.openflow.entries import ANY, Action, Bucket, Entry, Flow, Group, Match, Meter
from layercast.wire.frames import address_bytes

EXACT_COOKIE = 2**64 - 1  # the mask that matches one cookie exactly

_PACKET_OUT, _FLOW_MOD, _GROUP_MOD, _METER_MOD = 13, 14, 15, 29
TABLE_CHANGES = _FLOW_MOD, _GROUP_MOD, _METER_MOD
_ECHO, _MULTIPART, _BARRIER, _ROLE = 2, 18, 20, 24
_ADD, _MODIFY, _DELETE = range(3)
_FLOW_DELETE = 3
_SEND_FLOW_REMOVED = 1
_ALL_TABLES = 0xFF
KBPS, PACKETS, BURST = 1, 2, 4
_NICIRA = 0x2320  # the experimenter id of Open vSwitch's actions

_BASIC, _NXM = 0x8000 << 7, 0x0001 << 7
# Each field's class and number, and its width. Their order puts prerequisites first.
FIELDS = {
    "in_port": (_BASIC | 0, 4),
    "eth_dst": (_BASIC | 3, 6),
    "eth_src": (_BASIC | 4, 6),
    "eth_type": (_BASIC | 5, 2),
    "vlan_vid": (_BASIC | 6, 2),
    "ip_dscp": (_BASIC | 8, 1),
    "ip_proto": (_BASIC | 10, 1),
    "ipv4_src": (_BASIC | 11, 4),
    "ipv4_dst": (_BASIC | 12, 4),
    "udp_src": (_BASIC | 15, 2),
    "udp_dst": (_BASIC | 16, 2),
    "ipv6_src": (_BASIC | 26, 16),
    "ipv6_dst": (_BASIC | 27, 16),
    "icmpv6_type": (_BASIC | 29, 1),
    # Only Open vSwitch has the rest, of which the first four are its registers 12 to 15.
    "member_in_use": (_NXM | 12, 4),
    "admitted": (_NXM | 13, 4),
    "readdressed": (_NXM | 14, 4),
    "exit_port": (_NXM | 15, 4),
    "ip_frag": (_NXM | 26, 1),
    "in_port_nxm": (0, 2),  # Unlike in_port, this form of the field may be set.
}
_FIELD_ORDER = {name: place for place, name in enumerate(FIELDS)}


def _message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def add(entry: Entry, xid: int, replacing: bool = False) -> bytes:
    """Return the message that adds an entry or, if `replacing`, modifies a group or meter.

    An added flow replaces one with the same priority and match in a single step.
    """
    command = _MODIFY if replacing else _ADD
    if isinstance(entry, Flow):
        return _message(_FLOW_MOD, xid, _flow(entry)[1])
    if isinstance(entry, Group):
        buckets = b"".join(map(_bucket, entry.buckets))
        return _message(_GROUP_MOD, xid, pack("!HBxI", command, entry.type, entry.id) + buckets)
    band = pack("!HHII4x", 1, 16, entry.rate, entry.burst)
    flags = (PACKETS if entry.counts_packets else KBPS) | (BURST if entry.burst else 0)
    return _message(_METER_MOD, xid, pack("!HHI", command, flags, entry.id) + band)


def delete(entry: Entry) -> bytes:
    if isinstance(entry, Flow):
        return delete_flows(cookie(entry))
    if isinstance(entry, Meter):
        return _message(_METER_MOD, 0, pack("!HHI", _DELETE, 0, entry.id))
    return _message(_GROUP_MOD, 0, pack("!HBxI", _DELETE, 0, entry.id))


def delete_flows(cookie: int, mask: int = EXACT_COOKIE) -> bytes:
    """Return the message that deletes flows by cookie, and so cannot hit anyone else's."""
    head = pack(
        "!QQBBHHHIIIH2x", cookie, mask, _ALL_TABLES, _FLOW_DELETE, 0, 0, 0, ANY, ANY, ANY, 0
    )
    return _message(_FLOW_MOD, 0, head + _match(()))


def cookie(flow: Flow) -> int:
    return _flow(flow)[0]


def packet_out(outputs: Sequence[Action], frame: bytes) -> bytes:
    """Return the packet-out that applies these actions to a frame."""
    actions = _actions(outputs)
    return _message(
        _PACKET_OUT, 0, pack("!IIH6x", ANY, entries.CONTROLLER, len(actions)) + actions + frame
    )


def echo(xid: int) -> bytes:
    return _message(_ECHO, xid)


def barrier(xid: int) -> bytes:
    return _message(_BARRIER, xid)


# A switch may reorder messages unless a barrier separates them. No one waits for this one's reply.
ORDERING_BARRIER = barrier(0)


def claim_master(generation: int) -> bytes:
    """Return the role request that makes this controller the switch's master."""
    return _message(_ROLE, 0, pack("!I4xQ", 2, generation))


def description(xid: int) -> bytes:
    return _multipart(0, xid)


def list_flows(xid: int, cookie: int, mask: int) -> bytes:
    return _multipart(1, xid, pack("!B3xII4xQQ", _ALL_TABLES, ANY, ANY, cookie, mask) + _match(()))


def list_flows_of_kind(xid: int, kind: int) -> bytes:
    return list_flows(xid, entries.OWN_COOKIE | kind << 40, entries.KIND_MASK)


def list_ingress_flows(xid: int) -> bytes:
    """Ask for the ingress entries of all versions, whose kinds have the same upper half."""
    cookie = entries.OWN_COOKIE | entries.INGRESS << 40
    return list_flows(xid, cookie, entries.OWN_MASK | 0xF0 << 40)


def list_groups(xid: int) -> bytes:
    return _multipart(7, xid)


def list_meters(xid: int) -> bytes:
    return _multipart(10, xid, pack("!I4x", ANY))


def port_statistics(xid: int, port: int = ANY) -> bytes:
    return _multipart(4, xid, pack("!I4x", port))


def meter_statistics(xid: int) -> bytes:
    return _multipart(9, xid, pack("!I4x", ANY))


def group_features(xid: int) -> bytes:
    return _multipart(8, xid)


def meter_features(xid: int) -> bytes:
    return _multipart(11, xid)


def _multipart(kind: int, xid: int, body: bytes = b"") -> bytes:
    return _message(_MULTIPART, xid, pack("!HH4x", kind, 0) + body)


@lru_cache(maxsize=16384)
def _flow(flow: Flow) -> tuple[int, bytes]:
    """Return a flow entry's cookie, and the body of the message that adds the entry."""
    rule = _match(flow.match)
    if flow.meter:
        rule += pack("!HHI", 6, 8, flow.meter)
    if flow.actions:
        actions = _actions(flow.actions)
        rule += pack("!HH4x", 4, 8 + len(actions)) + actions
    if flow.next_table:
        rule += pack("!HHB3x", 1, 8, flow.next_table)
    digest = crc32(rule, flow.table << 16 | flow.priority) >> 8
    mark = entries.OWN_COOKIE | flow.kind << 40 | flow.label << 24 | digest
    flags = 0 if flow.kind >= entries.TEMPORARY else _SEND_FLOW_REMOVED
    timing = flow.idle_s, flow.hard_s, flow.priority
    head = pack("!QQBBHHHIIIH2x", mark, 0, flow.table, _ADD, *timing, ANY, ANY, ANY, flags)
    return mark, head + rule


def _match(match: Match) -> bytes:
    fields = b"".join([_field(*field) for field in sorted(match, key=lambda f: _FIELD_ORDER[f[0]])])
    return pack("!HH", 1, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)


@lru_cache(maxsize=16384)
def _field(name: str, value: Any) -> bytes:
    number, width = FIELDS[name]
    parts = value if isinstance(value, tuple) else (value,)
    data = b"".join(
        part.to_bytes(width, "big") if isinstance(part, int)
        else address_bytes(part) if isinstance(part, str)
        else part
        for part in parts
    )  # fmt: skip
    return pack("!I", number << 9 | (len(parts) == 2) << 8 | len(data)) + data


def _actions(actions: Iterable[Action]) -> bytes:
    return b"".join(map(_action, actions))


@lru_cache(maxsize=16384)
def _action(action: Action) -> bytes:
    kind, value = action
    if kind == entries.OUTPUT:
        return pack("!HHIH6x", kind, 16, value, 0xFFFF)
    if kind in entries.SET_FIELDS:
        field = _field(entries.SET_FIELDS[kind], value)
        field += bytes(-(4 + len(field)) % 8)
        return pack("!HH", entries.SET_FIELD, 4 + len(field)) + field
    if kind & entries.EXTENSION:
        body = pack("!IH", _NICIRA, kind - entries.EXTENSION) + _extension_body(kind, value)
        body += bytes(-(4 + len(body)) % 8)
        return pack("!HH", 0xFFFF, 4 + len(body)) + body
    return pack("!HHH2x" if kind == entries.PUSH_VLAN else "!HHI", kind, 8, value)


def _extension_body(kind: int, value: Any) -> bytes:
    """Return the arguments of one of Open vSwitch's actions, as its ofp-actions.c lays them out."""
    if kind == entries.RESUBMIT:
        return pack("!HB", entries.IN_PORT & 0xFFFF, value)
    if kind == entries.CLONE:
        return bytes(6) + _actions(value)
    if kind == entries.OUTPUT_TO_EXIT_PORT:
        return _port_in_register("exit_port") + bytes(2)
    members, hashed_fields = value
    target = _port_in_register("member_in_use") if kind == entries.FIND_MEMBER else bytes(6)
    head = pack("!HHHIH", hashed_fields is not None, hashed_fields or 0, 0, 2, len(members))
    return head + target + bytes(4) + pack(f"!{len(members)}H", *members)


def _port_in_register(name: str) -> bytes:
    """Return the reference to a register's lowest 16 bits, which hold a port's number."""
    return pack("!H", 16 - 1) + _field(name, 0)[:4]


@lru_cache(maxsize=16384)
def _bucket(bucket: Bucket) -> bytes:
    actions = _actions(bucket.actions)
    return pack("!HHII4x", 16 + len(actions), 0, bucket.watch_port, ANY) + actions
