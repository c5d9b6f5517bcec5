"""Time as the logic sees it: it moves only when told to."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf


class Clock:
    def __init__(self, now: float = 0.0) -> None:
        self.now = now
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    @property
    def next_due(self) -> float:
        return self._due[0][0] if self._due else inf

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        heappush(self._due, (self.now + delay_s, next(self._order), action))

    def wake_after(self, delay_s: float) -> None:
        """For work that looks at the time itself, and needs only to be given a turn."""
        self.after(delay_s, lambda: None)

    def every(self, period_s: float, action: Callable[[], object]) -> None:
        def repeat() -> None:
            self.after(period_s, repeat)
            action()

        self.after(period_s, repeat)

    def run_due(self) -> None:
        while self._due and self._due[0][0] <= self.now:
            heappop(self._due)[2]()
