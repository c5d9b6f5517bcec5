"""The header that `layercast send` puts on every packet."""

import struct
from typing import NamedTuple

FILLER, BYTES, VIDEO = 0, 1, 3  # what a packet's content is

TS_PACKET_BYTES = 188
TS_NULL_PACKET = bytes.fromhex("471fff10").ljust(TS_PACKET_BYTES, b"\xff")

_MAGIC = b"LC"
_PLAIN = struct.Struct("!2sBBHIIH")
_CODED = struct.Struct("!2sBBHIB")
_CODED_KIND = 255
HEADER_BYTES = _PLAIN.size
CODED_HEADER_BYTES = _CODED.size
MAX_DATAGRAM_BYTES = 1448  # fits an Ethernet frame even with IPv6 and a VLAN tag


class Packet(NamedTuple):
    """One numbered packet of a layer."""

    kind: int
    layer: int
    run: int  # differs each time that a sender starts
    number: int  # counts up within the layer
    sent_ms: int  # by the sender's clock
    content: bytes


class CodedPacket(NamedTuple):
    """One coded packet of a generation, whose payloads are themselves `Packet`s."""

    layer: int
    run: int
    generation: int
    size: int  # of the generation
    row: bytes  # coefficients, then payload


def frame_overhead_bytes(group: str) -> int:
    """Return the size of the Ethernet, IP and UDP headers, which count towards a rate."""
    return 62 if ":" in group else 42


def build_packet(packet: Packet, size: int = 0) -> bytes:
    """Return the packet as a datagram, padded to `size` bytes."""
    kind, layer, run, number, sent_ms, content = packet
    header = _PLAIN.pack(_MAGIC, kind, layer, run, number % 2**32, sent_ms % 2**32, len(content))
    return (header + content).ljust(size, b"\0")


def build_coded(packet: CodedPacket) -> bytes:
    layer, run, generation, size, row = packet
    return _CODED.pack(_MAGIC, _CODED_KIND, layer, run, generation % 2**32, size) + row


def is_transport_stream(datagram: bytes) -> bool:
    """Return whether the datagram is no packet of ours, but a part of an MPEG transport stream."""
    return datagram[:1] == TS_NULL_PACKET[:1] and len(datagram) % TS_PACKET_BYTES == 0


def parse_data(datagram: bytes) -> Packet | CodedPacket | None:
    if len(datagram) < _PLAIN.size or not datagram.startswith(_MAGIC):
        return None
    if datagram[2] == _CODED_KIND:
        _, _, layer, run, generation, size = _CODED.unpack_from(datagram)
        row = datagram[_CODED.size :]
        return CodedPacket(layer, run, generation, size, row) if 0 < size < len(row) else None
    _, kind, layer, run, number, sent_ms, length = _PLAIN.unpack_from(datagram)
    content = datagram[_PLAIN.size : _PLAIN.size + length]
    return Packet(kind, layer, run, number, sent_ms, content) if len(content) == length else None
