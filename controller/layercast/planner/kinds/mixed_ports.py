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
    Those at the adaptive group then share one stream.
    """
    limits_bps, slowest_bps = list(limits_bps), min(rates_bps, default=0.0)
    reached = {index: r for index, r in enumerate(receivers) if r.isolated.path}
    for node in mixed_nodes(receiver.member for receiver in reached.values()):
        here = {index: r.member for index, r in reached.items() if r.member.node == node}
        port_bps = port_limit_bps(reached[min(here)].isolated.path[-1])
        direct = [index for index, member in here.items() if not member.is_adaptive]
        for index in direct:
            asked = (rates_bps[k] for k in here[index].requested if k < len(rates_bps))
            options = [rate for rate in asked if fits(rate, min(limits_bps[index], port_bps))]
            modest = [rate for rate in options if fits(rate + slowest_bps, port_bps)]
            limits_bps[index] = max(modest or options[:1], default=0.0)
        left_bps = port_bps - sum({limits_bps[index] for index in direct})
        adaptive = [i for i in here.keys() - direct if fits(slowest_bps, limits_bps[i])]
        shared_bps = min([left_bps, *(limits_bps[index] for index in adaptive)])
        for index in adaptive:
            limits_bps[index] = shared_bps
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
