"""Counting one layer's packets: rate, loss, duplicates and gaps."""

REORDER_S = 0.5  # a packet that is later than this counts as lost
_MAX_TRACKED = 4096


class Tally:
    """Counts one layer's packets, losses and duplicates from their sequence numbers."""

    def __init__(self) -> None:
        self.packets = self.bytes = self.duplicates = 0
        self.longest_gap_s = 0.0
        self.latest_gap = 0  # the packets that the latest one has shown to be missing
        self._given_up = 0
        self._run = -1
        self._first = self._highest = 0
        self._heard_at = 0.0
        self._missing: dict[int, float] = {}  # number -> when it was first missed

    def restart(self) -> None:
        """Treat the next jump in numbers as no loss, since the layer was withdrawn or granted."""
        self._run = -1

    def give_up(self) -> None:
        """Count all missing packets as lost, since no more will come."""
        self._given_up, self._missing = self._given_up + len(self._missing), {}

    def count(self, run: int, number: int, size: int, now: float) -> bool:
        """Count a packet, and return whether it is new."""
        self.latest_gap = max(0, number - self._highest - 1) if run == self._run else 0
        if run != self._run:
            self._given_up = self.lost(now)
            self._run, self._first, self._highest, self._missing = run, number, number, {}
        elif number > self._highest:
            self.longest_gap_s = max(self.longest_gap_s, now - self._heard_at)
            if number > self._highest + 1:
                self._miss(self._highest + 1, number, now)
            self._highest = number
        elif number >= self._first and self._missing.pop(number, None) is None:
            self.duplicates += 1
            return False
        self._heard_at = now
        self.packets += 1
        self.bytes += size
        return True

    def lost(self, now: float) -> int:
        return self._given_up + sum(now - at > REORDER_S for at in self._missing.values())

    def _miss(self, start: int, end: int, now: float) -> None:
        tracked_from = max(start, end - _MAX_TRACKED)
        self._given_up += tracked_from - start
        self._missing.update(dict.fromkeys(range(tracked_from, end), now))
        if len(self._missing) > 2 * _MAX_TRACKED:
            recent = dict(list(self._missing.items())[-_MAX_TRACKED:])
            self._given_up += len(self._missing) - len(recent)
            self._missing = recent
