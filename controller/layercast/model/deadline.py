"""A time limit for code that never reads the real time itself."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

Stopwatch = Callable[[], float]  # returns seconds since any fixed moment


def stopped() -> float:
    """A stopwatch on which no time passes, so that only a solver's own limit can be reached."""
    return 0.0


class Deadline(NamedTuple):
    """A moment on a stopwatch."""

    stopwatch: Stopwatch = stopped
    at_s: float = inf

    @property
    def left_s(self) -> float:
        return max(0.0, self.at_s - self.stopwatch())

    @property
    def has_passed(self) -> bool:
        return not self.left_s

    def part(self, fraction: float) -> "Deadline":
        """Return the deadline for a step that may take this fraction of the time that is left."""
        return Deadline(self.stopwatch, self.stopwatch() + fraction * self.left_s)


NO_DEADLINE = Deadline()
