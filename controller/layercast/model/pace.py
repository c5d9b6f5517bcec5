"""Letting long work on another thread pause between its items."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

T = TypeVar("T")


class Pace(Protocol):
    """Yields the items, and may wait before each."""

    def __call__(self, items: Iterable[T], /) -> Iterator[T]: ...


def unpaced(items: Iterable[T], /) -> Iterator[T]:
    return iter(items)
