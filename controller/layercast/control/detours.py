"""Ways around the links of a protected session, for the switches to take by themselves."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

from layercast.control.fabric import Fabric
from layercast.model.network import Arc, Path
from layercast.openflow.pipeline import MAX_DETOURS, Stop
from layercast.routing.branch import cheapest_path
from layercast.routing.tree import Tree


class Detours:
    """For each arc of a session's trees, a way from its tail to its head without its link."""

    def __init__(self) -> None:
        self.paths: dict[Arc, Path | None] = {}
        self._numbers: dict[Arc, int] = {}

    def cover(
        self, fabric: Fabric, arcs: Iterable[Arc], has_room: Callable[[Arc, Arc], bool]
    ) -> None:
        """`has_room(arc, other)`: could `other` take what the session puts on `arc`?"""
        network = fabric.network
        between_switches = (a for a in arcs if a.tail in fabric.dpids and a.head in fabric.dpids)
        known, self.paths = self.paths, dict.fromkeys(between_switches)
        self._numbers = {arc: n for arc, n in self._numbers.items() if arc in self.paths}
        free = sorted(
            set(range(1, MAX_DETOURS + 1)).difference(self._numbers.values()), reverse=True
        )
        for arc in self.paths:
            path = known.get(arc)
            if not path or not all(network.capacity_bps(a) and has_room(arc, a) for a in path):

                def works(other: Arc, arc: Arc = arc) -> bool:
                    return other.id != arc.id and network.capacity_bps(other) > 0

                def is_roomy(other: Arc, arc: Arc = arc) -> bool:
                    return works(other, arc) and has_room(arc, other)

                path = cheapest_path(network, arc.tail, arc.head, is_roomy)
                path = path or cheapest_path(network, arc.tail, arc.head, works)
            if path and (arc in self._numbers or free):
                self._numbers[arc] = self._numbers.get(arc) or free.pop()
                self.paths[arc] = path

    def added_to(self, fabric: Fabric, tree: Tree, stops: Mapping[int, Stop]) -> dict[int, Stop]:
        parts: dict[int, dict[str, list]] = defaultdict(lambda: defaultdict(list))
        for arc in tree.arcs():
            if path := self.paths.get(arc):
                number, (dpid, port) = self._numbers[arc], fabric.exits[arc]
                parts[dpid]["backups"].append((port, number, fabric.exits[path[0]][1]))
                for arriving, leaving in pairwise(path):
                    dpid, way_in = fabric.entrances[arriving]
                    parts[dpid]["transits"].append((number, way_in, fabric.exits[leaving][1]))
                dpid, way_in = fabric.entrances[path[-1]]
                parts[dpid]["landings"].append((number, way_in))
        protected = dict(stops)
        for dpid, lists in parts.items():
            backups, transits, landings = (
                tuple(sorted(lists[part])) for part in ("backups", "transits", "landings")
            )
            protected[dpid] = Stop(*stops.get(dpid, Stop(0))[:3], backups, transits, landings)
        return protected
