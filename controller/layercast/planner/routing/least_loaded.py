"""The choice between paths of equal cost, for traffic that reserves no capacity."""

from collections.abc import Callable

from layercast.model.network import Arc, Neighbour, Path
from layercast.planner.routing.dijkstra import nearest_first
from layercast.planner.routing.tree import Tree

_COST_DIGITS = 9  # sums of costs that agree this far are equal

_Length = tuple[float, float, float]  # a path's cost, its highest utilisation, and their sum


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

    def neighbours(node: str) -> list[Neighbour]:
        return network.predecessors.get(node, []) + from_root.get(node, [])

    def extend(length: _Length, step: Neighbour) -> _Length | None:
        (cost, busiest, summed), (_, arc, arc_cost, _) = length, step
        if not is_usable(arc):
            return None
        own = 0.0 if arc.tail in hosts or arc.head in hosts else utilisation(arc)
        return round(cost + arc_cost, _COST_DIGITS), max(busiest, own), summed + own

    onward: dict[str, Arc | None] = {}
    for _, node, via in nearest_first(target, (0.0, 0.0, 0.0), neighbours, extend):
        onward[node] = via
        if node in tree:
            path = []
            while step := onward[node]:
                path.append(step)
                node = step.head
            return tuple(path)
    return None
