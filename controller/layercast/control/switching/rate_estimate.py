"""Estimating a unicast flow's rate from the byte counter of its flow entry."""

from collections import deque
from math import inf
from statistics import median

POLL_S = 1.0
NOTICEABLE_BPS = 50e3
# A rise is followed more closely than a fall, since only too low an estimate overloads a link.
NOTICEABLE_RISE, NOTICEABLE_FALL = 0.01, 0.1


class RateEstimate:
    """The median of the last three samples. Counters move in steps, so a single one misleads."""

    def __init__(self, now: float) -> None:
        self.rate_bps = 0.0
        self._read_at, self._byte_count = now, 0
        self._samples_bps = deque([0.0, 0.0], maxlen=3)

    def add_reading(self, byte_count: int, now: float) -> bool:
        """Take a new value of the counter, and return whether the estimate has changed."""
        if now - self._read_at <= POLL_S / 2:
            return False
        self._samples_bps.append(8 * max(0, byte_count - self._byte_count) / (now - self._read_at))
        self._read_at, self._byte_count = now, byte_count
        rate_bps = median(self._samples_bps)
        if not NOTICEABLE_BPS <= rate_bps < inf:
            rate_bps = 0.0
        rise_bps = rate_bps - self.rate_bps
        if -NOTICEABLE_FALL * self.rate_bps <= rise_bps <= NOTICEABLE_RISE * self.rate_bps:
            return False
        self.rate_bps = rate_bps
        return True
