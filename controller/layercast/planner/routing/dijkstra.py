"""Dijkstra's algorithm, for any way of measuring a path's length.

The other searches of the planner are different algorithms. `lvmsr.grow` keeps one search up to date
while its tree grows, `branch` and `widest` weigh two measures against each other, `local_search`
counts its work, and `flows` runs on a residual network.
"""

from collections.abc import Callable, Iterable, Iterator
from heapq import heappop, heappush
from typing import TypeVar

from layercast.model.network import Arc, Neighbour

Length = TypeVar("Length")  # a number, or a tuple in which later numbers break ties


def nearest_first(
    start: str,
    zero: Length,
    neighbours: Callable[[str], Iterable[Neighbour]],
    extend: Callable[[Length, Neighbour], Length | None],
) -> Iterator[tuple[Length, str, Arc | None]]:
    """Yield the length of the shortest path to each node, the node, and that path's last arc.

    `extend` returns a path's length after one more step, or None if that step is not allowed. The
    search takes O(E log V) time, and goes only as far as it is read.

    >>> links = {"a": [("b", None, 2, 0), ("c", None, 5, 0)], "b": [("c", None, 1, 0)], "c": []}
    >>> [found[:2] for found in nearest_first("a", 0, links.get, lambda x, step: x + step[2])]
    [(0, 'a'), (2, 'b'), (3, 'c')]
    """
    settled: set[str] = set()
    heap: list[tuple[Length, str, Arc | None]] = [(zero, start, None)]
    while heap:
        length, node, _ = nearest = heappop(heap)
        if node not in settled:
            settled.add(node)
            yield nearest
            for step in neighbours(node):
                if step[0] not in settled and (longer := extend(length, step)) is not None:
                    heappush(heap, (longer, step[0], step[1]))
