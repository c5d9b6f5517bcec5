"""A session with `routing: coded`: layer sizes, flows, and the strands that carry them."""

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
    Strand,
    summed_loads_bps,
)
from layercast.model.session import Session
from layercast.model.units import SLACK, fits, format_rate
from layercast.planner.isolation import by_max_flow, flow_graph, isolate
from layercast.planner.layering import choose_rates
from layercast.planner.ledger import Ledger
from layercast.planner.measures import layer_delays_s, throughput_bps
from layercast.planner.trees import TreePlanner
from layercast.routing.shortest import least_delay_tree
from layercast.routing.tree import Demand, Tree

ANNEALING_STEPS = 60
SIZE_UNITS = 30  # annealing moves a thirtieth of the total at a time, as in the paper


def route_coded(
    problem: Problem,
    session: Session,
    receivers: Sequence[Receiver],
    ledger: Ledger,
    in_force_bps: tuple[float, ...] = (),
) -> SessionPlan:
    graph = flow_graph(problem, session, partial(ledger.room_bps, session.name))
    plan = _solve(problem, session, receivers, graph, in_force_bps)
    if not _meets_delay(problem.network, plan):
        graph = _within_delay(problem.network, problem.sources[session.name], receivers, graph)
        isolations = by_max_flow(problem, session, [r.isolation for r in receivers], graph)
        narrowed = [r._replace(isolation=i) for r, i in zip(receivers, isolations, strict=True)]
        plan = _solve(problem, session, narrowed, graph, in_force_bps)
        note = (
            "max_delay confines the flows to links where no path can be late; the bound is theirs"
        )
        plan = replace(plan, notes=(*plan.notes, note))
    assert plan.coding is not None
    if any(not layer.strands for layer in plan.layers):
        why = "the coded flows would have to mix in a cycle"
    elif problem.relays is None:
        return plan
    else:
        relayed, missing = _through_relays(problem, plan, ledger)
        if not missing:
            return relayed
        why = f"there is no relay at {', '.join(missing)}"
    on_one_path = [
        r._replace(isolation=isolate(session, r.member, r.isolation.path, ledger))
        if r.isolation.path
        else r
        for r in receivers
    ]
    trees = TreePlanner(problem, session, on_one_path, ledger).route()
    gain_bps = max(0.0, throughput_bps(plan) - throughput_bps(trees))
    note = f"on plain trees, because {why}; coding would add {format_rate(gain_bps)} in all"
    return replace(trees, coding=plan.coding._replace(optimal=not gain_bps), notes=(note,))


def _solve(
    problem: Problem,
    session: Session,
    receivers: Sequence[Receiver],
    graph: FlowGraph,
    in_force_bps: tuple[float, ...],
) -> SessionPlan:
    source = problem.sources[session.name]
    sinks = tuple(
        Sink(member.node, member.asks, min(isolation.rate_bps, session.max_rate_bps))
        for member, isolation, _ in receivers
    )
    unsized = CodingProblem(
        graph, source, sinks, (), session.cumulative, session.solver_limit_s, problem.seed
    )
    posed = replace(unsized, sizes=_sizes(session, receivers, unsized, in_force_bps))
    coding = CODINGS[session.coding](posed) if posed.sizes else Coding([()] * len(sinks), [], True)
    served = tuple(r._replace(layers=won) for r, won in zip(receivers, coding.won, strict=True))
    layers, notes = _realise(problem.network, posed, coding, served)
    if coding.cut_short:
        notes.append(
            f"the solver reached its limit of {session.solver_limit_s:g} s; this is its best so far"
        )
    switches = {strand.root for layer in layers for strand in layer.strands if strand.inputs}
    optimal = coding.optimal or fits(posed.bound, posed.throughput(coding.won))
    report = CodingReport(session.coding, posed.bound, optimal, tuple(sorted(switches)))
    return SessionPlan(session, source, tuple(layers), served, report, tuple(notes))


def _sizes(
    session: Session,
    receivers: Sequence[Receiver],
    unsized: CodingProblem,
    in_force_bps: tuple[float, ...],
) -> Sizes:
    """The sizes that maximise the bound; annealed, if the links cannot deliver that bound."""
    by_flows = replace(session, utility="throughput", loss_tolerance=0.0)
    strict = [r._replace(member=r.member._replace(loss_tolerance=0.0)) for r in receivers]
    sizes = choose_rates(by_flows, strict, in_force_bps=in_force_bps)
    random = Random(unsized.seed)
    if session.layer_rates_bps or not sizes or session.sizing == "flows":
        return sizes
    if session.sizing != "anneal":
        total = max(sink.ceiling for sink in unsized.sinks)
        return progression(session.sizing, session.layers, total, random)
    if session.ladder_bps or session.group_caps_bps or session.min_rate_bps:
        return sizes  # a move would break these

    def throughput(trial: Sizes) -> float:
        posed = replace(unsized, sizes=trial)
        return posed.throughput(construct(posed).won)

    enough = replace(unsized, sizes=sizes).bound / SLACK
    return anneal(sizes, sum(sizes) / SIZE_UNITS, throughput, random, ANNEALING_STEPS, enough)


def _realise(
    network: Network, posed: CodingProblem, coding: Coding, receivers: Sequence[Receiver]
) -> tuple[list[Layer], list[str]]:
    """Prefer trees within the layer's own flow, then trees on spare room, and only then relays."""
    layers = [
        Layer(size, flows_bps=flow) for size, flow in zip(posed.sizes, coding.flows, strict=True)
    ]
    notes = []
    for k, (size, flow) in enumerate(zip(posed.sizes, coding.flows, strict=True)):
        bounds_s = {r.member.node: r.member.max_delay_s for r in receivers if k in r.layers}
        bounds_s.pop(posed.source, None)
        if not bounds_s:
            layers[k] = Layer(size, (Strand(posed.source, size, ()),))
            continue
        taken = summed_loads_bps(layers[:k] + layers[k + 1 :])
        spare: Flow = {
            arc: room - taken.get(arc, 0.0) for arc, room in posed.graph.capacities.items()
        }
        pack = partial(pack_trees, network, posed.source, bounds_s, size)
        if strands := (coding.cheapest and pack(flow)) or pack(spare):
            layers[k] = Layer(size, tuple(strands))
        elif mixture := mix(network, posed.source, list(bounds_s), size, flow, spare):
            carried = Layer(size, tuple(mixture.strands))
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
    """Give each node a deadline, and keep the arcs that meet their head's when they leave at their
    tail's. No path of such arcs can be late, however the flows mix."""
    bounds_s = {r.member.node: r.member.max_delay_s for r in receivers if r.isolation.path}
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
    problem: Problem, plan: SessionPlan, ledger: Ledger
) -> tuple[SessionPlan, list[str]]:
    """Move each mixing point to a relay at its switch. Also returns the switches without one."""
    network = problem.network
    assert plan.coding is not None
    ends = {plan.source, *(receiver.member.node for receiver in plan.receivers)}
    uplinks: dict[str, Arc] = {
        switch: arc
        for relay in sorted(problem.relays or ())
        if relay not in ends
        for switch, arc, _, _ in network.steps_from.get(relay, ())
    }
    if missing := [switch for switch in plan.coding.relay_switches if switch not in uplinks]:
        return plan, missing
    layers = []
    for layer in plan.layers:
        strands = list(layer.strands)
        for index, strand in enumerate(layer.strands):
            if strand.inputs:
                uplink = uplinks[strand.root]
                for feeding in strand.inputs:
                    arcs = dict.fromkeys((*strands[feeding].arcs, uplink.reverse))
                    strands[feeding] = strands[feeding]._replace(arcs=tuple(arcs))
                tree = Tree(network, uplink.tail, (uplink, *strands[index].arcs))
                strands[index] = strands[index]._replace(root=uplink.tail, arcs=tuple(tree.arcs()))
        carried = Layer(layer.rate_bps, tuple(strands), generation=layer.generation)
        layers.append(carried if layer.generation else layer)
    loads = summed_loads_bps(layers)
    too_narrow = [
        switch
        for switch in plan.coding.relay_switches
        for arc in (uplinks[switch], uplinks[switch].reverse)
        if not fits(loads.get(arc, 0.0), ledger.room_bps(plan.session.name, arc))
    ]
    return replace(plan, layers=tuple(layers)), list(dict.fromkeys(too_narrow))
