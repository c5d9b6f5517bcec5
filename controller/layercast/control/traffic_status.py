"""The part of the status that shows what really flows, and the traffic outside the sessions."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.traffic.links import Interval
from layercast.control.traffic.streams import Stream
from layercast.model import status
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.openflow.layout import TreeId
from layercast.planner.live.session_state import SessionState


class _Group(NamedTuple):
    """A plain group, with the limits of all its senders."""

    address: Scoped
    senders: list[str]
    ports: int
    rate_bps: float
    measured_bps: float | None
    limits: list[tuple[Arc, float]]


@dataclass(frozen=True)
class TrafficSnapshot:
    """The measurements at one moment, which any thread may read."""

    intervals: Mapping[int, Interval]  # by switch
    tail_ports: Mapping[Arc, PortId]
    layers_bps: Mapping[str, list[float | None]]  # by session
    plain_bps: Mapping[Arc, float]
    feeds_bps: Mapping[Arc, float]
    repair_bps: Mapping[Arc, float]
    groups: list[_Group]

    def link(self, arc: Arc, planned: status.Link) -> status.Link:
        """Return a link of the plan with its other traffic, and with what it carries."""
        plain_bps, feeds_bps = self.plain_bps.get(arc, 0.0), self.feeds_bps.get(arc, 0.0)
        return {
            **planned,
            "load_bps": planned["load_bps"] + plain_bps + feeds_bps,
            "plain_bps": plain_bps,
            "feeds_bps": feeds_bps,
            "repair_bps": self.repair_bps.get(arc, 0.0),
            "measured_bps": self._carried_bps(arc),
        }

    def layers(self, planned: status.PlannedSession) -> list[status.Layer]:
        pairs = zip(planned["layers"], self.layers_bps[planned["name"]], strict=True)
        return [{**layer, "measured_bps": rate_bps} for layer, rate_bps in pairs]

    def plain_groups(self, names: Mapping[str, str]) -> list[status.PlainGroup]:
        def held(arc: Arc, rate_bps: float) -> status.LayerLink:
            tail, head = (names.get(node, node) for node in (arc.tail, arc.head))
            return {"id": names.get(arc.id, arc.id), "from": tail, "to": head, "rate_bps": rate_bps}

        return [
            {
                "group": group.address.address,
                "vlan": group.address.vlan,
                "senders": group.senders,
                "ports": group.ports,
                "rate_bps": group.rate_bps,
                "measured_bps": group.measured_bps,
                "held_back": [held(*limit) for limit in group.limits],
            }
            for group in self.groups
        ]

    def _carried_bps(self, arc: Arc) -> float | None:
        """Return what arrives at the arc's far end if that is a switch, or else what is sent."""
        far = self.tail_ports.get(arc.reverse)
        port = far or self.tail_ports.get(arc)
        interval = self.intervals.get(port.dpid) if port else None
        if not (port and interval and (traffic := interval.of(port.number))):
            return None
        return round(traffic.received_bps if far else traffic.sent_bps)


def capture_traffic(controller: Controller) -> TrafficSnapshot:
    """Copy the measurements. This must run on the event thread."""
    budget = controller.switching.budget
    plain_bps: dict[Arc, float] = defaultdict(float)
    for tree_id in budget.streams:
        for arc, rate_bps in budget.rates_bps(tree_id).items():
            plain_bps[arc] += rate_bps
    multicast = controller.multicast
    # A group without members is listed too, if it is being sent to a router.
    sent = (tree_id.scoped_group for tree_id, stream in budget.streams.items() if stream.arcs)
    listed = dict.fromkeys([*controller.edge.membership.groups(), *sent])
    return TrafficSnapshot(
        controller.traffic.links.intervals.copy(),
        controller.topology.network_map.tail_ports(),
        {state.session.name: _layers_bps(controller, state) for state in multicast.live.states()},
        plain_bps,
        multicast.feeds.loads_bps(),
        multicast.loss_repair.loads_bps(),
        [_group(controller, group) for group in listed if not multicast.sessions.of_group(group)],
    )


def _layers_bps(controller: Controller, state: SessionState) -> list[float | None]:
    port = controller.topology.network_map.port_of(state.source)
    streams, tree_ids = controller.traffic.streams, controller.multicast.forwarding.source_tree_ids
    return [
        _summed_bps([streams.at(port.dpid, tree_id) for tree_id in tree_ids(state, k) if port])
        for k in range(len(state.layers))
    ]


def _group(controller: Controller, group: Scoped) -> _Group:
    groups, budget = controller.switching.plain_groups, controller.switching.budget
    senders = groups.senders_of(group)
    tree_ids = [TreeId.of(group, source) for source in senders]
    return _Group(
        group,
        senders,
        len(controller.edge.membership.ports_of(group)),
        sum(budget.streams[tree_id].rate_bps for tree_id in tree_ids if tree_id in budget.streams),
        _summed_bps([groups.stream_of(tree_id) for tree_id in tree_ids]),
        [limit for tree_id in tree_ids for limit in budget.limits.get(tree_id, {}).items()],
    )


def _summed_bps(streams: list[Stream | None]) -> float | None:
    """Return what these streams' senders send together, or None if none has been measured."""
    rates_bps = [stream.estimate.measured_bps for stream in streams if stream]
    return round(sum(rates_bps)) if rates_bps else None
