"""Unicast forwarding on a path for each pair of hosts, and the rates of the traffic on them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from layercast.control.edge.host_table import HostTable
from layercast.control.edge.packet_in import Kind, Packet
from layercast.control.events import PortId
from layercast.control.switching.rate_estimate import NOTICEABLE_BPS, POLL_S, RateEstimate
from layercast.control.topology.network_map import NetworkChange, NetworkMap
from layercast.model.clock import Clock
from layercast.model.network import Path
from layercast.model.plan import UnicastFlow
from layercast.openflow import entries, messages
from layercast.openflow.entries import Flow, ListedFlow
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import UNICAST
from layercast.planner.best_effort import BestEffortRouter

IDLE_S = 30
MAX_ROUTES = 20_000
ASSUMED_BPS = NOTICEABLE_BPS / 5  # of each path, so that new ones spread before they are measured

_COOKIE = entries.OWN_COOKIE | entries.UNICAST << 40

_Pair = tuple[PortId, PortId, bytes, bytes]  # the ports and MAC addresses of two hosts


class _Route(NamedTuple):
    """The path from one host to another, and the rate of the traffic on it."""

    pair: _Pair
    path: Path
    estimate: RateEstimate


class UnicastForwarding:
    """Installs a path when a pair of hosts first talks, and polls the counter at its first switch.

    Each flow entry matches its incoming port as well as the two MAC addresses, so no packet loops.
    """

    def __init__(
        self,
        hosts: HostTable,
        network_map: NetworkMap,
        router: BestEffortRouter,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._hosts, self._map, self._outbox, self._clock = hosts, network_map, outbox, clock
        self._router = router
        self._paths: dict[_Pair, Path] = {}
        self._routes: dict[int, dict[int, _Route]] = {}  # by first switch, then by cookie there
        self._switches_in_use: set[int] = set()
        self._rates_changed = False
        clock.every(POLL_S, self._poll_counters)

    def flows(self) -> tuple[UnicastFlow, ...]:
        """Return the paths that carry noticeable traffic, which competes with the sessions."""
        routes = self._all_routes()
        return tuple(UnicastFlow(path, rate.rate_bps) for _, path, rate in routes if rate.rate_bps)

    def ports_in_use(self) -> set[PortId]:
        """Return the ports by which the paths leave their switches."""
        network = self._map.network
        arcs = {arc for path in self._paths.values() for arc in path[1:] if arc in network.links}
        return set(map(self._map.tail_port, arcs))

    def take_rate_change(self) -> bool:
        """Return whether `flows` has changed since the last call."""
        changed, self._rates_changed = self._rates_changed, False
        return changed

    def forward(self, packet: Packet) -> bool:
        """Deliver a frame, and install a path for the next. Return False if its host is unknown."""
        target = self._hosts.with_mac(packet.frame.destination_mac)
        if target and target.port != packet.port:
            if packet.kind is not Kind.TRANSIT:
                self._install_path(packet, target.port)
            self._outbox.send_frame(target.port.dpid, [target.port.number], packet.data)
        return target is not None

    def remove_paths(self, on_every_switch: bool = False) -> None:
        """Remove all paths; each pair's next packet finds a new one.

        `on_every_switch` also removes the paths of an earlier run of the controller.
        """
        dpids = self._outbox.connected if on_every_switch else self._switches_in_use
        for dpid in dpids:
            self._outbox.send(dpid, messages.delete_flows(_COOKIE, entries.KIND_MASK))
        self._rates_changed |= bool(self.flows())
        for path in self._paths.values():
            self._router.assume(path, -ASSUMED_BPS)
        self._paths, self._routes, self._switches_in_use = {}, {}, set()

    def network_changed(self, change: NetworkChange) -> None:
        """Remove all paths if any of them uses a link that has failed or is gone."""
        network = change.after
        lost = {arc for arc in change.arcs if arc not in network.links or arc.id in network.failed}
        if lost and not all(lost.isdisjoint(route.path) for route in self._all_routes()):
            self.remove_paths()

    def flow_removed(self, dpid: int, cookie: int) -> None:
        """Forget a path if the flow entry at its first switch is gone."""
        if route := self._routes.get(dpid, {}).pop(cookie, None):
            self._router.assume(self._paths.pop(route.pair), -ASSUMED_BPS)
            self._rates_changed |= bool(route.estimate.rate_bps)

    def _all_routes(self) -> Iterator[_Route]:
        return (route for routes in self._routes.values() for route in routes.values())

    def _install_path(self, packet: Packet, destination: PortId) -> None:
        start, end = self._map.node_at(packet.port), self._map.node_at(destination)
        if start is None or end is None or len(self._paths) >= MAX_ROUTES:
            return
        # The frames that come before a path is installed must not each choose another.
        pair = packet.port, destination, packet.frame.source_mac, packet.frame.destination_mac
        path = self._paths.get(pair) or self._router.path(start, end)
        if not path:
            return
        macs = ("eth_src", packet.frame.source_mac), ("eth_dst", packet.frame.destination_mac)
        for arriving, leaving in reversed(list(pairwise(path))):
            incoming, outgoing = self._map.head_port(arriving), self._map.tail_port(leaving)
            match = (("in_port", incoming.number), *macs)
            actions = ((entries.OUTPUT, outgoing.number),)
            # The first switch's entry times out first, so a pair's next packet renews all of them.
            idle_s = IDLE_S if arriving == path[0] else 2 * IDLE_S
            flow = Flow(UNICAST, match, actions, entries.UNICAST, idle_s=idle_s)
            self._outbox.send(incoming.dpid, messages.add(flow, 0))
            self._switches_in_use.add(incoming.dpid)
        if pair not in self._paths:
            self.flow_removed(packet.port.dpid, messages.cookie(flow))  # which this one replaces
            self._paths[pair] = path
            self._router.assume(path, ASSUMED_BPS)
            route = _Route(pair, path, RateEstimate(self._clock.now))
            self._routes.setdefault(packet.port.dpid, {})[messages.cookie(flow)] = route

    def _poll_counters(self) -> None:
        request = partial(messages.list_flows, cookie=_COOKIE, mask=entries.KIND_MASK)
        for dpid, routes in self._routes.items():
            if routes:
                self._outbox.ask(dpid, request, partial(self._read_counters, routes))

    def _read_counters(self, routes: dict[int, _Route], flows: Sequence[ListedFlow] | None) -> None:
        for flow in flows or ():
            if route := routes.get(flow.cookie):
                self._rates_changed |= route.estimate.add_reading(flow.byte_count, self._clock.now)
