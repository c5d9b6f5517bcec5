"""The two ends of a coded layer, which turn packets into generations and back."""

from collections.abc import Sequence
from math import ceil
from random import Random
from zlib import crc32

from layercast.hosts.generations import DECODING_WAIT_S, Generations, Key
from layercast.planner.coding import codec
from layercast.wire import data
from layercast.wire.agent import LayerOffer

GENERATION = 16
PAYLOAD_BYTES = 1400
_CHECK_BYTES = 4
# The share of a coded frame that a receiver counts, once it has decoded it.
DECODED_SHARE = (PAYLOAD_BYTES - _CHECK_BYTES) / (
    PAYLOAD_BYTES + data.CODED_HEADER_BYTES + GENERATION + data.frame_overhead_bytes("")
)


class LayerEncoder:
    """Codes one layer's packets in generations, and spreads them over its substreams."""

    def __init__(self, layer: int, run: int) -> None:
        self.size = GENERATION
        self._layer, self._run = layer, run
        self._generation = self._sent_per_generation = 0
        self._weights: dict[int, int] = {}
        self._credits: dict[int, int] = {}
        self._random = Random()

    @property
    def packet_bytes(self) -> int:
        max_bytes = data.MAX_DATAGRAM_BYTES - data.CODED_HEADER_BYTES - self.size
        return min(PAYLOAD_BYTES, max_bytes) - _CHECK_BYTES

    @property
    def content_share(self) -> float:
        """The share of the bytes on the wire that is content, by the longer IPv6 headers."""
        content_bytes = self.size * (self.packet_bytes - data.HEADER_BYTES)
        headers_bytes = data.CODED_HEADER_BYTES + self.size + data.frame_overhead_bytes("::")
        frame_bytes = self.packet_bytes + _CHECK_BYTES + headers_bytes
        return content_bytes / (self._sent_per_generation * frame_bytes)

    def configure(self, offer: LayerOffer, redundancy: float) -> None:
        """Follow an offer. Repair packets are part of the layer's rate, and not added to it."""
        weights = {substream.port: substream.weight for substream in offer.substreams}
        if weights != self._weights:
            self._weights, self._credits = weights, dict.fromkeys(weights, 0)
        if offer.generation:
            self.size = max(1, int(offer.generation / (1 + redundancy)))
            self._sent_per_generation = sum(weights.values())
        else:
            self.size, self._sent_per_generation = GENERATION, ceil(GENERATION * (1 + redundancy))

    def encode(self, packets: Sequence[bytes]) -> list[tuple[int, bytes]]:
        """Return one generation's datagrams, each with the source port of its substream."""
        checked = codec.as_matrix([p + crc32(p).to_bytes(_CHECK_BYTES, "big") for p in packets])
        self._generation += 1
        head = self._layer, self._run, self._generation, self.size
        return [
            (self._next_port(), data.build_coded(data.CodedPacket(*head, row.tobytes())))
            for row in codec.encode(checked, self._sent_per_generation, self._random)
        ]

    def _next_port(self) -> int:
        """Pick a substream by smooth weighted round robin, which is exact over each round."""
        for port, weight in self._weights.items():
            self._credits[port] += weight
        port = max(self._credits, key=self._credits.__getitem__)
        self._credits[port] -= sum(self._weights.values())
        return port


class LayerDecoder:
    """Decodes one layer's generations. An incomplete one yields its uncoded packets."""

    def __init__(self) -> None:
        self.corrupt = 0
        self._generations = Generations(lambda key: codec.Decoder(key.size), DECODING_WAIT_S)
        self._started = False  # generations before the first whole one were joined midway

    def add(self, packet: data.CodedPacket, now: float) -> list[bytes]:
        """Take a coded packet, and return the decoded packets that pass their CRC check."""
        key = Key.of(packet)
        if (decoder := self._generations.touch(key, now)) is None:
            return []
        if decoder.add(packet.row) and decoder.complete:
            if not self._started:
                self._started = True
                self._generations.drop_before(packet.generation)
            return self._close(key)
        return self._close(oldest) if (oldest := self._generations.one_too_many()) else []

    def expire(self, now: float) -> list[bytes]:
        return [payload for key in self._generations.late(now) for payload in self._close(key)]

    def _close(self, key: Key) -> list[bytes]:
        decoder = self._generations.close(key)
        if decoder.complete:
            rows = [row.tobytes() for row in decoder.payloads()]
        else:
            rows = [row for _, row in sorted(decoder.uncoded().items()) if self._started]
        intact = [
            r[:-_CHECK_BYTES]
            for r in rows
            if crc32(r[:-_CHECK_BYTES]) == int.from_bytes(r[-_CHECK_BYTES:], "big")
        ]
        self.corrupt += len(rows) - len(intact)
        return intact
