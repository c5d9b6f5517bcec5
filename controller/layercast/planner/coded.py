"""Planning a coded session: its layer sizes, its flows, and the substreams that carry them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf
from random import Random

from layercast.coding.construct import construct
from layercast.coding.flows import Flow, FlowGraph
from layercast.coding.methods import CODINGS
from layercast.coding.mixing import mix
from layercast.coding.packing import pack_trees
from layercast.coding.problem import Coding, CodingProblem, Sink
from layercast.coding.sizes import Sizes, anneal, progression
from layercast.model.network import Arc, Network
from layercast.model.plan import (
    CodingReport,
    Layer,
    Problem,
    Receiver,
    SessionPlan,
    Substream,
    summed_loads_bps,
)
from layercast.model.session import Session
from layercast.model.units import SLACK, fits, format_rate
from layercast.planner.isolated import by_max_flow, flow_graph, isolated_rate
from layercast.planner.layering import choose_rates
from layercast.planner.measures import layer_delays_s, throughput_bps
from layercast.planner.reservations import Reservations
from layercast.planner.trees import TreePlanner
from layercast.routing.shortest import least_delay_tree
from layercast.routing.tree import Demand, Tree

ANNEALING_STEPS = 60
SIZE_UNITS = 30  # annealing moves a thirtieth of the total at a time, as in the paper


def route_coded(
    problem: Problem,
    session: Session,
    receivers: Sequence[Receiver],
    reservations: Reservations,
    current_bps: tuple[float, ...] = (),
) -> SessionPlan:
    """Plan a coded session (Gopinathan and Li, section 3.2).

    If the coded flows need a relay that is missing, the session gets one tree per layer instead,
    with a note that says what coding would add.
    """
    graph = flow_graph(problem, session, partial(reservations.residual_bps, session.name))
    plan = _solve(problem, session, receivers, graph, current_bps)
    if not _meets_delay(problem.network, plan):
        graph = _within_delay(problem.network, problem.sources[session.name], receivers, graph)
        isolated_rates = by_max_flow(problem, session, [r.isolated for r in receivers], graph)
        narrowed = [r._replace(isolated=i) for r, i in zip(receivers, isolated_rates, strict=True)]
        plan = _solve(problem, session, narrowed, graph, current_bps)
        note = "max_delay confines the flows, and the bound, to links where no path can be late"
        plan = replace(plan, notes=(*plan.notes, note))
    assert plan.coding is not None
    if any(not layer.substreams for layer in plan.layers):
        cause = "the coded flows would have to mix in a cycle"
    elif problem.relays is None:
        return plan
    else:
        relayed, missing = _through_relays(problem, plan, reservations)
        if not missing:
            return relayed
        cause = f"there is no relay at {', '.join(missing)}"
    on_one_path = [
        r._replace(isolated=isolated_rate(session, r.member, r.isolated.path, reservations))
        if r.isolated.path
        else r
        for r in receivers
    ]
    trees = TreePlanner(problem, session, on_one_path, reservations).route()
    gain_bps = max(0.0, throughput_bps(plan) - throughput_bps(trees))
    note = f"on plain trees, because {cause}; coding would add {format_rate(gain_bps)} in all"
    return replace(trees, coding=plan.coding._replace(optimal=not gain_bps), notes=(note,))


def _solve(
    problem: Problem,
    session: Session,
    receivers: Sequence[Receiver],
    graph: FlowGraph,
    current_bps: tuple[float, ...],
) -> SessionPlan:
    """Size the layers, find their coded flows within `graph`, and split those into substreams."""
    source = problem.sources[session.name]
    sinks = tuple(
        Sink(member.node, member.requested, min(isolated.rate_bps, session.max_rate_bps))
        for member, isolated, _ in receivers
    )
    unsized = CodingProblem(
        graph, source, sinks, (), session.cumulative, session.solver_limit_s, problem.seed
    )
    sized = replace(unsized, sizes=_sizes(session, receivers, unsized, current_bps))
    coding = CODINGS[session.coding](sized) if sized.sizes else Coding([()] * len(sinks), [], True)
    served = tuple(
        r._replace(layers=granted) for r, granted in zip(receivers, coding.granted, strict=True)
    )
    layers, notes = _as_substreams(problem.network, sized, coding, served)
    if coding.cut_short:
        notes.append(
            f"the solver reached its limit of {session.solver_limit_s:g} s; this is its best so far"
        )
    switches = {
        substream.root for layer in layers for substream in layer.substreams if substream.inputs
    }
    optimal = coding.optimal or fits(sized.bound, sized.throughput(coding.granted))
    report = CodingReport(session.coding, sized.bound, optimal, tuple(sorted(switches)))
    return SessionPlan(session, source, tuple(layers), served, report, tuple(notes))


def _sizes(
    session: Session,
    receivers: Sequence[Receiver],
    unsized: CodingProblem,
    current_bps: tuple[float, ...],
) -> Sizes:
    """Return the layer sizes that maximise the bound, annealed if the links cannot deliver it."""
    by_flows = replace(session, utility="throughput", loss_tolerance=0.0)
    strict = [r._replace(member=r.member._replace(loss_tolerance=0.0)) for r in receivers]
    sizes = choose_rates(by_flows, strict, current_bps=current_bps)
    random = Random(unsized.seed)
    if session.layer_rates_bps or not sizes or session.sizing == "flows":
        return sizes
    if session.sizing != "anneal":
        total = max(sink.ceiling for sink in unsized.sinks)
        return progression(session.sizing, session.layers, total, random)
    if session.ladder_bps or session.group_caps_bps or session.min_rate_bps:
        return sizes  # a move would break these

    def throughput(trial: Sizes) -> float:
        sized = replace(unsized, sizes=trial)
        return sized.throughput(construct(sized).granted)

    enough = replace(unsized, sizes=sizes).bound / SLACK
    return anneal(sizes, sum(sizes) / SIZE_UNITS, throughput, random, ANNEALING_STEPS, enough)


def _as_substreams(
    network: Network, sized: CodingProblem, coding: Coding, receivers: Sequence[Receiver]
) -> tuple[list[Layer], list[str]]:
    """Return the layers as substreams that switches can forward, and notes for the user.

    Each layer gets trees within its own flow if possible, else trees on the residual capacity, and
    only else substreams that relays recode.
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
        if substreams := (coding.cheapest and pack(flow)) or pack(spare):
            layers[k] = Layer(size, tuple(substreams))
        elif mixture := mix(network, sized.source, list(bounds_s), size, flow, spare):
            carried = Layer(size, tuple(mixture.substreams))
            loads = flow | {a: max(r, flow.get(a, 0.0)) for a, r in carried.loads_bps.items()}
            layers[k] = carried._replace(flows_bps=loads, generation=mixture.generation)
            if mixture.share < 1:
                notes.append(f"whole packets carry {mixture.share:.0%} of layer {k + 1}'s flow")
    return layers, notes


def _meets_delay(network: Network, plan: SessionPlan) -> bool:
    delays_s = [layer_delays_s(network, layer) for layer in plan.layers]
    return all(
        fits(delays_s[k].get(member.node, inf), member.max_delay_s)
        for member, _, layers in plan.receivers
        for k in layers
        if member.node != plan.source
    )


def _within_delay(
    network: Network, source: str, receivers: Sequence[Receiver], graph: FlowGraph
) -> FlowGraph:
    """Return the part of the graph on which no path can break a delay bound.

    Each node gets a deadline. An arc is kept if a packet that leaves its tail by the deadline there
    arrives by the deadline of its head.
    """
    bounds_s = {r.member.node: r.member.max_delay_s for r in receivers if r.isolated.path}
    least_s = least_delay_tree(
        Demand(network, source, bounds_s, graph.capacities.__contains__)
    ).delay_s
    stretch = min(
        (bound / least_s[node] for node, bound in bounds_s.items() if least_s.get(node)),
        default=1.0,
    )
    stretch = min(max(stretch, 1.0), 1e6)
    deadline_s = {node: delay_s * stretch for node, delay_s in least_s.items()} | bounds_s
    kept = {
        arc: capacity
        for arc, capacity in graph.capacities.items()
        if fits(
            deadline_s.get(arc.tail, inf) + network.links[arc].delay_s, deadline_s.get(arc.head, -1)
        )
    }
    return FlowGraph(kept, graph.costs)


def _through_relays(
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
