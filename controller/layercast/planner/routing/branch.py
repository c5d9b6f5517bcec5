"""The delay-constrained least-cost path from a tree to one receiver (LVMSR, section 4.1, step 3).

The searches start at the receiver and stop at the tree, so their work grows with the length of the
branch and not with the size of the network. This is also LVMSR's incremental join (section 5.1).
"""

from collections.abc import Callable, Mapping
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path
from layercast.model.units import SLACK
from layercast.planner.routing.tree import Tree


class Branch(NamedTuple):
    """A path from a node of a tree to a new receiver, and its cost."""

    cost: float
    path: Path


def cheapest_branch(
    tree: Tree,
    target: str,
    max_delay_s: float,
    has_capacity: Callable[[Arc], bool],
    least_delays_s: Mapping[str, float] | None = None,
) -> Branch | None:
    """Return the least-cost branch if it meets the bound, or else the cheapest least-delay one.

    The least-delay path from the root is among the candidates, so a branch is found whenever one
    exists. The search is quicker if `least_delays_s` gives each node's least delay from the root.
    """
    search = _Search(tree, target, max_delay_s * SLACK, has_capacity, least_delays_s)
    cheapest = search.run(by_delay=False, cost_limit=inf)
    if not search.hit_delay_bound:
        return cheapest
    return search.run(by_delay=True, cost_limit=cheapest.cost if cheapest else inf) or cheapest


def cheapest_path(
    network: Network, start: str, end: str, usable: Callable[[Arc], bool] = lambda _: True
) -> Path | None:
    """Return the least-cost path over the usable arcs, or None."""
    branch = cheapest_branch(Tree(network, start), end, inf, usable)
    return branch.path if branch else None


def repair_path(tree: Tree, failed: Arc, has_capacity: Callable[[Arc], bool]) -> Path | None:
    """Return the cheapest path that reattaches the subtree below a failed arc, or None.

    The path may enter the subtree at any node. From there it follows the subtree's arcs backwards,
    up to the head of the failed arc.
    """
    subtree = {failed.head, *(arc.head for arc in tree.arcs(failed.head))}
    rest = Tree(tree.network, tree.root)
    rest.delay_s = {node: delay_s for node, delay_s in tree.delay_s.items() if node not in subtree}

    def is_usable(arc: Arc) -> bool:
        only_climbs = arc.tail not in subtree or tree.parent[arc.tail] == arc.reverse
        return only_climbs and has_capacity(arc)

    branch = cheapest_branch(rest, failed.head, inf, is_usable)
    return branch.path if branch else None


class _Search:
    """Dijkstra's algorithm, run backwards from a receiver until it meets the tree."""

    def __init__(
        self,
        tree: Tree,
        target: str,
        limit_s: float,
        has_capacity: Callable[[Arc], bool],
        least_delays_s: Mapping[str, float] | None,
    ) -> None:
        self._tree, self._target, self._limit_s = tree, target, limit_s
        self._has_capacity, self._least_delays_s = has_capacity, least_delays_s or {}
        self.hit_delay_bound = False  # some path was turned down for its delay

    def run(self, by_delay: bool, cost_limit: float) -> Branch | None:
        """Return the cheapest branch under `cost_limit`, among least-delay or least-cost paths."""
        tree, network = self._tree, self._tree.network
        uplinks = network.successors[tree.root] if tree.root in network.host_set else []
        # Hosts are left out of `predecessors`, so the root's own link is added here.
        from_root = {head: (tree.root, arc, cost, delay_s) for head, arc, cost, delay_s in uplinks}
        onward: dict[str, Arc | None] = {}
        ranks: dict[str, float] = {}
        best_rank, least_delay_s = ranks.get, self._least_delays_s.get
        limit_s, has_capacity, found = self._limit_s, self._has_capacity, None
        heap: list[tuple] = [(0.0, 0.0, 0.0, self._target, None)]
        while heap:
            _, cost, delay_s, node, via = heappop(heap)
            if node in onward or cost >= cost_limit:
                continue
            onward[node] = via
            if node in tree.delay_s:
                if tree.delay_s[node] + delay_s <= limit_s:
                    found, cost_limit = node, cost
                    if by_delay:
                        continue
                    break
                self.hit_delay_bound = True
            neighbours = network.predecessors.get(node, [])
            if node in from_root:
                neighbours = [*neighbours, from_root[node]]
            for tail, arc, arc_cost, arc_delay_s in neighbours:
                new_cost, new_delay_s = cost + arc_cost, delay_s + arc_delay_s
                rank = new_delay_s if by_delay else new_cost
                if new_cost >= cost_limit or rank > best_rank(tail, inf) or tail in onward:
                    continue
                if least_delay_s(tail, 0.0) + new_delay_s > limit_s:
                    self.hit_delay_bound = True
                elif has_capacity(arc):
                    ranks[tail] = rank
                    heappush(heap, (rank, new_cost, new_delay_s, tail, arc))
        if found is None:
            return None
        path = []
        while step := onward[found]:
            path.append(step)
            found = step.head
        return Branch(cost_limit, tuple(path))
