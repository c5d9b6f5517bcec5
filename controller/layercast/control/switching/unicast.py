"""Unicast forwarding on a path for each pair of hosts, and the rates of the traffic on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from layercast.control.changes import CrossTrafficChanged, Post
from layercast.control.edge.host_table import Host, HostTable
from layercast.control.events import PortId
from layercast.control.packets import Packet
from layercast.control.switching.in_band import InBandControl
from layercast.control.topology.network_map import NetworkMap
from layercast.control.traffic.rate_estimate import NOTICEABLE_BPS, CounterRate
from layercast.model.clock import Clock, Task, Until
from layercast.model.network import Arc, Path
from layercast.model.plan import CrossTraffic
from layercast.openflow import entries, messages
from layercast.openflow.counters import SwitchCounts
from layercast.openflow.entries import Flow, ListedFlow, Match
from layercast.openflow.flooding import FloodTables
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import DISCARD, UNICAST, dropping_flow, in_vlan
from layercast.planner.live.best_effort import BestEffortRouter

IDLE_S = 30
# A path's later entries outlive its first one by this long, for the frames on their way.
DRAIN_S = 0.5
FILTER_S = 2
MOVE_S = 5.0  # the longest wait for the switches to confirm a path that replaces another
FLOOD_DRAIN_S = 0.05  # for a pair's last flooded frames to arrive
MAX_ROUTES = 20_000
# Each path is assumed to carry this rate, so that new ones spread before they are measured.
ASSUMED_BPS = NOTICEABLE_BPS / 5

_LIST_ENTRIES = partial(messages.list_flows_of_kind, kind=entries.UNICAST)

_Pair = tuple[Host, Host]
_Placed = tuple[int, int]  # a switch, and the cookie of a flow entry on it


class _Route(NamedTuple):
    """The path from one host to another, its flow entries, and the rate of the traffic on it."""

    pair: _Pair
    path: Path
    hops: list[tuple[int, Flow]]  # each switch with its entry, from the first
    estimate: CounterRate

    def arrivals(self) -> list[PortId]:
        """Return the port at which the path enters each of its switches."""
        return [PortId(dpid, flow.match[0][1]) for dpid, flow in self.hops]

    def departures(self) -> list[PortId]:
        """Return the port by which the path leaves each of its switches."""
        return [PortId(dpid, flow.actions[0][1]) for dpid, flow in self.hops]

    def placed(self) -> list[_Placed]:
        return [(dpid, messages.cookie(flow)) for dpid, flow in self.hops]


class UnicastForwarding:
    """Installs a path when a pair of hosts first talks, and measures it at its first switch.

    Until then the switches flood the pair's frames. Each flow entry matches its incoming port as
    well as the two MAC addresses, so no packet loops.

    A flooded frame that met a path which leaves the flooding tree would arrive twice. So the pair's
    frames are first kept to their way along that tree, and only then is such a path installed.
    """

    def __init__(
        self,
        hosts: HostTable,
        network_map: NetworkMap,
        router: BestEffortRouter,
        flooding: FloodTables,
        in_band: InBandControl,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._hosts, self._map, self._outbox, self._clock = hosts, network_map, outbox, clock
        self._router, self._flooding, self._post = router, flooding, post
        self._in_band = in_band
        self._routes: dict[_Pair, _Route] = {}
        self._replaced: list[_Route] = []  # These are being moved, and may still carry frames.
        self._by_entry: dict[_Placed, _Route] = {}
        self._by_host: dict[Host, set[_Pair]] = {}

    def flows(self) -> tuple[CrossTraffic, ...]:
        """Return the paths that carry noticeable traffic, which competes with the sessions."""
        routes = (route for route in self._routes.values() if route.estimate.rate_bps)
        return tuple(CrossTraffic((route.path,), route.estimate.rate_bps) for route in routes)

    def ports_in_use(self) -> set[PortId]:
        """Return the ports by which the paths leave their switches."""
        routes = *self._routes.values(), *self._replaced
        return {port for route in routes for port in route.departures()}

    def has_paths(self, host: Host) -> bool:
        return host in self._by_host

    def entrances(self) -> set[int]:
        """Return the switches at which the paths begin."""
        return {route.hops[0][0] for route in self._routes.values()}

    def take_counts(self, counts: SwitchCounts) -> None:
        if not self._by_entry:
            return
        for flow in counts.flows:
            route = self._by_entry.get((counts.dpid, flow.cookie))
            is_first_hop = route and route.hops[0][0] == counts.dpid
            if (
                route
                and is_first_hop
                and route.estimate.add_reading(flow.byte_count, counts.read_at)
            ):
                self._post(CrossTrafficChanged())

    def forward(self, packet: Packet) -> bool:
        """Install a path for the frames that follow this one. Return False if a host is unknown."""
        frame, port = packet.frame, packet.port
        source = self._hosts.with_mac(frame.source_mac, frame.vlan)
        if (target := self._hosts.with_mac(frame.destination_mac, frame.vlan)) is None:
            return False
        is_flooded = packet.is_copy
        if target.port != port and not (is_flooded and self._flooding.role(*target.port).forwards):
            self._outbox.send_frame(target.port.dpid, [target.port.number], packet.data)
        if source is None:
            return False
        if (source, target) not in self._routes and source.port != target.port:
            self._add_route((source, target))
        route = self._routes.get((source, target))
        arrivals = route.arrivals() if route else ()
        if is_flooded and (route or source.port == target.port) and port not in arrivals:
            # A hub has repeated this frame to a port that is not on its path, so drop such frames.
            flow = dropping_flow(DISCARD, port.number, _match(source, target), FILTER_S)
            self._outbox.send(port.dpid, messages.add(flow, 0))
        return True

    def remove_paths_of(self, host: Host) -> None:
        """Remove the paths of a host that has moved or is forgotten."""
        self._remove([self._routes[pair] for pair in self._by_host.get(host, ())])

    def take_paths_off(self, arc: Arc) -> None:
        """Remove the paths that cross a failed link. From one that still works, move them."""
        both = {arc, arc.reverse}
        crossing = [route for route in self._routes.values() if not both.isdisjoint(route.path)]
        if self._map.is_withheld(arc):
            for route in crossing:
                self._clock.start_task(self._move(route))
        else:
            self._remove(crossing)

    def remove_paths_at(self, port: PortId) -> None:
        """Remove the paths that enter or leave a switch by a port which has other settings now."""
        routes = self._routes.values()
        self._remove([r for r in routes if port in r.arrivals() or port in r.departures()])

    def remove_all_paths(self) -> None:
        self._remove(list(self._routes.values()))

    def remove_paths_through(self, dpid: int) -> None:
        """Remove the paths through a switch that may have lost entries, or missed a deletion."""
        self._remove([route for (at, _), route in self._by_entry.items() if at == dpid])
        self.remove_unknown_entries([dpid])

    def flow_removed(self, dpid: int, cookie: int) -> None:
        if route := self._by_entry.get((dpid, cookie)):
            self._remove([route])

    def remove_unknown_entries(self, dpids: Iterable[int]) -> None:
        """Remove the entries of paths that this run does not have, such as an earlier run's."""

        def listed(dpid: int, flows: Sequence[ListedFlow] | None) -> None:
            first: list[_Placed] = []
            later: list[_Placed] = []
            for flow in flows or ():
                is_first = self._map.node_at(PortId(dpid, flow.match.get("in_port", 0)))
                (first if is_first else later).append((dpid, flow.cookie))
            self._delete_unused(first)
            self._clock.after(DRAIN_S, partial(self._delete_unused, later))

        for dpid in dpids:
            self._outbox.ask(dpid, _LIST_ENTRIES, partial(listed, dpid))

    def _add_route(self, pair: _Pair) -> None:
        if len(self._routes) >= MAX_ROUTES:
            return
        if not (path := self._path(pair, self._in_band.may_carry_unicast)):
            return
        route = self._set_route(pair, path, CounterRate(self._clock.now))
        for host in pair:
            self._by_host.setdefault(host, set()).add(pair)
        self._clock.start_task(self._end_flooding_and_install(route))

    def _set_route(self, pair: _Pair, path: Path, estimate: CounterRate) -> _Route:
        # The first switch's entry times out first, and the others are then deleted.
        hops = [
            (dpid, flow._replace(idle_s=2 * IDLE_S if index else IDLE_S))
            for index, (dpid, flow) in enumerate(self._hops(pair, path))
        ]
        self._routes[pair] = _Route(pair, path, hops, estimate)
        self._router.assume(path, ASSUMED_BPS)
        return self._routes[pair]

    def _move(self, old: _Route) -> Task:
        """Write a new path while the old one carries the frames, and only then delete the old."""
        if not (path := self._path(old.pair, self._in_band.may_carry_unicast)):
            self._remove([old])
            return
        self._router.assume(old.path, -ASSUMED_BPS)
        for placed in old.placed():
            self._by_entry.pop(placed, None)
        new = self._set_route(old.pair, path, old.estimate)
        self._replaced.append(old)
        if old.estimate.rate_bps:
            self._post(CrossTrafficChanged())
        self._install(new, len(new.hops) - 1, True)
        yield Until(lambda: self._by_entry.get(new.placed()[0]) is new, MOVE_S)
        yield DRAIN_S
        self._replaced.remove(old)
        self._delete_unused(old.placed())

    def _path(self, pair: _Pair, may_arrive_at: Callable[[PortId], bool]) -> Path | None:
        """Return a pair's cheapest path among those whose links all end at such ports."""

        def is_usable(arc: Arc) -> bool:
            is_trunk = None not in map(self._map.dpid_of, (arc.tail, arc.head))
            return not is_trunk or may_arrive_at(self._map.head_port(arc))

        start, end = (self._map.node_at(host.port) for host in pair)
        return self._router.path(start, end, pair[0].vlan, is_usable) if start and end else None

    def _hops(self, pair: _Pair, path: Path) -> Iterator[tuple[int, Flow]]:
        for arriving, leaving in pairwise(path):
            if (dpid := self._map.dpid_of(arriving.head)) is not None:
                match = (("in_port", self._map.head_port(arriving).number), *_match(*pair))
                actions = ((entries.OUTPUT, self._map.tail_port(leaving).number),)
                flow = Flow(UNICAST, match, actions, entries.UNICAST)
                yield dpid, self._outbox.ports[dpid].adapted(flow)

    def _end_flooding_and_install(self, route: _Route) -> Task:
        vlan, unconfirmed = route.pair[0].vlan, set[int]()

        def is_flooding(port: PortId) -> bool:
            return self._flooding.floods_from(*port, vlan)

        def confirmed(dpid: int, _: object) -> None:
            unconfirmed.remove(dpid)

        if not all(map(is_flooding, route.arrivals()[1:])):
            for dpid, flow in self._hops(route.pair, self._path(route.pair, is_flooding) or ()):
                temporary = flow._replace(kind=entries.TEMPORARY, hard_s=FILTER_S)
                unconfirmed.add(dpid)
                self._outbox.send(dpid, messages.add(temporary, 0))
                self._outbox.ask(dpid, messages.barrier, partial(confirmed, dpid))
        if unconfirmed:
            yield Until(lambda: not unconfirmed, FILTER_S / 2)
            yield FLOOD_DRAIN_S
        self._install(route, len(route.hops) - 1, True)

    def _install(self, route: _Route, index: int, next_is_confirmed: object) -> None:
        """Write the entries from the last to the first, so that no frame runs into a dead end."""
        if self._routes.get(route.pair) is not route:
            return
        if not next_is_confirmed:
            self._remove([route])
        elif index >= 0:
            dpid, flow = route.hops[index]
            self._outbox.send(dpid, messages.add(flow, 0))
            self._outbox.ask(dpid, messages.barrier, partial(self._confirmed, route, index))

    def _confirmed(self, route: _Route, index: int, answer: object) -> None:
        # Until the barrier is answered, a flow-removed message may be about an earlier entry.
        if self._routes.get(route.pair) is route:
            self._by_entry[route.placed()[index]] = route
        self._install(route, index - 1, answer)

    def _remove(self, routes: Iterable[_Route]) -> None:
        first, later = [], []
        for route in routes:
            if self._routes.pop(route.pair, None) is None:
                continue
            for host in route.pair:
                self._by_host[host].remove(route.pair)
                if not self._by_host[host]:
                    del self._by_host[host]
            for placed in (entries_placed := route.placed()):
                self._by_entry.pop(placed, None)
            first += entries_placed[:1]
            later += entries_placed[1:]
            self._router.assume(route.path, -ASSUMED_BPS)
            if route.estimate.rate_bps:
                self._post(CrossTrafficChanged())
        self._delete_unused(first)
        if later:
            self._clock.after(DRAIN_S, partial(self._delete_unused, later))

    def _delete_unused(self, placed: list[_Placed]) -> None:
        for dpid, cookie in placed:
            if (dpid, cookie) not in self._by_entry:
                self._outbox.send(dpid, messages.delete_flows(cookie))


def _match(source: Host, target: Host) -> Match:
    return ("eth_src", source.mac), ("eth_dst", target.mac), in_vlan(source.vlan)
