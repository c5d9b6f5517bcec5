"""The flow to one sink, found by augmenting paths.

NetworkX's flow functions are not used. They need a graph built for each call, while here the arcs'
costs have two steps and change with every sink.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from math import inf

from layercast.model.network import Arc
from layercast.planner.coding.max_flow import ResidualNetwork

Flow = dict[Arc, float]

UNBOUNDED = 1e15  # stands in for an unlimited rate


@dataclass(frozen=True)
class FlowGraph:
    """The arcs that a coded session may use, with their capacities and costs."""

    capacities: Mapping[Arc, float]
    costs: Mapping[Arc, float]

    @cached_property
    def leaving(self) -> dict[str, list[Arc]]:
        arcs: dict[str, list[Arc]] = {}
        for arc in self.capacities:
            arcs.setdefault(arc.tail, []).append(arc)
        return arcs

    @cached_property
    def _residual_network(self) -> ResidualNetwork:
        return ResidualNetwork(self.capacities)

    def max_flow(self, source: str, sink: str, at_most: float = UNBOUNDED) -> tuple[float, Flow]:
        return self._residual_network.max_flow(source, sink, at_most)

    def route(
        self,
        source: str,
        sink: str,
        amount: float,
        offer: Callable[[Arc], tuple[float, float, float]],
    ) -> tuple[float, Flow]:
        """Send as much of `amount` as fits, on cheap paths first. Return the amount and the flow.

        For each arc, `offer` gives the part that is free, the whole capacity, and the price beyond
        the free part. A part is free if another sink already uses it: with coding, sinks share the
        flow on an arc instead of adding to it.
        """
        if source == sink:
            return amount, {}
        offers: dict[Arc, tuple[float, float, float]] = {}
        entering: dict[str, Flow] = {}
        flow: Flow = {}
        sent = 0.0
        while amount - sent > (negligible := 1e-12 * sent):
            distance = {source: 0.0}
            via: dict[str, tuple[Arc, float]] = {}  # a negative spare undoes flow
            heap = [(0.0, source)]
            while heap and heap[0][1] != sink:
                cost, node = heappop(heap)
                if cost > distance[node]:
                    continue
                for arc in self.leaving.get(node, ()):
                    if distance.get(arc.head, inf) <= cost:
                        continue
                    free, capacity, price = offers.get(arc) or offers.setdefault(arc, offer(arc))
                    used = flow.get(arc, 0.0)
                    spare, price = (
                        (free - used, 0.0) if free - used > negligible else (capacity - used, price)
                    )
                    new_cost = cost + price + 1e-6
                    if spare > negligible and new_cost < distance.get(arc.head, inf):
                        distance[arc.head], via[arc.head] = new_cost, (arc, spare)
                        heappush(heap, (new_cost, arc.head))
                for arc, used in entering.get(node, {}).items():
                    if used > negligible and cost + 1e-6 < distance.get(arc.tail, inf):
                        distance[arc.tail], via[arc.tail] = cost + 1e-6, (arc, -used)
                        heappush(heap, (cost + 1e-6, arc.tail))
            if not heap:
                break
            path, node = [], sink
            while node != source:
                arc, spare = via[node]
                path.append((arc, spare))
                node = arc.tail if spare > 0 else arc.head
            step = min(amount - sent, *(abs(spare) for _, spare in path))
            for arc, spare in path:
                flow[arc] = flow.get(arc, 0.0) + (step if spare > 0 else -step)
                entering.setdefault(arc.head, {})[arc] = flow[arc]
            sent += step
        return sent, {arc: used for arc, used in flow.items() if used > 1e-12 * sent}
