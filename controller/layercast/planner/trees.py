"""A session on one tree per layer."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf

from layercast.model.network import Arc
from layercast.model.plan import Layer, Problem, Receiver, SessionPlan, Strand, summed_loads_bps
from layercast.model.session import Session
from layercast.model.units import fits
from layercast.planner.layering import allowance_bps, choose_rates, may_add
from layercast.planner.ledger import Ledger
from layercast.routing.lvmsr import lvmsr
from layercast.routing.methods import ROUTINGS
from layercast.routing.tree import Demand, Tree


class TreePlanner:
    """Routes one session within what the ledger leaves it."""

    def __init__(
        self, problem: Problem, session: Session, receivers: Sequence[Receiver], ledger: Ledger
    ) -> None:
        self._problem, self._session, self._ledger = problem, session, ledger
        self._source = problem.sources[session.name]
        self._receivers = [receiver._replace(layers=()) for receiver in receivers]
        self._routing = ROUTINGS.get(session.routing, ROUTINGS["steiner"])
        self._priced = problem.policy.sharing == "prices" and not session.coded
        # A receiver's own tolerance stretches only the arcs of its own path.
        self._tolerance: dict[Arc, float] = {}
        self._on_paths: set[Arc] = set()
        for member, isolation, _ in receivers:
            self._on_paths.update(isolation.path)
            for arc in isolation.path if member.loss_tolerance > session.loss_tolerance else ():
                self._tolerance[arc] = max(member.loss_tolerance, self._tolerance.get(arc, 0.0))

    def limit_bps(self, arc: Arc) -> float:
        if self._priced and arc not in self._on_paths:
            return 0.0
        tolerance = self._session.loss_tolerance
        if self._tolerance:
            tolerance = self._tolerance.get(arc, tolerance)
        return self._ledger.room_bps(self._session.name, arc) / (1 - tolerance)

    def has_room_for(self, layers: Iterable[Layer]) -> bool:
        return all(
            fits(load, self.limit_bps(arc)) for arc, load in summed_loads_bps(layers).items()
        )

    def route(self, in_force_bps: tuple[float, ...] = ()) -> SessionPlan:
        session = self._session
        uplinks = self._problem.network.steps_from[self._source]
        uplink_bps = min((self.limit_bps(arc) for _, arc, _, _ in uplinks), default=inf)
        rates = choose_rates(session, self._receivers, uplink_bps, in_force_bps)
        by_report = bool(session.layer_rates_bps) and not self._priced
        allowances = [
            allowance_bps(
                session, rates, member, member.reported_bps if by_report else isolation.rate_bps
            )
            for member, isolation, _ in self._receivers
        ]
        route = self._streams if session.replicated else self._layers
        layers, held = route(rates, allowances)
        receivers = (
            r._replace(layers=tuple(h)) for r, h in zip(self._receivers, held, strict=True)
        )
        return SessionPlan(session, self._source, tuple(layers), tuple(receivers))

    def _layers(
        self, rates: Sequence[float], allowances: Sequence[float]
    ) -> tuple[list[Layer], list[list[int]]]:
        held: list[list[int]] = [[] for _ in self._receivers]
        layers: list[Layer] = []
        for k, rate_bps in enumerate(rates):
            wanting = [
                index
                for index, receiver in enumerate(self._receivers)
                if k in receiver.member.asks
                and may_add(self._session, rates, held[index], k, allowances[index])
            ]
            layer, served = self._build(rate_bps, wanting, layers)
            layers.append(layer)
            for index in served:
                held[index].append(k)
        return layers, held

    def _streams(
        self, rates: Sequence[float], allowances: Sequence[float]
    ) -> tuple[list[Layer], list[list[int]]]:
        """Slow streams go first. Whoever finds no room steps down a stream, until all have one."""
        options = [
            [k for k in receiver.member.asks if k < len(rates) and fits(rates[k], allowance)]
            for receiver, allowance in zip(self._receivers, allowances, strict=True)
        ]
        while True:
            layers: list[Layer] = []
            stranded: set[int] = set()
            for k, rate_bps in enumerate(rates):
                wanting = [index for index, left in enumerate(options) if left[-1:] == [k]]
                sent = sum(layer.rate_bps for layer in layers if layer.loads_bps) + rate_bps
                affordable = fits(sent, self._session.max_rate_bps)
                layer, served = self._build(rate_bps, wanting if affordable else [], layers)
                layers.append(layer)
                stranded = stranded or set(wanting).difference(served)
            if not stranded:
                return layers, [left[-1:] for left in options]
            for index in stranded:
                options[index].pop()

    def _build(
        self, rate_bps: float, wanting: Sequence[int], below: Sequence[Layer]
    ) -> tuple[Layer, list[int]]:
        members = {index: self._receivers[index].member for index in wanting}
        demand = self._demand(rate_bps, [self._receivers[index] for index in wanting], below, below)
        tree = self._routing.build(demand) if wanting else Tree(demand.network, demand.root)
        served = [index for index, member in members.items() if member.node in tree]
        return _layer(rate_bps, tree), served

    def _demand(
        self,
        rate_bps: float,
        receivers: Iterable[Receiver],
        below: Sequence[Layer],
        others: Sequence[Layer],
    ) -> Demand:
        bounds_s: dict[str, float] = defaultdict(lambda: inf)
        for member, _, _ in receivers:
            bounds_s[member.node] = min(bounds_s[member.node], member.max_delay_s)
        taken, limit_bps = summed_loads_bps(others), self.limit_bps
        known: dict[Arc, bool] = {}

        def has_room(arc: Arc) -> bool:
            if (answer := known.get(arc)) is None:
                answer = known[arc] = fits(taken.get(arc, 0.0) + rate_bps, limit_bps(arc))
            return answer

        # Separate streams gain nothing by following each other.
        inherited = () if self._session.replicated else summed_loads_bps(below).keys()
        return Demand(self._problem.network, self._source, dict(bounds_s), has_room, inherited)

    def follow(self, plan: SessionPlan, in_force: Sequence[Layer]) -> SessionPlan | None:
        """The same grants on trees that keep to those in force, so that few switches change."""
        layers: list[Layer] = []
        for k, layer in enumerate(plan.layers):
            holders = [receiver for receiver in plan.receivers if k in receiver.layers]
            demand = self._demand(layer.rate_bps, holders, layers, layers)
            tree = lvmsr(
                demand._replace(below=in_force[k].loads_bps) if k < len(in_force) else demand
            )
            if not all(node in tree for node in demand.bounds_s):
                return None
            layers.append(_layer(layer.rate_bps, tree))
        return replace(plan, layers=tuple(layers))

    def improve(self, plan: SessionPlan, work_per_tree: float) -> SessionPlan:
        """Cheaper trees to the same receivers. Neither a layer nor the super-tree gets dearer."""
        if self._routing.improve is None or self._priced:
            return plan
        cost: Callable[[Iterable[Arc]], float] = self._problem.network.cost
        layers = list(plan.layers)
        for k, layer in enumerate(plan.layers):
            holders = [receiver for receiver in plan.receivers if k in receiver.layers]
            demand = self._demand(layer.rate_bps, holders, layers[:k], layers[:k] + layers[k + 1 :])
            tree = Tree(demand.network, demand.root, layer.strands[0].arcs)
            if layers[:k] != list(plan.layers[:k]):
                following = self._routing.build(demand)
                reaches_all = all(node in following for node in demand.bounds_s)
                if reaches_all and cost(following.arcs()) <= cost(tree.arcs()):
                    tree = following
            layers[k] = _layer(
                layer.rate_bps,
                self._routing.improve(demand, tree, work_per_tree, self._problem.seed),
            )
        limit = cost(summed_loads_bps(plan.layers))
        if not fits(cost(summed_loads_bps(layers)), limit):
            improved, layers = layers, list(plan.layers)
            for k, layer in enumerate(improved):
                trial = [*layers[:k], layer, *layers[k + 1 :]]
                if fits(cost(summed_loads_bps(trial)), limit) and self.has_room_for(trial):
                    layers = trial
        return replace(plan, layers=tuple(layers))


def _layer(rate_bps: float, tree: Tree) -> Layer:
    return Layer(rate_bps, (Strand(tree.root, rate_bps, tuple(tree.arcs())),))
