"""A receiver's side of repair: one layer's packets in order, with the lost ones restored."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf
from statistics import median

from layercast.hosts.repair import erasure
from layercast.wire import data
from layercast.wire.data import Packet, RepairPacket
from layercast.wire.repair import MAX_BLOCK_PACKETS, MAX_ROWS, Request

MAX_GAP = 4096  # Nothing waits for more packets in a row than this.
LEAST_WAIT_S = 0.05  # for a packet that others have overtaken, as when its tree is moved
LEAST_RETRY_S = 0.025
_REORDER_S = 0.005


@dataclass
class _Block:
    """What has come from one start of a block up to the next that is known."""

    packets: dict[int, Packet] = field(default_factory=dict)  # by position
    rows: dict[int, bytes] = field(default_factory=dict)
    first_asked_at: float = inf
    asked_at: float = -inf


class RepairBuffer:
    """Passes packets on at once, except behind a gap, which it waits up to `latency_s` to mend."""

    def __init__(self, layer: int, latency_s: float) -> None:
        self.latency_s = latency_s
        self.lateness_s = _REORDER_S  # A packet so far behind later ones is taken for lost.
        self.repaired = self.skipped = 0  # packets
        self._layer, self._run = layer, -1
        self._next = self._end = 0  # the next number to pass on, and the one after the highest
        self._blocks: dict[int, _Block] = {}  # by the first number
        self._waiting: dict[int, Packet] = {}
        self._missed_at: dict[int, float] = {}  # by number, in ascending order
        self._round_trips_s: deque[float] = deque(maxlen=9)

    @property
    def has_gap(self) -> bool:
        return bool(self._missed_at)

    def has_loss(self, now: float) -> bool:
        return now >= next(iter(self._missed_at.values()), inf) + self.lateness_s

    def add(self, packet: Packet, now: float) -> list[Packet]:
        """Take an original packet, and return those that may now be passed on."""
        ready, number, first = [], packet.number, packet.number - packet.position
        if packet.run != self._run or not self._next - MAX_GAP < number < self._end + MAX_GAP:
            ready = self.restart()
            self._run, self._next, self._end = packet.run, number, number
        if number >= self._next:
            self._miss_until(number, now)
            self._end = max(self._end, number + 1)
            self._keep(first, packet)
            if packet.ends_block:
                self._blocks.setdefault(number + 1, _Block())
            self._mend(first)
        return ready + self.release(-inf)

    def add_repair(self, repair: RepairPacket, now: float) -> list[Packet]:
        """Take a repair packet, and return the original ones that may now be passed on."""
        end, is_possible = repair.first + repair.size, repair.size <= MAX_BLOCK_PACKETS
        is_wanted = repair.run == self._run and self._next < end < self._end + MAX_GAP
        if not (is_wanted and is_possible and repair.row <= MAX_ROWS):
            return []
        self._miss_until(end, now)
        self._blocks.setdefault(end, _Block())
        block = self._blocks.setdefault(repair.first, _Block())
        if not block.rows and block.first_asked_at < inf:
            self._round_trips_s.append(now - block.first_asked_at)
        block.rows[repair.row] = repair.symbol
        self._mend(repair.first)
        return self.release(-inf)

    def release(self, now: float) -> list[Packet]:
        """Return the packets that are next in order, past the gaps whose time is up by `now`."""
        ready, wait_s = [], self.lateness_s + max(LEAST_WAIT_S, self.latency_s) - _REORDER_S
        while self._next < self._end:
            if self._next in self._waiting:
                ready.append(self._waiting.pop(self._next))
            elif now >= self._missed_at[self._next] + wait_s:
                del self._missed_at[self._next]
                self.skipped += 1
            else:
                break
            self._next += 1
        if ready and len(self._blocks) > 1:
            current = max((first for first in self._blocks if first <= self._next), default=0)
            self._blocks = {first: b for first, b in self._blocks.items() if first >= current}
        return ready

    def restart(self) -> list[Packet]:
        """Return all that waits, and take the next packet as the first of the stream."""
        ready = [packet for _, packet in sorted(self._waiting.items())]
        self._run, self._next = -1, self._end
        self._blocks, self._waiting, self._missed_at = {}, {}, {}
        return ready

    def requests(self, now: float) -> Iterator[Request]:
        """Yield a request for each whole block with a loss, and again if no repair has come."""
        round_trip_s = median(self._round_trips_s or [self.latency_s / 6])
        retry_s = min(max(LEAST_RETRY_S, 1.2 * round_trip_s + 0.01), self.latency_s / 2)
        for first, end in pairwise(sorted(self._blocks)):
            block = self._blocks[first]
            times = (self._missed_at[n] for n in range(first, end) if n in self._missed_at)
            if now >= block.asked_at + retry_s and now >= next(times, inf) + self.lateness_s:
                block.asked_at, block.first_asked_at = now, min(now, block.first_asked_at)
                lacking = max(1, end - first - len(block.packets) - len(block.rows))
                seen_row = max(block.rows, default=0)
                yield Request(self._layer, self._run, first, end - first, lacking, seen_row)

    def _miss_until(self, end: int, now: float) -> None:
        if end > self._end:
            self._missed_at.update(dict.fromkeys(range(self._end, end), now))
            self._end = end

    def _keep(self, first: int, packet: Packet) -> None:
        block = self._blocks.get(first) or self._blocks.setdefault(first, _Block())
        block.packets[packet.position] = self._waiting[packet.number] = packet
        self._missed_at.pop(packet.number, None)

    def _mend(self, first: int) -> None:
        block = self._blocks[first]
        if not block.rows:
            return
        size = min(n for n in self._blocks if n > first) - first
        if not len(block.packets) < size <= len(block.packets) + len(block.rows):
            return
        symbols = {p: data.symbol_of(k) for p, k in block.packets.items() if p < size}
        for position, symbol in erasure.restored(size, symbols, block.rows).items():
            if first + position in self._missed_at and (parsed := data.parse_symbol(symbol)):
                kind, content = parsed
                head = kind, self._layer, self._run, first + position
                self._keep(first, Packet(*head, 0, content, position))
                self.repaired += 1
        block.rows = {}
