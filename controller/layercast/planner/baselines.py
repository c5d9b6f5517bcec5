"""What the usual ways deliver: multicast that is blind to capacity, and a flow for each viewer."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from layercast.model.modes import REPLICATED
from layercast.model.network import Arc, Path
from layercast.model.plan import (
    CrossShares,
    IsolatedRate,
    Layer,
    Plan,
    Problem,
    Receiver,
    SessionPlan,
    Substream,
)
from layercast.model.session import Member, Session
from layercast.model.units import fits
from layercast.planner.isolated import cross_claims, demand_bps, isolated_rate
from layercast.planner.layering import may_add_layer, offered_bps
from layercast.planner.rates.maxmin import Claim, max_min_rates
from layercast.planner.reservations import Reservations
from layercast.planner.routing.least_cost import least_cost_tree


def blind_plan(problem: Problem, current: Mapping[str, SessionPlan]) -> Plan:
    """Send each member all the layers that it has joined, on its least-cost path, as PIM does."""
    plans = []
    for session in problem.policy.sessions:
        old = current.get(session.name)
        rates_bps = session.rates.fixed_bps or (old.rates_bps if old else ())
        receivers = tuple(
            r._replace(layers=_joined(session, rates_bps, r.member)) if path is not None else r
            for r, path in _on_least_cost_paths(problem, session)
        )
        source = problem.sources.get(session.name)
        layers = []
        for k, rate_bps in enumerate(rates_bps if source else ()):
            arcs = (arc for r in receivers if k in r.layers for arc in r.isolated.path)
            tree = Substream(source or "", rate_bps, tuple(dict.fromkeys(arcs)))
            layers.append(Layer(rate_bps, (tree,)))
        plans.append(SessionPlan(session, source, tuple(layers), receivers))
    return Plan(problem.network, tuple(plans))


def unicast_plan(problem: Problem) -> Plan:
    """Give each member a flow of its own, at the best rate within its max-min share of its path.

    This is adaptive streaming that knows its share at once, and keeps no headroom.
    """
    viewers = [(s, list(_on_least_cost_paths(problem, s))) for s in problem.policy.sessions]
    claims = [
        Claim(
            (session.name, member.host),
            dict.fromkeys(isolated.path, 1.0),
            min(isolated.rate_bps, demand_bps(session, member)),
        )
        for session, receivers in viewers
        for (member, isolated, _), _ in receivers
    ]
    others = [claim for flow in cross_claims(problem) for claim in flow]
    rates_bps = max_min_rates(claims + others, problem.network.capacity_bps)
    cross_bps: dict[Arc, float] = defaultdict(float)
    for claim, rate_bps in zip(others, rates_bps[len(claims) :], strict=True):
        for arc in claim.route:
            cross_bps[arc] += rate_bps
    shares_bps = iter(rates_bps)
    plans = (
        _as_streams(problem, session, [_with_share(r, next(shares_bps)) for r, _ in receivers])
        for session, receivers in viewers
    )
    return Plan(problem.network, tuple(plans), CrossShares(dict(cross_bps)))


def _on_least_cost_paths(
    problem: Problem, session: Session
) -> Iterator[tuple[Receiver, Path | None]]:
    """Yield each member with its path's capacity as its isolated rate, and that path if any."""
    source, empty = problem.sources.get(session.name), Reservations(problem.network, 0.0)
    tree = least_cost_tree(problem.network_of(session), source) if source else None
    for member in problem.members.get(session.name, ()):
        path = tree.path_to(member.node) if tree and member.node in tree else None
        yield Receiver(member, isolated_rate(session, member, path, empty)), path


def _joined(session: Session, rates_bps: Sequence[float], member: Member) -> tuple[int, ...]:
    limit_bps = min(member.reported_bps, session.rates.max_bps)
    requested = [k for k in member.requested if k < len(rates_bps)]
    if not session.mode.combines_layers:
        return tuple(k for k in requested if fits(rates_bps[k], limit_bps))[-1:]
    layers: list[int] = []
    for k in requested:
        if may_add_layer(session, rates_bps, layers, k, limit_bps):
            layers.append(k)
    return tuple(layers)


def _with_share(receiver: Receiver, share_bps: float) -> Receiver:
    alone_bps, path, bottleneck, *_ = receiver.isolated
    is_shared = not fits(alone_bps, share_bps)
    return receiver._replace(isolated=IsolatedRate(share_bps, path, bottleneck, is_shared))


def _as_streams(problem: Problem, session: Session, receivers: Sequence[Receiver]) -> SessionPlan:
    """Return the flows as replicated streams, one for each rate, with a path for each viewer."""
    source = problem.sources.get(session.name)
    taken_bps = [_best_rate_bps(session, receiver.isolated.rate_bps) for receiver in receivers]
    rates_bps = sorted(set(taken_bps) - {0})
    flows: dict[float, list[Substream]] = {rate_bps: [] for rate_bps in rates_bps}
    served = []
    for (member, isolated, _), rate_bps in zip(receivers, taken_bps, strict=True):
        layers = (rates_bps.index(rate_bps),) if rate_bps else ()
        served.append(Receiver(member._replace(requested=layers or (0,)), isolated, layers))
        if rate_bps:
            flows[rate_bps].append(Substream(source or "", rate_bps, isolated.path))
    streams = tuple(Layer(rate_bps, tuple(listed)) for rate_bps, listed in flows.items())
    session = replace(session.with_rates(fixed_bps=tuple(rates_bps)), mode=REPLICATED)
    return SessionPlan(session, source, streams, tuple(served))


def _best_rate_bps(session: Session, share_bps: float) -> float:
    """Return the highest rate that the session offers within a share. It may offer any."""
    offered = offered_bps(session) or [share_bps]
    usable = (r for r in offered if fits(r, share_bps) and fits(session.rates.floor_bps, r))
    return max(usable, default=0.0)
