"""What a receiver measures in each half second, and the random loss that this shows."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

WINDOW_S = 0.5
QUEUE_S = 0.03  # If even a window's quickest packet is delayed by this much, a queue stands.
LOSS_WINDOWS = 20


class Window(NamedTuple):
    """What has arrived within one window, on one layer or on all."""

    rate_bps: float  # with the repair packets
    packets: int = 0
    lost: int = 0
    unrepaired: int = 0
    queue_s: float = 0.0
    queue_growth_s: float = 0.0

    @classmethod
    def summed(cls, layers: Sequence["Window"]) -> "Window":
        rates_bps, packets, lost, unrepaired, queues_s, growths_s = zip(
            cls(0.0), *layers, strict=True
        )
        totals = sum(rates_bps), sum(packets), sum(lost), sum(unrepaired)
        return cls(*totals, max(queues_s), max(growths_s))

    @property
    def lost_share(self) -> float:
        return self.lost / max(1, self.packets + self.lost)

    @property
    def unrepaired_share(self) -> float:
        return self.unrepaired / max(1, self.packets + self.lost)

    @property
    def is_queued(self) -> bool:
        return self.queue_s >= QUEUE_S


class RandomLoss:
    """Estimates the share of packets that is lost for no fault of the rate, and goes on being lost.

    Windows with a queue do not count, and nor does the worst, which may hold a failed link's gap.
    """

    def __init__(self) -> None:
        self._windows: deque[Window] = deque(maxlen=LOSS_WINDOWS)

    @property
    def share(self) -> float:
        return Window.summed(sorted(self._windows, key=lambda w: w.lost)[:-1]).lost_share

    def add(self, window: Window) -> None:
        if not any(known.lost for known in self._windows):
            self._windows.clear()  # The time before a loss began would only dilute it.
        if not window.is_queued:
            self._windows.append(window)
