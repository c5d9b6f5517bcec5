"""Planning the multipath sessions, once every session has a plan on single paths.

They pool what they have reserved with what no one has, and divide that anew. So they take nothing
from the other sessions, and they keep their first plans unless they can do better.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from math import inf, log

from layercast.model.plan import Problem, Receiver, SessionPlan
from layercast.model.units import fits, format_rate
from layercast.planner.isolated import Alone, by_max_flow, flow_graph
from layercast.planner.kinds.layered import Layered
from layercast.planner.kinds.packed_layers import PackedSession, as_plans
from layercast.planner.layering import constraints_of
from layercast.planner.multipath.limited import WORK
from layercast.planner.multipath.problem import LayerTree, MultipathProblem, Packing
from layercast.planner.rates.audience import Floats
from layercast.planner.reservations import Reservations

# The current layers stay unless new ones give one session's receivers this much more.
WORTHWHILE_GAIN = 0.05
_NOTICEABLE_GAIN = 1e-6

Plans = Sequence[SessionPlan]


class Multipath(Layered):
    """A session that is first planned on single paths, and then has its layers spread."""

    _keeps_priced_paths = False

    def finished(
        self, problem: Problem, plan: SessionPlan, reservations: Reservations
    ) -> SessionPlan:
        """Give the receivers their maximum flows as their isolated rates."""
        session = plan.session
        graph = flow_graph(problem, session, partial(reservations.residual_bps, session.name))
        flows = by_max_flow(problem, session, [r.isolated for r in plan.receivers], graph)
        receivers = (r._replace(isolated=i) for r, i in zip(plan.receivers, flows, strict=True))
        return replace(plan, receivers=tuple(receivers))

    def alone_rates_bps(self, plan: SessionPlan, alone: Alone) -> list[float]:
        return alone.max_flows_bps(plan)

    def follows_max_flows(self, plan: SessionPlan) -> bool:
        return True

    def missed_rate(self, plan: SessionPlan, receiver: Receiver) -> str | None:
        """Explain why a session with a layer to spare stops below a rate of its ladder."""
        session, rate_bps, count = plan.session, plan.rate_bps(receiver), len(plan.layers)
        if count not in receiver.member.requested:
            return None
        most_bps = min(receiver.isolated.rate_bps, constraints_of(session).caps[count])
        rungs_bps = [
            r for r in session.rates.ladder_bps if fits(r, most_bps) and not fits(r, rate_bps)
        ]
        if not rungs_bps:
            return None
        return (
            f"its maximum flow allows the ladder's {format_rate(min(rungs_bps))}, but no path was "
            f"found with {format_rate(min(rungs_bps) - rate_bps)} left for another layer"
        )


def spread_layers(
    problem: Problem,
    plans: Plans,
    current: Mapping[str, SessionPlan],
    reservations: Reservations,
    alone: Alone,
    effort: float,
) -> Plans:
    """Return new plans for the multipath sessions among these. The caller must reserve them."""
    plans = [plan for plan in plans if plan.session.uses_multipath and plan.source]
    is_max_min = problem.policy.sharing == "max-min"
    parts = [PackedSession(plan, alone.max_flows_bps(plan), is_max_min) for plan in plans]
    parts = [part for part in parts if part.included]
    if not any(part.could_gain for part in parts):
        return []
    for part in parts:
        reservations.reserve(part.plan.session.name, {})
    capacity_bps = cache(partial(reservations.residual_bps, None))
    posed = MultipathProblem(problem.network, capacity_bps, [p.posed for p in parts], is_max_min)
    return _Choice(posed, parts, current).best(problem.seed, effort)


class _Choice:
    """The choice between the current layers, the plans on single paths, and new packings."""

    def __init__(
        self,
        posed: MultipathProblem,
        parts: Sequence[PackedSession],
        current: Mapping[str, SessionPlan],
    ) -> None:
        self._posed, self._parts = posed, parts
        self._first: Plans = [part.plan for part in parts]
        self._current: dict[LayerTree, float] = {}
        for index, part in enumerate(parts):
            if old := current.get(part.plan.session.name):
                self._current |= part.packing_of(old, index, posed)

    def best(self, seed: int, effort: float) -> Plans:
        """Return the first candidate that no later one beats by enough."""
        gain = WORTHWHILE_GAIN if self._current else _NOTICEABLE_GAIN
        least_merit, best = -inf, self._first
        for plans in self._candidates(seed, effort):
            merit = self._posed.merit(self._rates_bps(plans))
            if merit > least_merit and self._is_acceptable(plans, gain):
                least_merit, best = merit + log(1 + gain) / len(plans), plans
        return best

    def _candidates(self, seed: int, effort: float) -> Iterator[Plans]:
        """Yield plans for all the sessions, starting with those that would change the least."""
        from layercast.planner.multipath.search import PackingSearch  # the solver is slow to import

        posed = self._posed
        search = PackingSearch(posed, self._slowest_level(), seed, effort)
        first = [
            tree
            for index, part in enumerate(self._parts)
            for tree in part.packing_of(part.plan, index, posed)
        ]
        if self._current:
            yield self._as_plans(self._current, seed, work=0)
        yield self._first
        yield self._as_plans(search.improved(self._current or first), seed, effort * WORK)
        yield self._as_plans(search.rebuilt(first), seed + 1, effort * WORK)

    def _as_plans(self, packing: Packing, seed: int, work: float) -> Plans:
        """Order the layers: as they are now where possible, and otherwise the fastest lowest."""
        places = {tree: place for place, tree in enumerate(self._current)}
        ordered = sorted(
            packing,
            key=lambda t: (t.session, -len(t.receivers), places.get(t, inf), -packing[t]),
        )
        return as_plans(
            self._posed, self._parts, {tree: packing[tree] for tree in ordered}, seed, work
        )

    def _is_acceptable(self, plans: Plans, gain: float) -> bool:
        """Return whether the plans serve the sharing's aim nearly as well as single paths do."""
        posed, new, old = self._posed, self._rates_bps(plans), self._rates_bps(self._first)
        measures = [posed.slowest] if posed.is_max_min else []
        measures += [posed.utility] if len(plans) == 1 or not posed.is_max_min else []
        return all(fits(measure(old), measure(new) * (1 + gain)) for measure in measures)

    def _slowest_level(self) -> float:
        """Return the lowest level on single paths, among the receivers that could get more."""
        levels = (
            (rate_bps or ceiling_bps) / session.weight
            for session, rates in zip(
                self._posed.sessions, self._rates_bps(self._first), strict=True
            )
            for rate_bps, ceiling_bps in zip(rates, session.ceilings_bps, strict=True)
            if not fits(ceiling_bps, rate_bps)
        )
        return min(levels, default=self._posed.unit_bps)

    def _rates_bps(self, plans: Plans) -> list[Floats]:
        return [part.rates_bps(plan) for part, plan in zip(self._parts, plans, strict=True)]
