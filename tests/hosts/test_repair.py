"""A sender's history and its receivers' buffers, joined by lossy channels on a simulated clock."""

import heapq
from collections import Counter
from functools import reduce
from itertools import combinations, count
from operator import xor
from random import Random

import pytest

from layercast.hosts.repair import erasure
from layercast.hosts.repair.buffer import RepairBuffer
from layercast.hosts.repair.history import HOST_SHARE, History
from layercast.wire import data
from layercast.wire.repair import Request, build_requests, burst_bits, parse_requests

RATE_BPS, PACKET_S, LATENCY_S, TICK_S = 2.4e6, 0.005, 0.25, 0.005


def at_random(share, seed):
    random = Random(seed)
    return lambda now: random.random() < share


def in_runs(share, length, seed):
    random, left = Random(seed), [0]

    def loses(now):
        left[0] = left[0] - 1 if left[0] > 0 else length * (random.random() < share / length)
        return left[0] > 0

    return loses


def never(now):
    return False


class Stream:
    """Sends numbered contents to receivers, each of which has a function that says what is lost."""

    def __init__(self, *channels, delay_s=0.02, repair_share=0.3, packets=2000):
        self.contents = [Random(n).randbytes(1 + n * 37 % 1400) for n in range(packets)]
        self.history = History(0, 7)
        self.history.configure(LATENCY_S, RATE_BPS, repair_share * RATE_BPS)
        self.buffers = [RepairBuffer(0, LATENCY_S) for _ in channels]
        self.got, self.waits_s = [[] for _ in channels], [[] for _ in channels]
        self.repair_packets = 0
        self._channels, self._delay_s = channels, delay_s
        self._travelling, self._order = [], count()
        for tick in range(packets + 300):
            self._step(tick, tick * TICK_S)

    def missing(self, receiver=0):
        """The first packets are left out, since a receiver cannot know that it has lost them."""
        numbers = [packet.number for packet in self.got[receiver]]
        assert numbers == sorted(set(numbers))
        assert all(packet.content == self.contents[packet.number] for packet in self.got[receiver])
        return len(self.contents) - numbers[0] - len(numbers)

    def _step(self, tick, now):
        if tick < len(self.contents):
            self._multicast(self.history.add(data.BYTES, self.contents[tick], 0, now), now)
        elif now >= self.history.flush_at:
            self._multicast(self.history.flush(now), now)
        while self._travelling and self._travelling[0][0] <= now:
            _, _, receiver, datagram = heapq.heappop(self._travelling)
            for request in parse_requests(datagram):
                self.history.ask(f"h{receiver}", request, now)
            if packet := data.parse_data(datagram):
                buffer = self.buffers[receiver]
                add = buffer.add if isinstance(packet, data.Packet) else buffer.add_repair
                self._pass_on(receiver, add(packet, now), now)
        while self.history.has_repairs:
            self.repair_packets += 1
            self._multicast(self.history.next_repair(), now)
        for receiver, buffer in enumerate(self.buffers):
            self._pass_on(receiver, buffer.release(now), now)
            if requests := list(buffer.requests(now)):
                self._carry(receiver, build_requests(receiver, requests), now)

    def _multicast(self, datagram, now):
        for receiver in range(len(self.buffers)):
            self._carry(receiver, datagram, now)

    def _carry(self, receiver, datagram, now):
        if not self._channels[receiver](now):
            arrival = now + self._delay_s - 1e-9, next(self._order)
            heapq.heappush(self._travelling, (*arrival, receiver, datagram))

    def _pass_on(self, receiver, packets, now):
        for packet in (packet for packet in packets if packet.kind == data.BYTES):
            self.got[receiver].append(packet)
            self.waits_s[receiver].append(now - packet.number * PACKET_S - self._delay_s)


def test_any_rows_restore_any_symbols():
    block = {position: Random(position).randbytes(9) for position in (0, 1, 2, 3, 4)}
    rows = {row: erasure.combined(row, block.items(), 9) for row in (1, 2, 3, 64, 190)}
    for size in range(1, 6):
        for lost in combinations(block, size):
            kept = {position: block[position] for position in block if position not in lost}
            for chosen in combinations(rows, size):
                restored = erasure.restored(5, kept, {row: rows[row] for row in chosen})
                assert restored == {position: block[position] for position in lost}


def test_a_row_is_that_of_a_cauchy_matrix_by_long_multiplication():
    def times(a, b):
        product = reduce(xor, (a << bit for bit in range(8) if b >> bit & 1), 0)
        for bit in range(14, 7, -1):
            product ^= (0x11D << bit - 8) * (product >> bit & 1)
        return product

    for row, position in ((1, 0), (5, 63), (190, 17)):
        (quotient,) = erasure.combined(row, [(position, b"\x53")], 1)
        assert times(quotient, (64 + row) ^ position) == 0x53


def test_without_loss_nothing_waits_and_nothing_is_added():
    stream = Stream(never)
    assert (stream.missing(), stream.repair_packets) == (0, 0)
    assert max(stream.waits_s[0]) < 1e-6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("run_length", [1, 6])
def test_five_percent_of_loss_both_ways_is_repaired_within_the_latency(run_length, seed):
    stream = Stream(at_random(0.05, seed) if run_length == 1 else in_runs(0.05, 6, seed))
    assert stream.missing() <= (2 if run_length == 1 else 12) and stream.buffers[0].repaired > 50
    assert max(stream.waits_s[0]) <= LATENCY_S + (run_length + 1) * PACKET_S


def test_a_gap_of_whole_blocks_and_the_last_packets_are_repaired():
    stream = Stream(lambda now: 1 < now < 1.15 or 1.97 < now < 2, delay_s=0.002, packets=400)
    assert stream.missing() == 0 and stream.buffers[0].repaired >= 33


def test_one_repair_packet_mends_a_different_loss_at_each_of_fifty_receivers():
    stream = Stream(*(at_random(0.05, seed) for seed in range(50)), delay_s=0.002, packets=1000)
    assert sum(map(stream.missing, range(50))) <= 50
    assert stream.repair_packets < 0.25 * 1000 < sum(b.repaired for b in stream.buffers) / 8


def test_what_cannot_be_repaired_is_skipped_in_time():
    stream = Stream(at_random(0.05, 1), repair_share=0)
    assert stream.missing() == pytest.approx(100, abs=25) and not stream.repair_packets
    assert LATENCY_S <= max(stream.waits_s[0]) <= LATENCY_S + 3 * PACKET_S


def test_a_host_that_asks_for_everything_leaves_repair_for_another():
    history, repair_bps, bits = History(0, 7), 3e5, Counter()
    history.configure(LATENCY_S, RATE_BPS, repair_bps)
    for number in range(6000):
        packet = data.parse_data(history.add(data.BYTES, bytes(1428), 0, number * PACKET_S))
        rows, block = 0, (number - packet.position, packet.position + 1)
        for host, lacking in (("greedy", 4), ("modest", 1)) if packet.ends_block else ():
            history.ask(host, Request(0, 7, *block, lacking, rows), number * PACKET_S)
            while history.has_repairs:
                bits[host] += 8 * len(history.next_repair())
                rows += 1
    allowed_bits = repair_bps * 6000 * PACKET_S + burst_bits(RATE_BPS)
    assert bits["greedy"] <= HOST_SHARE * allowed_bits and bits.total() <= allowed_bits
    assert bits["modest"] > 0.8 * (1 - HOST_SHARE) * allowed_bits
