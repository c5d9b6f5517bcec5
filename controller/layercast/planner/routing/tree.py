"""A multicast tree that can be grafted and pruned, and the demand that it must meet."""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path


class Demand(NamedTuple):
    """One layer to route: its root, its receivers, and the arcs that can carry it."""

    network: Network
    root: str
    bounds_s: Mapping[str, float]  # the nodes to reach, each within its delay bound
    has_capacity: Callable[[Arc], bool]  # whether an arc has residual capacity for the layer
    below: Collection[Arc] = ()  # the arcs of the layers below: LVMSR's super-tree
    rate_bps: float = 0.0  # of the layer
    residual_bps: Callable[[Arc], float] = lambda _: inf  # what an arc has left for the layer


class Tree:
    """A directed tree of arcs, which keeps each node's delay from the root up to date."""

    def __init__(self, network: Network, root: str, arcs: Iterable[Arc] = ()) -> None:
        """Build the tree from `arcs`, in which every arc must come after the arc above it."""
        self.network, self.root = network, root
        self.parent: dict[str, Arc] = {}
        self.children: dict[str, list[Arc]] = {root: []}
        self.delay_s: dict[str, float] = {root: 0.0}
        self.graft(arcs)

    def __contains__(self, node: str) -> bool:
        return node in self.children

    def arcs(self, node: str | None = None) -> Iterator[Arc]:
        """Yield the arcs below `node` (by default the root), parents first."""
        waiting = list(self.children[self.root if node is None else node])
        for arc in waiting:
            waiting += self.children[arc.head]
            yield arc

    def path_to(self, node: str) -> Path:
        path = []
        while node != self.root:
            path.append(self.parent[node])
            node = path[-1].tail
        return tuple(reversed(path))

    def graft(self, path: Iterable[Arc]) -> list[Arc]:
        """Add a path, re-parenting the tree's nodes on it. Return the arcs that it replaces."""
        replaced = []
        for arc in path:
            old = self.parent.get(arc.head)
            if old:
                self.children[old.tail].remove(old)
                if old != arc:
                    replaced.append(old)
            self.parent[arc.head] = arc
            self.children[arc.tail].append(arc)
            self.children.setdefault(arc.head, [])
            for later in (arc, *self.arcs(arc.head)) if old else (arc,):
                self.delay_s[later.head] = (
                    self.delay_s[later.tail] + self.network.links[later].delay_s
                )
        return replaced

    def prune(self, node: str, keep: Container[str] = ()) -> list[Arc]:
        """Remove the branch that leads only to `node`, and return its arcs."""
        removed = []
        while node in self.parent and node not in keep and not self.children[node]:
            removed.append(self._detach(node))
            node = removed[-1].tail
        return removed

    def prune_all(self, keep: Container[str]) -> None:
        """Remove every branch that leads to none of the nodes in `keep`."""
        for node in list(self.parent):
            self.prune(node, keep)

    def cut(self, arc: Arc) -> list[Arc]:
        """Remove an arc, its subtree and the branch that led only to it. Return those arcs."""
        below = [self._detach(later.head) for later in reversed(list(self.arcs(arc.head)))]
        return below + self.prune(arc.head)

    def _detach(self, node: str) -> Arc:
        arc = self.parent.pop(node)
        self.children[arc.tail].remove(arc)
        del self.children[node], self.delay_s[node]
        return arc
