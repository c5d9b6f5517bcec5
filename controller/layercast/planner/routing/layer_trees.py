"""One session's trees at given layer rates, edited one receiver at a time within the capacity."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np

from layercast.model.modes import Selection
from layercast.model.network import Arc, Network, Path
from layercast.model.plan import Layer, Substream
from layercast.model.session import Member
from layercast.model.units import fits
from layercast.planner.rates.audience import Floats
from layercast.planner.routing.branch import cheapest_branch
from layercast.planner.routing.tree import Tree


def as_layer(rate_bps: float, tree: Tree) -> Layer:
    return Layer(rate_bps, (Substream(tree.root, rate_bps, tuple(tree.arcs())),))


class LayerTrees:
    """A tree for each layer, with the layers that each member gets and the load on each arc."""

    def __init__(
        self,
        network: Network,
        root: str,
        rates_bps: Sequence[float],
        members: Sequence[Member],
        limit_bps: Callable[[Arc], float],
    ) -> None:
        self.rates_bps, self.members, self.limit_bps = rates_bps, members, limit_bps
        self.trees = [Tree(network, root) for _ in rates_bps]
        self.received: list[Selection] = [()] * len(members)
        self.loads_bps: dict[Arc, float] = {}
        self.work = 0  # the arcs that have been looked at, for the caller to collect
        self._members_at: dict[str, list[int]] = {}
        for index, member in enumerate(members):
            self._members_at.setdefault(member.node, []).append(index)

    def copy(self) -> Self:
        twin = copy(self)
        twin.trees = [Tree(tree.network, tree.root, tree.arcs()) for tree in self.trees]
        twin.received, twin.loads_bps = list(self.received), dict(self.loads_bps)
        twin.work = len(self.members) + sum(len(tree.parent) for tree in self.trees)
        return twin

    def layers(self) -> tuple[Layer, ...]:
        return tuple(map(as_layer, self.rates_bps, self.trees))

    def rate_of(self, selection: Iterable[int]) -> float:
        return sum([self.rates_bps[k] for k in selection])

    def received_bps(self) -> Floats:
        """Return the rate that each member gets."""
        return np.array([*map(self.rate_of, self.received)])

    def has_capacity(self, arc: Arc, more_bps: float = 0.0) -> bool:
        return fits(self.loads_bps.get(arc, 0.0) + more_bps, self.limit_bps(arc))

    def follow(self, layers: Sequence[Layer], received: Sequence[Selection]) -> None:
        """Give each member these layers, along their paths in a plan, if those still serve it."""
        parents = [{arc.head: arc for arc in layer.substreams[0].arcs} for layer in layers]
        for index, selection in enumerate(received):
            member = self.members[index]
            for k in selection:
                node, branch, tree = member.node, [], self.trees[k]
                while node not in tree and node in parents[k]:
                    branch.append(parents[k][node])
                    node = branch[-1].tail
                if not (
                    node in tree
                    and all(self.has_capacity(arc, self.rates_bps[k]) for arc in branch)
                    and fits(tree.delay_s[node] + tree.network.delay_s(branch), member.max_delay_s)
                ):
                    self.release(index, selection)
                    break
                self.add(index, k, tuple(reversed(branch)))

    def switch(self, index: int, selection: Selection) -> bool:
        """Give a member exactly these layers if they fit, and otherwise change nothing."""
        before, node = self.received[index], self.members[index].node
        paths = {k: self.trees[k].path_to(node) for k in before if k not in selection}
        self.release(index, paths)
        added = [k for k in selection if k not in before]
        if all(self._graft(index, k) for k in added):
            return True
        self.release(index, added)
        for k, path in paths.items():
            self.add(index, k, tuple(arc for arc in path if arc.head not in self.trees[k]))
        return False

    def branch(self, index: int, k: int, is_usable: Callable[[Arc], bool]) -> Path | None:
        """Return the cheapest branch of a layer to a member. It leaves the tree's arcs in place."""
        tree, member = self.trees[k], self.members[index]

        def is_new_and_usable(arc: Arc) -> bool:
            self.work += 1
            return arc.head not in tree and is_usable(arc)

        found = cheapest_branch(tree, member.node, member.max_delay_s, is_new_and_usable)
        return found.path if found else None

    def add(self, index: int, k: int, branch: Path) -> None:
        self.trees[k].graft(branch)
        self._account(branch, self.rates_bps[k])
        self.received[index] = tuple(sorted((*self.received[index], k)))

    def release(self, index: int, layers: Iterable[int]) -> None:
        """Take layers from a member, with the branches that no one else needs."""
        node, lost = self.members[index].node, set(layers).intersection(self.received[index])
        self.received[index] = tuple(k for k in self.received[index] if k not in lost)
        for k in sorted(lost):
            if not any(k in self.received[other] for other in self._members_at[node]):
                self._account(self.trees[k].prune(node), -self.rates_bps[k])

    def members_below(self, k: int, arc: Arc) -> list[int]:
        """Return the members that get a layer over this arc."""
        tree = self.trees[k]
        if tree.parent.get(arc.head) != arc:
            return []
        nodes = (below.head for below in (arc, *tree.arcs(arc.head)))
        return [
            i for node in nodes for i in self._members_at.get(node, ()) if k in self.received[i]
        ]

    def _graft(self, index: int, k: int) -> bool:
        branch = self.branch(index, k, lambda arc: self.has_capacity(arc, self.rates_bps[k]))
        if branch is not None:
            self.add(index, k, branch)
        return branch is not None

    def _account(self, arcs: Iterable[Arc], rate_bps: float) -> None:
        for arc in arcs:
            self.loads_bps[arc] = self.loads_bps.get(arc, 0.0) + rate_bps
