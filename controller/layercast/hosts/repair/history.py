"""A sender's side of repair: one layer's recent blocks, and the repair packets asked of them."""

from collections import deque
from dataclasses import dataclass, field
from math import inf

from layercast.hosts.repair import erasure
from layercast.model.token_bucket import TokenBucket
from layercast.wire import data
from layercast.wire.repair import MAX_BLOCK_PACKETS, MAX_ROWS, Request, burst_bits

# A block lasts for one of these shares of the latency. Short blocks are repaired sooner. In long
# ones, more receivers' losses are mended by the same repair packets.
SHORT_BLOCK, LONG_BLOCK = 0.3, 0.6
CROWD = 5  # From so many hosts that ask, blocks are long.
HOST_SHARE = 2 / 3  # of the repair rate, which is the most for one host while another asks too
ASKING_S = 5.0  # For so long after a request, a host counts as one that asks.
MAX_HOSTS = 4096
# After so long without a packet, an empty one shows the receivers what they lack of the last block.
FLUSHES_S = 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4
_LATE = 0.85  # of the latency, after which there is no time to ask again
_TRAVEL_S = 1.0  # Blocks are kept this much longer than receivers wait.
_FRAME_HEADERS_BYTES = data.CODED_HEADER_BYTES + data.frame_overhead_bytes("::")


@dataclass
class _Block:
    """Consecutive packets, which repair packets combine."""

    first: int
    started_at: float
    symbols: list[bytes] = field(default_factory=list)
    width: int = 0  # of the longest symbol, with its padding
    is_open: bool = True
    rows_granted: int = 0
    # By host, the rows granted at its latest request. If it asks again, it has given up on those.
    answered: dict[str, int] = field(default_factory=dict)


class History:
    """Numbers a layer's packets into blocks, and answers requests within the repair rate."""

    def __init__(self, layer: int, run: int) -> None:
        self.number = 0  # of the next packet
        self._layer, self._run = layer, run
        self._latency_s = self._repair_bps = self._burst_bits = 0.0
        self._blocks: deque[_Block] = deque()
        self._granted: deque[tuple[_Block, int]] = deque()  # the rows that have yet to be sent
        self._bucket = TokenBucket()
        self._hosts: dict[str, tuple[float, TokenBucket]] = {}  # the least recently heard first
        self._flushes_at: deque[float] = deque()

    @property
    def flush_at(self) -> float:
        """The time at which an empty packet is due, unless another comes first."""
        return self._flushes_at[0] if self._flushes_at else inf

    @property
    def has_repairs(self) -> bool:
        return bool(self._granted)

    def configure(self, latency_s: float, layer_bps: float, repair_bps: float) -> None:
        self._latency_s, self._repair_bps = latency_s, repair_bps
        self._burst_bits = burst_bits(layer_bps) if repair_bps else 0.0
        if not repair_bps:
            self._granted.clear()
        if not layer_bps:
            self._flushes_at.clear()

    def add(self, kind: int, content: bytes, size: int, now: float) -> bytes:
        """Return the layer's next packet, padded to `size` bytes."""
        self._flushes_at = deque(now + s for s in FLUSHES_S if self._latency_s)
        return self._add(kind, content, size, now, is_flush=False)

    def flush(self, now: float) -> bytes:
        """Return the empty packet that is due."""
        self._flushes_at.popleft()
        return self._add(data.FILLER, b"", 0, now, is_flush=True)

    def ask(self, host: str, request: Request, now: float) -> None:
        """Grant the repair packets that a host lacks, beyond those granted to others."""
        if request.run != self._run or not self._repair_bps:
            return
        own = self._heard_from(host, now)
        for block in self._blocks:
            offset = (block.first - request.first) % 2**32
            if block.is_open or offset >= request.packets:
                continue
            held = 0 if offset else request.packets - request.lacking
            used_up = max(0 if offset else request.seen_row, block.answered.get(host, 0))
            wanted = used_up + len(block.symbols) - held + self._spare_rows(block, host, now)
            rows = range(block.rows_granted + 1, min(wanted, MAX_ROWS) + 1)
            if self._affords(own, 8 * len(rows) * (block.width + _FRAME_HEADERS_BYTES), now):
                self._granted.extend((block, row) for row in rows)
                block.answered[host] = block.rows_granted = block.rows_granted + len(rows)

    def next_repair(self) -> bytes:
        """Return the oldest of the granted repair packets."""
        block, row = self._granted.popleft()
        symbol = erasure.combined(row, enumerate(block.symbols), block.width)
        head = self._layer, self._run, block.first, len(block.symbols)
        return data.build_repair(data.RepairPacket(*head, row, symbol))

    def _add(self, kind: int, content: bytes, size: int, now: float, is_flush: bool) -> bytes:
        blocks = self._blocks
        if not (blocks and blocks[-1].is_open):
            while blocks and blocks[0].started_at < now - 2 * self._latency_s - _TRAVEL_S:
                blocks.popleft()
            self._forget_quiet_hosts(now)
            blocks.append(_Block(self.number, now))
        block, position = blocks[-1], len(blocks[-1].symbols)
        lasts_s = self._latency_s * (LONG_BLOCK if len(self._hosts) >= CROWD else SHORT_BLOCK)
        is_last = is_flush or position + 1 == MAX_BLOCK_PACKETS or now >= block.started_at + lasts_s
        head = kind, self._layer, self._run, self.number, data.timestamp(now)
        packet = data.Packet(*head, content, position, is_last)
        datagram = data.build_packet(packet, size)
        block.symbols.append(data.symbol_of(packet))
        block.width = max(block.width, len(datagram) - data.CODED_HEADER_BYTES)
        block.is_open = not is_last
        self.number += 1
        return datagram

    def _spare_rows(self, block: _Block, host: str, now: float) -> int:
        """Return 1 for a repeated request. A crowd makes many, so there only a late one counts."""
        is_late = now >= block.started_at + _LATE * self._latency_s
        return int(host in block.answered and (is_late or len(self._hosts) < CROWD))

    def _heard_from(self, host: str, now: float) -> TokenBucket:
        _, bucket = self._hosts.pop(host, (now, TokenBucket()))
        self._hosts[host] = now, bucket
        self._forget_quiet_hosts(now)
        return bucket

    def _forget_quiet_hosts(self, now: float) -> None:
        while self._hosts:
            host, (asked_at, _) = next(iter(self._hosts.items()))
            if now < asked_at + ASKING_S and len(self._hosts) <= MAX_HOSTS:
                break
            del self._hosts[host]

    def _affords(self, own: TokenBucket, bits: float, now: float) -> bool:
        """Take the bits from the layer's bucket and from a host's own, if both hold them."""
        buckets = (self._bucket, 1.0), (own, HOST_SHARE if len(self._hosts) > 1 else 1.0)
        if any(b.left(now, s * self._repair_bps, s * self._burst_bits) < bits for b, s in buckets):
            return False
        for bucket, _ in buckets:
            bucket.take(bits)
        return True
