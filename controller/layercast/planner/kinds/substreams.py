"""From coded flows to what switches and relays can carry: substreams, each on a tree."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from layercast.model.deadline import Deadline
from layercast.model.network import Arc, Network
from layercast.model.plan import Layer, Problem, Receiver, SessionPlan, Substream, summed_loads_bps
from layercast.model.units import fits
from layercast.planner.coding.flows import Flow
from layercast.planner.coding.mixing import mix
from layercast.planner.coding.packing import pack_trees
from layercast.planner.coding.problem import Coding, CodingProblem
from layercast.planner.reservations import Reservations
from layercast.planner.routing.tree import Tree


def as_substreams(
    network: Network,
    sized: CodingProblem,
    coding: Coding,
    receivers: Sequence[Receiver],
    deadline: Deadline,
) -> tuple[list[Layer], list[str]]:
    """Return the layers as substreams that switches can forward, and notes for the user.

    Each layer gets trees within its own flow if possible, else trees on the residual capacity, and
    only else substreams that relays recode. A layer for which all three fail has no substreams.
    """
    layers = [
        Layer(size, flows_bps=flow) for size, flow in zip(sized.sizes, coding.flows, strict=True)
    ]
    notes = []
    for k, (size, flow) in enumerate(zip(sized.sizes, coding.flows, strict=True)):
        bounds_s = {r.member.node: r.member.max_delay_s for r in receivers if k in r.layers}
        bounds_s.pop(sized.source, None)
        if not bounds_s:
            layers[k] = Layer(size, (Substream(sized.source, size, ()),))
            continue
        taken = summed_loads_bps(layers[:k] + layers[k + 1 :])
        spare: Flow = {
            arc: residual - taken.get(arc, 0.0) for arc, residual in sized.graph.capacities.items()
        }
        pack = partial(pack_trees, network, sized.source, bounds_s, size)
        if substreams := (coding.cheapest and pack(flow, deadline)) or pack(spare, deadline):
            layers[k] = Layer(size, tuple(substreams))
        elif mixture := mix(network, sized.source, list(bounds_s), size, flow, spare, deadline):
            carried = Layer(size, tuple(mixture.substreams))
            loads = flow | {a: max(r, flow.get(a, 0.0)) for a, r in carried.loads_bps.items()}
            layers[k] = carried._replace(flows_bps=loads, generation=mixture.generation)
            if mixture.share < 1:
                notes.append(f"whole packets carry {mixture.share:.0%} of layer {k + 1}'s flow")
    return layers, notes


def through_relays(
    problem: Problem, plan: SessionPlan, reservations: Reservations
) -> tuple[SessionPlan, list[str]]:
    """Move each recoding point from its switch to a relay host at that switch.

    Return the new plan, and the switches that lack a relay or whose relay's link is too narrow.
    """
    network = problem.network
    assert plan.coding is not None
    ends = {plan.source, *(receiver.member.node for receiver in plan.receivers)}
    uplinks: dict[str, Arc] = {
        switch: arc
        for relay in sorted(problem.relays or ())
        if relay not in ends
        for switch, arc, _, _ in network.successors.get(relay, ())
    }
    if missing := [switch for switch in plan.coding.relay_switches if switch not in uplinks]:
        return plan, missing
    layers = []
    for layer in plan.layers:
        substreams = list(layer.substreams)
        for index, substream in enumerate(layer.substreams):
            if substream.inputs:
                uplink = uplinks[substream.root]
                for feeding in substream.inputs:
                    arcs = dict.fromkeys((*substreams[feeding].arcs, uplink.reverse))
                    substreams[feeding] = substreams[feeding]._replace(arcs=tuple(arcs))
                tree = Tree(network, uplink.tail, (uplink, *substreams[index].arcs))
                substreams[index] = substreams[index]._replace(
                    root=uplink.tail, arcs=tuple(tree.arcs())
                )
        carried = Layer(layer.rate_bps, tuple(substreams), generation=layer.generation)
        layers.append(carried if layer.generation else layer)
    loads = summed_loads_bps(layers)
    too_narrow = [
        switch
        for switch in plan.coding.relay_switches
        for arc in (uplinks[switch], uplinks[switch].reverse)
        if not fits(loads.get(arc, 0.0), reservations.residual_bps(plan.session.name, arc))
    ]
    return replace(plan, layers=tuple(layers)), list(dict.fromkeys(too_narrow))
