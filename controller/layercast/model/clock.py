"""Time as the logic sees it: it moves only when told to."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf

# Work too long for one turn. It yields after each step: nothing, or the seconds to wait.
Chore = Iterator[float | None]


class Clock:
    def __init__(self, now: float = 0.0) -> None:
        self.now = now
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._chores: deque[Chore] = deque()

    @property
    def next_due(self) -> float:
        return self.now if self._chores else self._due[0][0] if self._due else inf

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

    def begin(self, chore: Chore) -> None:
        """Take its first step now. The others wait for `step`, so events are served in between."""
        try:
            pause_s = next(chore)
        except StopIteration:
            return
        if pause_s:
            self.after(pause_s, partial(self._chores.append, chore))
        else:
            self._chores.append(chore)

    def step(self) -> bool:
        """Advance the chore whose turn it is. Returns whether there was one."""
        if not self._chores:
            return False
        self.begin(self._chores.popleft())
        return True
