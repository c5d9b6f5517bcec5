"""Isolated rates: what each receiver could get if it were its session's only one.

Each receiver's path is fixed first, and the links are then shared between the sessions (Yang,
sections 2.1 and 3.1).
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import accumulate
from math import inf
from typing import NamedTuple

import numpy as np

from layercast.coding.flows import UNBOUNDED, FlowGraph
from layercast.model.network import Arc, Network, Path
from layercast.model.plan import IsolatedRate, Problem
from layercast.model.session import Member, Session
from layercast.model.units import MEGABIT, SLACK, fits
from layercast.planner.reservations import Reservations
from layercast.rates.maxmin import Claim, max_min_shares
from layercast.rates.prices import PricedSession, priced_levels
from layercast.rates.utility import UTILITIES
from layercast.rates.widest import WidestPaths
from layercast.routing.shortest import least_delay_tree
from layercast.routing.tree import Demand

SHARINGS = ("max-min", "prices")
UNLIMITED_RATE_BPS = 10 * MEGABIT  # the isolated rate of a receiver that nothing limits
PRICED_STEPS = 40  # rates to choose from under `prices`, where the policy fixes none

Paths = list[Path | None]  # per member; None where no path meets its bound


class Sharing(NamedTuple):
    """The outcome of sharing the links between all sessions and the unicast traffic."""

    isolated_rates: Mapping[str, list[IsolatedRate]]  # per session and member
    reservations: Reservations  # with every session's share reserved
    unicast_bps: Mapping[Arc, float]


def share(problem: Problem, known_paths: Mapping[str, Paths]) -> Sharing:
    """Share the links, and compute every member's isolated rate.

    `known_paths` saves the path search for sessions whose members and links have not changed.
    """
    network = problem.network
    sessions = [s for s in problem.policy.sessions if s.name in problem.sources]
    members = {session.name: problem.members.get(session.name, ()) for session in sessions}
    widest = cache(partial(WidestPaths, network))
    paths = {
        s.name: known_paths.get(s.name)
        or [widest(problem.sources[s.name]).to(m.node, m.max_delay_s) for m in members[s.name]]
        for s in sessions
    }
    priced = [s for s in sessions if problem.policy.sharing == "prices" and not s.coded]
    for session in priced:
        paths[session.name] = _as_one_tree(
            network, problem.sources[session.name], paths[session.name], members[session.name]
        )
    reservations = Reservations(network, problem.policy.headroom)
    unicast_bps: dict[Arc, float] = defaultdict(float)
    if len(sessions) > 1 or problem.unicast_flows:
        claims = [c for s in sessions for c in _claims(problem, s, paths[s.name], reservations)]
        claims += [
            Claim(index, dict.fromkeys(flow.path, 1.0), flow.rate_bps)
            for index, flow in enumerate(problem.unicast_flows)
        ]
        for owner, loads in max_min_shares(claims, reservations.usable_bps).items():
            reservations.reserve(owner, loads)
            if isinstance(owner, int):  # a unicast flow, by its index
                for arc, load in loads.items():
                    unicast_bps[arc] += load
    ceilings = _share_by_prices(priced, members, paths, reservations)
    isolated_rates = {}
    for session in sessions:
        listed = [
            isolated_rate(session, member, path, reservations)
            for member, path in zip(members[session.name], paths[session.name], strict=True)
        ]
        if session.coded:
            graph = flow_graph(problem, session, partial(reservations.residual_bps, session.name))
            listed = by_max_flow(problem, session, listed, graph)
        for index, ceiling in enumerate(ceilings.get(session.name, ())):
            if not fits(listed[index].rate_bps, ceiling):
                listed[index] = listed[index]._replace(rate_bps=ceiling)
        isolated_rates[session.name] = listed
    return Sharing(isolated_rates, reservations, dict(unicast_bps))


def isolated_rate(
    session: Session, member: Member, path: Path | None, reservations: Reservations
) -> IsolatedRate:
    """Return the lower of the member's reported rate and its path's residual capacity."""
    if path is None:
        return IsolatedRate(0.0)
    residuals = [reservations.residual_bps(session.name, arc) for arc in path]
    narrowest = min(residuals, default=inf)
    rate_bps = _finite_rate_bps(session, min(narrowest, member.reported_bps))
    if narrowest == inf:
        return IsolatedRate(rate_bps, path)
    bottleneck = path[max(at for at, residual in enumerate(residuals) if residual == narrowest)]
    return IsolatedRate(
        rate_bps, path, bottleneck, not fits(reservations.usable_bps(bottleneck), narrowest)
    )


def flow_graph(
    problem: Problem, session: Session, residual_bps: Callable[[Arc], float]
) -> FlowGraph:
    """Return the arcs that a coded session could use, with their residual capacities."""
    network = problem.network
    sinks = {member.node for member in problem.members.get(session.name, ())}
    capacities = {
        arc: residual
        for node in (problem.sources[session.name], *network.switches)
        for head, arc, _, _ in network.successors[node]
        if (head in sinks or head not in network.host_set) and (residual := residual_bps(arc)) > 0
    }
    return FlowGraph(capacities, {arc: network.links[arc].cost for arc in capacities})


def by_max_flow(
    problem: Problem, session: Session, on_one_path: Sequence[IsolatedRate], graph: FlowGraph
) -> list[IsolatedRate]:
    """Raise each reachable receiver's isolated rate to its maximum flow, which coding achieves."""
    isolated_rates = []
    for member, known in zip(problem.members.get(session.name, ()), on_one_path, strict=True):
        if known.path:
            flow_bps, _ = graph.max_flow(problem.sources[session.name], member.node)
            flow_bps = inf if flow_bps >= UNBOUNDED / SLACK else flow_bps
            known = known._replace(
                rate_bps=_finite_rate_bps(session, min(flow_bps, member.reported_bps))
            )
        isolated_rates.append(known)
    return isolated_rates


def _finite_rate_bps(session: Session, rate_bps: float) -> float:
    """Replace an unlimited rate by the session's own limit, or else by a default."""
    if rate_bps < inf:
        return rate_bps
    stated = _most_sent_bps(session)
    return stated if stated < inf else UNLIMITED_RATE_BPS


def _most_sent_bps(session: Session, requested: Sequence[int] | None = None) -> float:
    """Return the most that the session would ever send to one receiver."""
    fixed = [
        r for k, r in enumerate(session.layer_rates_bps) if requested is None or k in requested
    ]
    if session.layer_rates_bps:
        return min(
            session.max_rate_bps, max(fixed, default=0) if session.replicated else sum(fixed)
        )
    return min(session.max_rate_bps, max(session.ladder_bps, default=inf))


def _claims(
    problem: Problem, session: Session, paths: Paths, reservations: Reservations
) -> list[Claim]:
    """Return what each of the session's members claims in max-min sharing."""
    graph = flow_graph(problem, session, reservations.usable_bps) if session.coded else None
    claims = []
    for member, path in zip(problem.members.get(session.name, ()), paths, strict=True):
        demand_bps = min(member.reported_bps, _most_sent_bps(session, member.requested))
        if not path or not demand_bps:
            continue
        route = dict.fromkeys(path, 1.0)
        if graph:
            total, flow = graph.max_flow(problem.sources[session.name], member.node)
            route = {arc: rate / total for arc, rate in flow.items()}
        claims.append(Claim(session.name, route, demand_bps, session.weight))
    return claims


def _as_one_tree(network: Network, source: str, paths: Paths, members: Sequence[Member]) -> Paths:
    """Merge the receivers' widest paths into one tree, as sharing by prices requires.

    Where two paths meet, the wider one is kept. If that breaks a delay bound, the tree is the
    least-delay one over all the paths' arcs.
    """
    reached = [path for path in paths if path]
    parent: dict[str, Arc] = {}
    for path in sorted(reached, key=lambda path: -min(map(network.capacity_bps, path))):
        for arc in reversed(path):
            if parent.setdefault(arc.head, arc) != arc:
                break
    bounds_s = {m.node: m.max_delay_s for m, path in zip(members, paths, strict=True) if path}
    tree = least_delay_tree(Demand(network, source, bounds_s, set(parent.values()).__contains__))
    if not all(fits(tree.delay_s[node], bound_s) for node, bound_s in bounds_s.items()):
        arcs = {arc for path in reached for arc in path}
        tree = least_delay_tree(Demand(network, source, bounds_s, arcs.__contains__))
    return [tree.path_to(m.node) if path else path for m, path in zip(members, paths, strict=True)]


def _share_by_prices(
    sessions: Sequence[Session],
    members: Mapping[str, Sequence[Member]],
    paths: Mapping[str, Paths],
    reservations: Reservations,
) -> dict[str, list[float]]:
    """Share what coded sessions and unicast leave by prices. Return each receiver's rate."""
    if not sessions:
        return {}
    for session in sessions:
        reservations.reserve(session.name, {})
    priced = [_priced_session(s, members[s.name], paths[s.name], reservations) for s in sessions]
    levels = priced_levels(priced, cache(partial(reservations.residual_bps, None)))
    rates = {}
    for session, (levels_bps, own_paths, _), chosen in zip(sessions, priced, levels, strict=True):
        rates[session.name] = [float(levels_bps[level]) for level in chosen]
        loads: dict[Arc, float] = defaultdict(float)
        for path, rate_bps in zip(own_paths, rates[session.name], strict=True):
            for arc in path:
                loads[arc] = max(loads[arc], rate_bps)
        reservations.reserve(session.name, loads)
    return rates


def _priced_session(
    session: Session, members: Sequence[Member], paths: Paths, reservations: Reservations
) -> PricedSession:
    """Return the rates that the session can offer, and each receiver's utility for each."""
    alone = [
        isolated_rate(session, m, path, reservations).rate_bps
        for m, path in zip(members, paths, strict=True)
    ]
    if session.layer_rates_bps:
        fixed = session.layer_rates_bps
        steps = np.array(fixed if session.replicated else list(accumulate(fixed)))
    elif session.ladder_bps:
        steps = np.array(session.ladder_bps)
    else:
        tops = np.minimum(np.unique([*alone, 0.0]), session.max_rate_bps)
        even = np.linspace(0, tops[-1], PRICED_STEPS + 1)
        steps = np.concatenate((tops[:: 1 + len(tops) // PRICED_STEPS], even))
        steps = steps[steps >= session.min_rate_bps]
    levels = np.unique(np.append(steps[steps <= session.max_rate_bps * SLACK], 0.0))
    value = UTILITIES[session.utility](MEGABIT).value
    per_unit = 1 / MEGABIT if session.utility == "throughput" else 1.0
    utilities = []
    for member, rate_bps in zip(members, alone, strict=True):
        worth = session.weight * member.weight * per_unit * value(max(rate_bps, 1e-9), levels)
        ceiling = min(rate_bps, _most_sent_bps(session, member.requested))
        utilities.append(np.where(levels <= ceiling * SLACK, worth, -inf))
    return PricedSession(levels, [path or () for path in paths], utilities)
