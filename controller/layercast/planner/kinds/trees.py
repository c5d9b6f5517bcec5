"""Planning a session that has one tree per layer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import inf

from layercast.model.deadline import NO_DEADLINE, Deadline
from layercast.model.modes import Selection
from layercast.model.network import Arc
from layercast.model.plan import Layer, Problem, Receiver, SessionPlan, summed_loads_bps
from layercast.model.session import Session, delay_bounds_s
from layercast.model.units import fits
from layercast.planner.kinds.fitting import Fitting
from layercast.planner.layering import allowed_rate_bps, choose_rates, may_add_layer
from layercast.planner.methods import partition_of, routing_of
from layercast.planner.reservations import Reservations
from layercast.planner.routing.layer_trees import as_layer
from layercast.planner.routing.lvmsr import lvmsr
from layercast.planner.routing.tree import Demand, Tree

FITTING_WORK = 200_000  # arcs that the search for more layers may look at, for all sessions


class TreePlanner:
    """Routes one session within the capacity that the other sessions' reservations leave."""

    def __init__(
        self,
        problem: Problem,
        session: Session,
        receivers: Sequence[Receiver],
        reservations: Reservations,
        is_priced: bool = False,
    ) -> None:
        """A session that `is_priced` keeps to the paths for which the prices were set."""
        self._session, self._reservations, self._seed = session, reservations, problem.seed
        self._network, self._source = problem.network_of(session), problem.sources[session.name]
        active = sum(bool(members) for members in problem.members.values())
        self._problem, self._work = problem, FITTING_WORK / max(1, active)
        self._receivers = [receiver._replace(layers=()) for receiver in receivers]
        self._routing, self._partition = (
            routing_of(problem, session),
            partition_of(problem, session),
        )
        self._priced = is_priced
        self._starting_layers: Sequence[Layer] = ()
        # A receiver's own tolerance stretches only the arcs of its own path.
        self._tolerance: dict[Arc, float] = {}
        self._on_paths: set[Arc] = set()
        for member, isolated, _ in receivers:
            self._on_paths.update(isolated.path)
            if member.loss_tolerance > session.audience.loss_tolerance:
                for arc in isolated.path:
                    self._tolerance[arc] = max(member.loss_tolerance, self._tolerance.get(arc, 0.0))

    def limit_bps(self, arc: Arc) -> float:
        """Return the most that the session may put on the arc."""
        if self._priced and arc not in self._on_paths:
            return 0.0
        tolerance = self._session.audience.loss_tolerance
        if self._tolerance:
            tolerance = self._tolerance.get(arc, tolerance)
        return self._reservations.residual_bps(self._session.name, arc) / (1 - tolerance)

    def has_capacity_for(self, layers: Iterable[Layer]) -> bool:
        return all(
            fits(load, self.limit_bps(arc)) for arc, load in summed_loads_bps(layers).items()
        )

    def start_from(self, layers: Sequence[Layer]) -> None:
        """Have `route` grow its trees from these, which is far quicker than building new ones."""
        self._starting_layers = layers

    def route(
        self, current: SessionPlan | None = None, deadline: Deadline = NO_DEADLINE
    ) -> SessionPlan:
        """Choose the layer rates, and build a tree for each layer.

        The rates of the `current` plan stay unless others are clearly better. Only a planner that
        runs a solver needs the deadline.
        """
        uplinks = self._network.successors[self._source]
        uplink_bps = min((self.limit_bps(arc) for _, arc, _, _ in uplinks), default=inf)
        current_bps = current.rates_bps if current else ()
        rates = choose_rates(
            self._session, self._partition, self._receivers, uplink_bps, current_bps
        )
        return self._route_at(rates, None, current, self._work)

    def _route_at(
        self,
        rates: Sequence[float],
        wanted_bps: Sequence[float] | None,
        current: SessionPlan | None,
        work: float,
    ) -> SessionPlan:
        """Route the layers in order, up to each receiver's `wanted_bps`, and then fit in more."""
        session = self._session
        by_report = bool(session.rates.fixed_bps) and not self._priced
        limits_bps = self._limits_bps(rates, by_report)
        requested = [receiver.member.requested for receiver in self._receivers]
        plan = self._route_in_order(
            rates, requested, [*map(min, wanted_bps or limits_bps, limits_bps)]
        )
        if session.mode.needs_lower_layers and not by_report:
            return plan  # Every receiver already has all that its isolated rate allows.
        fitting = Fitting(self._problem, plan, limits_bps, self.limit_bps)
        if not (fitted := fitting.better_plan(current, work)):
            return plan
        # The search's own trees are used only if the routing method's trees deliver less.
        granted = [receiver.layers for receiver in fitted.receivers]
        candidates = [plan, self._route_in_order(rates, granted, limits_bps)]
        if not (session.routing.traits.is_users or session.routing.traits.follows_delay):
            candidates.append(fitted)
        return max(candidates, key=fitting.score_of)

    def _limits_bps(self, rates: Sequence[float], by_report: bool) -> list[float]:
        """Return the most that each receiver may be sent, by its report or its isolated rate."""
        return [
            allowed_rate_bps(
                self._session,
                rates,
                member,
                member.reported_bps if by_report else isolated.rate_bps,
            )
            for member, isolated, _ in self._receivers
        ]

    def _route_in_order(
        self, rates: Sequence[float], requested: Sequence[Selection], limits_bps: Sequence[float]
    ) -> SessionPlan:
        layers, received = self._route_layers(rates, requested, limits_bps)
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

    def _route_layer(
        self, rate_bps: float, candidates: Sequence[int], below: Sequence[Layer]
    ) -> tuple[Layer, list[int]]:
        """Build one layer's tree. Return the layer, and the candidates that it reaches."""
        members = {index: self._receivers[index].member for index in candidates}
        demand = self._demand(
            rate_bps, [self._receivers[index] for index in candidates], below, below
        )
        if not candidates:
            tree = Tree(demand.network, demand.root)
        elif len(below) < len(self._starting_layers):
            tree = _grown_from(self._starting_layers[len(below)], demand)
        else:
            tree = self._routing.build(demand)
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

        inherited = summed_loads_bps(below).keys()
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
            tree = _grown_from(current[k], demand) if k < len(current) else lvmsr(demand)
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


def _grown_from(layer: Layer, demand: Demand) -> Tree:
    """Return a tree for the demand that keeps as much as possible of this layer's."""
    root, _, arcs, *_ = layer.substreams[0]
    if root == demand.root and len(layer.substreams) == 1 and all(map(demand.has_capacity, arcs)):
        tree, bounds_s = Tree(demand.network, root, arcs), demand.bounds_s
        if all(node in tree and fits(tree.delay_s[node], bounds_s[node]) for node in bounds_s):
            tree.prune_all(bounds_s)
            return tree
    return lvmsr(demand._replace(below=layer.loads_bps))
