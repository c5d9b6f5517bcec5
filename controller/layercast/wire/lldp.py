"""The controller's probes, which are signed so that no host can forge one.

A probe is valid LLDP. A bridge passes no LLDP on, so a *beacon* carries the same content in a
broadcast. A *loop test* is an empty broadcast, which the switches flood to every host port.
"""

import hmac
import struct
from functools import lru_cache
from hashlib import blake2s
from typing import NamedTuple
from zlib import crc32

from layercast.wire import frames

BEACON = 0x88B5  # an EtherType for local use (IEEE 802, section 9.2.3)
# Each port probes from an address of its own, so that no bridge sees one address move about.
PROBE_MACS = bytes.fromhex("0e4c43800000"), bytes.fromhex("ffffff800000")  # a value and its mask
LOOP_TEST_MAC = bytes.fromhex("0e4c43000002")
LOOP_TEST = frames.ethernet(frames.BROADCAST_MAC, BEACON, b"", LOOP_TEST_MAC)

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_OURS = b"\x0e\x4c\x43\x01"  # a locally administered identifier, and a subtype
_FIELDS = struct.Struct("!QIdH")
_SIGNATURE_BYTES = 16
_ORGANISATION = 127
_END = b"\0\0"


class Probe(NamedTuple):
    """The content of an LLDP probe: the port that it was sent from, and when."""

    dpid: int
    port: int
    sent_at: float
    position: int = 0  # in a packet train, from 1; 0 for a plain probe


def build_probe(probe: Probe, key: bytes, frame_bytes: int = 0) -> bytes:
    fields = _FIELDS.pack(*probe)
    frame = _opening(probe.dpid, probe.port) + fields + _signature(fields, key) + _END
    return frame.ljust(frame_bytes, b"\0")


def build_beacon(probe: Probe, key: bytes) -> bytes:
    frame = build_probe(probe, key)
    return frames.ethernet(frames.BROADCAST_MAC, BEACON, frame[14:], frame[6:12])


def build_padding(frame_bytes: int, crosses_bridges: bool) -> bytes:
    """Return a frame that only fills a link. The next switch of ours drops it, as a host does."""
    to_mac = frames.BROADCAST_MAC if crosses_bridges else _NEAREST_BRIDGE
    return frames.ethernet(to_mac, BEACON, b"").ljust(frame_bytes, b"\0")


def parse_probe(payload: bytes, key: bytes) -> Probe | None:
    """Return the probe, or None for another device's LLDP or a wrong signature."""
    _, _, content = payload.partition(_OURS)
    fields, signature = content[: _FIELDS.size], content[_FIELDS.size :][:_SIGNATURE_BYTES]
    is_genuine = hmac.compare_digest(signature, _signature(fields, key))
    return Probe(*_FIELDS.unpack(fields)) if is_genuine else None


@lru_cache(maxsize=16384)
def _opening(dpid: int, port: int) -> bytes:
    """Return the part of a port's probes that never changes."""
    suffix = crc32(struct.pack("!QI", dpid, port)) & 0xFFFFFF | 0x800000
    header = _NEAREST_BRIDGE + PROBE_MACS[0][:3] + suffix.to_bytes(3, "big") + b"\x88\xcc"
    identity = _tlv(1, b"\x07dpid:%016x" % dpid) + _tlv(2, b"\x07%d" % port) + _tlv(3, b"\x00\x78")
    content = _tlv(_ORGANISATION, _OURS + bytes(_FIELDS.size + _SIGNATURE_BYTES))
    return header + identity + content[: 2 + len(_OURS)]


def _tlv(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2, "big") + value


def _signature(fields: bytes, key: bytes) -> bytes:
    return blake2s(fields, key=key, digest_size=_SIGNATURE_BYTES).digest()
