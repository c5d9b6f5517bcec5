"""LVMSR: a cheap, delay-bounded tree for one layer (Wen et al., section 4.1)."""

from collections import defaultdict
from functools import cache
from heapq import heappop, heappush
from math import inf

from layercast.model.network import Adjacency, Arc, Neighbour
from layercast.model.units import fits
from layercast.planner.routing.branch import cheapest_branch
from layercast.planner.routing.dijkstra import nearest_first
from layercast.planner.routing.shortest import least_delays_s
from layercast.planner.routing.tree import Demand, Tree

# The ranking searches may look at this many arcs, if each is assumed to look at all.
_RANKING_WORK = 100_000


def lvmsr(demand: Demand) -> Tree:
    """Start from the trees of the layers below, and keep adding the cheapest receiver's branch.

    This takes about as long as a few runs of Dijkstra's algorithm, plus one search for each
    receiver whose cheapest path is too slow.
    """
    return grow(_inherited(demand), demand, demand.network.successors)


def _inherited(demand: Demand) -> Tree:
    """Return the tree of cheapest paths over the super-tree's arcs that have capacity (step 2)."""
    leaving: dict[str, list[Neighbour]] = defaultdict(list)
    for arc in filter(demand.has_capacity, demand.below):
        leaving[arc.tail].append((arc.head, arc, demand.network.links[arc].cost, 0.0))

    def extend(length: tuple, step: Neighbour) -> tuple:
        return length[0] + step[2], step[1]  # The arc itself breaks ties.

    found = nearest_first(demand.root, (0.0,), leaving.__getitem__, extend)
    return Tree(demand.network, demand.root, [arc for _, _, arc in found if arc])


def grow(tree: Tree, demand: Demand, successors: Adjacency) -> Tree:
    """Extend the tree to the demand's receivers (steps 3 to 5), with the costs in `successors`.

    In the paper, every receiver searches anew in each round. Here one search from the tree is kept
    up to date instead, and only a receiver whose cheapest path is too slow searches for itself.
    Such a search may cover the network, and its result is soon outdated. So in a large network only
    the first few of those receivers are ranked by one, and the others wait until the end.
    """
    bounds_s, has_capacity, hosts = demand.bounds_s, demand.has_capacity, demand.network.host_set
    fastest_s = cache(lambda: least_delays_s(demand))
    distance = dict.fromkeys(tree.delay_s, 0.0)
    via: dict[str, Arc] = {}
    heap = sorted((0.0, False, node) for node in distance)
    served: set[str] = set()
    delayed: set[str] = set()
    most_ranked = _RANKING_WORK / max(1, len(demand.network.links))

    def attach(target: str, path: list[Arc] | tuple[Arc, ...]) -> None:
        tree.graft(path)
        served.add(target)
        for arc in path:
            distance[arc.head] = 0.0
            heappush(heap, (0.0, False, arc.head))

    while heap and len(served) < len(bounds_s):
        cost, by_own_search, node = heappop(heap)
        if not by_own_search and cost > distance[node]:
            continue
        if node in bounds_s and node not in served:
            path, fork = [], node
            while fork not in tree:
                path.append(via[fork])
                fork = path[-1].tail
            bound_s = bounds_s[node]
            if bound_s == inf or fits(tree.delay_s[fork] + tree.network.delay_s(path), bound_s):
                attach(node, path[::-1])
            elif by_own_search or node not in delayed:
                delayed.add(node)
                if len(delayed) > most_ranked and not by_own_search:
                    heappush(heap, (inf, True, node))
                elif fits(fastest_s().get(node, inf), bound_s):
                    branch = cheapest_branch(tree, node, bound_s, has_capacity, fastest_s())
                    if branch and by_own_search:
                        attach(node, branch.path)
                    elif branch:
                        heappush(heap, (branch.cost, True, node))
        if by_own_search or cost > distance[node]:
            continue
        for head, arc, arc_cost, _ in successors[node]:
            if head in hosts and head not in bounds_s:
                continue
            if (new_cost := cost + arc_cost) < distance.get(head, inf) and has_capacity(arc):
                distance[head], via[head] = new_cost, arc
                heappush(heap, (new_cost, False, head))
    tree.prune_all(served)
    return tree
