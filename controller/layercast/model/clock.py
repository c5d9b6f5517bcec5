"""Timers and tasks for code that never reads the real time, so that tests can simulate it."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple


class Until(NamedTuple):
    """A task's wait for a condition. The wait also ends when the timeout has passed."""

    is_met: Callable[[], bool]
    timeout_s: float


# A task is a generator for work that is too long to do between two events. After each step it
# yields None, the seconds to wait before the next step, or a condition to wait for.
Task = Iterator[float | Until | None]

TICK_S, LONG_TICK_S = 1 / 16, 1 / 4
STALL_S = 0.5  # a timer that is later than this shows that the whole process has stood still


class Clock:
    """The current time, with the timers and tasks that wait for it. Its owner calls `advance`.

    The clock leaves out the time for which its owner has stalled. Nothing could be asked or heard
    in that time, so nothing must time out because of it.
    """

    def __init__(self, now: float = 0.0) -> None:
        self.now = now
        self.stalled_s = 0.0  # how far `now` is behind the owner's time
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._tasks: deque[Task] = deque()
        self._waiting: dict[Task, Until] = {}

    @property
    def next_due(self) -> float:
        """The owner's time at which a timer or a task next needs to run."""
        return (self.now if self._tasks else self._next_timer_at) + self.stalled_s

    @property
    def _next_timer_at(self) -> float:
        return self._timers[0][0] if self._timers else inf

    def advance(self, owners_time: float) -> None:
        now = owners_time - self.stalled_s
        if now > self.now + STALL_S:
            latest = max(self.now, self._next_timer_at) + STALL_S
            self.stalled_s += max(0.0, now - latest)
            now = min(now, latest)
        self.now = now

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        """Call `action` once, after the delay."""
        heappush(self._timers, (self.now + delay_s, next(self._order), action))

    def around(self, delay_s: float, action: Callable[[], object], tick_s: float = 0.0) -> None:
        """Call `action` once, at the tick nearest to the delay's end. Long delays have long ticks.

        Waking up costs more than most actions do, so routine work shares its wake-ups.
        """
        tick_s = tick_s or (LONG_TICK_S if delay_s >= 16 * LONG_TICK_S else TICK_S)
        tick = max(round((self.now + delay_s) / tick_s), self.now // tick_s + 1)
        heappush(self._timers, (tick * tick_s, next(self._order), action))

    def wake_after(self, delay_s: float) -> None:
        """Set a timer that does nothing, for code that checks the time whenever it is called."""
        self.after(delay_s, lambda: None)

    def every(self, period_s: float, action: Callable[[], object]) -> None:
        """Call `action` at the end of every period from now on."""

        def repeat() -> None:
            self.around(period_s, repeat, tick_s)
            action()

        tick_s = min(period_s, LONG_TICK_S)
        self.around(period_s, repeat, tick_s)

    def run_due(self) -> None:
        """Call the timers whose time has come, earliest first."""
        while self._timers and self._timers[0][0] <= self.now:
            heappop(self._timers)[2]()

    def start_task(self, task: Task) -> None:
        """Run a task's first step now, and leave each later one to a call of `step`."""
        for pause in task:
            if not isinstance(pause, Until):
                if pause:
                    self.after(pause, partial(self._tasks.append, task))
                else:
                    self._tasks.append(task)
                return
            if not pause.is_met():
                self._waiting[task] = pause
                self.after(pause.timeout_s, partial(self._resume, task, pause))
                return

    def resume_waiting_tasks(self) -> None:
        """Let the tasks go on whose conditions are met. The owner calls this after any event."""
        for task, until in list(self._waiting.items()):
            if until.is_met():
                self._resume(task, until)

    def _resume(self, task: Task, until: Until) -> None:
        if self._waiting.get(task) is until:
            del self._waiting[task]
            self._tasks.append(task)

    def step(self) -> bool:
        """Run one step of the task whose turn it is. Return whether there was such a task."""
        if not self._tasks:
            return False
        self.start_task(self._tasks.popleft())
        return True
