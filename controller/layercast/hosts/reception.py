"""One layer at a receiver: from its datagrams to its packets in order, counted on the way."""

from collections import deque
from collections.abc import Iterable
from math import inf
from typing import Any

from layercast.hosts.generations import DECODING_WAIT_S
from layercast.hosts.repair.buffer import RepairBuffer
from layercast.hosts.tally import Tally
from layercast.hosts.windows import Window
from layercast.wire import data
from layercast.wire.data import CodedPacket, Packet, RepairPacket

# The least delay within so many windows is the path's own. Any longer, and clocks would drift.
BASE_DELAY_WINDOWS = 120


class Reception:
    """Decodes a coded layer, counts what the network has delivered, and repairs the rest."""

    def __init__(self, layer: int, latency_s: float) -> None:
        self.tally, self.buffer = Tally(), RepairBuffer(layer, latency_s)
        self.repair_bytes = 0
        self._layer = layer
        self._decoder: Any = None
        self._totals = 0, 0, 0, 0  # at the start of the window
        self._clock = -1, 0  # the sender's run, and by how many ticks its clock seems behind
        self._delay_s = inf  # the least in this window, beyond that of the run's first packet
        self._delays_s: deque[float] = deque(maxlen=BASE_DELAY_WINDOWS)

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
            self._note_delay(packet, now)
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

    def restart(self) -> list[Packet]:
        """Return all that waits, since the layer has been withdrawn or granted."""
        self.tally.restart()
        self._decoder = None
        return self.buffer.restart()

    def end_window(self, seconds: float, now: float) -> Window:
        """Return what has been measured since the last call, which was so long ago."""
        tally, before = self.tally, self._totals
        self._totals = (
            tally.bytes + self.repair_bytes,
            tally.packets,
            tally.lost(now),
            self.buffer.skipped,
        )
        received, packets, lost, unrepaired = map(int.__sub__, self._totals, before)
        window = Window(8 * received / seconds, packets, max(0, lost), unrepaired)
        delay_s, self._delay_s = self._delay_s, inf
        if delay_s == inf:
            return window
        growth_s = delay_s - self._delays_s[-1] if self._delays_s else 0.0
        self._delays_s.append(delay_s)
        return window._replace(queue_s=delay_s - min(self._delays_s), queue_growth_s=growth_s)

    def _take(self, packet: Packet, size: int, now: float) -> list[Packet]:
        is_new = self.tally.count(packet.run, packet.number, size, now)
        return self.buffer.add(packet, now) if is_new else []

    def _take_decoded(self, payloads: Iterable[bytes], now: float) -> list[Packet]:
        ready = []
        for payload in payloads:
            if (
                isinstance(packet := data.parse_data(payload), Packet)
                and packet.layer == self._layer
            ):
                ready += self._take(packet, len(payload), now)
        return ready

    def _note_delay(self, packet: Packet, now: float) -> None:
        ticks = data.timestamp(now) - packet.timestamp
        if packet.run != self._clock[0]:
            self._clock, self._delay_s = (packet.run, ticks), inf
            self._delays_s.clear()
        beyond_first = (ticks - self._clock[1] + 2**31) % 2**32 - 2**31
        self._delay_s = min(self._delay_s, beyond_first / data.RTP_CLOCK_HZ)
