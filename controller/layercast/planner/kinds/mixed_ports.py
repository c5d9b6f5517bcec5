"""Ports with members both at a session's adaptive group and at a stream's own address.

Such a port carries a stream for each of the two kinds, even where that is the same stream twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from layercast.model.network import Arc
from layercast.model.plan import Receiver, SessionPlan
from layercast.model.session import mixed_nodes
from layercast.model.units import fits


def divided_limits_bps(
    receivers: Sequence[Receiver],
    rates_bps: Sequence[float],
    limits_bps: Sequence[float],
    port_limit_bps: Callable[[Arc], float],
) -> list[float]:
    """Lower the limits of the receivers at each mixed port, so that both kinds fit together.

    Those at a stream's own address choose first, but leave room for the slowest stream if they can.
    """
    limits_bps = list(limits_bps)
    for node in mixed_nodes(receiver.member for receiver in receivers if receiver.isolated.path):
        here = [i for i, r in enumerate(receivers) if r.member.node == node and r.isolated.path]
        port_bps = port_limit_bps(receivers[here[0]].isolated.path[-1])
        taken: set[float] = set()
        for index in sorted(here, key=lambda index: receivers[index].member.is_adaptive):
            member, most_bps = receivers[index].member, min(limits_bps[index], port_bps)
            if member.is_adaptive:
                limits_bps[index] = min(most_bps, port_bps - sum(taken))
                continue
            asked = (rates_bps[k] for k in member.requested if k < len(rates_bps))
            options = [rate_bps for rate_bps in asked if fits(rate_bps, most_bps)]
            modest = [rate_bps for rate_bps in options if fits(rate_bps + rates_bps[0], port_bps)]
            limits_bps[index] = max(modest or options[:1], default=0.0)
            taken.add(limits_bps[index])
    return limits_bps


def with_doubled_arcs(plan: SessionPlan) -> SessionPlan:
    """Return the plan with the arcs noted that carry a stream at both addresses."""
    if not plan.session.addressing.adaptive_group:
        return plan
    layers = []
    for k, layer in enumerate(plan.layers):
        nodes = mixed_nodes(r.member for r in plan.receivers if k in r.layers)
        arcs = (arc for substream in layer.substreams for arc in substream.arcs)
        layers.append(layer._replace(doubled=tuple(arc for arc in arcs if arc.head in nodes)))
    return replace(plan, layers=tuple(layers))
