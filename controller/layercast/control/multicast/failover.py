"""Fast failover for the sessions with `protect: true`: a detour around each trunk of their trees.

The switch in front of a failed link takes the detour by itself, without the controller. A detour
reserves no capacity, so it is given only the layers that it has room for, base layers first. All
protected sessions on a link share its detour, since they all take it at once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from layercast.control.topology.network_map import NetworkMap
from layercast.model.network import Arc, Path
from layercast.model.units import fits
from layercast.model.vlans import vlan_set
from layercast.openflow.layout import MAX_DETOURS, Failover, ForwardingEntry, MergePoint, Transit
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.session_state import SessionState
from layercast.planner.routing.branch import cheapest_path
from layercast.planner.routing.tree import Tree


class _Load(NamedTuple):
    """One layer of one session on an arc. Such loads sort with the base layers first."""

    layer: int
    session: str
    rate_bps: float
    needs_lower_layers: bool
    vlan: int


@dataclass
class _Detour:
    """The way around one arc, the layers on that arc, and those for which the way has room."""

    path: Path | None = None
    loads: list[_Load] = field(default_factory=list)
    protected: set[tuple[str, int]] = field(default_factory=set)  # sessions and layers


class Detours:
    """For each trunk arc of the protected sessions, another path from its tail to its head."""

    def __init__(
        self, network_map: NetworkMap, tables: SwitchTables, spare_bps: Callable[[Arc], float]
    ) -> None:
        """`spare_bps` returns the capacity that all traffic leaves on an arc."""
        self._map, self._tables, self._spare_bps = network_map, tables, spare_bps
        self._detours: dict[Arc, _Detour] = {}
        # By session and arc, the detour's number, which is part of its packets' mark. It is 0 if
        # the session has none left.
        self._numbers: dict[str, dict[Arc, int]] = {}

    def arcs(self) -> list[Arc]:
        return list(self._detours)

    def unprotected(self, name: str) -> list[Arc]:
        """Return the session's arcs that have no detour."""
        numbers = self._numbers.get(name, {})
        return [arc for arc, number in numbers.items() if not (number and self._detours[arc].path)]

    def short_of_capacity(self, name: str) -> list[Arc]:
        """Return the session's arcs whose detour has no room for some of its layers."""
        return [
            arc
            for arc, number in self._numbers.get(name, {}).items()
            if number
            and (detour := self._detours[arc]).path
            and any(
                d.session == name and (name, d.layer) not in detour.protected for d in detour.loads
            )
        ]

    def update(self, name: str, state: SessionState | None) -> set[str]:
        """Take a session's new trees, or None. Return the other sessions whose detours change."""
        old = self._numbers.pop(name, {})
        for arc in old:
            self._detours[arc].loads = [d for d in self._detours[arc].loads if d.session != name]
        loads = dict(self._loads_of(state)) if state and state.session.routing.protect else {}
        if loads:
            kept = {arc: number for arc, number in old.items() if arc in loads}
            free = iter(sorted(set(range(1, MAX_DETOURS + 1)).difference(kept.values())))
            self._numbers[name] = {arc: kept.get(arc) or next(free, 0) for arc in loads}
        for arc, listed in loads.items():
            detour = self._detours.setdefault(arc, _Detour())
            detour.loads = sorted(detour.loads + listed)
        return self.review(old | loads) - {name}

    def review(self, arcs: Iterable[Arc]) -> set[str]:
        """Work out these arcs' detours anew, and return the sessions for which they change."""
        changed: set[str] = set()
        for link in {min(arc, arc.reverse) for arc in arcs}:
            both = {arc: self._detours[arc] for arc in (link, link.reverse) if arc in self._detours}
            before = {arc: (detour.path, detour.protected) for arc, detour in both.items()}
            for arc, detour in both.items():
                detour.path = self._path(arc, detour) if detour.loads else None
            self._share(list(both.values()))
            for arc, detour in both.items():
                old_path, old = before[arc]
                differing = (
                    old ^ detour.protected if old_path == detour.path else old | detour.protected
                )
                changed.update(name for name, _ in differing)
                if not detour.loads:
                    del self._detours[arc]
        return changed

    def protect(
        self, name: str, layer: int, tree: Tree, entries: Mapping[int, ForwardingEntry]
    ) -> dict[int, ForwardingEntry]:
        """Return a tree's forwarding entries with the detours that have room for its layer."""
        failovers: dict[int, list[Failover]] = defaultdict(list)
        transits: dict[int, list[Transit]] = defaultdict(list)
        merge_points: dict[int, list[MergePoint]] = defaultdict(list)
        protected, off_the_tree = dict(entries), ForwardingEntry(in_port=0)
        tail_port, head_port = self._map.tail_port, self._map.head_port
        for arc in tree.arcs():
            number, detour = self._numbers.get(name, {}).get(arc), self._detours.get(arc)
            if not (
                number and detour and (path := detour.path) and (name, layer) in detour.protected
            ):
                continue
            start, end = tail_port(arc), head_port(path[-1])
            failovers[start.dpid].append(Failover(start.number, number, tail_port(path[0]).number))
            for arriving, leaving in pairwise(path):
                dpid, in_port = head_port(arriving)
                transits[dpid].append(Transit(number, in_port, tail_port(leaving).number))
                protected.setdefault(dpid, off_the_tree)
            merge_points[end.dpid].append(MergePoint(number, end.number))
        return {
            dpid: entry._replace(
                failovers=tuple(sorted(failovers[dpid])),
                transits=tuple(sorted(transits[dpid])),
                merge_points=tuple(sorted(merge_points[dpid])),
            )
            for dpid, entry in protected.items()
        }

    def _loads_of(self, state: SessionState) -> Iterable[tuple[Arc, list[_Load]]]:
        session, dpid_of = state.session, self._map.dpid_of
        for arc in dict.fromkeys(state.arcs()):
            if dpid_of(arc.tail) is not None and dpid_of(arc.head) is not None:
                rates_bps: dict[int, float] = defaultdict(float)
                for substream in state.substreams_on(arc):
                    rates_bps[substream[0]] += state.substream_rate_bps(substream)
                traits = session.mode.needs_lower_layers, session.addressing.vlan
                yield arc, [_Load(k, session.name, r, *traits) for k, r in rates_bps.items()]

    def _path(self, arc: Arc, detour: _Detour) -> Path | None:
        """Return a path around the arc with room for as many layers as possible, or any path."""
        network = self._map.network
        if arc not in network.links:
            return None
        if not self._tables.group_features(self._map.tail_port(arc).dpid).allows_detours:
            return None
        vlans = vlan_set(load.vlan for load in detour.loads)
        tops = sorted({load.layer for load in detour.loads}, reverse=True)
        sums_bps = [sum(d.rate_bps for d in detour.loads if d.layer <= top) for top in tops]
        for rate_bps in dict.fromkeys([*sums_bps, detour.loads[0].rate_bps, 0.0]):

            def has_room(other: Arc, rate_bps: float = rate_bps) -> bool:
                works = other.id != arc.id and network.capacity_bps(other) > 0
                is_open = works and not network.links[other].barred_vlans & vlans
                return is_open and fits(rate_bps, self._spare_bps(other))

            if detour.path and all(map(has_room, detour.path)):
                return detour.path
            if path := cheapest_path(network, arc.tail, arc.head, has_room):
                return path
        return None

    def _share(self, detours: list[_Detour]) -> None:
        """Give the room on a link's detours to the lowest layers. Both directions fail at once."""
        taken_bps: dict[Arc, float] = defaultdict(float)
        left_out: set[tuple[int, str]] = set()
        for detour in detours:
            detour.protected = set()
        for load, index in sorted((d, i) for i, detour in enumerate(detours) for d in detour.loads):
            path = detours[index].path or ()
            has_room = all(fits(taken_bps[a] + load.rate_bps, self._spare_bps(a)) for a in path)
            if path and has_room and (index, load.session) not in left_out:
                detours[index].protected.add((load.session, load.layer))
                for arc in path:
                    taken_bps[arc] += load.rate_bps
            elif load.needs_lower_layers:
                left_out.add((index, load.session))
