"""A tree that is cheap under prices of the caller's choosing, instead of the links' own costs."""

from collections.abc import Callable

from layercast.model.network import Arc, Neighbour
from layercast.planner.routing.lvmsr import grow
from layercast.planner.routing.tree import Demand, Tree


def priced_tree(demand: Demand, price: Callable[[Arc], float], start: Tree | None = None) -> Tree:
    """Grow a tree from `start`, nearest receiver first. Only the arcs that it meets are priced."""
    return grow(start or Tree(demand.network, demand.root), demand, _PricedArcs(demand, price))


class _PricedArcs(dict[str, list[Neighbour]]):
    """An adjacency list that prices a node's arcs when they are first looked up."""

    def __init__(self, demand: Demand, price: Callable[[Arc], float]) -> None:
        self._demand, self._price = demand, price

    def __missing__(self, node: str) -> list[Neighbour]:
        network, receivers, price = self._demand.network, self._demand.bounds_s, self._price
        hosts = network.host_set
        self[node] = neighbours = [
            (head, arc, price(arc), delay_s)
            for head, arc, _, delay_s in network.successors[node]
            if head in receivers or head not in hosts
        ]
        return neighbours
