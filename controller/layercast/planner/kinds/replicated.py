"""Replicated sessions, whose rates are chosen by what their streams deliver once routed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from layercast.model.deadline import NO_DEADLINE, Deadline
from layercast.model.modes import Selection
from layercast.model.network import Arc
from layercast.model.plan import IsolatedRate, Layer, Problem, Receiver, SessionPlan
from layercast.model.session import Session, mixed_nodes
from layercast.model.units import fits
from layercast.planner.kinds.layered import Layered
from layercast.planner.kinds.mixed_ports import divided_limits_bps
from layercast.planner.kinds.trees import TreePlanner
from layercast.planner.layering import WORTHWHILE_GAIN, constraints_of
from layercast.planner.rates.audience import Audience, Method
from layercast.planner.rates.partition import group_rates
from layercast.planner.rates.replicated import MAX_STREAMS_WITHOUT_GAIN
from layercast.planner.rates.streams import PathTree, best_streams
from layercast.planner.reservations import Reservations
from layercast.planner.routing.tree import Demand

_RATES_TRIED = 8  # About this many sets of rates share the work that one session may do.

# A router routes streams at the given rates. It may get a rate for each receiver to try first.
Router = Callable[[Sequence[float], Sequence[float] | None], SessionPlan]


class StreamPlanner(TreePlanner):
    """Routes a replicated session, whose streams add up wherever they share a link."""

    def route(
        self, current: SessionPlan | None = None, deadline: Deadline = NO_DEADLINE
    ) -> SessionPlan:
        rates = self._session.rates
        if rates.fixed_bps or rates.partition_traits.keeps_every_rate:
            return super().route(current)
        if not rates.partition_traits.is_optimal or rates.aggregate:
            return without_unused_streams(super().route(current))
        route = partial(self._route_at, current=current, work=self._work / _RATES_TRIED)
        choice = StreamChoice(self._session, self._partition, self._receivers, route)
        return choice.best(self.limit_bps, current.rates_bps if current else (), self._seed)

    def _limits_bps(self, rates: Sequence[float], by_report: bool) -> list[float]:
        limits_bps = super()._limits_bps(rates, by_report)
        return divided_limits_bps(self._receivers, rates, limits_bps, self.limit_bps)

    def _route_layers(
        self, rates: Sequence[float], requested: Sequence[Selection], limits_bps: Sequence[float]
    ) -> tuple[list[Layer], list[list[int]]]:
        """Route the streams, slowest first, and give each receiver the fastest that reaches it.

        A receiver that its stream cannot reach steps down to the next slower one, and all streams
        are routed again.
        """
        options = [
            [k for k in asked if k < len(rates) and fits(rates[k], limit_bps)]
            for asked, limit_bps in zip(requested, limits_bps, strict=True)
        ]
        while True:
            layers: list[Layer] = []
            unreached: set[int] = set()
            for k, rate_bps in enumerate(rates):
                candidates = [index for index, left in enumerate(options) if left[-1:] == [k]]
                sent = sum(layer.rate_bps for layer in layers if layer.loads_bps) + rate_bps
                affordable = fits(sent, self._session.rates.max_bps)
                layer, served = self._route_layer(
                    rate_bps, candidates if affordable else [], layers
                )
                layers.append(layer)
                unreached = unreached or set(candidates).difference(served)
            if not unreached:
                return layers, [left[-1:] for left in options]
            for index in unreached:
                options[index].pop()

    def _demand(
        self,
        rate_bps: float,
        receivers: Iterable[Receiver],
        below: Sequence[Layer],
        others: Sequence[Layer],
    ) -> Demand:
        # Separate streams gain nothing by following each other, so none counts as below another.
        return super()._demand(rate_bps, receivers, (), others)


class Replicated(Layered):
    """A session that sends independent streams, each on one tree."""

    _planner_class = StreamPlanner

    def isolated_rates(
        self,
        problem: Problem,
        session: Session,
        on_paths: list[IsolatedRate],
        reservations: Reservations,
    ) -> list[IsolatedRate]:
        """Halve each port that carries two streams, so that rates are chosen for which both fit."""
        members, listed = problem.members.get(session.name, ()), list(on_paths)
        mixed = set() if session.rates.fixed_bps else mixed_nodes(members)
        for index, (member, isolated) in enumerate(zip(members, on_paths, strict=True)):
            if member.node in mixed and isolated.path:
                half_bps = reservations.residual_bps(session.name, isolated.path[-1]) / 2
                listed[index] = isolated._replace(rate_bps=min(isolated.rate_bps, half_bps))
        return listed


class StreamChoice:
    """Compares routed plans for one stream, for two, and so on.

    The candidates for a number of streams do not depend on how many more are allowed, so more
    streams never score less.
    """

    def __init__(
        self, session: Session, method: Method, receivers: Sequence[Receiver], route: Router
    ) -> None:
        self._session, self._method, self._receivers = session, method, receivers
        self._route, self._constraints = route, constraints_of(session)
        self._listening = [
            index
            for index, (member, isolated, _) in enumerate(receivers)
            if isolated.rate_bps and member.requested
            and fits(self._constraints.floor * (1 - member.loss_tolerance), isolated.rate_bps)
        ]  # fmt: skip
        listening = [receivers[index] for index in self._listening]
        self._columns = (
            np.array([receiver.isolated.rate_bps for receiver in listening]),
            np.array([receiver.member.weight for receiver in listening]),
            np.array([receiver.member.loss_tolerance for receiver in listening]),
        )

    def best(
        self, limit_bps: Callable[[Arc], float], current_bps: tuple[float, ...], seed: int
    ) -> SessionPlan:
        """Return the best plan. The `current_bps` stay if they serve almost as well."""
        if not self._listening:
            return self._route((), None)
        best = self._best_of(self._candidates(limit_bps, seed))
        if current_bps and current_bps != best.rates_bps:
            kept = self._route(current_bps, None)
            (served, utility), (best_served, best_utility) = map(self._score, (kept, best))
            is_close = utility * (1 + WORTHWHILE_GAIN) >= best_utility
            if is_close and served >= best_served and without_unused_streams(kept) is kept:
                return kept
        return best

    def _best_of(self, candidates: Iterator[list[SessionPlan]]) -> SessionPlan:
        best, without_gain = max(next(candidates), key=self._score), 0
        for plans in candidates:
            better = max(best, *plans, key=self._score)
            best, without_gain = better, (without_gain + 1 if better is best else 0)
            if without_gain >= MAX_STREAMS_WITHOUT_GAIN + len(self._session.rates.group_caps_bps):
                break
        return without_unused_streams(best)

    def _candidates(
        self, limit_bps: Callable[[Arc], float], seed: int
    ) -> Iterator[list[SessionPlan]]:
        """Yield the plans with one stream, then those with two, and so on."""
        session, constraints = self._session, self._constraints
        by_rate = Audience.of(*self._columns)

        def on_free_links(count: int) -> tuple[SessionPlan, bool]:
            """Route the rates that are best if no streams meet. Say whether they deliver that."""
            rates = group_rates(by_rate, replace(constraints, layers=count), self._method)
            plan, bound = self._route(rates, None), by_rate.utility(rates, constraints.utility)
            return plan, fits(bound, self._score(plan)[1])

        finest, is_optimal = on_free_links(session.rates.layers)
        if is_optimal:
            yield [finest]
            return
        paths = [self._receivers[index].isolated.path for index in self._listening]
        tree = PathTree(paths, limit_bps, session.rates.max_bps)
        on_paths = best_streams(Audience(*self._columns), constraints, tree, seed)
        for count in range(1, session.rates.layers + 1):
            plan, is_optimal = (
                (finest, False) if count == session.rates.layers else on_free_links(count)
            )
            shared = next(on_paths, None)
            if is_optimal or shared is None:
                yield [plan]
            else:
                rates, received_bps = shared
                wanted_bps = np.zeros(len(self._receivers))
                wanted_bps[self._listening] = received_bps
                yield [plan, self._route(rates, wanted_bps.tolist())]

    def _score(self, plan: SessionPlan) -> tuple[int, float]:
        """Return the number of receivers that get a stream, and their summed utility."""
        rates_bps = np.array([plan.rate_bps(plan.receivers[index]) for index in self._listening])
        isolated_bps, weights, _ = self._columns
        utility = float(weights @ self._constraints.utility.value(isolated_bps, rates_bps))
        return int(np.count_nonzero(rates_bps)), float(f"{utility:.12g}")


def without_unused_streams(plan: SessionPlan) -> SessionPlan:
    """Drop each stream that reaches no one, unless the streams above need their places.

    They do if their groups' caps differ, or if a receiver has joined only some of the groups.
    """
    caps_bps = constraints_of(plan.session).caps
    for k in reversed(range(len(plan.layers))):
        layers = plan.layers[:k] + plan.layers[k + 1 :]
        receivers = tuple(
            r._replace(layers=tuple(j - (j > k) for j in r.layers)) for r in plan.receivers
        )
        if (
            not plan.layers[k].loads_bps
            and all(map(fits, (layer.rate_bps for layer in layers), caps_bps))
            and all(j in r.member.requested for r in receivers for j in r.layers)
        ):
            plan = replace(plan, layers=layers, receivers=receivers)
    return plan
