"""The packets that `layercast send` sends: an RTP header (RFC 3550), and a payload of our own.

Each layer is one RTP stream. Its repair packets are another, and so is each substream of a coded
layer. A layer's consecutive packets form *blocks*, and a repair packet covers one block.
"""

import struct
from typing import NamedTuple

FILLER, BYTES, VIDEO = 0, 1, 3  # what a packet's content is

TS_PACKET_BYTES = 188
TS_NULL_PACKET = bytes.fromhex("471fff10").ljust(TS_PACKET_BYTES, b"\xff")

RTP_CLOCK_HZ = 90_000
# Analysers give no jitter for a dynamic payload type, whose clock they cannot know. So we rebind a
# type that has this clock and has long been out of use, as section 3 of RFC 3551 allows.
PAYLOAD_TYPE = 28
_RTP_START = bytes((0x80, PAYLOAD_TYPE))  # version 2, without padding, extension or marker

# After the start: the sequence number, the timestamp, and the SSRC's run, stream and layer.
_RTP = struct.Struct("!2sHIHBB")
# Our own header follows: the form, the block's first number or the generation, and their size.
_HEADERS = struct.Struct(_RTP.format + "BIB")
_ORIGINAL, _CODED = 0, 255  # Every form between these is the row of a repair packet.
_DESCRIPTOR = struct.Struct("!H")  # the kind of the content, and its length
_LENGTH_BITS = 12

CODED_HEADER_BYTES = _HEADERS.size
HEADER_BYTES = _HEADERS.size + _DESCRIPTOR.size
MAX_DATAGRAM_BYTES = 1448  # fits an Ethernet frame even with IPv6 and a VLAN tag
_MIN_PACKETS_PER_S, _SMALLEST_FILLER_BYTES = 50, 128


class Packet(NamedTuple):
    """One numbered packet of a layer."""

    kind: int
    layer: int
    run: int  # differs each time that a sender starts
    number: int  # counts up within the layer
    timestamp: int  # of sending, by the sender's clock
    content: bytes
    position: int = 0  # within its block
    ends_block: bool = False


class RepairPacket(NamedTuple):
    """One combination of a block's symbols, which stands in for any one of them."""

    layer: int
    run: int
    first: int  # the number of the block's first packet
    size: int  # of the block
    row: int  # counts the block's repair packets, from 1
    symbol: bytes


class CodedPacket(NamedTuple):
    """One coded packet of a generation, whose payloads are themselves `Packet`s."""

    layer: int
    run: int
    generation: int
    size: int  # of the generation
    row: bytes  # coefficients, then payload


class SideStream:
    """The RTP stream of the repair packets or the coded packets that leave by one source port."""

    def __init__(self, source_port: int) -> None:
        self._stream, self._sequence = 1 + source_port % 255, 0

    def stamped(self, datagram: bytes, now: float) -> bytes:
        """Return the datagram as this stream's next packet."""
        _, _, _, run, _, layer = _RTP.unpack_from(datagram)
        self._sequence = (self._sequence + 1) % 2**16
        header = _RTP.pack(_RTP_START, self._sequence, timestamp(now), run, self._stream, layer)
        return header + datagram[_RTP.size :]


def timestamp(now: float) -> int:
    return int(now * RTP_CLOCK_HZ) % 2**32


def filler_bytes(rate_bps: float) -> int:
    """Return the size of a layer's filler. A slow layer's is small, so a joiner hears one soon."""
    smooth = int(rate_bps / 8 / _MIN_PACKETS_PER_S)
    return min(MAX_DATAGRAM_BYTES, max(smooth, _SMALLEST_FILLER_BYTES))


def frame_overhead_bytes(group: str) -> int:
    """Return the size of the Ethernet, IP and UDP headers, which count towards a rate."""
    return 62 if ":" in group else 42


def symbol_of(packet: Packet) -> bytes:
    """Return the part of a packet that repair restores. Zeros after it do not matter."""
    return _DESCRIPTOR.pack(packet.kind << _LENGTH_BITS | len(packet.content)) + packet.content


def parse_symbol(symbol: bytes) -> tuple[int, bytes] | None:
    """Return the kind and the content, or None if the content is cut short."""
    kind, length = divmod(int.from_bytes(symbol[: _DESCRIPTOR.size], "big"), 2**_LENGTH_BITS)
    end = _DESCRIPTOR.size + length
    return (kind, symbol[_DESCRIPTOR.size : end]) if end <= len(symbol) else None


def build_packet(packet: Packet, size: int = 0) -> bytes:
    """Return the packet as a datagram, padded to `size` bytes."""
    rtp = _RTP_START, packet.number % 2**16, packet.timestamp, packet.run, 0, packet.layer
    block_size = packet.position + 1 if packet.ends_block else 0
    headers = _HEADERS.pack(*rtp, _ORIGINAL, (packet.number - packet.position) % 2**32, block_size)
    return (headers + symbol_of(packet)).ljust(size, b"\0")


def build_repair(packet: RepairPacket) -> bytes:
    """Return the packet as a datagram, for a `SideStream` to stamp."""
    layer, run, first, size, row, symbol = packet
    return _HEADERS.pack(_RTP_START, 0, 0, run, 0, layer, row, first % 2**32, size) + symbol


def build_coded(packet: CodedPacket) -> bytes:
    """Return the packet as a datagram, for a `SideStream` to stamp."""
    layer, run, generation, size, row = packet
    return _HEADERS.pack(_RTP_START, 0, 0, run, 0, layer, _CODED, generation % 2**32, size) + row


def is_transport_stream(datagram: bytes) -> bool:
    """Return whether the datagram is no packet of ours, but a part of an MPEG transport stream."""
    return datagram[:1] == TS_NULL_PACKET[:1] and len(datagram) % TS_PACKET_BYTES == 0


def parse_data(datagram: bytes) -> Packet | RepairPacket | CodedPacket | None:
    if len(datagram) < HEADER_BYTES or not datagram.startswith(_RTP_START):
        return None
    _, sequence, sent_at, run, _, layer, form, first, size = _HEADERS.unpack_from(datagram)
    rest = datagram[_HEADERS.size :]
    if form == _CODED:
        return CodedPacket(layer, run, first, size, rest) if 0 < size < len(rest) else None
    if form != _ORIGINAL:
        return RepairPacket(layer, run, first, size, form, rest) if size else None
    if (parsed := parse_symbol(rest)) is None:
        return None
    (kind, content), position = parsed, (sequence - first) % 2**16
    return Packet(kind, layer, run, first + position, sent_at, content, position, size > 0)
