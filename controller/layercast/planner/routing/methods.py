"""The table of routing methods."""

from collections.abc import Callable
from typing import NamedTuple

from layercast.model.methods import Traits, traits_of
from layercast.planner.routing.lvmsr import lvmsr
from layercast.planner.routing.shortest import shortest
from layercast.planner.routing.steiner import improve
from layercast.planner.routing.tree import Demand, Tree


class Routing(NamedTuple):
    """A routing method: how to build a layer's tree, and optionally how to make it cheaper.

    `build` must reach every node of the demand that can be reached within its bound. `improve` is
    given the demand, the tree, a work limit and a seed. It runs after all layers of all sessions
    have their trees, so that it cannot take capacity that another tree needs.
    """

    build: Callable[[Demand], Tree]
    improve: Callable[[Demand, Tree, float, int], Tree] | None = None
    is_coded: bool = False

    @property
    def traits(self) -> Traits:
        return traits_of(self.build)._replace(is_coded=self.is_coded)


ROUTINGS: dict[str, Routing] = {
    "steiner": Routing(lvmsr, improve),
    "lvmsr": Routing(lvmsr),
    "shortest": Routing(shortest),
    "coded": Routing(lvmsr, is_coded=True),
}
