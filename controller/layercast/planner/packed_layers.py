"""Translating between sessions' plans and the packings of the `multipath` package."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from layercast.model.network import Arc
from layercast.model.plan import Layer, SessionPlan, Substream
from layercast.model.units import fits
from layercast.multipath.problem import LayerTree, MultipathProblem, MultipathSession, Packing
from layercast.planner.isolated import most_sent_bps
from layercast.planner.layering import constraints_of, may_add_layer
from layercast.planner.pricing import weighted_utility
from layercast.rates.audience import Floats
from layercast.routing.branch import cheapest_branch
from layercast.routing.tree import Tree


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
            session.layers,
            session.weight,
        )

    @property
    def could_gain(self) -> bool:
        """Whether any receiver could use more than its single path gives it."""
        pairs = zip(self.included, self.posed.ceilings_bps, strict=True)
        return not all(fits(most, self.plan.receivers[i].isolated.rate_bps) for i, most in pairs)

    def rates_bps(self, plan: SessionPlan) -> Floats:
        return np.array([plan.rate_bps(plan.receivers[index]) for index in self.included])

    def packing_of(self, plan: SessionPlan, index: int, posed: MultipathProblem) -> Packing:
        """Return the layers of a plan of this session, as far as they still work."""
        network, members = posed.network, self.posed.members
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
    posed: MultipathProblem, parts: Sequence[PackedSession], packing: Packing
) -> list[SessionPlan]:
    """Return each session's plan, with the packing's trees as its layers, in the same order."""
    loads_bps = posed.loads_bps(packing)
    scale = min([1.0, *(posed.capacity_bps(arc) / load for arc, load in loads_bps.items())])
    if not fits(1.0, scale):
        packing = {tree: rate_bps * scale for tree, rate_bps in packing.items()}
    builder = _LayerBuilder(posed, packing)
    return [builder.plan(index, part) for index, part in enumerate(parts)]


class _LayerBuilder:
    """Makes layers from a packing, and offers the capacity that is left to further receivers."""

    def __init__(self, posed: MultipathProblem, packing: Packing) -> None:
        self._posed, self._packing, self._loads_bps = posed, packing, posed.loads_bps(packing)

    def plan(self, index: int, part: PackedSession) -> SessionPlan:
        session, members = part.plan.session, part.posed.members
        constraints = constraints_of(session)
        received: list[list[int]] = [[] for _ in members]
        layers: list[Layer] = []
        for packed in (tree for tree in self._packing if tree.session == index):
            self._add_load(packed.arcs, -self._packing[packed])
            rates_bps, k = [layer.rate_bps for layer in layers], len(layers)
            below_bps, rate_bps = sum(rates_bps), self._packing[packed]
            total_bps = constraints.at_most(min(below_bps + rate_bps, constraints.caps[k]))
            if not fits(total_bps, below_bps + rate_bps) or fits(total_bps, below_bps):
                continue  # the encoder can make no layer that fits this tree
            if not fits(below_bps + rate_bps, total_bps):
                rate_bps = float(total_bps - below_bps)
            eligible = [
                i
                for i, most_bps in enumerate(part.posed.ceilings_bps)
                if k in members[i].requested
                and may_add_layer(session, [*rates_bps, rate_bps], received[i], k, most_bps)
            ]
            tree, holders = self._tree(part.posed, packed, eligible, rate_bps)
            if holders:
                layers.append(Layer(rate_bps, (Substream(tree.root, rate_bps, (*tree.arcs(),)),)))
            for i in holders:
                received[i].append(k)
        granted = dict(zip(part.included, map(tuple, received), strict=True))
        receivers = (
            r._replace(layers=granted.get(i, ())) for i, r in enumerate(part.plan.receivers)
        )
        return replace(part.plan, layers=tuple(layers), receivers=tuple(receivers))

    def _tree(
        self, session: MultipathSession, packed: LayerTree, eligible: list[int], rate_bps: float
    ) -> tuple[Tree, list[int]]:
        """Prune the packed tree to the eligible members, and graft as many of those as fit."""
        tree = Tree(self._posed.network, session.source, packed.arcs)
        holders = [i for i in eligible if i in packed.receivers]
        tree.prune_all({session.members[i].node for i in holders})

        def has_capacity(arc: Arc) -> bool:
            return fits(self._loads_bps.get(arc, 0.0) + rate_bps, self._posed.capacity_bps(arc))

        for i in (i for i in eligible if i not in packed.receivers):
            member = session.members[i]
            if branch := cheapest_branch(tree, member.node, member.max_delay_s, has_capacity):
                tree.graft(branch.path)
                holders.append(i)
        tree.prune_all({session.members[i].node for i in holders})
        self._add_load(tuple(tree.arcs()), rate_bps)
        return tree, holders

    def _add_load(self, arcs: Sequence[Arc], rate_bps: float) -> None:
        for arc in arcs:
            self._loads_bps[arc] = self._loads_bps.get(arc, 0.0) + rate_bps
