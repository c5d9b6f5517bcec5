"""Layered multicast with coding inside each layer, as Gopinathan and Li pose it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, takewhile
from typing import NamedTuple

from layercast.coding.flows import Flow, FlowGraph
from layercast.model.network import Arc
from layercast.model.units import fits

_MAX_SUBSETS = 4096


class Sink(NamedTuple):
    node: str
    asks: tuple[int, ...]
    ceiling: float  # its maximum flow, or less if it reports less


@dataclass(frozen=True)
class CodingProblem:
    graph: FlowGraph
    source: str
    sinks: tuple[Sink, ...]
    sizes: tuple[float, ...]
    cumulative: bool = True
    limit_s: float = 30.0
    seed: int = 1

    @cached_property
    def best_cases(self) -> list[tuple[int, ...]]:
        """Per sink, the layers that it would get were it alone."""
        return [self._best_case(sink) for sink in self.sinks]

    @property
    def bound(self) -> float:
        return self.throughput(self.best_cases)

    def throughput(self, won: list[tuple[int, ...]]) -> float:
        return sum(self.sizes[layer] for layers in won for layer in layers)

    def playable(self, sink: Sink) -> tuple[int, ...]:
        """The layers that it asks for and can use."""
        asks = [layer for layer in sink.asks if layer < len(self.sizes)]
        if self.cumulative:
            return tuple(layer for index, layer in enumerate(asks) if index == layer)
        return tuple(asks)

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
                return layers  # still a bound, only a looser one
        return subsets[max(subsets)]


class Coding(NamedTuple):
    won: list[tuple[int, ...]]  # per sink
    flows: list[Flow]  # per layer: the coded flow, which is the most that any sink needs of an arc
    optimal: bool = False
    cut_short: bool = False  # the solver reached its limit
    cheapest: bool = False  # the flows are of least cost, and worth keeping to

    def cost(self, costs: Mapping[Arc, float]) -> float:
        return sum(costs[arc] * rate for flow in self.flows for arc, rate in flow.items())
