"""Fast failover for a session with `protect: true`: a detour around each trunk of its trees.

The switch in front of a failed link takes the detour by itself, without the controller. Detours
reserve no capacity.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from layercast.control.topology.network_map import NetworkMap
from layercast.model.network import Arc, Path
from layercast.model.units import fits
from layercast.openflow.layout import MAX_DETOURS, Failover, ForwardingEntry, MergePoint, Transit
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.live.session_state import SessionState
from layercast.planner.routing.branch import cheapest_path
from layercast.planner.routing.tree import Tree


class Detours:
    """One session's detours: for each protected arc, another path from its tail to its head."""

    def __init__(self, network_map: NetworkMap, loads: LinkLoads, tables: SwitchTables) -> None:
        self._map, self._loads, self._tables = network_map, loads, tables
        self._paths: dict[Arc, Path | None] = {}  # None if the arc has no detour
        self._numbers: dict[Arc, int] = {}  # A detour's number is part of its packets' mark.

    def unprotected(self) -> list[Arc]:
        """Return the arcs that have no detour."""
        return [arc for arc, path in self._paths.items() if not path]

    def short_of_capacity(self, state: SessionState) -> list[Arc]:
        """Return the arcs whose detour could not carry the session's traffic."""
        return [
            arc
            for arc, path in self._paths.items()
            if path and not all(self._could_carry(other, state.load_bps(arc)) for other in path)
        ]

    def update(self, state: SessionState) -> None:
        """Find a detour for each trunk of the session's trees, keeping those that still suit."""
        trunks = filter(self._is_trunk, state.arcs())
        known, self._paths = self._paths, dict.fromkeys(trunks)
        self._numbers = {arc: n for arc, n in self._numbers.items() if arc in self._paths}
        unused = set(range(1, MAX_DETOURS + 1)).difference(self._numbers.values())
        free_numbers = sorted(unused, reverse=True)
        for arc in self._paths:
            if not self._tables.group_features(self._map.tail_port(arc).dpid).allows_detours:
                continue
            path = self._detour(arc, state.load_bps(arc), known.get(arc))
            if path and (arc in self._numbers or free_numbers):
                self._numbers[arc] = self._numbers.get(arc) or free_numbers.pop()
                self._paths[arc] = path

    def protect(
        self, tree: Tree, entries: Mapping[int, ForwardingEntry]
    ) -> dict[int, ForwardingEntry]:
        """Return a tree's forwarding entries with the detours of its arcs added."""
        failovers: dict[int, list[Failover]] = defaultdict(list)
        transits: dict[int, list[Transit]] = defaultdict(list)
        merge_points: dict[int, list[MergePoint]] = defaultdict(list)
        protected, off_the_tree = dict(entries), ForwardingEntry(in_port=0)
        tail_port, head_port = self._map.tail_port, self._map.head_port
        for arc in tree.arcs():
            if not (path := self._paths.get(arc)):
                continue
            detour, start, end = self._numbers[arc], tail_port(arc), head_port(path[-1])
            failovers[start.dpid].append(Failover(start.number, detour, tail_port(path[0]).number))
            for arriving, leaving in pairwise(path):
                dpid, in_port = head_port(arriving)
                transits[dpid].append(Transit(detour, in_port, tail_port(leaving).number))
                protected.setdefault(dpid, off_the_tree)
            merge_points[end.dpid].append(MergePoint(detour, end.number))
        return {
            dpid: entry._replace(
                failovers=tuple(sorted(failovers[dpid])),
                transits=tuple(sorted(transits[dpid])),
                merge_points=tuple(sorted(merge_points[dpid])),
            )
            for dpid, entry in protected.items()
        }

    def _detour(self, arc: Arc, rate_bps: float, known: Path | None) -> Path | None:
        """Return a path around the arc: one with the capacity for the rate if possible, or any."""
        network = self._map.network

        def works(other: Arc) -> bool:
            return other.id != arc.id and network.capacity_bps(other) > 0

        def has_capacity(other: Arc) -> bool:
            return works(other) and self._could_carry(other, rate_bps)

        if known and all(map(has_capacity, known)):
            return known
        path = cheapest_path(network, arc.tail, arc.head, has_capacity)
        return path or cheapest_path(network, arc.tail, arc.head, works)

    def _could_carry(self, arc: Arc, rate_bps: float) -> bool:
        network = self._loads.network
        return fits(self._loads.load_bps(arc) + rate_bps, network.capacity_bps(arc))

    def _is_trunk(self, arc: Arc) -> bool:
        return self._map.dpid_of(arc.tail) is not None and self._map.dpid_of(arc.head) is not None
