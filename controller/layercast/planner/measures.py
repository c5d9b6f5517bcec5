"""How good a plan is. Equation numbers are those of LVMSR."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

from layercast.model.network import Network
from layercast.model.plan import Layer, Receiver, SessionPlan, summed_loads_bps
from layercast.model.units import MEGABIT, fits


class Timing(NamedTuple):
    worst_s: float = 0.0
    mean_s: float = 0.0  # equation 4: weighted by the layers' rates
    jitter_s: float = 0.0  # the root of this receiver's term in equation 3


def layer_delays_s(network: Network, layer: Layer) -> dict[str, float]:
    """When each node has all of the layer that it is sent."""
    latest: dict[str, float] = {}
    for strand in layer.strands:
        delays_s = {strand.root: strand.start_delay_s}
        for arc in strand.arcs:
            delays_s[arc.head] = delays_s[arc.tail] + network.links[arc].delay_s
        if not latest:
            latest = delays_s
        latest |= {node: max(delay_s, latest.get(node, 0.0)) for node, delay_s in delays_s.items()}
    return latest


def timing(delays_s: Sequence[float], rates_bps: Sequence[float]) -> Timing:
    """Of one receiver, given the delay and rate of each layer that it gets."""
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
    """Equation 1: each arc counts once, however many layers it carries."""
    return network.cost(summed_loads_bps(plan.layers))


def traffic_cost(network: Network, plan: SessionPlan) -> float:
    """Each arc's cost times the Mb/s on it."""
    loads = summed_loads_bps(plan.layers)
    return sum(network.links[arc].cost * load / MEGABIT for arc, load in loads.items())


def throughput_bps(plan: SessionPlan) -> float:
    return sum(plan.rate_bps(receiver) for receiver in plan.receivers)


def requested_bps(plan: SessionPlan, receiver: Receiver) -> float:
    """The denominator of equation 5: all that the receiver asks for and says it can take."""
    asked = [plan.layers[k].rate_bps for k in receiver.member.asks if k < len(plan.layers)]
    totals = asked if plan.session.replicated else [sum(asked[: k + 1]) for k in range(len(asked))]
    wanted = [total for total in totals if fits(total, receiver.member.reported_bps)]
    return max([*wanted, plan.rate_bps(receiver)])


def fairness(plan: SessionPlan, receiver: Receiver) -> float:
    """min(r, g) / max(r, g). Getting more than one path carries, without loss, counts as 1."""
    isolated, received = receiver.isolation.rate_bps, plan.rate_bps(receiver)
    if not received:
        return 0.0
    if fits(isolated, received) and not receiver.member.loss_tolerance:
        return 1.0
    return min(isolated, received) / max(isolated, received)


def table_entries(network: Network, plan: SessionPlan) -> int:
    """One flow entry and one group for each strand at each switch that it passes."""
    strands = (strand for layer in plan.layers for strand in layer.strands)
    return sum(2 * len({arc.tail for arc in s.arcs} - network.host_set) for s in strands)
