"""A Steiner tree instance: one layer's routing problem, reduced to the switches."""

from collections.abc import Container, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from math import inf
from operator import itemgetter
from typing import NamedTuple

from layercast.model.network import Adjacency, Arc, Link, Neighbour, Network
from layercast.model.units import fits
from layercast.planner.routing.tree import Demand, Tree

_DENSE = 100  # arcs for each switch
_CHEAPEST_KEPT = {True: 40, False: 12}  # by whether the arcs lead to terminals
_COST = itemgetter(2)


class Solution(NamedTuple):
    """A Steiner tree, given by the arc into each node, and its cost."""

    cost: float
    parent: dict[str, Arc]  # parents before children


class SteinerInstance:
    """The arcs between switches that can carry a layer, and the work left to spend on them."""

    def __init__(
        self, links: Mapping[Arc, Link], root: str, bounds_s: Mapping[str, float], work: float
    ) -> None:
        """`bounds_s` has the terminals, the root among them, each with its delay bound."""
        self.links, self.root, self.bounds_s = links, root, bounds_s
        self.work_left = work  # in arcs looked at
        self.bounded = any(bound_s < inf for bound_s in bounds_s.values())
        self.successors: dict[str, list[Neighbour]] = {node: [] for node in bounds_s}
        for arc, link in links.items():
            self.successors.setdefault(arc.tail, []).append(
                (arc.head, arc, link.cost, link.delay_s)
            )
            self.successors.setdefault(arc.head, [])
        # Cheapest first, so that a search can stop at the first arc that is too costly.
        for listed in self.successors.values():
            listed.sort(key=_COST)
        self.network = Network(tuple(self.successors), (), links)

    @cached_property
    def predecessors(self) -> Adjacency:
        entering: dict[str, list[Neighbour]] = {node: [] for node in self.successors}
        for tail, listed in self.successors.items():
            for head, arc, cost, delay_s in listed:
                entering[head].append((tail, arc, cost, delay_s))
        for listed in entering.values():
            listed.sort(key=_COST)
        return entering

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


def host_arcs(tree: Tree) -> list[Arc]:
    """Return the tree's arc from its source, and then its arcs to the receivers."""
    hosts = tree.network.host_set
    return [*tree.children[tree.root], *(arc for node, arc in tree.parent.items() if node in hosts)]


def instance_of(demand: Demand, tree: Tree, work: float) -> SteinerInstance:
    """Return the instance that asks for a tree to the same hosts.

    The terminals are the switches of the source and the receivers. Each receiver's delay bound
    passes to its switch.
    """
    whole = demand.network
    uplink, *downlinks = host_arcs(tree)
    bounds_s = {uplink.head: inf}
    for arc in downlinks:
        bound_s = demand.bounds_s[arc.head] - whole.delay_s((uplink, arc))
        bounds_s[arc.tail] = min(max(bound_s, 0.0), bounds_s.get(arc.tail, inf))
    links = {arc: whole.links[arc] for arc in _candidate_arcs(demand, tree, bounds_s)}
    return SteinerInstance(links, uplink.head, bounds_s, work)


def _candidate_arcs(demand: Demand, tree: Tree, terminals: Container[str]) -> Iterator[Arc]:
    """Yield the arcs between switches that have capacity.

    In a dense network, most are too costly for any good tree. There each switch offers only its
    cheapest links to terminals, its cheapest to other switches, and those of the given tree.
    """
    whole, hosts, has_capacity = demand.network, demand.network.host_set, demand.has_capacity
    is_dense = len(whole.links) > _DENSE * len(whole.switches) + 2 * len(hosts)
    for switch in whole.switches:
        neighbours = [step for step in whole.successors[switch] if step[0] not in hosts]
        if not is_dense:
            yield from (arc for _, arc, _, _ in neighbours if has_capacity(arc))
            continue
        neighbours.sort(key=_COST)
        for to_terminal, count in _CHEAPEST_KEPT.items():
            arcs = (arc for head, arc, _, _ in neighbours if (head in terminals) == to_terminal)
            for arc in islice(filter(has_capacity, arcs), count):
                yield arc
                if arc.reverse in whole.links and has_capacity(arc.reverse):
                    yield arc.reverse
    if is_dense:
        yield from (arc for arc in tree.arcs() if hosts.isdisjoint((arc.tail, arc.head)))
