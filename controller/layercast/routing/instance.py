"""A Steiner tree instance: one layer's routing problem, reduced to the switches."""

from collections.abc import Iterable
from math import inf
from operator import itemgetter
from typing import NamedTuple

from layercast.model.network import Arc, Link, Network
from layercast.model.units import fits
from layercast.routing.tree import Demand, Tree


class Solution(NamedTuple):
    """A Steiner tree, given by the arc into each node, and its cost."""

    cost: float
    parent: dict[str, Arc]  # parents before children


class SteinerInstance:
    """The arcs between switches that can carry the layer, and the work left to spend on them.

    The terminals are the switches of the source and the receivers. Each receiver's delay bound
    passes to its switch.
    """

    def __init__(self, demand: Demand, tree: Tree, work: float) -> None:
        whole, hosts = demand.network, demand.network.host_set
        self.work_left = work  # in arcs looked at
        (uplink,) = tree.children[tree.root]
        self.root = uplink.head
        self.host_arcs = [uplink, *(arc for node, arc in tree.parent.items() if node in hosts)]
        self.bounds_s = {self.root: inf}
        for arc in self.host_arcs[1:]:
            bound_s = demand.bounds_s[arc.head] - whole.delay_s((uplink, arc))
            self.bounds_s[arc.tail] = min(max(bound_s, 0.0), self.bounds_s.get(arc.tail, inf))
        self.links: dict[Arc, Link] = {
            arc: whole.links[arc]
            for switch in whole.switches
            for head, arc, _, _ in whole.successors[switch]
            if head not in hosts and demand.has_capacity(arc)
        }
        self.network = Network(whole.switches, (), self.links)
        self.bounded = any(bound_s < inf for bound_s in self.bounds_s.values())
        # Cheapest first, so that a search can stop at the first arc that is too costly.
        self.successors, self.predecessors = (
            {node: sorted(listed, key=itemgetter(2)) for node, listed in adjacency.items()}
            for adjacency in (self.network.successors, self.network.predecessors)
        )

    def orient(self, arcs: Iterable[Arc]) -> Solution | None:
        """Return the pruned tree over these links, directed away from the root.

        The result is None if the tree misses a terminal or a delay bound.
        """
        around: dict[str, list[Arc]] = {self.root: []}
        for arc in arcs:
            around.setdefault(arc.tail, []).append(arc)
            around.setdefault(arc.head, []).append(arc)
        self.work_left -= 6 * len(around)
        parent: dict[str, Arc] = {}
        delays_s = {self.root: 0.0}
        order = [self.root]
        for node in order:
            for arc in around[node]:
                far = arc.head if arc.tail == node else arc.tail
                if far not in delays_s:
                    outward = arc if arc.tail == node else arc.reverse
                    if link := self.links.get(outward):
                        parent[far], delays_s[far] = outward, delays_s[node] + link.delay_s
                        order.append(far)
        needed = set(self.bounds_s)
        if not needed <= delays_s.keys():
            return None
        if self.bounded and not all(fits(delays_s[n], s) for n, s in self.bounds_s.items()):
            return None
        for node in order[:0:-1]:
            if node in needed:
                needed.add(parent[node].tail)
            else:
                del parent[node]
        return Solution(sum(self.links[arc].cost for arc in parent.values()), parent)
