"""Wakes the event thread: at a set time, or when another thread rings."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf


class Alarm:
    """Built on a pipe, which native and green threads can both wait on, and signal handlers ring."""

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._writer, False)
        self._due = inf

    def ring(self) -> None:
        self._write(b"!")

    def set(self, due: float) -> None:
        if due < self._due:
            self._due = due
            self._write(b".")

    def wait(self, select: Callable) -> bool:
        """Returns whether to wake; False if only the time was changed."""
        timeout_s = None if self._due == inf else max(0.0, self._due - time.monotonic())
        if select([self._reader], [], [], timeout_s)[0]:
            return b"!" in os.read(self._reader, 65536)
        self._due = inf
        return True

    def _write(self, byte: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._writer, byte)
