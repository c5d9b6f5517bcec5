"""A receiver's own estimate of its rate, for bottlenecks that the controller cannot see."""

from collections.abc import Sequence
from math import ceil, inf
from statistics import fmean, median_high
from typing import NamedTuple

from layercast.hosts.losses import WINDOW_S, Window
from layercast.wire.train import (
    HOST_TRAIN_PACKETS_PER_S,
    MEASURABLE_BPS,
    TRAIN_PACKETS,
    tail_rate_bps,
    train_rate_bps,
)

CONGESTED_WINDOWS = 8  # in a row: longer than the controller takes to notice unicast traffic
NOTICEABLE = 0.03  # of packets lost for good, or of a window by which the queue grew
MARGIN = 0.95
FIRST_BACKOFF_S, LONGEST_BACKOFF_S = 5.0, 120.0
SHORTEST_TRAIN = 4  # packets
TRAIN_QUEUE_S = 0.02  # A train that takes this long to arrive has queued enough to be timed.
_UNCURED = 0.7  # If so much of a loss remains at a lower rate, the rate was not its cause.
_RANDOM_LOSS_MARGIN = 1.5


class _Lowering(NamedTuple):
    """How things were before the limit was lowered for loss without a queue."""

    limit_bps: float
    rate_bps: float
    loss: float


class Bottleneck:
    """Lowers `limit_bps` on lasting congestion, and raises it when a packet train allows more.

    Congestion shows as a growing queue, or as loss that repair cannot mend, since repair packets
    find no room either. Where repair is off, loss that a lower rate does not cure is taken for
    random, and the limit is restored.

    A whole train could overflow the bottleneck's queue, and cost the stream packets. So beside a
    stream the trains start short, and grow only while they pass without queueing.
    """

    def __init__(self) -> None:
        self.limit_bps = inf
        self.train_packets = TRAIN_PACKETS  # the length of the next train
        self._congested: list[Window] = []
        self._lowering: _Lowering | None = None
        self._random_loss = 0.0  # the share that a lower rate has failed to cure
        self._clean_windows = 0
        self._backoff_s = FIRST_BACKOFF_S
        self._next_train_at = self._raised_at = -inf
        self._ignore_until = 0.0

    def window(self, now: float, window: Window, loss_tolerance: float = 0.0) -> None:
        """Take one window's measurements. Under congestion, what arrives is the bottleneck rate."""
        loss = window.unrepaired_share - loss_tolerance - _RANDOM_LOSS_MARGIN * self._random_loss
        has_grown = not loss_tolerance and window.queue_growth_s >= NOTICEABLE * WINDOW_S
        self._clean_windows = 0 if window.lost else self._clean_windows + 1
        if self._clean_windows >= CONGESTED_WINDOWS:
            self._random_loss, self._lowering = 0.0, None
        if now < self._ignore_until or not window.rate_bps or not (has_grown or loss >= NOTICEABLE):
            self._congested = []
            return
        self._congested.append(window)
        if len(self._congested) == CONGESTED_WINDOWS:
            self._lower_or_restore(now)

    def rates_changed(self) -> None:
        """Forget the congestion so far, which says nothing about the new layer rates."""
        self._congested = []

    def _lower_or_restore(self, now: float) -> None:
        rate_bps = median_high(window.rate_bps for window in self._congested)
        loss = fmean(window.lost_share for window in self._congested)
        is_queued = any(window.is_queued for window in self._congested)
        last, self._lowering = self._lowering, None
        self._ignore_until = now + 3 * WINDOW_S
        if last and not is_queued and rate_bps < last.rate_bps and loss > _UNCURED * last.loss:
            self.limit_bps, self._random_loss = last.limit_bps, loss
            return
        if not is_queued:
            self._lowering = _Lowering(self.limit_bps, rate_bps, loss)
        # If a train has just raised the limit, trains miss this bottleneck. So back off.
        misled = now - self._raised_at < 2 * FIRST_BACKOFF_S
        self._backoff_s = LONGEST_BACKOFF_S if misled else FIRST_BACKOFF_S
        self.limit_bps, self.train_packets = MARGIN * rate_bps, SHORTEST_TRAIN
        self._next_train_at = now + self._backoff_s

    def wants_train(self, now: float) -> bool:
        """Return whether it is time to probe for a higher limit. The pauses double."""
        if self.limit_bps == inf or now < self._next_train_at or self._congested:
            return False
        if self.train_packets == SHORTEST_TRAIN:
            self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
        self._next_train_at = now + self._backoff_s
        return True

    def train(self, now: float, arrivals: Sequence[float], first: bool, loss: float = 0.0) -> None:
        """Take a train's arrival times, and the share of packets that is lost at random.

        All trains but the first only raise the limit, and only by a clear step.
        """
        sent, self.train_packets = self.train_packets, SHORTEST_TRAIN
        if not first and len(arrivals) < max(2, sent - ceil(2 * loss * sent)):
            return  # The bottleneck has dropped some, and so would drop more of a longer train.
        rate_bps = train_rate_bps(arrivals) if first else tail_rate_bps(arrivals)
        if (
            not first
            and sent < TRAIN_PACKETS
            and (arrivals[-1] - arrivals[0] < TRAIN_QUEUE_S or not rate_bps)
        ):
            self.train_packets = min(TRAIN_PACKETS, sent + max(2, sent // 4))
            self._next_train_at = now + 1.1 * sent / HOST_TRAIN_PACKETS_PER_S
            return
        limit_bps = MARGIN * rate_bps if 0 < rate_bps <= MEASURABLE_BPS else inf
        if first:
            self.limit_bps, self._next_train_at = limit_bps, now + self._backoff_s
            self._raised_at = now if limit_bps == inf else -inf
        elif rate_bps and limit_bps > 1.15 * self.limit_bps:
            self.limit_bps, self._raised_at = limit_bps, now
        self._ignore_until = now + 2 * WINDOW_S  # the train itself has filled the queue
