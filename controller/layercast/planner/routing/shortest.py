"""Least-delay trees, over the links that have capacity for the layer."""

from functools import partial

from layercast.model.methods import with_traits
from layercast.model.network import Neighbour
from layercast.model.units import fits
from layercast.planner.routing.dijkstra import nearest_first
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

    def extend(delay_s: float, step: Neighbour) -> float | None:
        return delay_s + step[3] if demand.has_capacity(step[1]) else None

    found = nearest_first(demand.root, 0.0, partial(_steps_from, demand), extend)
    return {node: delay_s for delay_s, node, _ in found}


def least_delay_tree(demand: Demand) -> Tree:
    """Return the least-delay tree to all switches and the demand's hosts. Cost breaks ties."""

    def extend(
        length: tuple[float, float, int], step: Neighbour
    ) -> tuple[float, float, int] | None:
        (delay_s, cost, hops), (_, arc, arc_cost, arc_delay_s) = length, step
        return (
            (delay_s + arc_delay_s, cost + arc_cost, hops + 1) if demand.has_capacity(arc) else None
        )

    found = nearest_first(demand.root, (0.0, 0.0, 0), partial(_steps_from, demand), extend)
    return Tree(demand.network, demand.root, [arc for _, _, arc in found if arc])


def _steps_from(demand: Demand, node: str) -> list[Neighbour]:
    """Return the steps to switches and to the demand's own hosts."""
    hosts, wanted = demand.network.host_set, demand.bounds_s
    return [s for s in demand.network.successors[node] if s[0] not in hosts or s[0] in wanted]
