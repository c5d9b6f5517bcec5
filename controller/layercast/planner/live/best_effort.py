"""Routing plain groups and unicast traffic, which reserve no capacity, around the known load."""

from collections.abc import Callable, Iterable, Sequence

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

    def path(
        self, start: str, end: str, vlan: int, is_usable: Callable[[Arc], bool] = lambda _: True
    ) -> Path | None:
        """Return a least-cost path between two nodes within a VLAN, or None."""
        return self._branch(Tree(self._loads.network.in_vlan(vlan), start), end, is_usable)

    def follow(self, tree: Tree | None, root: str, leaves: Sequence[str], vlan: int) -> Tree:
        """Return the tree, pruned and grafted to these leaves. A broken one is built anew."""
        network = self._loads.network.in_vlan(vlan)
        if tree is None or tree.root != root or not all(map(network.capacity_bps, tree.arcs())):
            tree = Tree(network, root)
        tree.network = network
        tree.prune_all(set(leaves))
        for node in leaves:
            tree.graft(self._branch(tree, node, lambda arc: network.capacity_bps(arc) > 0) or ())
        return tree

    def assume(self, arcs: Iterable[Arc], rate_bps: float) -> None:
        """Count a stream on these arcs. A negative rate takes it off again."""
        self._assumed.add(arcs, rate_bps)

    def _branch(self, tree: Tree, target: str, is_usable: Callable[[Arc], bool]) -> Path | None:
        return least_loaded_branch(tree, target, self._utilisation, is_usable)

    def _utilisation(self, arc: Arc) -> float:
        loads = self._loads
        load_bps = loads.load_bps(arc) + loads.cross_shares.total_bps(arc)
        capacity_bps = min(max(loads.network.capacity_bps(arc), 1.0), UNBOUNDED)
        return (load_bps + self._assumed.load_bps(arc)) / capacity_bps
