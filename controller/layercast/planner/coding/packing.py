"""Tree packing: splitting a layer over trees that each reach every sink, which needs no relay."""

from collections.abc import Mapping
from math import inf

import numpy as np

from layercast.model.deadline import Deadline
from layercast.model.network import Arc, Neighbour, Network
from layercast.model.plan import Substream
from layercast.model.units import fits
from layercast.planner.coding.flows import Flow
from layercast.planner.routing.lvmsr import grow
from layercast.planner.routing.tree import Demand, Tree

MAX_TREES = 48


def pack_trees(
    network: Network,
    source: str,
    bounds_s: Mapping[str, float],
    rate: float,
    available: Flow,
    deadline: Deadline,
) -> list[Substream] | None:
    """Return trees whose rates sum to `rate` within `available`, or None if none are found.

    The method is column generation. A linear program weighs the trees found so far, and its dual
    prices on the full arcs steer the search for the next tree.
    """
    usable = {arc: residual for arc, residual in available.items() if residual > rate * 1e-6}

    def tree_under(prices: Mapping[Arc, float], at_least: float = 0.0) -> tuple[Arc, ...] | None:
        adjacency: dict[str, list[Neighbour]] = {node: [] for node in network.successors}
        for arc, residual in usable.items():
            if fits(at_least, residual):
                link = network.links[arc]
                cost = prices.get(arc, 0.0) + 1e-6 * (link.cost + 1e-3) * max(1.0, rate / residual)
                adjacency[arc.tail].append((arc.head, arc, cost, link.delay_s))
        demand = Demand(network, source, bounds_s, lambda arc: fits(at_least, usable.get(arc, -1)))
        tree = grow(Tree(network, source), demand, adjacency)
        return tuple(tree.arcs()) if all(sink in tree for sink in bounds_s) else None

    if whole := tree_under({}, at_least=rate):
        return [Substream(source, rate, whole)]
    master = _Master({arc: residual / rate for arc, residual in usable.items() if residual < rate})
    prices: Mapping[Arc, float] = {}
    for _ in range(MAX_TREES):
        arcs = None if deadline.has_passed else tree_under(prices)
        if arcs is None or sum(prices.get(arc, 0.0) for arc in arcs) > 1 - 1e-7:
            return None
        shares, prices = master.add(arcs)
        if (total := sum(shares.values())) >= 1 - 1e-10:
            return [Substream(source, rate * share / total, arcs) for arcs, share in shares.items()]
    return None


class _Master:
    """The master program, which maximises the trees' summed shares within the narrow arcs."""

    def __init__(self, limits: Flow) -> None:
        import highspy

        self._limits = limits
        self._rows: dict[Arc, int] = {}
        self._trees: list[tuple[Arc, ...]] = []
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)

    def add(self, arcs: tuple[Arc, ...]) -> tuple[dict[tuple[Arc, ...], float], Flow]:
        """Add a tree and solve again. Return each tree's share, and each full arc's price."""
        narrow = [arc for arc in arcs if arc in self._limits]
        for arc in narrow:
            if arc not in self._rows:
                self._rows[arc] = len(self._rows)
                self._highs.addRow(-inf, self._limits[arc], 0, np.empty(0, np.int32), np.empty(0))
        rows = np.array([self._rows[arc] for arc in narrow], np.int32)
        self._highs.addCol(-1.0, 0.0, 1.0, len(rows), rows, np.ones(len(rows)))
        self._trees.append(arcs)
        self._highs.run()
        solution = self._highs.getSolution()
        shares = zip(self._trees, solution.col_value, strict=True)
        prices = zip(self._rows, solution.row_dual, strict=True)
        return (
            {tree: share for tree, share in shares if share > 1e-9},
            {arc: -dual for arc, dual in prices if dual < 0},
        )
