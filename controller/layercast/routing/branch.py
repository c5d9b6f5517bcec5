"""The delay-constrained minimum-cost path from a tree to one receiver (LVMSR, step 3).

Both searches start at the receiver and stop at the tree, so their work follows the length of the
branch and not the size of the network. This is also LVMSR's incremental join (section 5.1).
"""

from collections.abc import Callable, Mapping
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path
from layercast.model.units import SLACK
from layercast.routing.tree import Tree


class Branch(NamedTuple):
    cost: float
    path: Path


def cheapest_branch(
    tree: Tree,
    target: str,
    max_delay_s: float,
    has_room: Callable[[Arc], bool],
    least_delays_s: Mapping[str, float] | None = None,
) -> Branch | None:
    """The cheapest that meets the bound, of the least-cost and least-delay paths from the tree.

    The least-delay path from the root is among them, so a branch is found whenever one exists:
    that is what keeps "no one left short". `least_delays_s`, from the root, narrows the search.
    """
    search = _Search(tree, target, max_delay_s * SLACK, has_room, least_delays_s)
    cheapest = search.run(by_delay=False, under=inf)
    if not search.met_the_bound:
        return cheapest
    return search.run(by_delay=True, under=cheapest.cost if cheapest else inf) or cheapest


def cheapest_path(
    network: Network, start: str, end: str, usable: Callable[[Arc], bool] = lambda _: True
) -> Path | None:
    branch = cheapest_branch(Tree(network, start), end, inf, usable)
    return branch.path if branch else None


def bypass(tree: Tree, lost: Arc, has_room: Callable[[Arc], bool]) -> Path | None:
    """A branch that lets all beyond a lost arc hang together as it is.

    It enters that subtree anywhere, and climbs its arcs backwards to where the lost one ended.
    """
    beyond = {lost.head, *(arc.head for arc in tree.arcs(lost.head))}
    rest = Tree(tree.network, tree.root)
    rest.delay_s = {node: delay_s for node, delay_s in tree.delay_s.items() if node not in beyond}

    def is_usable(arc: Arc) -> bool:
        return (arc.tail not in beyond or tree.parent[arc.tail] == arc.reverse) and has_room(arc)

    branch = cheapest_branch(rest, lost.head, inf, is_usable)
    return branch.path if branch else None


class _Search:
    def __init__(
        self,
        tree: Tree,
        target: str,
        limit_s: float,
        has_room: Callable[[Arc], bool],
        least_delays_s: Mapping[str, float] | None,
    ) -> None:
        self._tree, self._target, self._limit_s = tree, target, limit_s
        self._has_room, self._least_delays_s = has_room, least_delays_s or {}
        self.met_the_bound = False  # some path was turned down for its delay

    def run(self, by_delay: bool, under: float) -> Branch | None:
        tree, network = self._tree, self._tree.network
        uplinks = network.steps_from[tree.root] if tree.root in network.host_set else []
        onward: dict[str, Arc | None] = {}
        ranks: dict[str, float] = {}
        best_rank, least_delay_s = ranks.get, self._least_delays_s.get
        limit_s, has_room, found = self._limit_s, self._has_room, None
        heap: list[tuple] = [(0.0, 0.0, 0.0, self._target, None)]
        while heap:
            _, cost, delay_s, node, via = heappop(heap)
            if node in onward or cost >= under:
                continue
            onward[node] = via
            if node in tree.delay_s:
                if tree.delay_s[node] + delay_s <= limit_s:
                    found, under = node, cost
                    if by_delay:
                        continue
                    break
                self.met_the_bound = True
            steps = network.steps_into.get(node, [])
            if uplinks and uplinks[0][0] == node:
                steps = [*steps, (tree.root, *uplinks[0][1:])]
            for tail, arc, arc_cost, arc_delay_s in steps:
                dearer, later = cost + arc_cost, delay_s + arc_delay_s
                rank = later if by_delay else dearer
                if dearer >= under or rank > best_rank(tail, inf) or tail in onward:
                    continue
                if least_delay_s(tail, 0.0) + later > limit_s:
                    self.met_the_bound = True
                elif has_room(arc):
                    ranks[tail] = rank
                    heappush(heap, (rank, dearer, later, tail, arc))
        if found is None:
            return None
        path = []
        while step := onward[found]:
            path.append(step)
            found = step.head
        return Branch(under, tuple(path))
