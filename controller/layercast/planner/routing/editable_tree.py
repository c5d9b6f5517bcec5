"""An undirected Steiner tree that is edited in place, so that a change takes little time."""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

Costs = Mapping[str, Mapping[str, float]]  # of the link between two nodes; cheapest first


class Saved(NamedTuple):
    """A state to which the tree can return."""

    cost: float
    parent: dict[str, str]
    degree: dict[str, int]


class EditableTree:
    """Parent pointers and degrees. Between two edits, it may be a forest."""

    def __init__(self, costs: Costs, terminals: Container[str], root: str) -> None:
        self._costs, self._terminals = costs, terminals
        self.cost = 0.0
        self.parent: dict[str, str] = {}
        self.degree = {root: 0}  # of every node in the tree
        self.work = 0.0  # done so far, in about the time that it takes to look at an arc

    def saved(self) -> Saved:
        self.work += len(self.parent) / 40
        return Saved(self.cost, self.parent.copy(), self.degree.copy())

    def restore(self, saved: Saved) -> None:
        self.work += len(self.parent) / 40
        self.cost, self.parent, self.degree = saved.cost, saved.parent.copy(), saved.degree.copy()

    def line_up_from(self, node: str) -> list[str]:
        """Return the node and all those above it."""
        line, parent = [node], self.parent
        while node in parent:
            node = parent[node]
            line.append(node)
        self.work += len(line) / 4
        return line

    def link(self, node: str, parent: str) -> None:
        """Hang a new node, or the detached subtree that holds `node`, under `parent`."""
        self.degree[node] = self.degree.get(node, 0) + 1
        self.degree[parent] += 1
        self.cost += self._costs[node][parent]
        while node:  # the pointers between the node and its subtree's old top are turned round
            self.parent[node], parent, node = parent, node, self.parent.get(node, "")
            self.work += 2

    def unlink(self, node: str) -> str:
        """Detach the node's subtree, and return the node's former parent."""
        parent = self.parent.pop(node)
        self.degree[node] -= 1
        self.degree[parent] -= 1
        self.cost -= self._costs[node][parent]
        self.work += 2
        return parent

    def prune(self, nodes: Iterable[str], keep: str = "") -> None:
        """Remove the branches that end at these nodes and reach no terminal."""
        for node in nodes:
            while self.degree.get(node) == 1 and node not in self._terminals and node != keep:
                parent = self.unlink(node)
                del self.degree[node]
                node = parent
