"""Fitting more of a session's layers into the links than routing them in order does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from math import inf
from random import Random

import numpy as np

from layercast.model.modes import Selection
from layercast.model.network import Arc
from layercast.model.plan import Problem, Receiver, SessionPlan
from layercast.model.units import SLACK, fits
from layercast.planner.coding.flows import FlowGraph
from layercast.planner.isolated import flow_graph
from layercast.planner.layering import selections, weighted_utility
from layercast.planner.rates.audience import Floats
from layercast.planner.rates.widest import WidestPaths
from layercast.planner.routing.layer_trees import LayerTrees
from layercast.planner.routing.rip_up import Demands, RipUp, Score

PATIENCE = 120  # The search ends after this many steps without a gain.


class Fitting:
    """The search for one session at given rates.

    It first gives each receiver what its isolated rate promises, and then maximises the utility.
    """

    def __init__(
        self,
        problem: Problem,
        plan: SessionPlan,
        most_bps: Sequence[float],
        limit_bps: Callable[[Arc], float],
    ) -> None:
        """`plan` has the layers routed in order. `most_bps` has the most for each receiver."""
        self._problem, self._plan, self._source = problem, plan, plan.source or ""
        session, rates_bps = plan.session, plan.rates_bps

        @cache
        def within_max_rate_bps(arc: Arc) -> float:
            """Every layer that is sent crosses the source's link, so `max_rate` limits that."""
            return min(limit_bps(arc), session.rates.max_bps if arc.tail == plan.source else inf)

        self._limit_bps = within_max_rate_bps
        offered = cache(partial(selections, session, rates_bps))
        ceilings_bps = map(self._ceiling_bps, plan.receivers, most_bps)
        self._selections = [
            [s for s in offered(receiver.member.requested) if fits(self._rate_bps(s), ceiling_bps)]
            for receiver, ceiling_bps in zip(plan.receivers, ceilings_bps, strict=True)
        ]
        self._isolated_bps = np.array([r.isolated.rate_bps for r in plan.receivers])
        self._least_bps = np.array([*map(self._promised_bps, plan.receivers, self._selections)])
        self._tops_bps = np.array([self._rate_bps(listed[-1]) for listed in self._selections])
        self._weights = np.array([receiver.member.weight for receiver in plan.receivers])
        self._tolerates = np.array([r.member.loss_tolerance > 0 for r in plan.receivers], bool)
        self._utility = weighted_utility(session)
        self._max_flows_bps: dict[int, float] = {}  # by receiver

    def score_of(self, plan: SessionPlan) -> Score:
        return self._score(np.array([plan.rate_bps(receiver) for receiver in plan.receivers]))

    def better_plan(self, current: SessionPlan | None, work: float) -> SessionPlan | None:
        """Return a plan that scores higher, or None. It may start from the `current` trees."""
        plan, session = self._plan, self._plan.session
        is_affordable = work > 5 * len(self._problem.network.links)
        if all(map(fits, self._tops_bps, map(plan.rate_bps, plan.receivers))):
            return None
        if session.mode.needs_lower_layers and not (is_affordable or current):
            return None
        demands = Demands(
            self._selections,
            self._least_bps.tolist(),
            self._score,
            session.mode.needs_lower_layers,
            self._is_possible,
        )
        search = RipUp(demands, Random(self._problem.seed))
        starts = [self._following(plan)]
        if current and current.rates_bps == plan.rates_bps:
            starts.append(self._following(current))
        if not session.mode.needs_lower_layers:
            for trees in starts:
                search.fill(trees, range(len(plan.receivers)), self._isolated_bps.tolist())
        trees = max(starts, key=search.score)
        if is_affordable:
            trees = search.improved(trees, PATIENCE, search.work + work)
        if search.score(trees) <= self.score_of(plan):
            return None
        pairs = zip(plan.receivers, trees.received, strict=True)
        receivers = tuple(receiver._replace(layers=received) for receiver, received in pairs)
        return replace(plan, layers=trees.layers(), receivers=receivers)

    def _following(self, other: SessionPlan) -> LayerTrees:
        """Return the trees of a plan with the same rates, as far as they still hold."""
        plan = self._plan
        members = [receiver.member for receiver in plan.receivers]
        held = {receiver.member.host: receiver.layers for receiver in other.receivers}
        received = [
            held[member.host] if held.get(member.host) in allowed or other is plan else ()
            for member, allowed in zip(members, self._selections, strict=True)
        ]
        network = self._problem.network_of(self._plan.session)
        trees = LayerTrees(network, self._source, plan.rates_bps, members, self._limit_bps)
        trees.follow(other.layers, received)
        return trees

    def _rate_bps(self, selection: Selection) -> float:
        return sum([self._plan.layers[k].rate_bps for k in selection])

    def _ceiling_bps(self, receiver: Receiver, most_bps: float) -> float:
        """Return the most that a receiver may be sent, and that the two hosts' links can carry."""
        path = receiver.isolated.path
        return min(most_bps, self._limit_bps(path[0]), self._limit_bps(path[-1])) if path else 0.0

    def _promised_bps(self, receiver: Receiver, listed: Sequence[Selection]) -> float:
        """Return the rate that a receiver is owed.

        With cumulative layers, that is all those that fit its isolated rate. With others, it is all
        that it has requested if they fit together, and otherwise the slowest one that fits.
        """
        rates_bps = [self._rate_bps(selection) for selection in listed[1:]]
        fitting_bps = [rate for rate in rates_bps if fits(rate, receiver.isolated.rate_bps)]
        session, requested = self._plan.session, receiver.member.requested
        whole_bps = self._rate_bps(tuple(k for k in requested if k < len(self._plan.layers)))
        if session.mode.needs_lower_layers or whole_bps in fitting_bps:
            return max(fitting_bps, default=0.0)
        return min(fitting_bps, default=0.0)

    def _score(self, rates_bps: Floats) -> Score:
        """Rank rates by the promises that they keep, then by their utility, then by their sum."""
        session, best_bps = self._plan.session, self._isolated_bps
        if session.rates.fixed_bps and session.mode.combines_layers:
            # Fixed layers on several paths can bring a receiver more than its isolated rate.
            best_bps = np.maximum(best_bps, self._tops_bps)
        valued_bps = np.where(self._tolerates, rates_bps, np.minimum(rates_bps, best_bps))
        return (
            -float(np.count_nonzero(rates_bps * SLACK < self._least_bps)),
            round(float(self._weights @ self._utility(best_bps, valued_bps)), 9),
            round(float(rates_bps.sum())),
        )

    def _is_possible(self, index: int, selection: Selection) -> bool:
        """Return whether each layer fits the widest path, and their sum the maximum flow."""
        member, rates_bps = self._plan.receivers[index].member, self._plan.rates_bps
        path = self._widest.to(member.node, member.max_delay_s) or ()
        width_bps = min(map(self._limit_bps, path), default=0.0)
        total_bps = self._rate_bps(selection)
        return all(fits(rates_bps[k], width_bps) for k in selection) and (
            fits(total_bps, width_bps) or fits(total_bps, self._max_flow_bps(index))
        )

    def _max_flow_bps(self, index: int) -> float:
        if index not in self._max_flows_bps:
            node, most_bps = self._plan.receivers[index].member.node, self._tops_bps[index]
            self._max_flows_bps[index], _ = self._flow_graph.max_flow(self._source, node, most_bps)
        return self._max_flows_bps[index]

    @cached_property
    def _widest(self) -> WidestPaths:
        return WidestPaths(
            self._problem.network_of(self._plan.session), self._source, self._limit_bps
        )

    @cached_property
    def _flow_graph(self) -> FlowGraph:
        return flow_graph(self._problem, self._plan.session, self._limit_bps)
