"""A multicast tree that can be grafted and pruned, and the demand that it must meet."""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path


class Demand(NamedTuple):
    """One layer to route."""

    network: Network
    root: str
    bounds_s: Mapping[str, float]  # the nodes to reach, each within its delay
    has_room: Callable[[Arc], bool]
    below: Collection[Arc] = ()  # the arcs of the layers below: LVMSR's super-tree


class Tree:
    def __init__(self, network: Network, root: str, arcs: Iterable[Arc] = ()) -> None:
        """`arcs` come parents first."""
        self.network, self.root = network, root
        self.parent: dict[str, Arc] = {}
        self.children: dict[str, list[Arc]] = {root: []}
        self.delay_s: dict[str, float] = {root: 0.0}
        self.graft(arcs)

    def __contains__(self, node: str) -> bool:
        return node in self.children

    def arcs(self, node: str | None = None) -> Iterator[Arc]:
        """The arcs beyond `node` (the root, by default), parents first."""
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
        """Add a path. Nodes on it that had another parent give that up; those arcs are returned."""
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
        """Remove the branch that leads only to `node`."""
        removed = []
        while node in self.parent and node not in keep and not self.children[node]:
            removed.append(self._detach(node))
            node = removed[-1].tail
        return removed

    def prune_all(self, keep: Container[str]) -> None:
        for node in list(self.parent):
            self.prune(node, keep)

    def cut(self, arc: Arc) -> list[Arc]:
        """Remove an arc, all beyond it, and the branch that led only to it."""
        beyond = [self._detach(later.head) for later in reversed(list(self.arcs(arc.head)))]
        return beyond + self.prune(arc.head)

    def _detach(self, node: str) -> Arc:
        arc = self.parent.pop(node)
        self.children[arc.tail].remove(arc)
        del self.children[node], self.delay_s[node]
        return arc
