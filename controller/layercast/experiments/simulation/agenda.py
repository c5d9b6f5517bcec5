"""The simulated clock, and all that is due to happen."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any

START_S = 1000.0  # Like a real monotonic clock, this one does not start at 0.


class Agenda:
    """Calls actions in the order of their times, and those of one time in the order given."""

    def __init__(self) -> None:
        self.now = START_S
        self._due: list[tuple[float, int, Callable[..., object], tuple]] = []
        self._order = count()

    def at(self, time: float, action: Callable[..., object], *arguments: Any) -> None:
        heappush(self._due, (time, next(self._order), action, arguments))

    def after(self, delay_s: float, action: Callable[..., object], *arguments: Any) -> None:
        """Call the action after the delay. With 0, it comes after all else that is due now."""
        heappush(self._due, (self.now + delay_s, next(self._order), action, arguments))

    def run_until(self, end: float) -> None:
        due = self._due
        while due and due[0][0] <= end:
            self.now, _, action, arguments = heappop(due)
            action(*arguments)
        self.now = max(self.now, end)
