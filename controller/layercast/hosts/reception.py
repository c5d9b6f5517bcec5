"""One layer at a receiver: from its datagrams to its packets in order, counted on the way."""

from collections.abc import Iterable
from typing import Any

from layercast.hosts.generations import DECODING_WAIT_S
from layercast.hosts.intact import IntactTime
from layercast.hosts.losses import Queueing, RandomLoss, Window
from layercast.hosts.repair.buffer import RepairBuffer
from layercast.hosts.tally import Tally
from layercast.wire import data
from layercast.wire.data import CodedPacket, Packet, RepairPacket

PAUSE_S = 0.25  # A sender that sends nothing for longer has stopped, although no packet is lost.


class Reception:
    """Decodes a coded layer, counts what the network has delivered, and repairs the rest."""

    def __init__(self, layer: int, latency_s: float, random_loss: RandomLoss) -> None:
        self.queueing, self._random_loss = Queueing(), random_loss
        self.tally, self.buffer = Tally(), RepairBuffer(layer, latency_s)
        self.repair_bytes = 0
        self._layer = layer
        self._decoder: Any = None
        self._totals = 0, 0, 0, 0  # at the start of the window
        self._intact = IntactTime()
        self._next: tuple[int, int] | None = None  # the run and the number that would leave no gap
        self._used_at, self._sent_at = 0.0, 0  # of the latest packet, by our clock and the sender's

    @property
    def is_coded(self) -> bool:
        return self._decoder is not None

    @property
    def corrupt(self) -> int:
        return self._decoder.corrupt if self._decoder else 0

    def add(
        self, packet: Packet | RepairPacket | CodedPacket, frame_bytes: int, now: float
    ) -> list[Packet]:
        """Take a datagram's packet, and return the packets that may now be passed on."""
        if isinstance(packet, Packet):
            self.queueing.note(packet, now)
            return self._take(packet, frame_bytes, now)
        if isinstance(packet, RepairPacket):
            self.repair_bytes += frame_bytes
            return self.buffer.add_repair(packet, now)
        if self._decoder is None:
            from layercast.hosts.coded import LayerDecoder

            self._decoder = LayerDecoder()
            self.buffer.lateness_s = DECODING_WAIT_S
        return self._take_decoded(self._decoder.add(packet, now), now)

    def expire(self, heard_until: float, now: float) -> list[Packet]:
        """Return the packets that have waited long enough for others."""
        payloads = self._decoder.expire(heard_until) if self._decoder else ()
        return self._take_decoded(payloads, now) + self.buffer.release(heard_until)

    def note_use(self, packet: Packet, now: float) -> None:
        """Note a packet that has been passed on. Gaps are timed by the sender's clock."""
        sent_at = packet.timestamp or self._sent_at  # A repaired packet has none.
        gap_s = now - self._used_at
        if self._next and self._next[0] == packet.run:
            gap_s = (sent_at - self._sent_at) % 2**32 / data.RTP_CLOCK_HZ
        has_paused = gap_s > PAUSE_S + self.buffer.latency_s
        if has_paused or self._next != (packet.run, packet.number):
            self._intact.interrupt(now - gap_s)
        self._intact.resume(now)
        self._next, self._used_at, self._sent_at = (packet.run, packet.number + 1), now, sent_at

    def intact_s(self, now: float) -> float:
        """Return for how long the layer has been of use. A gap counts once it is certain."""
        is_silent = now - self._used_at > PAUSE_S + self.buffer.latency_s + self.buffer.lateness_s
        return self._intact.total_s(self._used_at if is_silent else now)

    def restart(self) -> list[Packet]:
        """Return all that waits, since the layer has been withdrawn or granted."""
        self.tally.restart()
        self._intact.interrupt(self._used_at)
        self._decoder = None
        return self.buffer.restart()

    def end_window(self, seconds: float) -> Window:
        """Return what has been measured since the last call, which was so long ago."""
        tally, buffer, before = self.tally, self.buffer, self._totals
        self._totals = (
            tally.bytes + self.repair_bytes,
            tally.packets,
            buffer.repaired,
            buffer.skipped,
        )
        received, packets, repaired, skipped = map(int.__sub__, self._totals, before)
        if self._decoder:
            self._random_loss.note_counts(packets, repaired + skipped)
        counts = packets, repaired + skipped, skipped
        return Window(8 * received / seconds, *counts, *self.queueing.end_window())

    def _take(self, packet: Packet, size: int, now: float) -> list[Packet]:
        if not self.tally.count(packet.run, packet.number, size, now):
            return []
        if not self._decoder:  # A coded layer's packets overtake each other by whole generations.
            self._random_loss.note(self.tally.latest_gap, self.queueing.latest_s)
        return self.buffer.add(packet, now)

    def _take_decoded(self, payloads: Iterable[bytes], now: float) -> list[Packet]:
        ready = []
        for payload in payloads:
            if (
                isinstance(packet := data.parse_data(payload), Packet)
                and packet.layer == self._layer
            ):
                ready += self._take(packet, len(payload), now)
        return ready
