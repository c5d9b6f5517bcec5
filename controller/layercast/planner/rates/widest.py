"""The widest path within a delay bound, which sets a receiver's isolated rate."""

from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path
from layercast.model.units import fits


class _Label(NamedTuple):
    """One path from the source: its delay, its last arc, and the path before that arc."""

    delay_s: float
    arc: Arc | None
    previous: "_Label | None"


class WidestPaths:
    """The paths from one source to every switch that are Pareto-optimal in width and delay.

    Labels leave the heap widest first, so a label is worth keeping only if it has less delay than
    all that its switch has so far. One search then answers for any receiver and any bound.
    """

    def __init__(
        self, network: Network, source: str, width_bps: Callable[[Arc], float] | None = None
    ) -> None:
        """An arc's width is its capacity, unless `width_bps` is given."""
        self._network, self._source, self._width_bps = network, source, width_bps
        self._labels: dict[str, list[_Label]] = {}
        self._fastest_s: dict[str, float] = {}
        self._order = count(1)
        self._heap: list[tuple] = [(-inf, 0.0, 0.0, 0, source, None, None)]

    def to(self, host: str, max_delay_s: float = inf) -> Path | None:
        """Return the widest path to the host that meets the bound, or None."""
        if host == self._source:
            return ()
        for switch, last, _, last_delay_s in self._network.predecessors.get(host, ()):
            if self._network.capacity_bps(last):
                for label in self._labels_of(switch):
                    if fits(label.delay_s + last_delay_s, max_delay_s):
                        return (*_path_of(label), last)
        return None

    def _labels_of(self, switch: str) -> Iterator[_Label]:
        """Yield the switch's labels, widest first. The search goes only as far as they are read."""
        yield from self._labels.get(switch, ())
        heap, fastest_s, order, width_bps = (
            self._heap,
            self._fastest_s,
            self._order,
            self._width_bps,
        )
        successors = self._network.switch_successors
        while heap:
            narrowness, delay_s, cost, _, node, via, previous = heappop(heap)
            if delay_s >= fastest_s.get(node, inf):
                continue
            fastest_s[node] = delay_s
            label = _Label(delay_s, via, previous)
            self._labels.setdefault(node, []).append(label)
            for head, arc, arc_cost, arc_delay_s, capacity_bps in successors[node]:
                if (later := delay_s + arc_delay_s) < fastest_s.get(head, inf):
                    width = max(narrowness, -(width_bps(arc) if width_bps else capacity_bps))
                    heappush(heap, (width, later, cost + arc_cost, next(order), head, arc, label))
            if node == switch:
                yield label


def _path_of(label: _Label) -> list[Arc]:
    path = []
    while label.arc and label.previous:
        path.append(label.arc)
        label = label.previous
    return path[::-1]
