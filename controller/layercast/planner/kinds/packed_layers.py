"""Translating between sessions' plans and the packings of the `multipath` package."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache
from random import Random
from typing import NamedTuple

import numpy as np

from layercast.model.network import Arc
from layercast.model.plan import Layer, SessionPlan
from layercast.model.units import fits
from layercast.planner.isolated import most_sent_bps
from layercast.planner.layering import constraints_of, may_add_layer, weighted_utility
from layercast.planner.multipath.limited import LimitedSearch
from layercast.planner.multipath.problem import (
    LayerTree,
    MultipathProblem,
    MultipathSession,
    Packing,
)
from layercast.planner.rates.audience import Floats
from layercast.planner.routing.branch import cheapest_branch
from layercast.planner.routing.layer_trees import LayerTrees, as_layer
from layercast.planner.routing.rip_up import Score
from layercast.planner.routing.tree import Tree


class PackedSession:
    """A session's plan on single paths, and the same session as the packing sees it."""

    def __init__(self, plan: SessionPlan, max_flows_bps: Sequence[float], is_max_min: bool) -> None:
        """Under max-min, a receiver that gets nothing on a single path is left out."""
        self.plan, session = plan, plan.session
        self.included = [
            index
            for index, (member, _, layers) in enumerate(plan.receivers)
            if max_flows_bps[index] and 0 in member.requested and (layers or not is_max_min)
        ]
        members = [plan.receivers[index].member for index in self.included]
        alone_bps = np.array([max_flows_bps[index] for index in self.included])
        most_bps = min(most_sent_bps(session), constraints_of(session).caps[-1])
        weights, value = np.array([member.weight for member in members]), weighted_utility(session)
        self.posed = MultipathSession(
            plan.source or "",
            members,
            np.minimum(alone_bps, most_bps),
            lambda rates_bps: weights * value(alone_bps, rates_bps),
            session.rates.layers,
            session.weight,
            session.addressing.vlan,
        )

    @property
    def could_gain(self) -> bool:
        """Whether any receiver could use more than its single path gives it."""
        pairs = zip(self.included, self.posed.ceilings_bps, strict=True)
        return not all(fits(most, self.plan.receivers[i].isolated.rate_bps) for i, most in pairs)

    def rates_bps(self, plan: SessionPlan) -> Floats:
        return np.array([plan.rate_bps(plan.receivers[index]) for index in self.included])

    def scoring(self, is_max_min: bool) -> Callable[[Floats], Score]:
        """Return a function that scores the members' rates, with the other sessions' held fixed.

        Rates that are as good as those on single paths rank first, and then those with more merit.
        """
        utility, first_bps = self.posed.utility, self.rates_bps(self.plan)
        least_bps, least_utility = first_bps.min() * is_max_min, float(utility(first_bps).sum())

        def score(rates_bps: Floats) -> Score:
            slowest_bps, total = float(rates_bps.min()), float(utility(rates_bps).sum())
            merit = total * slowest_bps if is_max_min else total
            return fits(least_bps, slowest_bps), fits(least_utility, total), float(f"{merit:.9g}")

        return score

    def packing_of(self, plan: SessionPlan, index: int, posed: MultipathProblem) -> Packing:
        """Return the layers of a plan of this session, as far as they still work."""
        network, members = posed.network_of(self.posed), self.posed.members
        layers_of = {receiver.member.host: receiver.layers for receiver in plan.receivers}
        packing: dict[LayerTree, float] = defaultdict(float)
        holders = list(range(len(members)))
        for k, layer in enumerate(plan.layers[: self.posed.layers]):
            root, _, arcs, *_ = layer.substreams[0]
            if root != self.plan.source or not all(map(network.capacity_bps, arcs)):
                break
            tree = Tree(network, root, arcs)
            holders = [
                i
                for i in holders
                if k in layers_of.get(members[i].host, ())
                and members[i].node in tree
                and fits(tree.delay_s[members[i].node], members[i].max_delay_s)
            ]
            if holders:
                packing[LayerTree.of(index, self.posed, holders, tree)] += layer.rate_bps
        return packing


def as_plans(
    posed: MultipathProblem,
    parts: Sequence[PackedSession],
    packing: Packing,
    seed: int,
    work: float,
) -> list[SessionPlan]:
    """Return each session's plan, with the packing's trees as its layers, in the same order.

    `work` is for making up what the sessions lose to their ladders and caps.
    """
    loads_bps = posed.loads_bps(packing)
    scale = min([1.0, *(posed.capacity_bps(arc) / load for arc, load in loads_bps.items())])
    if not fits(1.0, scale):
        packing = {tree: rate_bps * scale for tree, rate_bps in packing.items()}
    loads_bps = posed.loads_bps(packing)
    builders = [_LayerBuilder(posed, part, loads_bps) for part in parts]
    for tree, rate_bps in packing.items():
        builders[tree.session].add_packed(tree, rate_bps)
    if work:
        for builder in builders:
            builder.search_within_limits(Random(seed), work / len(builders))
    return [builder.plan() for builder in builders]


class _Draft(NamedTuple):
    """A layer that could come next, and the indices of the members that would get it."""

    rate_bps: float
    tree: Tree
    holders: list[int]


class _LayerBuilder:
    """Makes one session's layers, and offers the capacity that is left to further receivers."""

    def __init__(
        self, posed: MultipathProblem, part: PackedSession, loads_bps: dict[Arc, float]
    ) -> None:
        """`loads_bps` is kept up to date by all sessions' builders together."""
        self._posed, self._part, self._loads_bps = posed, part, loads_bps
        self._constraints = constraints_of(part.plan.session)
        self._layers: list[Layer] = []
        self._received: list[list[int]] = [[] for _ in part.included]

    def add_packed(self, packed: LayerTree, rate_bps: float) -> None:
        """Make a layer of a packed tree, unless the encoder can make none that fits it."""
        self._add_load(packed.arcs, -rate_bps)
        below_bps, cap_bps = self._total_bps, self._constraints.caps[len(self._layers)]
        total_bps = self._constraints.at_most(min(below_bps + rate_bps, cap_bps))
        if fits(total_bps, below_bps + rate_bps) and not fits(total_bps, below_bps):
            if not fits(below_bps + rate_bps, total_bps):
                rate_bps = float(total_bps - below_bps)
            self._add(self._draft(rate_bps, packed.arcs, packed.receivers))

    def search_within_limits(self, random: Random, work: float) -> None:
        """Look for better rates and trees, if the rates had to be rounded down to the policy's."""
        posed, part, session = self._posed, self._part, self._part.plan.session
        if not (
            session.rates.ladder_bps or session.rates.group_caps_bps or session.rates.floor_bps
        ):
            return
        self._add_loads(self._layers, -1)
        others_bps = dict(self._loads_bps)
        limit_bps = cache(lambda arc: max(0.0, posed.capacity_bps(arc) - others_bps.get(arc, 0.0)))
        rates_bps = [layer.rate_bps for layer in self._layers]
        network = posed.network_of(part.posed)
        trees = LayerTrees(network, part.posed.source, rates_bps, part.posed.members, limit_bps)
        trees.follow(self._layers, [tuple(layers) for layers in self._received])
        score = part.scoring(posed.is_max_min)
        search = LimitedSearch(network, part.posed, self._constraints, limit_bps, score, random)
        trees = search.improved(trees, work)
        in_use = 1 + max((k for layers in trees.received for k in layers), default=-1)
        self._layers = list(trees.layers()[:in_use])
        self._received = [list(layers) for layers in trees.received]
        self._add_loads(self._layers, +1)

    def plan(self) -> SessionPlan:
        first = self._part.plan
        granted = dict(zip(self._part.included, map(tuple, self._received), strict=True))
        receivers = (r._replace(layers=granted.get(i, ())) for i, r in enumerate(first.receivers))
        return replace(first, layers=tuple(self._layers), receivers=tuple(receivers))

    @property
    def _total_bps(self) -> float:
        return sum(layer.rate_bps for layer in self._layers)

    def _draft(self, rate_bps: float, arcs: Sequence[Arc], reached: Collection[int]) -> _Draft:
        """Prune a tree to the members that may have the layer, and graft the others that fit."""
        session, posed, k = self._part.plan.session, self._part.posed, len(self._layers)
        rates_bps = [*(layer.rate_bps for layer in self._layers), rate_bps]
        eligible = [
            i
            for i, most_bps in enumerate(posed.ceilings_bps)
            if k in posed.members[i].requested
            and may_add_layer(session, rates_bps, self._received[i], k, most_bps)
        ]
        tree = Tree(self._posed.network_of(posed), posed.source, arcs)
        holders = [i for i in eligible if i in reached]
        tree.prune_all({posed.members[i].node for i in holders})

        def has_capacity(arc: Arc) -> bool:
            return fits(self._loads_bps.get(arc, 0.0) + rate_bps, self._posed.capacity_bps(arc))

        for i in (i for i in eligible if i not in reached):
            member = posed.members[i]
            if branch := cheapest_branch(tree, member.node, member.max_delay_s, has_capacity):
                tree.graft(branch.path)
                holders.append(i)
        tree.prune_all({posed.members[i].node for i in holders})
        return _Draft(rate_bps, tree, holders)

    def _add(self, draft: _Draft) -> None:
        rate_bps, tree, holders = draft
        for i in holders:
            self._received[i].append(len(self._layers))
        if holders:
            self._layers.append(as_layer(rate_bps, tree))
            self._add_loads(self._layers[-1:], +1)

    def _add_loads(self, layers: Sequence[Layer], sign: int) -> None:
        for layer in layers:
            self._add_load(layer.substreams[0].arcs, sign * layer.rate_bps)

    def _add_load(self, arcs: Sequence[Arc], rate_bps: float) -> None:
        for arc in arcs:
            self._loads_bps[arc] = self._loads_bps.get(arc, 0.0) + rate_bps
