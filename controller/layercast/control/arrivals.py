"""What reaches each receiver, from what its source sends and what the links on its way lose."""

from collections.abc import Mapping
from typing import NamedTuple

from layercast.model.network import Arc
from layercast.model.plan import Layer, SessionPlan


class Departure(NamedTuple):
    """What the counters show of one layer."""

    sent_bps: float | None  # on all of the source's substreams; None until it is measured
    metered_share: float = 0.0  # which its meter drops
    blocked: frozenset[Arc] = frozenset()  # These arcs pass none of its packets.


class Arrival(NamedTuple):
    """The rate that a receiver's layers are sent at, and the share of it that is lost."""

    sent_bps: float
    loss: float

    @property
    def rate_bps(self) -> float:
        return self.sent_bps * (1 - self.loss)


def arrivals(
    plan: SessionPlan,
    departures: list[Departure],
    link_losses: Mapping[Arc, float],
    reported_losses: Mapping[str, float],
) -> list[Arrival | None]:
    """Return what arrives at each of the plan's receivers, or None while that is not measured.

    A loss beyond the last switch shows only in what the receiver's agent reports.
    """
    pairs = list(zip(plan.layers, departures, strict=True))
    sent_bps = [_useful_bps(plan, layer, departure.sent_bps) for layer, departure in pairs]
    lost = [_lost_shares(layer, departure, link_losses) for layer, departure in pairs]
    listed: list[Arrival | None] = []
    for member, _, layers in plan.receivers:
        measured = [(k, rate_bps) for k in layers if (rate_bps := sent_bps[k]) is not None]
        total_bps = lost_bps = 0.0
        for k, rate_bps in measured:
            total_bps += rate_bps
            lost_bps += rate_bps * lost[k].get(member.node, departures[k].metered_share)
        loss = max(lost_bps / (total_bps or 1), reported_losses.get(member.host, 0.0))
        listed.append(Arrival(total_bps, loss) if measured or not layers else None)
    return listed


def _useful_bps(plan: SessionPlan, layer: Layer, sent_bps: float | None) -> float | None:
    """Return one receiver's part of what is sent. A coded layer's substreams sum to more."""
    planned_bps = sum(s.rate_bps for s in layer.substreams if s.root == plan.source)
    return sent_bps * layer.rate_bps / planned_bps if sent_bps and planned_bps else sent_bps


def _lost_shares(
    layer: Layer, departure: Departure, link_losses: Mapping[Arc, float]
) -> dict[str, float]:
    """Return by node the share of a layer that is lost on the way, or nothing if no link loses."""
    if not (link_losses or departure.blocked):
        return {}
    offered_bps: dict[str, float] = {}
    lost_bps: dict[str, float] = {}
    for substream in layer.substreams:
        passed = {substream.root: 1 - departure.metered_share}
        for arc in substream.arcs:
            loss = 1.0 if arc in departure.blocked else link_losses.get(arc, 0.0)
            share = passed[arc.head] = passed[arc.tail] * (1 - loss)
            offered_bps[arc.head] = offered_bps.get(arc.head, 0.0) + substream.rate_bps
            lost_bps[arc.head] = lost_bps.get(arc.head, 0.0) + substream.rate_bps * (1 - share)
    return {node: lost_bps[node] / rate_bps for node, rate_bps in offered_bps.items() if rate_bps}
