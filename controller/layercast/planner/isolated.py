"""A receiver's isolated rate: on one path, as a maximum flow, and without the other sessions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from math import inf

from layercast.model.network import Arc, Network, Path
from layercast.model.plan import IsolatedRate, Problem, Receiver, SessionPlan
from layercast.model.session import Member, Session
from layercast.model.units import MEGABIT, SLACK, fits
from layercast.planner.coding.flows import UNBOUNDED, FlowGraph
from layercast.planner.rates.filling import Filling
from layercast.planner.rates.maxmin import Claim
from layercast.planner.rates.widest import WidestPaths
from layercast.planner.reservations import Reservations
from layercast.planner.timely import TimelyArcs

UNLIMITED_RATE_BPS = 10 * MEGABIT  # the isolated rate of a receiver that nothing limits

Paths = list[Path | None]  # per member; None where no path meets its bound


def isolated_rate(
    session: Session, member: Member, path: Path | None, reservations: Reservations
) -> IsolatedRate:
    """Return the lower of the member's reported rate and its path's residual capacity."""
    if path is None:
        return IsolatedRate(0.0)
    residuals = [reservations.residual_bps(session.name, arc) for arc in path]
    narrowest = min(residuals, default=inf)
    rate_bps = _finite_rate_bps(session, min(narrowest, member.reported_bps) / _with_repair(member))
    if narrowest == inf:
        return IsolatedRate(rate_bps, path)
    bottleneck = path[max(at for at, residual in enumerate(residuals) if residual == narrowest)]
    return IsolatedRate(
        rate_bps, path, bottleneck, not fits(reservations.usable_bps(bottleneck), narrowest)
    )


def flow_graph(
    problem: Problem, session: Session, residual_bps: Callable[[Arc], float]
) -> FlowGraph:
    """Return the arcs that a session could use, with their residual capacities."""
    network = problem.network_of(session)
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
    """Return the reachable receivers' maximum flows within the graph, as their isolated rates.

    Under a delay bound, a flow keeps to the arcs that lie on some path that meets the bound.
    """
    source, isolated_rates = problem.sources[session.name], []
    timely = cache(lambda: TimelyArcs(problem.network, source, graph))
    for member, known in zip(problem.members.get(session.name, ()), on_one_path, strict=True):
        if known.path:
            ends = (graph.capacities.get(arc, 0.0) for arc in (known.path[0], known.path[-1]))
            flow_bps = min(member.reported_bps, *ends)
            if not all(fits(flow_bps, graph.capacities.get(arc, 0.0)) for arc in known.path):
                usable = graph if member.max_delay_s == inf else timely().toward(member)
                flow_bps, _ = usable.max_flow(source, member.node, min(flow_bps, UNBOUNDED))
            flow_bps = inf if flow_bps >= UNBOUNDED / SLACK else flow_bps
            known = known._replace(
                rate_bps=_finite_rate_bps(session, flow_bps / _with_repair(member))
            )
        isolated_rates.append(known)
    return isolated_rates


def most_sent_bps(session: Session, requested: Sequence[int] | None = None) -> float:
    """Return the most that the session would ever send to one receiver."""
    if session.rates.fixed_bps:
        fixed = [
            r for k, r in enumerate(session.rates.fixed_bps) if requested is None or k in requested
        ]
        return min(session.rates.max_bps, session.mode.received_bps(fixed))
    return min(session.rates.ceiling_bps, max(session.rates.ladder_bps, default=inf))


def demand_bps(session: Session, member: Member) -> float:
    """Return the most that the member could make use of."""
    return min(member.reported_bps / _with_repair(member), most_sent_bps(session, member.requested))


def path_claims(session: Session, members: Sequence[Member], paths: Paths) -> list[Claim]:
    """Return what each member claims in max-min sharing. One without a path claims nothing."""
    return [
        Claim(
            session.name,
            dict.fromkeys(path or (), _with_repair(member)),
            demand_bps(session, member) if path else 0.0,
            session.weight,
        )
        for member, path in zip(members, paths, strict=True)
    ]


def cross_claims(problem: Problem) -> list[list[Claim]]:
    """Return the claims of each flow of cross traffic, whose owner is the flow's index."""
    return [
        [Claim(index, dict.fromkeys(path, 1.0), flow.rate_bps) for path in flow.paths]
        for index, flow in enumerate(problem.cross_traffic)
    ]


class Alone:
    """The paths and rates that receivers would have if no other session existed.

    Each search of the network is made at most once, and only when it is needed.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.usable_bps = Reservations(problem.network, problem.policy.headroom).usable_bps
        # Caching a method would make a cycle, and keep all the searches until a full collection.
        self._widest = cache(partial(_widest_paths, problem.network))
        self._width_for = cache(partial(_width_beside_cross_traffic, problem, self.usable_bps))
        self._max_flows_bps: dict[str, list[float]] = {}

    def path(self, session: Session, member: Member) -> Path | None:
        """Return the widest path within the member's delay bound, whatever else uses it."""
        source = self._problem.sources[session.name]
        return self._widest(session.addressing.vlan, source).to(member.node, member.max_delay_s)

    def rate_bps(self, session: Session, member: Member, path: Path, at_least_bps: float) -> float:
        """Return the member's isolated rate, given that it can have `at_least_bps` on `path`."""
        problem, width_bps = self._problem, self._width_for(session.weight)

        def rate_on(arcs: Path) -> float:
            return min([member.reported_bps, *map(width_bps, arcs)]) / _with_repair(member)

        # All of a member's paths share their first and last arc, so none can be wider than those.
        if fits(rate_on(path[:1] + path[-1:]), at_least_bps):
            return at_least_bps
        start = session.addressing.vlan, problem.sources[session.name]
        widest = self._widest(*start, width_bps) if problem.cross_traffic else self._widest(*start)
        widest_bps = rate_on(widest.to(member.node, member.max_delay_s) or path)
        return max(at_least_bps, _finite_rate_bps(session, widest_bps))

    def max_flows_bps(self, plan: SessionPlan) -> list[float]:
        """Return the maximum flow to each of the plan's receivers, or less if it reports less."""
        problem, session = self._problem, plan.session
        if session.name not in self._max_flows_bps:
            graph = flow_graph(problem, session, self._width_for(session.weight))
            flows = by_max_flow(problem, session, [r.isolated for r in plan.receivers], graph)
            self._max_flows_bps[session.name] = [isolated.rate_bps for isolated in flows]
        return self._max_flows_bps[session.name]


def _widest_paths(
    network: Network, vlan: int, source: str, width_bps: Callable[[Arc], float] | None = None
) -> WidestPaths:
    return WidestPaths(network.in_vlan(vlan), source, width_bps)


def _width_beside_cross_traffic(
    problem: Problem, usable_bps: Callable[[Arc], float], weight: float
) -> Callable[[Arc], float]:
    """Return a function that gives a lone session's max-min share of an arc."""
    filling = Filling(usable_bps)
    for index, claims in enumerate(cross_claims(problem)):
        filling.place(index, claims)
    filled = filling.fill()
    arcs = {arc for flow in problem.cross_traffic for path in flow.paths for arc in path}
    shares_bps = {arc: weight * filling.level_on(arc, None, weight, filled) for arc in arcs}
    return lambda arc: shares_bps.get(arc) or usable_bps(arc)


def _with_repair(member: Member) -> float:
    """Return what each bit per second for the member takes on its path."""
    return 1 + member.repair_share


def _finite_rate_bps(session: Session, rate_bps: float) -> float:
    """Replace an unlimited rate by the session's own limit, or else by a default."""
    if rate_bps < inf:
        return rate_bps
    stated = most_sent_bps(session)
    return stated if stated < inf else UNLIMITED_RATE_BPS


def has_default_rate(receiver: Receiver) -> bool:
    """Return whether nothing limits the receiver, so that its isolated rate is the default."""
    member, isolated, _ = receiver
    is_unlimited = isolated.bottleneck is None and member.reported_bps == inf
    return is_unlimited and bool(isolated.path) and isolated.rate_bps == UNLIMITED_RATE_BPS


def with_alone_rates(plan: SessionPlan, rates_bps: Sequence[float]) -> SessionPlan:
    """Return the plan with each receiver's rate without the other sessions, where it is higher."""
    receivers = (
        receiver
        if fits(rate_bps, receiver.isolated.rate_bps)
        else receiver._replace(isolated=receiver.isolated._replace(alone_bps=rate_bps))
        for receiver, rate_bps in zip(plan.receivers, rates_bps, strict=True)
    )
    return replace(plan, receivers=tuple(receivers))
