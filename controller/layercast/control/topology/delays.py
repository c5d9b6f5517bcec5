"""Estimating a link's one-way delay from the recent probes, so that a lasting change shows."""

from collections import deque
from math import inf

WINDOW_PERIODS = 12
LEAST_DELAY_S = 1e-3  # a smaller delay, or change of delay, cannot be told from noise
# Several are needed, since the first probes queue behind all else that a new switch is sent.
SAMPLES_FOR_A_DELAY = 4


class RecentTimes:
    """The times that recent messages have taken. Only the lowest are free of queueing."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque()  # when each expires, and its value
        self.least_s = inf

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, seconds: float, now: float, period_s: float) -> None:
        """Add a sample of a series that is normally taken once every period."""
        self._samples.append((now + WINDOW_PERIODS * period_s, seconds))
        self.least_s = min(self.least_s, seconds)
        while self._samples[0][0] <= now:
            if self._samples.popleft()[1] == self.least_s:
                self.least_s = min(value for _, value in self._samples)

    def lowest(self, count: int) -> list[float]:
        """Return the lowest values in rising order, padded with infinity."""
        return [*sorted(seconds for _, seconds in self._samples), *[inf] * count][:count]


class DelayEstimate:
    """The delay of one direction of a link."""

    def __init__(self) -> None:
        self.delay_s = 0.0
        self.probes = RecentTimes()  # A probe's time includes both control connections.
        # A new value must show in two updates. This starts as True, so that the first needs only
        # one.
        self._was_off = True

    def rise_s(self, control_delay_s: float) -> float:
        """Return how much the recent probes exceed the estimate, or 0 if that may be noise."""
        rise_s = self.probes.least_s - control_delay_s - self.delay_s
        if not rise_s > self._noticeable_s or len(self.probes) < SAMPLES_FOR_A_DELAY:
            return 0.0
        lowest_s, _, third_s = self.probes.lowest(3)
        return rise_s if rise_s - (third_s - lowest_s) > self._noticeable_s else 0.0

    def is_steady(self, control_delay_s: float) -> bool:
        """Return whether the recent probes agree with the estimate, so that no update is needed."""
        error_s = self.probes.least_s - control_delay_s - self.delay_s
        return not self._was_off and abs(error_s) <= self._noticeable_s

    def update(self, control_delay_s: float) -> bool:
        """Estimate the delay anew, and return whether it has changed noticeably.

        A new value must hold for two updates, since the windows of the probes and of the control
        channels do not turn over at the same moment.
        """
        if len(self.probes) < SAMPLES_FOR_A_DELAY or control_delay_s == inf:
            return False
        delay_s = max(0.0, self.probes.least_s - control_delay_s)
        is_off = self.rise_s(control_delay_s) > 0 or delay_s < self.delay_s - self._noticeable_s
        has_changed = is_off and self._was_off
        self._was_off = is_off and not has_changed
        if has_changed:
            self.delay_s = round(delay_s, 4) if delay_s > LEAST_DELAY_S else 0.0
        return has_changed

    @property
    def _noticeable_s(self) -> float:
        return max(LEAST_DELAY_S, 0.1 * self.delay_s)
