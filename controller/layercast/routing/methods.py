"""The table of routing methods."""

from collections.abc import Callable
from typing import NamedTuple

from layercast.routing.lvmsr import lvmsr
from layercast.routing.shortest import shortest
from layercast.routing.steiner import improve
from layercast.routing.tree import Demand, Tree


class Routing(NamedTuple):
    """`build` must reach every node of the demand that can be reached within its bound.

    `improve` (demand, tree, work, seed) runs once all layers of all sessions have their trees, so
    it cannot take room that another would have needed.
    """

    build: Callable[[Demand], Tree]
    improve: Callable[[Demand, Tree, float, int], Tree] | None = None


ROUTINGS: dict[str, Routing] = {
    "steiner": Routing(lvmsr, improve),
    "lvmsr": Routing(lvmsr),
    "shortest": Routing(shortest),
}
