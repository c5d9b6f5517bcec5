"""The arcs that a flow over several paths may use under a delay bound."""

from collections.abc import Mapping, Sequence
from math import inf

from layercast.model.network import Adjacency, Neighbour, Network
from layercast.model.session import Member, delay_bounds_s
from layercast.model.units import fits
from layercast.planner.coding.flows import FlowGraph
from layercast.planner.routing.dijkstra import nearest_first


class TimelyArcs:
    """The delays from one source within a graph, and what follows from them for its receivers."""

    def __init__(self, network: Network, source: str, graph: FlowGraph) -> None:
        self._network, self._graph = network, graph
        self._from_source_s = self._least_delays_s(source, network.successors, {}, inf)

    def toward(self, member: Member) -> FlowGraph:
        """Return the arcs that lie on some path that reaches the member in time.

        No timely flow can use another arc. Two such paths may still combine into a late one.
        """
        network, bound_s, from_source_s = self._network, member.max_delay_s, self._from_source_s
        to_member_s = self._least_delays_s(
            member.node, network.predecessors, from_source_s, bound_s
        )
        kept = {
            arc: self._graph.capacities[arc]
            for node, before_s in from_source_s.items()
            if node in to_member_s or not before_s
            for arc in self._graph.leaving.get(node, ())
            if fits(before_s + network.links[arc].delay_s + to_member_s.get(arc.head, inf), bound_s)
        }
        return FlowGraph(kept, self._graph.costs)

    def never_late(self, members: Sequence[Member]) -> FlowGraph:
        """Return a part of the graph on which no path at all breaks a member's bound.

        Each node gets a deadline. An arc is kept if a packet that leaves its tail by the deadline
        there arrives by the deadline of its head.
        """
        least_s, links = self._from_source_s, self._network.links
        bounds_s = delay_bounds_s(members)
        stretches = (bound / least_s[node] for node, bound in bounds_s.items() if least_s.get(node))
        stretch = min(max(min(stretches, default=1.0), 1.0), 1e6)
        deadline_s = {node: delay_s * stretch for node, delay_s in least_s.items()} | bounds_s
        kept = {
            arc: capacity
            for arc, capacity in self._graph.capacities.items()
            if fits(
                deadline_s.get(arc.tail, inf) + links[arc].delay_s, deadline_s.get(arc.head, -1)
            )
        }
        return FlowGraph(kept, self._graph.costs)

    def _least_delays_s(
        self, start: str, neighbours: Adjacency, rest_s: Mapping[str, float], bound_s: float
    ) -> dict[str, float]:
        """Return the least delay to each node where that delay and `rest_s` meet the bound."""

        def extend(delay_s: float, step: Neighbour) -> float | None:
            far, arc, _, arc_delay_s = step
            is_timely = fits(delay_s + arc_delay_s + rest_s.get(far, 0.0), bound_s)
            return delay_s + arc_delay_s if is_timely and arc in self._graph.capacities else None

        if not fits(rest_s.get(start, 0.0), bound_s):
            return {}
        found = nearest_first(start, 0.0, neighbours.__getitem__, extend)
        return {node: delay_s for delay_s, node, _ in found}
