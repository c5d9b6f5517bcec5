"""The planner: isolated rates first, then layer rates, then routes.

`layercast plan` and the live controller's slow path both call `compose`.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from zlib import crc32

from layercast.model.deadline import NO_DEADLINE, Deadline, Stopwatch, stopped
from layercast.model.network import Network
from layercast.model.plan import (
    IsolatedRate,
    Plan,
    Problem,
    Receiver,
    SessionPlan,
)
from layercast.model.progress import Progress, unwatched
from layercast.model.schemes import UNICAST, is_blind
from layercast.model.session import Session
from layercast.model.units import fits
from layercast.planner.baselines import blind_plan, unicast_plan
from layercast.planner.isolated import Alone, with_alone_rates
from layercast.planner.kinds.mixed_ports import with_doubled_arcs
from layercast.planner.kinds.multipath import spread_layers
from layercast.planner.kinds.table import kind_of
from layercast.planner.kinds.trees import TreePlanner
from layercast.planner.loss_repair import loads_with_repair_bps
from layercast.planner.measures import layer_delays_s, throughput_bps, traffic_cost
from layercast.planner.sharing.shares import share

WORK_PER_SWITCH = 3_200  # arcs that the search for cheaper trees may examine, for all trees
# One plan moves at most this many arcs merely to save cost. Further moves wait for a later plan.
MAX_ARCS_MOVED = 1_000
# New trees for sessions that have some may look at this many arcs. That is enough for all sessions
# of most networks. The others grow their present trees, and get their turn in a later plan.
REBUILDING_WORK = 500_000
# The current trees stay unless new ones save this fraction of a session's cost.
WORTHWHILE_SAVING = 0.03


def compose(
    problem: Problem,
    current: Mapping[str, SessionPlan] = MappingProxyType({}),
    stale: Collection[str] = (),
    effort: float = 1.0,
    stopwatch: Stopwatch = stopped,
    progress: Progress = unwatched,
    barely_changed: Collection[str] = (),
) -> Plan:
    """Plan every session of the problem.

    A session that has a `current` plan is changed only where that is needed or worthwhile. Unless
    it is `stale`, it is not even routed again, provided that its share of the links is the same.
    `effort` scales the searches for better paths and cheaper trees, and sessions that have
    `barely_changed` do without the second. The `stopwatch` serves only to keep coded sessions
    within their `solver_limit`.
    """
    if is_blind(problem.policy.scheme):
        return blind_plan(problem, current)
    if problem.policy.scheme == UNICAST:
        return unicast_plan(problem)
    progress("choosing paths and shares")
    composer = _Composer(problem, current, stale, effort, stopwatch)
    for done, session in enumerate(problem.policy.sessions):
        progress("routing the sessions", done, len(problem.policy.sessions))
        composer.route(session)
    progress("looking for better trees")
    composer.use_leftover_capacity()
    composer.spread_layers()
    composer.improve_trees(barely_changed)
    composer.avoid_needless_moves()
    return composer.plan()


class _Composer:
    """One run of the planner. Each session's plan reserves its capacity as soon as it is set."""

    def __init__(
        self,
        problem: Problem,
        current: Mapping[str, SessionPlan],
        stale: Collection[str],
        effort: float,
        stopwatch: Stopwatch,
    ) -> None:
        self._stopwatch, self._started_s = stopwatch, stopwatch()
        self._problem, self._network, self._current = problem, problem.network, current
        self._fresh = {name: plan for name, plan in current.items() if name not in stale}
        self._effort, self._alone = effort, Alone(problem)
        self._isolated_rates, self._reservations, self._cross_shares = share(
            problem, self._alone, current, stale, effort
        )
        self._rebuilt = _due_for_new_trees(problem, current, stale)
        self._plans: dict[str, SessionPlan] = {}
        # Only the sessions that this run has routed have a planner.
        self._planners: dict[str, TreePlanner] = {}

    def route(self, session: Session) -> None:
        """Choose the session's rates and routes, unless its current plan still holds."""
        problem, name = self._problem, session.name
        members = problem.members.get(name, ())
        if name not in self._isolated_rates:  # The session's source has not been seen.
            unserved = tuple(Receiver(member, IsolatedRate(0.0)) for member in members)
            self._plans[name] = SessionPlan(session, receivers=unserved)
            return
        pairs = zip(members, self._isolated_rates[name], strict=True)
        receivers = [Receiver(member, isolated) for member, isolated in pairs]
        planner = kind_of(session).planner(problem, session, receivers, self._reservations)
        fresh = self._fresh.get(name)
        if fresh and _same_rates(fresh, receivers) and planner.has_capacity_for(fresh.layers):
            kept = (
                new._replace(layers=old.layers)
                for new, old in zip(receivers, fresh.receivers, strict=True)
            )
            self._set(replace(fresh, receivers=tuple(kept)))
            return
        self._planners[name] = planner
        old = self._current.get(name)
        old = old if old and old.session == session else None
        if old and name not in self._rebuilt:
            planner.start_from(old.layers)
        self._set(planner.route(old, self._deadline(session)))

    def use_leftover_capacity(self) -> None:
        """Route fixed layers again, since they may fit into shares that others have not used."""
        if len(self._isolated_rates) < 2:
            return
        for plan, planner in self._routed_on_trees():
            if plan.session.rates.fixed_bps and _serves_more(again := planner.route(), plan):
                self._set(again)

    def spread_layers(self) -> None:
        """Let the layers of the multipath sessions take different trees."""
        problem, reservations = self._problem, self._reservations
        plans = list(self._plans.values())
        spread = spread_layers(
            problem, plans, self._current, reservations, self._alone, self._effort
        )
        for plan in spread:
            self._set(plan)
        for plan in spread:
            planner = TreePlanner(problem, plan.session, plan.receivers, reservations)
            self._planners[plan.session.name] = planner
            self._set(planner.rebuild(plan))

    def improve_trees(self, barely_changed: Collection[str]) -> None:
        """Search for cheaper trees, with a budget of work that all trees share equally."""
        routed = self._routed_on_trees()
        tree_count = sum(len(plan.layers) for plan, _ in routed)
        network = self._network
        # A dense network counts as one with more switches.
        size = max(len(network.switches), (len(network.links) - 2 * len(network.hosts)) / 6)
        work = self._effort * WORK_PER_SWITCH * min(max(size, 500), 3000)
        work_per_tree = work / max(1, tree_count)
        # With less work than this, the search would hardly begin.
        if work_per_tree > 5 * len(network.links):
            for plan, planner in routed:
                name = plan.session.name
                if name not in barely_changed or plan.rates_bps != self._current[name].rates_bps:
                    self._set(planner.improve(plan, work_per_tree))

    def avoid_needless_moves(self) -> None:
        """Keep each session close to its current trees, unless the new ones are much cheaper."""
        network, arcs_moved = self._network, 0
        for name, planner in self._planners.items():
            new, old = self._plans[name], self._current.get(name)
            is_rebuilt = name in self._rebuilt
            similar = old and _with_least_change(network, planner, old, new, is_rebuilt)
            if not similar:
                continue
            may_move = arcs_moved < MAX_ARCS_MOVED and not new.session.routing.traits.follows_delay
            if may_move and is_rebuilt and _is_much_cheaper(network, new, similar):
                arcs_moved += sum(len(layer.loads_bps) for layer in new.layers)
            else:
                self._set(similar)

    def plan(self) -> Plan:
        """Return the plan, in which each receiver is told what other sessions cost it."""
        is_shared = sum(bool(plan.source and plan.receivers) for plan in self._plans.values()) > 1
        plans = []
        for plan in self._plans.values():
            if plan.source:
                kind = kind_of(plan.session)
                plan = kind.finished(self._problem, plan, self._reservations)
                if is_shared:
                    plan = with_alone_rates(plan, kind.alone_rates_bps(plan, self._alone))
            plans.append(plan)
        return Plan(self._network, tuple(plans), self._cross_shares)

    def _deadline(self, session: Session) -> Deadline:
        """Divide the time until the session's limit between the solvers that have yet to run."""
        if not kind_of(session).uses_solver:
            return NO_DEADLINE
        problem = self._problem
        waiting = sum(
            kind_of(s).uses_solver
            and s.name not in self._plans
            and bool(problem.members.get(s.name))
            for s in problem.policy.sessions
        )
        limit = Deadline(self._stopwatch, self._started_s + session.coding.solver_limit_s)
        return limit.part(1 / max(1, waiting))

    def _set(self, plan: SessionPlan) -> None:
        self._plans[plan.session.name] = plan = with_doubled_arcs(plan)
        self._reservations.reserve(plan.session.name, loads_with_repair_bps(plan))

    def _routed_on_trees(self) -> list[tuple[SessionPlan, TreePlanner]]:
        routed = ((self._plans[name], planner) for name, planner in self._planners.items())
        return [
            (plan, planner) for plan, planner in routed if not kind_of(plan.session).uses_solver
        ]


def _due_for_new_trees(
    problem: Problem, current: Mapping[str, SessionPlan], stale: Collection[str]
) -> set[str]:
    """Return the sessions whose trees are to be built anew, if they are routed at all.

    Stale sessions come first, in an order that changes with the trees, so that each gets its turn.
    """
    arc_count = sum(len(s.arcs) for p in current.values() for k in p.layers for s in k.substreams)
    due, work_left = set(), REBUILDING_WORK
    for name in sorted(current, key=lambda n: (n not in stale, crc32(n.encode(), arc_count))):
        session = current[name].session
        traits = session.routing.traits
        if work_left > 0 or traits.is_users or traits.follows_delay or session.is_coded:
            due.add(name)
            work_left -= len(problem.network.links) * len(current[name].layers)
    return due


def _is_much_cheaper(network: Network, new: SessionPlan, old: SessionPlan) -> bool:
    return traffic_cost(network, new) < traffic_cost(network, old) * (1 - WORTHWHILE_SAVING)


def _same_rates(old: SessionPlan, receivers: list[Receiver]) -> bool:
    """Return whether the plan has exactly these members, with these isolated rates."""
    return len(old.receivers) == len(receivers) and all(
        before.member == now.member
        and fits(before.isolated.rate_bps, now.isolated.rate_bps)
        and fits(now.isolated.rate_bps, before.isolated.rate_bps)
        for before, now in zip(old.receivers, receivers, strict=True)
    )


def _serves_more(new: SessionPlan, old: SessionPlan) -> bool:
    pairs = zip(new.receivers, old.receivers, strict=True)
    no_one_loses = all(new.rate_bps(now) >= old.rate_bps(before) for now, before in pairs)
    return no_one_loses and throughput_bps(new) > throughput_bps(old)


def _with_least_change(
    network: Network, planner: TreePlanner, old: SessionPlan, new: SessionPlan, is_rebuilt: bool
) -> SessionPlan | None:
    """Return the new plan on the old trees, or on trees grown from them, if that is possible."""
    if (old.session, old.source) != (new.session, new.source):
        return None
    traits = new.session.routing.traits
    if traits.is_users:
        return None
    if _delivers_the_same(network, old, new) and planner.has_capacity_for(old.layers):
        return replace(new, layers=old.layers)
    return planner.regrow(new, old.layers) if is_rebuilt and not traits.follows_delay else None


def _delivers_the_same(network: Network, old: SessionPlan, new: SessionPlan) -> bool:
    """Return whether the old trees give everyone the same layers as the new ones, in time."""
    had, gets = ([(r.member, r.layers) for r in plan.receivers] for plan in (old, new))
    if old.rates_bps != new.rates_bps or had != gets:
        return False
    if any(layer.generation for layer in old.layers + new.layers):
        return False  # recoded layers depend on relays, which come and go
    if not new.session.is_delay_sensitive:
        return True
    old_s, new_s = (
        [layer_delays_s(network, layer) for layer in plan.layers] for plan in (old, new)
    )
    served = [(k, receiver.member) for receiver in new.receivers for k in receiver.layers]
    if new.session.routing.traits.follows_delay:
        return all(fits(old_s[k][member.node], new_s[k][member.node]) for k, member in served)
    return all(fits(old_s[k][member.node], member.max_delay_s) for k, member in served)
