"""The controller's probes, which are signed so that no host can forge one.

A probe is valid LLDP. A bridge passes no LLDP on, so a *beacon* carries the same content in a
broadcast. A *sweep* is a broadcast without content, which the switches flood to every host port.
"""

import hmac
import struct
from hashlib import blake2s
from typing import NamedTuple
from zlib import crc32

from layercast.wire import frames

BEACON = 0x88B5  # an EtherType for local use (IEEE 802, section 9.2.3)
# Each port probes from an address of its own, so that no bridge sees one address move about.
PROBE_MACS = bytes.fromhex("0e4c43800000"), bytes.fromhex("ffffff800000")  # a value and its mask
SWEEP_MAC = bytes.fromhex("0e4c43000002")
SWEEP = frames.ethernet(frames.BROADCAST_MAC, BEACON, b"", SWEEP_MAC)

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_OURS = b"\x0e\x4c\x43\x01"  # a locally administered identifier, and a subtype
_FIELDS = struct.Struct("!QIdH")
_SIGNATURE_BYTES = 16
_ORGANISATION = 127


class Probe(NamedTuple):
    """The content of an LLDP probe: the port that it was sent from, and when."""

    dpid: int
    port: int
    sent_at: float
    position: int = 0  # in a packet train, from 1; 0 for a plain probe


def build_probe(probe: Probe, key: bytes, frame_bytes: int = 0) -> bytes:
    frame = frames.ethernet(_NEAREST_BRIDGE, frames.LLDP, _body(probe, key), _source_mac(probe))
    return frame.ljust(frame_bytes, b"\0")


def build_beacon(probe: Probe, key: bytes) -> bytes:
    return frames.ethernet(frames.BROADCAST_MAC, BEACON, _body(probe, key), _source_mac(probe))


def parse_probe(payload: bytes, key: bytes) -> Probe | None:
    """Return the probe, or None for another device's LLDP or a wrong signature."""
    start = 0
    while start + 2 <= len(payload) and payload[start] >> 1:
        kind, length = payload[start] >> 1, (payload[start] & 1) << 8 | payload[start + 1]
        value = payload[start + 2 : start + 2 + length]
        if kind == _ORGANISATION and value.startswith(_OURS):
            fields, signature = value[4 : 4 + _FIELDS.size], value[4 + _FIELDS.size :]
            genuine = hmac.compare_digest(signature, _signature(fields, key))
            return Probe(*_FIELDS.unpack(fields)) if genuine else None
        start += 2 + length
    return None


def _source_mac(probe: Probe) -> bytes:
    suffix = crc32(struct.pack("!QI", probe.dpid, probe.port)) & 0xFFFFFF | 0x800000
    return PROBE_MACS[0][:3] + suffix.to_bytes(3, "big")


def _body(probe: Probe, key: bytes) -> bytes:
    fields = _FIELDS.pack(*probe)
    return (
        _tlv(1, b"\x07dpid:%016x" % probe.dpid)
        + _tlv(2, b"\x07%d" % probe.port)
        + _tlv(3, b"\x00\x78")
        + _tlv(_ORGANISATION, _OURS + fields + _signature(fields, key))
        + _tlv(0, b"")
    )


def _tlv(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2, "big") + value


def _signature(fields: bytes, key: bytes) -> bytes:
    return blake2s(fields, key=key, digest_size=_SIGNATURE_BYTES).digest()
