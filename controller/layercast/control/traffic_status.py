"""The part of the status that shows what really flows, and the traffic outside the sessions."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from layercast.control.arrivals import Departure, arrivals
from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.multicast.loss_repair import repair_tree_id
from layercast.control.traffic.delivery import Fault, Place
from layercast.control.traffic.links import Interval
from layercast.control.traffic.streams import Stream
from layercast.model import status
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.model.plan import SessionPlan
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


class _SessionCounts(NamedTuple):
    """What the counters and the agents show of one session."""

    is_on_air: bool
    departures: list[Departure]  # by layer
    repair_bps: float
    reported_losses: Mapping[str, float]  # by host


@dataclass(frozen=True)
class TrafficSnapshot:
    """The measurements at one moment, which any thread may read."""

    intervals: Mapping[int, Interval]  # by switch
    tail_ports: Mapping[Arc, PortId]
    sessions: Mapping[str, _SessionCounts]
    losses: Mapping[Arc, float]
    plain_bps: Mapping[Arc, float]
    feeds_bps: Mapping[Arc, float]
    repair_bps: Mapping[Arc, float]
    groups: list[_Group]

    def link(self, arc: Arc, planned: status.Link) -> status.Link:
        """Add to a link of the plan its other traffic, and what it carries."""
        plain_bps, feeds_bps = self.plain_bps.get(arc, 0.0), self.feeds_bps.get(arc, 0.0)
        planned["load_bps"] = planned["load_bps"] + plain_bps + feeds_bps
        planned["plain_bps"], planned["feeds_bps"] = plain_bps, feeds_bps
        planned["repair_bps"] = self.repair_bps.get(arc, 0.0)
        planned["measured_bps"] = self._carried_bps(arc)
        planned["loss"] = self.losses.get(arc, 0.0)
        return planned

    def session(self, plan: SessionPlan, planned: status.PlannedSession) -> status.Flowing:
        """Return what flows of a session, and add it to the planned layers and receivers.

        A session that is off air loses the measures that its plan would have earned.
        """
        is_on_air, departures, repair_bps, reported = self.sessions[plan.session.name]
        for layer, departure in zip(planned["layers"], departures, strict=True):
            layer["measured_bps"] = departure.sent_bps
        arrived = arrivals(plan, departures, self.losses, reported)
        for receiver, arrival in zip(planned["receivers"], arrived, strict=True):
            receiver["measured_bps"] = arrival and round(arrival.rate_bps)
            receiver["loss"] = round(arrival.loss, 4) if arrival else 0.0
        measured = list(filter(None, arrived))
        sent_bps, got_bps = sum(a.sent_bps for a in measured), sum(a.rate_bps for a in measured)
        planned_bps = planned["throughput_bps"]
        if plan.receivers and not is_on_air:
            planned["throughput_bps"] = planned["satisfaction"] = 0.0
            planned["fairness"] = planned["quality"] = 0.0
        return {
            "on_air": is_on_air,
            "planned_bps": planned_bps,
            "measured_bps": round(got_bps) if measured or not arrived else None,
            "loss": round(1 - got_bps / sent_bps, 4) if sent_bps else 0.0,
            "repair_bps": repair_bps,
        }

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
    faults: dict[TreeId, list[Fault]] = defaultdict(list)
    for fault in controller.traffic.delivery.faults():
        faults[fault.tree_id].append(fault)
    return TrafficSnapshot(
        controller.traffic.links.intervals.copy(),
        controller.topology.network_map.tail_ports(),
        {s.session.name: _session_counts(controller, s, faults) for s in multicast.live.states()},
        _link_losses(controller),
        plain_bps,
        multicast.feeds.loads_bps(),
        multicast.loss_repair.loads_bps(),
        [_group(controller, group) for group in listed if not multicast.sessions.of_group(group)],
    )


def _link_losses(controller: Controller) -> dict[Arc, float]:
    arc_from, losses = controller.topology.network_map.arc_from, controller.traffic.links.losses
    return {
        arc: round(loss.share, 4)
        for p, loss in losses.items()
        if loss.share and (arc := arc_from(p))
    }


def _session_counts(
    controller: Controller, state: SessionState, faults: Mapping[TreeId, list[Fault]]
) -> _SessionCounts:
    multicast, network_map = controller.multicast, controller.topology.network_map
    port, layers = network_map.port_of(state.source), range(len(state.layers))

    def sent_bps(tree_ids: list[TreeId]) -> float | None:
        return _summed_bps([controller.traffic.streams.at(port.dpid, t) for t in tree_ids if port])

    def departure(tree_ids: list[TreeId]) -> Departure:
        found = [fault for tree_id in tree_ids for fault in faults.get(tree_id, ())]
        blocked = (network_map.arc_from(f.port) for f in found if f.place is Place.LINK)
        metered = max((f.lost_share for f in found if f.place is Place.METER), default=0.0)
        return Departure(sent_bps(tree_ids), metered, frozenset(filter(None, blocked)))

    return _SessionCounts(
        multicast.on_air.is_on(state),
        [departure(multicast.forwarding.source_tree_ids(state, k)) for k in layers],
        sent_bps([repair_tree_id(state.session, k) for k in layers]) or 0.0,
        multicast.loss_repair.losses(state.session.name),
    )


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
