"""Routing plain groups and unicast traffic, which reserve no capacity, around the known load."""

from collections.abc import Callable, Iterable

from layercast.model.network import Arc, Path
from layercast.planner.coding.flows import UNBOUNDED
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.routing.least_loaded import least_loaded_branch
from layercast.planner.routing.tree import Tree


class BestEffortRouter:
    """Takes the less loaded of equally cheap paths.

    An arc's load is that of the sessions and the measured cross traffic, and a rate that is
    assumed for each stream that has not been measured.
    """

    def __init__(self, loads: LinkLoads) -> None:
        self._loads = loads
        self._assumed = LinkLoads(loads.network, loads.headroom)

    def path(self, start: str, end: str) -> Path | None:
        """Return a least-cost path between two nodes, or None."""
        return self.branch(Tree(self._loads.network, start), end)

    def branch(
        self, tree: Tree, target: str, is_usable: Callable[[Arc], bool] = lambda _: True
    ) -> Path | None:
        """Return a least-cost branch from the tree to the target, or None."""
        return least_loaded_branch(tree, target, self._utilisation, is_usable)

    def assume(self, arcs: Iterable[Arc], rate_bps: float) -> None:
        """Count a stream on these arcs. A negative rate takes it off again."""
        self._assumed.add(arcs, rate_bps)

    def _utilisation(self, arc: Arc) -> float:
        loads = self._loads
        load_bps = loads.load_bps(arc) + loads.cross_shares.total_bps(arc)
        capacity_bps = min(max(loads.network.capacity_bps(arc), 1.0), UNBOUNDED)
        return (load_bps + self._assumed.load_bps(arc)) / capacity_bps
