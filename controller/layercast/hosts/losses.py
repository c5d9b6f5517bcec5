"""Telling random loss from congestion, by whether a queue stands when a packet is lost."""

from collections import deque
from math import inf
from typing import NamedTuple

from layercast.wire import data

WINDOW_S = 0.5
QUEUE_S = 0.03  # A packet that takes this much longer than the quickest has stood in a queue.
BASE_DELAY_WINDOWS = 40  # The quickest is that of so many windows, since paths and clocks drift.
LOSS_WINDOWS = 20
LASTING_GAPS = 3  # Fewer are no lasting loss, but perhaps a failed link.
LONGEST_RUN = 12  # No more of one gap's packets count as random loss.


class Window(NamedTuple):
    """What has arrived within one window, on one layer or on all."""

    rate_bps: float  # with the repair packets
    packets: int = 0
    lost: int = 0
    unrepaired: int = 0
    queue_s: float = 0.0  # the least
    queue_growth_s: float = 0.0

    def with_layer(self, other: "Window") -> "Window":
        return Window(
            self.rate_bps + other.rate_bps,
            self.packets + other.packets,
            self.lost + other.lost,
            self.unrepaired + other.unrepaired,
            max(self.queue_s, other.queue_s),
            max(self.queue_growth_s, other.queue_growth_s),
        )

    @property
    def lost_share(self) -> float:
        return self.lost / max(1, self.packets + self.lost)

    @property
    def unrepaired_share(self) -> float:
        return self.unrepaired / max(1, self.packets + self.lost)

    @property
    def is_queued(self) -> bool:
        return self.queue_s >= QUEUE_S


class Queueing:
    """How long one layer's packets queue on their way, from the sender's timestamps."""

    def __init__(self) -> None:
        self.latest_s = 0.0
        self._clock = -1, 0  # the sender's run, and by how many ticks its clock seemed behind
        self._delay_s = self._base_s = inf  # the least in this window, and in all
        self._delays_s: deque[float] = deque(maxlen=BASE_DELAY_WINDOWS)

    def note(self, packet: data.Packet, now: float) -> None:
        ticks = data.timestamp(now) - packet.timestamp
        if packet.run != self._clock[0]:
            self._clock, self._delay_s, self._base_s = (packet.run, ticks), inf, inf
            self._delays_s.clear()
        delay_s = ((ticks - self._clock[1] + 2**31) % 2**32 - 2**31) / data.RTP_CLOCK_HZ
        self._delay_s, self._base_s = min(self._delay_s, delay_s), min(self._base_s, delay_s)
        self.latest_s = delay_s - self._base_s

    def end_window(self) -> tuple[float, float]:
        """Return the window's shortest queue, and how much longer that is than the last one's."""
        delay_s, self._delay_s = self._delay_s, inf
        if delay_s == inf:
            return 0.0, 0.0
        growth_s = delay_s - self._delays_s[-1] if self._delays_s else 0.0
        self._delays_s.append(delay_s)
        self._base_s = min(self._delays_s)
        return delay_s - self._base_s, growth_s


class RandomLoss:
    """Estimates the share of packets that goes on being lost while no queue stands."""

    def __init__(self) -> None:
        self._packets = self._lost = self._gaps = 0  # in this window
        self._windows: deque[tuple[int, int, int]] = deque(maxlen=LOSS_WINDOWS)

    def note(self, missed: int, queue_s: float) -> None:
        """Take a packet, of which so many that came just before it are missing."""
        if queue_s < QUEUE_S:
            self._packets += 1
            self._lost += min(missed, LONGEST_RUN)
            self._gaps += missed > 0

    def note_counts(self, packets: int, lost: int) -> None:
        """Take the packets of a coded layer, which show neither single gaps nor their queue."""
        self._packets += packets
        self._lost += lost
        self._gaps += lost

    def end_window(self) -> float:
        """Return the share over the last windows."""
        if not any(gaps for _, _, gaps in self._windows):
            self._windows.clear()  # The time before a loss began would only dilute it.
        self._windows.append((self._packets, self._lost, self._gaps))
        self._packets = self._lost = self._gaps = 0
        packets, lost, gaps = map(sum, zip(*self._windows, strict=True))
        return lost / (packets + lost) if gaps >= LASTING_GAPS else 0.0
