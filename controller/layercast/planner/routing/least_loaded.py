"""The choice between paths of equal cost, for traffic that reserves no capacity."""

from collections.abc import Callable
from heapq import heappop, heappush

from layercast.model.network import Arc, Path
from layercast.planner.routing.tree import Tree

_COST_DIGITS = 9  # sums of costs that agree this far are equal


def least_loaded_branch(
    tree: Tree, target: str, utilisation: Callable[[Arc], float], is_usable: Callable[[Arc], bool]
) -> Path | None:
    """Return the least-cost branch to the target whose busiest link is the least busy, or None.

    Hosts' links are not compared, since every branch has the same ones. Remaining ties go to the
    lower summed utilisation. The search is Dijkstra's, run backwards until it meets the tree.
    """
    network, hosts = tree.network, tree.network.host_set
    uplinks = network.successors[tree.root] if tree.root in hosts else []
    # Hosts are left out of `predecessors`, so the root's own link is added here.
    from_root = {head: [(tree.root, arc, cost, delay_s)] for head, arc, cost, delay_s in uplinks}
    onward: dict[str, Arc | None] = {}
    heap: list[tuple] = [(0.0, 0.0, 0.0, target, None)]
    while heap:
        cost, busiest, summed, node, via = heappop(heap)
        if node in onward:
            continue
        onward[node] = via
        if node in tree:
            path = []
            while step := onward[node]:
                path.append(step)
                node = step.head
            return tuple(path)
        for tail, arc, arc_cost, _ in network.predecessors.get(node, []) + from_root.get(node, []):
            if tail not in onward and is_usable(arc):
                own = 0.0 if tail in hosts or node in hosts else utilisation(arc)
                new_cost = round(cost + arc_cost, _COST_DIGITS)
                heappush(heap, (new_cost, max(busiest, own), summed + own, tail, arc))
    return None
