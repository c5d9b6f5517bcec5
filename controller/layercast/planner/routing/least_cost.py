"""Least-cost paths from a source, whatever the capacities and loads, as IP routing finds them."""

from layercast.model.network import Neighbour, Network
from layercast.planner.routing.dijkstra import nearest_first
from layercast.planner.routing.tree import Tree


def least_cost_tree(network: Network, source: str) -> Tree:
    """Return the tree to every node that can be reached. Delay, and then hops, break ties."""

    def steps_from(node: str) -> list[Neighbour]:
        return network.successors[node] if node == source or node not in network.host_set else []

    def extend(
        length: tuple[float, float, int], step: Neighbour
    ) -> tuple[float, float, int] | None:
        (cost, delay_s, hops), (_, arc, arc_cost, arc_delay_s) = length, step
        is_usable = network.links[arc].capacity_bps > 0
        return (cost + arc_cost, delay_s + arc_delay_s, hops + 1) if is_usable else None

    found = nearest_first(source, (0.0, 0.0, 0), steps_from, extend)
    return Tree(network, source, [arc for _, _, arc in found if arc])
