"""Estimating a stream's rate from the samples that its byte counter gives, one a second."""

from collections import deque
from heapq import nlargest
from itertools import islice
from math import inf
from statistics import median

NOTICEABLE_BPS = 50e3
# A rise is followed more closely than a fall, since only too low an estimate overloads a link.
NOTICEABLE_RISE, NOTICEABLE_FALL = 0.01, 0.1
PEAK_SAMPLES = 60
SHORTEST_SAMPLE_S = 0.5


class RateEstimate:
    """A stream's present rate and its peaks. Counters move in steps, so one sample misleads."""

    def __init__(self, rate_bps: float = 0.0) -> None:
        self.rate_bps = rate_bps  # This follows `measured_bps`, but only in noticeable steps.
        self._samples_bps = deque([rate_bps] * 2, maxlen=PEAK_SAMPLES)  # the latest first

    @property
    def measured_bps(self) -> float:
        """The median of the last three samples."""
        return median(islice(self._samples_bps, 3))

    @property
    def peak_bps(self) -> float:
        """The highest rate that two of the recent samples have reached."""
        return nlargest(2, self._samples_bps)[1]

    @property
    def has_seen_all_peaks(self) -> bool:
        return len(self._samples_bps) == PEAK_SAMPLES

    def add(self, sample_bps: float, jump: float = inf) -> bool:
        """Take a sample, and return whether `rate_bps` has changed.

        A sample is believed at once if it is over `jump` times the rate before the last two.
        """
        self._samples_bps.appendleft(sample_bps)
        has_jumped = sample_bps / jump > median(islice(self._samples_bps, 2, 5))
        rate_bps = max(self.measured_bps, sample_bps * has_jumped)
        if rate_bps < self.rate_bps:
            # It falls only as far as all of the last three samples have.
            rate_bps = min(self.rate_bps, max(islice(self._samples_bps, 3)))
        if not NOTICEABLE_BPS <= rate_bps < inf:
            rate_bps = 0.0
        rise_bps = rate_bps - self.rate_bps
        if -NOTICEABLE_FALL * self.rate_bps <= rise_bps <= NOTICEABLE_RISE * self.rate_bps:
            return False
        self.rate_bps = rate_bps
        return True


class CounterRate(RateEstimate):
    """The rate of a byte counter that has started from 0."""

    def __init__(self, now: float) -> None:
        super().__init__()
        self._read_at, self._byte_count = now, 0

    def add_reading(self, byte_count: int, now: float) -> bool:
        """Take a new value of the counter, and return whether the estimate has changed."""
        if (seconds := now - self._read_at) <= SHORTEST_SAMPLE_S:
            return False
        sample_bps = 8 * max(0, byte_count - self._byte_count) / seconds
        self._read_at, self._byte_count = now, byte_count
        return self.add(sample_bps)
