"""Layered multicast with coding inside each layer, as Gopinathan and Li pose it (section 3.1)."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, takewhile
from typing import NamedTuple

from layercast.model.deadline import NO_DEADLINE, Deadline
from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.planner.coding.flows import Flow, FlowGraph

_MAX_SUBSETS = 4096


class Sink(NamedTuple):
    """A receiver's node, the layers that it asks for, and the most that it can take."""

    node: str
    requested: tuple[int, ...]
    ceiling: float  # its maximum flow, or less if it reports less
    arcs: Container[Arc] | None = None  # the only ones that its flow may use; None: all

    def may_use(self, arc: Arc) -> bool:
        return self.arcs is None or arc in self.arcs


@dataclass(frozen=True)
class CodingProblem:
    """The input of every coding method: a graph, a source, its sinks and the layers' sizes."""

    graph: FlowGraph
    source: str
    sinks: tuple[Sink, ...]
    sizes: tuple[float, ...]  # each layer's own rate
    cumulative: bool = True  # a layer is of use only with all those below it
    deadline: Deadline = NO_DEADLINE
    seed: int = 1

    @cached_property
    def best_cases(self) -> list[tuple[int, ...]]:
        """The layers that each sink would get if it were the only one."""
        return [self._best_case(sink) for sink in self.sinks]

    @property
    def bound(self) -> float:
        """The max-flow bound on the summed throughput."""
        return self.throughput(self.best_cases)

    def throughput(self, granted: list[tuple[int, ...]]) -> float:
        return sum(self.sizes[layer] for layers in granted for layer in layers)

    def playable(self, sink: Sink) -> tuple[int, ...]:
        """Return the layers that the sink asks for and can use."""
        requested = [layer for layer in sink.requested if layer < len(self.sizes)]
        if self.cumulative:
            return tuple(layer for index, layer in enumerate(requested) if index == layer)
        return tuple(requested)

    def _best_case(self, sink: Sink) -> tuple[int, ...]:
        layers = self.playable(sink)
        if self.cumulative:
            totals = accumulate(self.sizes[layer] for layer in layers)
            return layers[: len(list(takewhile(lambda total: fits(total, sink.ceiling), totals)))]
        subsets: dict[float, tuple[int, ...]] = {0.0: ()}
        for layer in layers:
            for total, subset in list(subsets.items()):
                if fits(total + self.sizes[layer], sink.ceiling):
                    subsets.setdefault(total + self.sizes[layer], (*subset, layer))
            if len(subsets) > _MAX_SUBSETS:
                return layers  # This is still a bound, only a looser one.
        return subsets[max(subsets)]


class Coding(NamedTuple):
    """The result of a coding method: who gets which layers, and over which flows."""

    granted: list[tuple[int, ...]]  # the layers of each sink
    flows: list[Flow]  # per layer: the coded flow, which is the most that any sink needs of an arc
    optimal: bool = False
    cut_short: bool = False  # by the deadline
    cheapest: bool = False  # the flows are of least cost, and worth keeping to

    def cost(self, costs: Mapping[Arc, float]) -> float:
        return sum(costs[arc] * rate for flow in self.flows for arc, rate in flow.items())
