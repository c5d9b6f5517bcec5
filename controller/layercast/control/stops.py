"""A planner's tree as what each switch does."""

from collections.abc import Iterable

from layercast.control.fabric import Fabric
from layercast.openflow.pipeline import Stop
from layercast.routing.tree import Tree


def stops_at(fabric: Fabric, tree: Tree, nodes: Iterable[str]) -> dict[int, Stop | None]:
    """For the switches among `nodes`; None for those that are not on the tree."""
    stops: dict[int, Stop | None] = {}
    hosts = fabric.network.host_set
    for node in nodes:
        if (dpid := fabric.dpids.get(node)) is not None:
            stops[dpid] = None
            if node in tree.parent:
                trunks: list[int] = []
                edges: list[int] = []
                for arc in tree.children[node]:
                    (edges if arc.head in hosts else trunks).append(fabric.exits[arc][1])
                in_port = fabric.entrances[tree.parent[node]][1]
                stops[dpid] = Stop(in_port, tuple(sorted(trunks)), tuple(sorted(edges)))
    return stops


def all_stops(fabric: Fabric, tree: Tree) -> dict[int, Stop]:
    return {dpid: stop for dpid, stop in stops_at(fabric, tree, tree.parent).items() if stop}
