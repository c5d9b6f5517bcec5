"""The widest path within a delay bound, which sets a receiver's isolated rate."""

from collections.abc import Mapping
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
        self, network: Network, source: str, widths_bps: Mapping[Arc, float] | None = None
    ) -> None:
        """An arc's width is its capacity, unless `widths_bps` has another."""
        self._network, self._source = network, source
        self._labels: dict[str, list[_Label]] = {}
        fastest: dict[str, float] = {}
        order = count(1)
        heap: list[tuple] = [(-inf, 0.0, 0.0, 0, source, None, None)]
        while heap:
            narrowness, delay_s, cost, _, node, via, previous = heappop(heap)
            if delay_s >= fastest.get(node, inf):
                continue
            fastest[node] = delay_s
            label = _Label(delay_s, via, previous)
            self._labels.setdefault(node, []).append(label)
            for head, arc, arc_cost, arc_delay_s, capacity_bps in network.switch_successors[node]:
                if (later := delay_s + arc_delay_s) < fastest.get(head, inf):
                    if widths_bps:
                        capacity_bps = widths_bps.get(arc, capacity_bps)
                    width = max(narrowness, -capacity_bps)
                    heappush(heap, (width, later, cost + arc_cost, next(order), head, arc, label))

    def to(self, host: str, max_delay_s: float = inf) -> Path | None:
        """Return the widest path to the host that meets the bound, or None."""
        if host == self._source:
            return ()
        for switch, last, _, last_delay_s in self._network.predecessors.get(host, ()):
            for label in self._labels.get(switch, ()):
                in_time = fits(label.delay_s + last_delay_s, max_delay_s)
                if in_time and self._network.capacity_bps(last):
                    return (*_path_of(label), last)
        return None


def _path_of(label: _Label) -> list[Arc]:
    path = []
    while label.arc and label.previous:
        path.append(label.arc)
        label = label.previous
    return path[::-1]
