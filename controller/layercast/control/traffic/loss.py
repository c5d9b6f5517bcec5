"""Telling real loss from the lag between two counters."""

from collections import deque

NOTICEABLE_LOSS = 0.01
_LEAST_MISSING = 5  # packets


class Loss:
    """Compares the packets that enter a place with those that leave it, interval by interval."""

    def __init__(self) -> None:
        self.share = 0.0  # of the recent packets, or 0 while the loss is not certain
        self.latest_share = 0.0  # of the packets of the last interval alone
        self._recent: deque[tuple[int, int]] = deque(maxlen=3)
        self._missing = self._lagging = 0.0

    @property
    def is_suspected(self) -> bool:
        return self._missing > 0

    def add(self, entered: int, left: int, lagging: float = 0.0) -> None:
        """Take one interval's packets. Either count may lag by `lagging` packets."""
        # What a fast stream's lag has left missing stays missing when that stream has stopped.
        self._lagging = max(lagging, self._lagging if self.is_suspected else 0.0)
        self._recent.append((entered, left))
        all_entered, all_left = map(sum, zip(*self._recent, strict=True))
        recent_share = 1 - all_left / all_entered if all_entered else 0.0
        self.latest_share = max(0.0, 1 - left / entered) if entered else 0.0
        self._missing += (1 - NOTICEABLE_LOSS) * entered - left
        if self._missing < 0 or recent_share <= NOTICEABLE_LOSS:
            self._missing = 0.0
        self.share = recent_share if self._missing > self._lagging + _LEAST_MISSING else 0.0
