"""Unicast and broadcast without loops, and the unicast rates that compete with the sessions."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from math import inf
from statistics import median

from layercast.control.events import PortId
from layercast.control.site import Site
from layercast.model.network import Arc, Path
from layercast.model.plan import CrossFlow
from layercast.openflow import entries, messages
from layercast.openflow.entries import Flow, ListedFlow
from layercast.openflow.pipeline import UNICAST
from layercast.routing.branch import cheapest_path
from layercast.wire import frames
from layercast.wire.frames import Frame

IDLE_S = 30
ECHO_S = 0.5  # a flooded frame that comes back within this time has crossed an unknown link
MAX_ROUTES = 20_000
POLL_S = 1.0
NOTICEABLE_BPS = 50e3
NOTICEABLE_RISE, NOTICEABLE_FALL = 0.01, 0.1  # only too low a figure overloads a link

_OURS = entries.OWN_COOKIE | entries.UNICAST << 40


@dataclass
class _Route:
    path: Path
    counted: tuple[float, int] = (0.0, 0)  # when, and how many bytes
    samples_bps: deque[float] = field(default_factory=lambda: deque([0.0, 0.0], maxlen=3))
    rate_bps: float = 0.0


class Unicast:
    """Each pair of hosts gets its own path, entered only by the port before, so none can loop."""

    def __init__(self, site: Site, on_rates: Callable[[], object]) -> None:
        self._site, self._on_rates = site, on_rates
        self._routes: dict[int, dict[int, _Route]] = {}  # by first switch and its flow's cookie
        self._used: set[int] = set()  # switches that hold unicast flows
        self._flooded: dict[int, tuple[PortId, float]] = {}
        site.clock.every(POLL_S, self._poll)

    def cross_flows(self) -> tuple[CrossFlow, ...]:
        routes = (route for routes in self._routes.values() for route in routes.values())
        return tuple(CrossFlow(route.path, route.rate_bps) for route in routes if route.rate_bps)

    def is_echo(self, at: PortId, data: bytes) -> bool:
        origin, flooded_at = self._flooded.get(hash(data), (at, 0.0))
        return origin != at and self._site.clock.now - flooded_at < ECHO_S

    def forward(self, at: PortId, frame: Frame, data: bytes, from_host: bool) -> None:
        site = self._site
        target = site.stations.by_mac.get(frame.destination_mac)
        if target and target.at != at:
            if from_host:
                self._install(at, target.at, frame)
            site.outbox.emit(target.at[0], [target.at[1]], data)
        elif from_host and not target:
            self._flooded[hash(data)] = at, site.clock.now
            asked = frame.ethertype == frames.ARP and frame.source != frame.destination
            owner = site.stations.by_address.get(frame.destination) if asked else None
            if owner and site.clock.now - owner.heard_at < ECHO_S and owner.at != at:
                site.outbox.emit(owner.at[0], [owner.at[1]], data)
            else:
                site.flood(data, except_at=at)

    def flush(self, everywhere: bool = False) -> None:
        """Forget all paths. The next packet of each pair finds a new one."""
        for dpid in self._site.outbox.connected if everywhere else self._used:
            self._site.outbox.send(dpid, messages.delete_flows(_OURS, entries.KIND_MASK))
        had_rates = self.cross_flows()
        self._routes, self._used = {}, set()
        if had_rates:
            self._on_rates()

    def network_changed(self, arcs: Iterable[Arc]) -> None:
        network = self._site.fabric.network
        lost = {arc for arc in arcs if arc not in network.links or arc.id in network.failed}
        paths = (route.path for routes in self._routes.values() for route in routes.values())
        if lost and not all(map(lost.isdisjoint, paths)):
            self.flush()

    def expired(self, dpid: int, cookie: int) -> None:
        route = self._routes.get(dpid, {}).pop(cookie, None)
        if route and route.rate_bps:
            self._on_rates()

    def _install(self, start: PortId, end: PortId, frame: Frame) -> None:
        fabric = self._site.fabric
        if start not in fabric.node_at or end not in fabric.node_at:
            return
        path = cheapest_path(fabric.network, fabric.node_at[start], fabric.node_at[end])
        if not path or sum(map(len, self._routes.values())) >= MAX_ROUTES:
            return
        pair = ("eth_src", frame.source_mac), ("eth_dst", frame.destination_mac)
        for arriving, leaving in reversed(list(pairwise(path))):
            (dpid, in_port), (_, out_port) = fabric.entrances[arriving], fabric.exits[leaving]
            match, actions = (("in_port", in_port), *pair), ((entries.OUTPUT, out_port),)
            # The first switch's flow ends first, so a pair's next packet renews the whole path.
            idle_s = IDLE_S if arriving == path[0] else 2 * IDLE_S
            flow = Flow(UNICAST, match, actions, entries.UNICAST, idle_s=idle_s)
            self._site.outbox.send(dpid, messages.add(flow, 0))
            self._used.add(dpid)
        routes = self._routes.setdefault(start[0], {})
        routes.setdefault(messages.cookie(flow), _Route(path, (self._site.clock.now, 0)))

    def _poll(self) -> None:
        recent = self._site.clock.now - ECHO_S
        self._flooded = {key: seen for key, seen in self._flooded.items() if seen[1] > recent}
        request = partial(messages.list_flows, cookie=_OURS, mask=entries.KIND_MASK)
        for dpid, routes in self._routes.items():
            if routes:
                self._site.outbox.ask(dpid, request, partial(self._counted, routes))

    def _counted(self, routes: dict[int, _Route], flows: Sequence[ListedFlow] | None) -> None:
        now = self._site.clock.now
        for flow in flows or ():
            route = routes.get(flow.cookie)
            if route and now - route.counted[0] > POLL_S / 2:
                then, before = route.counted
                route.counted = now, flow.byte_count
                # Switches update their counters in steps, so one sample in a few is far off.
                route.samples_bps.append(8 * max(0, flow.byte_count - before) / (now - then))
                rate_bps = median(route.samples_bps)
                rate_bps = rate_bps if NOTICEABLE_BPS <= rate_bps < inf else 0.0
                change, known = rate_bps - route.rate_bps, route.rate_bps
                if change > NOTICEABLE_RISE * known or -change > NOTICEABLE_FALL * known:
                    route.rate_bps = rate_bps
                    self._on_rates()
