"""Measures of a plan's quality. Equation numbers are those of LVMSR, section 3.4."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

from layercast.model.curve import DEFAULT_CURVE
from layercast.model.network import Network
from layercast.model.plan import Layer, Receiver, SessionPlan, summed_loads_bps
from layercast.model.units import MEGABIT, fits


class Timing(NamedTuple):
    """The delays of the layers that one receiver gets."""

    worst_s: float = 0.0
    mean_s: float = 0.0  # equation 4: weighted by the layers' rates
    jitter_s: float = 0.0  # the root of this receiver's term in equation 3


def layer_delays_s(network: Network, layer: Layer) -> dict[str, float]:
    """Return for each node the delay of the slowest of the layer's substreams that reach it."""
    latest: dict[str, float] = {}
    for substream in layer.substreams:
        delays_s = {substream.root: substream.start_delay_s}
        for arc in substream.arcs:
            delays_s[arc.head] = delays_s[arc.tail] + network.links[arc].delay_s
        slower = {
            node: delay_s for node, delay_s in latest.items() if delay_s > delays_s.get(node, -1)
        }
        latest = delays_s | slower
    return latest


def timing(delays_s: Sequence[float], rates_bps: Sequence[float]) -> Timing:
    """Return one receiver's timing (equations 3 and 4), from each layer's delay and rate."""
    if not delays_s:
        return Timing()
    if min(delays_s) == max(delays_s):
        return Timing(delays_s[0], delays_s[0])
    pairs = [
        (delay_s, rate / sum(rates_bps)) for delay_s, rate in zip(delays_s, rates_bps, strict=True)
    ]
    mean_s = sum(delay_s * share for delay_s, share in pairs)
    variance = sum(((delay_s - mean_s) * share) ** 2 for delay_s, share in pairs)
    return Timing(max(delays_s), mean_s, sqrt(variance))


def super_tree_cost(network: Network, plan: SessionPlan) -> float:
    """Return the cost of equation 1, in which an arc counts once for all the layers on it."""
    return network.cost(summed_loads_bps(plan.layers))


def traffic_cost(network: Network, plan: SessionPlan) -> float:
    """Return the sum over all arcs of the arc's cost times the Mb/s on it."""
    loads = summed_loads_bps(plan.layers)
    return sum(network.links[arc].cost * load / MEGABIT for arc, load in loads.items())


def throughput_bps(plan: SessionPlan) -> float:
    """Return the sum of the receivers' rates."""
    return sum(plan.rate_bps(receiver) for receiver in plan.receivers)


def requested_bps(plan: SessionPlan, receiver: Receiver) -> float:
    """Return all that the receiver requests and can take: its term in equation 5's denominator."""
    asked = [plan.layers[k].rate_bps for k in receiver.member.requested if k < len(plan.layers)]
    totals = plan.session.mode.group_rates_bps(asked)
    wanted = [total for total in totals if fits(total, receiver.member.reported_bps)]
    return max([*wanted, plan.rate_bps(receiver)])


def fairness(plan: SessionPlan, receiver: Receiver) -> float:
    """Return min(r, g) / max(r, g) for isolated rate r and received rate g (Yang, equation 1).

    A receiver that gets more than r without loss, over several paths, has a fairness of 1.
    """
    isolated, received = receiver.isolated.rate_bps, plan.rate_bps(receiver)
    if not received:
        return 0.0
    if fits(isolated, received) and not receiver.member.loss_tolerance:
        return 1.0
    return min(isolated, received) / max(isolated, received)


def table_entries(network: Network, plan: SessionPlan) -> int:
    """Count one flow entry and one group for each substream at each switch that it passes."""
    substreams = (substream for layer in plan.layers for substream in layer.substreams)
    return sum(2 * len({arc.tail for arc in s.arcs} - network.host_set) for s in substreams)


def expected_quality(plan: SessionPlan, receiver: Receiver) -> float:
    """Return the VMAF score that the receiver can expect, by the session's curve or the default."""
    curve = plan.session.rates.curve or DEFAULT_CURVE
    return round(curve.layered_score(plan.layers[k].rate_bps for k in receiver.layers), 2)
