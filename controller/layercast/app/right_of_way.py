"""Giving the event thread the right of way over the threads that write the status.

Python runs one thread at a time, and has no priorities. Writing a large status takes a second, and
every join during it would take twice as long.
"""

import selectors
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# If the event thread never rests, another still runs for so long after each such wait.
LONGEST_WAIT_S, TURN_S = 0.03, 0.01


class RightOfWay(selectors.DefaultSelector):
    """The event loop's selector, which knows that the loop is idle while it waits in `select`."""

    def __init__(self) -> None:
        super().__init__()
        self._is_idle = threading.Event()
        self._turn_ends_at = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0:
            return super().select(0)
        self._is_idle.set()
        try:
            return super().select(timeout)
        finally:
            self._is_idle.clear()

    def paced(self, items: Iterable[T], /) -> Iterator[T]:
        """Yield each item once the event thread is idle."""
        is_idle = self._is_idle.is_set
        for item in items:
            must_wait = not is_idle() and time.monotonic() > self._turn_ends_at
            if must_wait and not self._is_idle.wait(LONGEST_WAIT_S):
                self._turn_ends_at = time.monotonic() + TURN_S
            yield item
