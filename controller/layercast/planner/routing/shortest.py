"""Least-delay trees, over the links that have capacity for the layer."""

from heapq import heappop, heappush
from math import inf

from layercast.model.methods import with_traits
from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.planner.routing.tree import Demand, Tree


@with_traits(follows_delay=True)
def shortest(demand: Demand) -> Tree:
    """Return the least-delay tree to the receivers whose bound it meets, in O(E log V) time."""
    tree = least_delay_tree(demand)
    tree.prune_all(
        {n for n, bound in demand.bounds_s.items() if n in tree and fits(tree.delay_s[n], bound)}
    )
    return tree


def least_delays_s(demand: Demand) -> dict[str, float]:
    """Return the delays of `least_delay_tree`, which take half as long without the tree."""
    successors, hosts, has_capacity = (
        demand.network.successors,
        demand.network.host_set,
        demand.has_capacity,
    )
    delays_s, heap = {demand.root: 0.0}, [(0.0, demand.root)]
    while heap:
        delay_s, node = heappop(heap)
        if delay_s == delays_s[node]:
            for head, arc, _, arc_delay_s in successors[node]:
                is_faster = (later_s := delay_s + arc_delay_s) < delays_s.get(head, inf)
                if (
                    is_faster
                    and (head not in hosts or head in demand.bounds_s)
                    and has_capacity(arc)
                ):
                    delays_s[head] = later_s
                    heappush(heap, (later_s, head))
    return delays_s


def least_delay_tree(demand: Demand) -> Tree:
    """Return the least-delay tree to all switches and the demand's hosts. Cost breaks ties."""
    network, root = demand.network, demand.root
    arcs: list[Arc] = []
    settled, hosts, fastest_s = set(), network.host_set, {root: 0.0}
    heap: list[tuple] = [(0.0, 0.0, 0, root, None)]
    while heap:
        delay_s, cost, hops, node, via = heappop(heap)
        if node in settled:
            continue
        settled.add(node)
        if via:
            arcs.append(via)
        for head, arc, arc_cost, arc_delay_s in network.successors[node]:
            later_s = delay_s + arc_delay_s
            if later_s > fastest_s.get(head, inf) or (
                head in hosts and head not in demand.bounds_s
            ):
                continue
            if head not in settled and demand.has_capacity(arc):
                fastest_s[head] = later_s
                heappush(heap, (later_s, cost + arc_cost, hops + 1, head, arc))
    return Tree(network, root, arcs)
