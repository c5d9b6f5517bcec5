"""Keeping Python's garbage collector out of the way of work that makes many objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def rare_garbage_collection(every: int = 100_000) -> Iterator[None]:
    """Let a block make millions of objects with few cycles. Scanning them takes half its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(every, 50, 100)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
