"""Isolated rates: what each receiver could get if it were its session's only one.

Each receiver is given a path, and the links on those paths are shared between the sessions (Yang,
sections 2.1 and 3.1). A lone session keeps to the widest paths. Sessions that compete get theirs
from `balancing`.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import zip_longest
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path
from layercast.model.plan import CrossShares, IsolatedRate, Problem, Receiver, SessionPlan
from layercast.model.session import Member, Session
from layercast.model.units import fits
from layercast.planner.isolated import (
    Alone,
    Paths,
    cross_claims,
    demand_bps,
    isolated_rate,
    path_claims,
)
from layercast.planner.kinds.table import kind_of
from layercast.planner.layering import least_useful_bps
from layercast.planner.rates.filling import Filling
from layercast.planner.rates.maxmin import Claim, Shares, max_min_rates
from layercast.planner.reservations import Reservations
from layercast.planner.sharing.balancing import AllPaths, balance
from layercast.planner.sharing.pricing import PricedShares, as_one_tree, share_by_prices
from layercast.planner.sharing.steps import usable_shares


class Sharing(NamedTuple):
    """The outcome of sharing the links between all sessions and the cross traffic."""

    isolated_rates: Mapping[str, list[IsolatedRate]]  # per session and member
    reservations: Reservations  # with every session's share reserved
    cross_shares: CrossShares


class _Allocation(NamedTuple):
    """The shares that follow from one choice of paths."""

    paths: AllPaths
    reservations: Reservations
    cross_shares: CrossShares
    priced: PricedShares


def is_contended(problem: Problem) -> bool:
    """Return whether a session has anything to share the links with."""
    active = [name for name in problem.sources if problem.members.get(name)]
    return len(active) + len(problem.cross_traffic) > 1


def share(
    problem: Problem,
    alone: Alone,
    current: Mapping[str, SessionPlan],
    stale: Collection[str],
    effort: float,
) -> Sharing:
    """Choose the paths, share the links, and compute every member's isolated rate.

    The paths start from those of the `current` plans, of which the `stale` ones have changed.
    """
    sessions = [s for s in problem.policy.sessions if s.name in problem.sources]
    sharer = _Sharer(problem, alone, [s for s in sessions if problem.members.get(s.name)])
    allocation = sharer.choose(current, stale, effort)
    isolated_rates = {s.name: _isolated_rates(problem, s, allocation) for s in sessions}
    return Sharing(isolated_rates, allocation.reservations, allocation.cross_shares)


def _isolated_rates(problem: Problem, session: Session, shared: _Allocation) -> list[IsolatedRate]:
    name, reservations = session.name, shared.reservations
    listed = [
        isolated_rate(session, member, path, reservations)
        for member, path in zip(
            problem.members.get(name, ()), shared.paths.get(name, ()), strict=True
        )
    ]
    listed = kind_of(session).isolated_rates(problem, session, listed, reservations)
    for index, ceiling in enumerate(shared.priced.rates_bps.get(name, ())):
        if not fits(listed[index].rate_bps, ceiling):
            listed[index] = listed[index]._replace(rate_bps=ceiling)
    return listed


class _Sharer:
    """Chooses the paths of the sessions that have members, and works out their shares."""

    def __init__(self, problem: Problem, alone: Alone, sessions: Sequence[Session]) -> None:
        self._problem, self._alone, self._sessions = problem, alone, sessions
        by_prices = problem.policy.sharing == "prices"
        self._priced = [s for s in sessions if by_prices and kind_of(s).is_priced]

    def choose(
        self, current: Mapping[str, SessionPlan], stale: Collection[str], effort: float
    ) -> _Allocation:
        problem, is_shared = self._problem, is_contended(self._problem)
        start, installed = {}, {}
        for session in self._sessions:
            name, plan = session.name, current.get(session.name)
            may_stay = plan and (
                (is_shared and session.routing.is_load_aware)
                or (name not in stale and not any(r.isolated.alone_bps for r in plan.receivers))
            )
            known = _known_paths(problem.network, plan, is_shared) if plan and may_stay else {}
            start[name] = self._paths(session, known)
            if plan and is_shared and session.routing.is_load_aware:
                pairs = zip(problem.members[name], start[name], strict=True)
                chosen = {member.host: path for member, path in pairs if path}
                known = _installed_paths(problem.network, plan, chosen)
                installed[name] = self._paths(session, known)
        if not is_shared:
            return self._allocate(start)
        changed = [name for name in start if name in stale or name not in current]
        effort = effort / 2 if self._priced else effort  # The prices need the other half.
        before, after, least_gain = balance(problem, start, installed, changed, self._alone, effort)
        balanced = self._allocate(after)
        if self._priced and before != after:
            # The search has judged by max-min rates, since priced ones take far longer to find.
            unmoved = self._allocate(before)
            if fits(balanced.priced.utility, unmoved.priced.utility * (1 + least_gain)):
                return unmoved
        return balanced

    def _paths(self, session: Session, known: Mapping[str, Path]) -> Paths:
        """Return each member's known path if that still serves it, or else its widest."""
        network, source = self._problem.network_of(session), self._problem.sources[session.name]
        members = self._problem.members[session.name]
        paths: Paths = [
            path
            if (path := known.get(member.host)) and _serves(network, path, source, member)
            else self._alone.path(session, member)
            for member in members
        ]
        return as_one_tree(network, source, paths, members) if session in self._priced else paths

    def _allocate(self, paths: AllPaths) -> _Allocation:
        problem = self._problem
        reservations = Reservations(problem.network, problem.policy.headroom)
        shares: Shares = {}
        if len(self._sessions) > 1 or problem.cross_traffic:
            claims = [c for listed in self._claims(paths) for c in listed if c.demand_bps]
            by_name: dict[Hashable, Session] = {s.name: s for s in self._sessions}
            least_bps = self._least_beside_plain_groups(claims, paths)
            shares = usable_shares(claims, by_name, reservations.usable_bps, least_bps)
        for owner, loads in shares.items():
            reservations.reserve(owner, loads)
        priced = PricedShares({}, 0.0)
        if self._priced:
            widest = {session.name: self._paths(session, {}) for session in self._priced}
            priced = share_by_prices(problem, self._priced, paths, widest, reservations)
        return _Allocation(paths, reservations, _cross_shares(problem, shares), priced)

    def _least_beside_plain_groups(self, claims: Sequence[Claim], paths: AllPaths) -> list[float]:
        """Return for each claim the rate that no plain group may take from it, if there are any.

        That is the slowest rate that its receiver can use. A switch can thin a plain group out,
        whereas a receiver whose share is under that rate would get nothing at all.
        """
        problem = self._problem
        plain = {index for index, flow in enumerate(problem.cross_traffic) if not flow.is_unicast}
        if not plain:
            return []
        slowest_bps = [
            least_useful_bps(session, member)
            for session in self._sessions
            for member, path in zip(problem.members[session.name], paths[session.name], strict=True)
            if path and demand_bps(session, member)
        ]
        others = [c._replace(demand_bps=0.0) if c.session in plain else c for c in claims]
        rates_bps = max_min_rates(others, self._alone.usable_bps)
        # The sessions' claims come first, and cross traffic can use any rate.
        pairs = zip_longest(slowest_bps, rates_bps, fillvalue=0.0)
        return [least_bps if fits(least_bps, rate_bps) else 0.0 for least_bps, rate_bps in pairs]

    def _claims(self, paths: AllPaths) -> list[list[Claim]]:
        """Return the claims of each session and each flow of cross traffic.

        The sessions that can spread their claims over several paths do so, if that is fairer and
        gives them no less in all.
        """
        problem, cross = self._problem, cross_claims(self._problem)
        on_paths, on_flows, spreading = [], [], []
        for session in self._sessions:
            on_paths.append(
                path_claims(session, problem.members[session.name], paths[session.name])
            )
            spread = kind_of(session).spread_claims(problem, session, on_paths[-1], self._alone)
            on_flows.append(spread or on_paths[-1])
            if spread:
                spreading.append(session)
        if not spreading:
            return on_paths + cross

        def outcome(all_claims: list[list[Claim]]) -> tuple[list[float], float]:
            filling = Filling(self._alone.usable_bps)
            for claims in all_claims:
                filling.place(claims[0].session, claims)
            levels = filling.fill().levels
            slowest_first = sorted(round(x, 0) for listed in levels.values() for x in listed)
            return slowest_first, sum(s.weight * sum(levels[s.name]) for s in spreading)

        (path_levels, path_bps), (flow_levels, flow_bps) = (
            outcome(claims + cross) for claims in (on_paths, on_flows)
        )
        is_better = flow_levels >= path_levels and fits(path_bps, flow_bps)
        return (on_flows if is_better else on_paths) + cross


def _cross_shares(problem: Problem, shares: Shares) -> CrossShares:
    unicast_bps: dict[Arc, float] = {}
    plain_bps: dict[Arc, float] = {}
    for index, flow in enumerate(problem.cross_traffic):
        total_bps = unicast_bps if flow.is_unicast else plain_bps
        for arc, share_bps in shares.get(index, {}).items():
            total_bps[arc] = total_bps.get(arc, 0.0) + share_bps
    return CrossShares(unicast_bps, plain_bps)


def _known_paths(network: Network, plan: SessionPlan, is_shared: bool) -> dict[str, Path]:
    """Return each receiver's path in the last plan.

    Among sessions that compete, a newcomer has the path of its branch if none can be wider. That
    spares a search of the network.
    """
    known = {receiver.member.host: receiver.isolated.path for receiver in plan.receivers}
    newcomers = [r for r in plan.receivers if is_shared and not r.isolated.path]
    for host, path in _top_layer_paths(plan, newcomers):
        if _width_bps(network, path) == _width_bps(network, (path[0], path[-1])):
            known[host] = path
    return known


def _installed_paths(
    network: Network, plan: SessionPlan, chosen: Mapping[str, Path]
) -> dict[str, Path]:
    """Return each receiver's path in its top layer, unless its `chosen` path is wider."""
    installed = dict(chosen)
    for host, path in _top_layer_paths(plan, plan.receivers):
        if host in chosen and path != chosen[host]:
            is_as_wide = fits(_width_bps(network, chosen[host]), _width_bps(network, path))
            installed[host] = path if is_as_wide else chosen[host]
    return installed


def _top_layer_paths(
    plan: SessionPlan, receivers: Sequence[Receiver]
) -> Iterator[tuple[str, Path]]:
    """Yield each of these receivers that gets a layer over some arcs, with those of its top one."""
    if not receivers:
        return
    parents = [{arc.head: arc for arc in layer.substreams[0].arcs} for layer in plan.layers]
    for member, _, layers in receivers:
        parent, node, path = parents[layers[-1]] if layers else {}, member.node, []
        while node in parent:
            path.append(parent[node])
            node = path[-1].tail
        if path and node == plan.source:
            yield member.host, tuple(reversed(path))


def _width_bps(network: Network, path: Path) -> float:
    return min(map(network.capacity_bps, path), default=0.0)


def _serves(network: Network, path: Path, source: str, member: Member) -> bool:
    """Return whether the path works, and leads from the source to the member in time."""
    if (path[0].tail, path[-1].head) != (source, member.node):
        return False
    return all(map(network.capacity_bps, path)) and (
        member.max_delay_s == inf or fits(network.delay_s(path), member.max_delay_s)
    )
