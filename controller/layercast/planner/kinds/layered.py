"""Planning a session that has one tree per layer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import inf

from layercast.model.network import Arc
from layercast.model.plan import Layer, Problem, Receiver, SessionPlan, summed_loads_bps
from layercast.model.session import Session, delay_bounds_s
from layercast.model.units import fits
from layercast.planner.kinds.fitting import Fitting
from layercast.planner.kinds.replicated import StreamChoice, without_unused_streams
from layercast.planner.layering import allowed_rate_bps, choose_rates, may_add_layer
from layercast.planner.methods import partition_of, routing_of
from layercast.planner.reservations import Reservations
from layercast.planner.routing.layer_trees import Selection, as_layer
from layercast.planner.routing.lvmsr import lvmsr
from layercast.planner.routing.tree import Demand, Tree

FITTING_WORK = 200_000  # arcs that the search for more layers may look at, for all sessions
_RATES_TRIED = 8  # about so many sets of a replicated session's rates share its part of that


class TreePlanner:
    """Routes one session within the capacity that the other sessions' reservations leave."""

    def __init__(
        self,
        problem: Problem,
        session: Session,
        receivers: Sequence[Receiver],
        reservations: Reservations,
    ) -> None:
        self._session, self._reservations, self._seed = session, reservations, problem.seed
        self._network, self._source = problem.network, problem.sources[session.name]
        active = sum(bool(members) for members in problem.members.values())
        self._problem, self._work = problem, FITTING_WORK / max(1, active)
        self._receivers = [receiver._replace(layers=()) for receiver in receivers]
        self._routing, self._partition = (
            routing_of(problem, session),
            partition_of(problem, session),
        )
        on_one_tree = not (session.coded or session.uses_multipath)
        self._priced = problem.policy.sharing == "prices" and on_one_tree
        # A receiver's own tolerance stretches only the arcs of its own path.
        self._tolerance: dict[Arc, float] = {}
        self._on_paths: set[Arc] = set()  # under prices, the session keeps to these arcs
        for member, isolated, _ in receivers:
            self._on_paths.update(isolated.path)
            if member.loss_tolerance > session.loss_tolerance:
                for arc in isolated.path:
                    self._tolerance[arc] = max(member.loss_tolerance, self._tolerance.get(arc, 0.0))

    def limit_bps(self, arc: Arc) -> float:
        """Return the most that the session may put on the arc."""
        if self._priced and arc not in self._on_paths:
            return 0.0
        tolerance = self._session.loss_tolerance
        if self._tolerance:
            tolerance = self._tolerance.get(arc, tolerance)
        return self._reservations.residual_bps(self._session.name, arc) / (1 - tolerance)

    def has_capacity_for(self, layers: Iterable[Layer]) -> bool:
        return all(
            fits(load, self.limit_bps(arc)) for arc, load in summed_loads_bps(layers).items()
        )

    def route(self, current: SessionPlan | None = None) -> SessionPlan:
        """Choose the layer rates, and build a tree for each layer.

        The rates of the `current` plan stay unless others are clearly better.
        """
        session, traits = self._session, self._session.partition_traits
        current_bps, is_chosen = current.rates_bps if current else (), not session.layer_rates_bps
        if session.replicated and is_chosen and traits.is_optimal and not session.aggregate:
            route = partial(self._route_at, current=current, work=self._work / _RATES_TRIED)
            choice = StreamChoice(session, self._partition, self._receivers, route)
            return choice.best(self.limit_bps, current_bps, self._seed)
        uplinks = self._network.successors[self._source]
        uplink_bps = min((self.limit_bps(arc) for _, arc, _, _ in uplinks), default=inf)
        rates = choose_rates(session, self._partition, self._receivers, uplink_bps, current_bps)
        plan = self._route_at(rates, None, current, self._work)
        drops_streams = session.replicated and is_chosen and not traits.keeps_every_rate
        return without_unused_streams(plan) if drops_streams else plan

    def _route_at(
        self,
        rates: Sequence[float],
        wanted_bps: Sequence[float] | None,
        current: SessionPlan | None,
        work: float,
    ) -> SessionPlan:
        """Route the layers in order, up to each receiver's `wanted_bps`, and then fit in more."""
        session = self._session
        by_report = bool(session.layer_rates_bps) and not self._priced
        limits_bps = [
            allowed_rate_bps(
                session, rates, member, member.reported_bps if by_report else isolated.rate_bps
            )
            for member, isolated, _ in self._receivers
        ]
        requested = [receiver.member.requested for receiver in self._receivers]
        plan = self._route_in_order(rates, requested, wanted_bps or limits_bps)
        if session.needs_lower_layers and not by_report:
            return plan  # in which everyone has all that its isolated rate allows
        fitting = Fitting(self._problem, plan, limits_bps, self.limit_bps)
        if not (fitted := fitting.better_plan(current, work)):
            return plan
        # The search has its own trees, which only stand in for those that a method cannot find.
        granted = [receiver.layers for receiver in fitted.receivers]
        candidates = [plan, self._route_in_order(rates, granted, limits_bps)]
        if not (session.routing_traits.is_users or session.routing_traits.follows_delay):
            candidates.append(fitted)
        return max(candidates, key=fitting.score_of)

    def _route_in_order(
        self, rates: Sequence[float], requested: Sequence[Selection], limits_bps: Sequence[float]
    ) -> SessionPlan:
        route = self._route_streams if self._session.replicated else self._route_layers
        layers, received = route(rates, requested, limits_bps)
        receivers = (
            r._replace(layers=tuple(h)) for r, h in zip(self._receivers, received, strict=True)
        )
        return SessionPlan(self._session, self._source, tuple(layers), tuple(receivers))

    def _route_layers(
        self, rates: Sequence[float], requested: Sequence[Selection], limits_bps: Sequence[float]
    ) -> tuple[list[Layer], list[list[int]]]:
        """Route the layers from the base up (LVMSR, section 4.1, steps 1, 6 and 7).

        Return the layers, and for each receiver the indices of those that reach it.
        """
        received: list[list[int]] = [[] for _ in self._receivers]
        layers: list[Layer] = []
        for k, rate_bps in enumerate(rates):
            candidates = [
                index
                for index, asked in enumerate(requested)
                if k in asked
                and may_add_layer(self._session, rates, received[index], k, limits_bps[index])
            ]
            layer, served = self._route_layer(rate_bps, candidates, layers)
            layers.append(layer)
            for index in served:
                received[index].append(k)
        return layers, received

    def _route_streams(
        self, rates: Sequence[float], requested: Sequence[Selection], limits_bps: Sequence[float]
    ) -> tuple[list[Layer], list[list[int]]]:
        """Route a replicated session's streams, slowest first. Return the same as `_route_layers`.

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
                affordable = fits(sent, self._session.max_rate_bps)
                layer, served = self._route_layer(
                    rate_bps, candidates if affordable else [], layers
                )
                layers.append(layer)
                unreached = unreached or set(candidates).difference(served)
            if not unreached:
                return layers, [left[-1:] for left in options]
            for index in unreached:
                options[index].pop()

    def _route_layer(
        self, rate_bps: float, candidates: Sequence[int], below: Sequence[Layer]
    ) -> tuple[Layer, list[int]]:
        """Build one layer's tree. Return the layer, and the candidates that it reaches."""
        members = {index: self._receivers[index].member for index in candidates}
        demand = self._demand(
            rate_bps, [self._receivers[index] for index in candidates], below, below
        )
        tree = self._routing.build(demand) if candidates else Tree(demand.network, demand.root)
        served = [index for index, member in members.items() if member.node in tree]
        return as_layer(rate_bps, tree), served

    def _demand(
        self,
        rate_bps: float,
        receivers: Iterable[Receiver],
        below: Sequence[Layer],
        others: Sequence[Layer],
    ) -> Demand:
        """Describe one layer's routing problem, given the load of the session's `others`."""
        bounds_s = delay_bounds_s(receiver.member for receiver in receivers)
        taken, limit_bps = summed_loads_bps(others), self.limit_bps
        known: dict[Arc, bool] = {}

        def has_capacity(arc: Arc) -> bool:
            if (answer := known.get(arc)) is None:
                answer = known[arc] = fits(taken.get(arc, 0.0) + rate_bps, limit_bps(arc))
            return answer

        def residual_bps(arc: Arc) -> float:
            return limit_bps(arc) - taken.get(arc, 0.0)

        # Separate streams gain nothing by following each other.
        inherited = () if self._session.replicated else summed_loads_bps(below).keys()
        return Demand(
            self._network, self._source, bounds_s, has_capacity, inherited, rate_bps, residual_bps
        )

    def rebuild(self, plan: SessionPlan) -> SessionPlan:
        """Return the plan with the routing method's own trees, wherever those are cheaper."""
        cost, layers = self._network.cost, list(plan.layers)
        for k, layer in enumerate(plan.layers):
            holders = [receiver for receiver in plan.receivers if k in receiver.layers]
            demand = self._demand(layer.rate_bps, holders, layers[:k], layers[:k] + layers[k + 1 :])
            tree = self._routing.build(demand)
            reaches_all = all(node in tree for node in demand.bounds_s)
            if reaches_all and cost(tree.arcs()) < cost(layer.loads_bps):
                layers[k] = as_layer(layer.rate_bps, tree)
        return replace(plan, layers=tuple(layers))

    def regrow(self, plan: SessionPlan, current: Sequence[Layer]) -> SessionPlan | None:
        """Return the plan on trees grown from the `current` ones, so that few switches change.

        Return None if such trees cannot reach all of the plan's receivers.
        """
        layers: list[Layer] = []
        for k, layer in enumerate(plan.layers):
            holders = [receiver for receiver in plan.receivers if k in receiver.layers]
            demand = self._demand(layer.rate_bps, holders, layers, layers)
            tree = lvmsr(
                demand._replace(below=current[k].loads_bps) if k < len(current) else demand
            )
            if not all(node in tree for node in demand.bounds_s):
                return None
            layers.append(as_layer(layer.rate_bps, tree))
        return replace(plan, layers=tuple(layers))

    def improve(self, plan: SessionPlan, work_per_tree: float) -> SessionPlan:
        """Return the plan on cheaper trees. Neither a layer nor the super-tree becomes costlier."""
        if self._routing.improve is None or self._priced:
            return plan
        cost = self._network.cost
        layers = list(plan.layers)
        for k, layer in enumerate(plan.layers):
            holders = [receiver for receiver in plan.receivers if k in receiver.layers]
            demand = self._demand(layer.rate_bps, holders, layers[:k], layers[:k] + layers[k + 1 :])
            tree = Tree(demand.network, demand.root, layer.substreams[0].arcs)
            if layers[:k] != list(plan.layers[:k]):  # a lower layer has moved, so try to follow it
                following = self._routing.build(demand)
                reaches_all = all(node in following for node in demand.bounds_s)
                if reaches_all and cost(following.arcs()) <= cost(tree.arcs()):
                    tree = following
            layers[k] = as_layer(
                layer.rate_bps,
                self._routing.improve(demand, tree, work_per_tree, self._seed),
            )
        limit = cost(summed_loads_bps(plan.layers))
        if not fits(cost(summed_loads_bps(layers)), limit):
            # The cheaper trees overlap less. Keep only those that leave the super-tree as cheap.
            improved, layers = layers, list(plan.layers)
            for k, layer in enumerate(improved):
                trial = [*layers[:k], layer, *layers[k + 1 :]]
                if fits(cost(summed_loads_bps(trial)), limit) and self.has_capacity_for(trial):
                    layers = trial
        return replace(plan, layers=tuple(layers))
