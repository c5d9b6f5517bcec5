"""Showing on standard error what a command is doing, once it has run for a while."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Self

QUIET_S = 1.5  # which leaves half a second for the interpreter to start
REDRAW_S = 0.2
LOG_PERIOD_S = 10.0  # between two lines, where standard error is no terminal
_BAR_WIDTH = 20


class ProgressLine:
    """A `Progress` that a thread of its own shows, so that a long step cannot hold it up.

    On a terminal it is one line, which is redrawn and finally erased.
    """

    def __init__(self, stage: str | Callable[[], str]) -> None:
        """A `stage` that is a function is asked for its text each time."""
        self._opened_at = time.monotonic()
        self._report, self._stage_started = (stage, 0, 0), (time.monotonic(), 0)
        self._is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._is_drawn = False
        self._closing, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._show, name="progress", daemon=True)

    def __call__(self, stage: str, done: int = 0, total: int = 0) -> None:
        if stage != self._report[0]:
            self._stage_started = time.monotonic(), done
        self._report = stage, done, total

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        self._erase()

    def tell(self, message: str) -> None:
        """Print a line above the progress."""
        with self._lock:
            self._erase()
            print(message, file=sys.stderr, flush=True)

    def _show(self) -> None:
        wait_s = QUIET_S
        while not self._closing.wait(wait_s):
            # A `stage` function may read counters while they change.
            with self._lock, suppress(OSError, RuntimeError):
                if self._is_terminal:
                    width = os.get_terminal_size(2).columns or 80
                    sys.stderr.write(f"\r{self._text()[: width - 1]}\x1b[K")
                    self._is_drawn = True
                else:
                    sys.stderr.write(f"{self._text()}\n")
                sys.stderr.flush()
            wait_s = REDRAW_S if self._is_terminal else LOG_PERIOD_S

    def _erase(self) -> None:
        if self._is_drawn:
            self._is_drawn = False
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _text(self) -> str:
        (stage, done, total), now = self._report, time.monotonic()
        text = f"[{_clock(now - self._opened_at)}] {stage() if callable(stage) else stage}"
        if total > 1:
            filled = _BAR_WIDTH * done // total
            bar = f" [{'#' * filled}{'.' * (_BAR_WIDTH - filled)}]" if self._is_terminal else ":"
            text += f"{bar} {done} of {total}"
            since, done_before = self._stage_started
            if done > done_before + 2:
                text += (
                    f", about {_clock((now - since) * (total - done) / (done - done_before))} left"
                )
        return text


@contextmanager
def working(stage: str) -> Iterator[ProgressLine]:
    """Show a block's progress, and keep what a user's code prints in it out of the results."""
    with redirect_stdout(sys.stderr), ProgressLine(stage) as progress:
        yield progress


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"
