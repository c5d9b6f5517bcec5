"""The multipath problem: to pack a few trees for each session into the links, and give them rates.

Every tree carries one layer. The receivers of a session's trees form a chain of subsets, so that
its layers can be cumulative.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np

from layercast.model.network import Arc, Network
from layercast.model.session import Member
from layercast.planner.rates.audience import Floats
from layercast.planner.routing.tree import Tree

# A layer with a smaller part of its receivers' rate is not worth its table entries.
SMALLEST_LAYER = 0.005


class MultipathSession(NamedTuple):
    """A session's source and members, and what a rate is worth to each member."""

    source: str
    members: Sequence[Member]
    ceilings_bps: Floats  # the most that each member can get and use
    utility: Callable[[Floats], Floats]  # from rates to utilities; members are on the last axis
    layers: int
    weight: float
    vlan: int = 0


class LayerTree(NamedTuple):
    """A tree that could carry a layer, which is one column of the linear program."""

    session: int
    receivers: frozenset[int]  # indices of the session's members
    arcs: tuple[Arc, ...]  # parents before children

    @classmethod
    def of(
        cls, index: int, session: MultipathSession, receivers: Collection[int], tree: Tree
    ) -> "LayerTree":
        """Prune the tree to these receivers. Equal trees give equal values, however they grew."""
        tree.prune_all({session.members[member].node for member in receivers})
        arcs = sorted(tree.children[tree.root])
        for arc in arcs:
            arcs += sorted(tree.children[arc.head])
        return cls(index, frozenset(receivers), tuple(arcs))

    def nests_with(self, other: "LayerTree") -> bool:
        return self.receivers <= other.receivers or self.receivers >= other.receivers


Packing = Mapping[LayerTree, float]  # the rate of each tree in use


@dataclass(frozen=True)
class MultipathProblem:
    """The sessions, and the capacity that they may divide between them."""

    network: Network
    capacity_bps: Callable[[Arc], float]
    sessions: Sequence[MultipathSession]
    is_max_min: bool  # If this is False, the summed utility is maximised.

    def network_of(self, session: MultipathSession) -> Network:
        return self.network.in_vlan(session.vlan)

    @cached_property
    def unit_bps(self) -> float:
        """A typical low rate. The programs count in it, to keep the solver's tolerances apt."""
        return float(min(session.ceilings_bps.min() for session in self.sessions))

    def rates_bps(self, packing: Packing) -> list[Floats]:
        """Return the rate of each member of each session."""
        rates = [np.zeros(len(session.members)) for session in self.sessions]
        for tree, rate_bps in packing.items():
            rates[tree.session][list(tree.receivers)] += rate_bps
        return rates

    def loads_bps(self, packing: Packing) -> dict[Arc, float]:
        """Return the rate on each arc that is in use."""
        loads: dict[Arc, float] = {}
        for tree, rate_bps in packing.items():
            for arc in tree.arcs:
                loads[arc] = loads.get(arc, 0.0) + rate_bps
        return loads

    def slowest(self, rates_bps: Sequence[Floats]) -> float:
        """Return the lowest of all rates, each divided by its session's weight."""
        return min(r.min() / s.weight for s, r in zip(self.sessions, rates_bps, strict=True))

    def utility(self, rates_bps: Sequence[Floats]) -> float:
        return sum(s.utility(r).sum() for s, r in zip(self.sessions, rates_bps, strict=True))

    def merit(self, rates_bps: Sequence[Floats]) -> float:
        """Return a logarithmic measure of these rates, which decides what the few layers serve.

        Under max-min sharing, 1% for the slowest receiver counts as much as 1% for all together. A
        lone session measures that by its utility, and several by the rates' geometric mean.
        """
        if not self.is_max_min:
            return _log(self.utility(rates_bps))
        if len(self.sessions) == 1 or not (slowest := self.slowest(rates_bps)) > 0:
            return _log(self.slowest(rates_bps)) + _log(self.utility(rates_bps))
        return log(slowest) + float(np.log(np.concatenate(rates_bps)).mean())


def _log(value: float) -> float:
    return log(value) if value > 0 else -inf
