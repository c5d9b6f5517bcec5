"""A user's plain function `f(graph, source, receivers)` as a routing method."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from layercast.model.methods import Traits, UsersFunction
from layercast.model.network import Arc
from layercast.model.units import fits, format_delay, format_rate
from layercast.planner.routing.shortest import least_delays_s
from layercast.planner.routing.tree import Demand, Tree

Arcs = Mapping[tuple[str, str], Arc]  # by their two ends


@dataclass(frozen=True)
class UsersRouting:
    """Hands the function one layer's problem as a NetworkX graph, and checks the tree."""

    users: UsersFunction

    @property
    def traits(self) -> Traits:
        return Traits(is_users=True)

    def __call__(self, demand: Demand) -> Tree:
        delays_s = least_delays_s(demand)
        bounds_s = {
            node: bound_s
            for node, bound_s in demand.bounds_s.items()
            if node != demand.root and node in delays_s and fits(delays_s[node], bound_s)
        }
        if not bounds_s:
            return Tree(demand.network, demand.root)
        demand = demand._replace(bounds_s=bounds_s)
        arcs = _usable_arcs(demand, delays_s)
        receivers = {node: bound_s * 1e3 for node, bound_s in bounds_s.items()}
        edges = self.users.listed_result(
            "the tree's edges", _graph(demand, arcs), demand.root, receivers
        )
        tree = self._tree(demand, arcs, [self._ends(edge) for edge in edges])
        for node, bound_s in bounds_s.items():
            if node not in tree:
                raise self.users.error(f"returned a tree that does not reach the receiver {node}")
            if not fits(tree.delay_s[node], bound_s):
                raise self.users.error(
                    f"reaches {node} in {format_delay(tree.delay_s[node])}, "
                    f"but its delay bound is {format_delay(bound_s)}"
                )
        return tree

    def _ends(self, edge: Any) -> tuple[str, str]:
        is_edge = hasattr(edge, "__len__") and not isinstance(edge, str) and len(edge) in (2, 3)
        tail, head = list(edge)[:2] if is_edge else (None, None)
        if not (isinstance(tail, str) and isinstance(head, str)):
            raise self.users.error(f"returned {edge!r:.60}, which is not a pair of nodes")
        return tail, head

    def _tree(self, demand: Demand, arcs: Arcs, edges: list[tuple[str, str]]) -> Tree:
        """Direct the edges away from the root. They may come in any order, and more than once."""
        neighbours: dict[str, set[str]] = defaultdict(set)
        for tail, head in edges:
            if (tail, head) not in arcs and (head, tail) not in arcs:
                raise self._not_in_graph(demand, tail, head)
            neighbours[tail].add(head)
            neighbours[head].add(tail)
        tree, waiting = Tree(demand.network, demand.root), [demand.root]
        for tail in waiting:
            for head in sorted(neighbours.pop(tail, ())):
                if head in tree:
                    raise self.users.error(f"returned no tree: two paths, or a cycle, reach {head}")
                if (tail, head) not in arcs:
                    raise self._not_in_graph(demand, tail, head)
                neighbours[head].discard(tail)
                tree.graft([arcs[tail, head]])
                waiting.append(head)
        if neighbours:
            raise self.users.error(
                f"returned edges at {min(neighbours)}, which no path joins to the source"
            )
        return tree

    def _not_in_graph(self, demand: Demand, tail: str, head: str) -> Exception:
        parallel = [arc for far, arc, *_ in demand.network.successors.get(tail, ()) if far == head]
        is_full = parallel and not any(map(demand.has_capacity, parallel))
        why = f": it lacks the capacity for {format_rate(demand.rate_bps)}" if is_full else ""
        return self.users.error(f"returned {tail} -> {head}, which is not in its graph{why}")


def _usable_arcs(demand: Demand, reachable: Mapping[str, float]) -> Arcs:
    """Return the reachable arcs that have capacity. None leaves a host other than the source."""
    network, is_bounded = demand.network, min(demand.bounds_s.values()) < inf
    arcs: dict[tuple[str, str], Arc] = {}
    for tail in (demand.root, *(switch for switch in network.switches if switch in reachable)):
        ranked = sorted(network.successors[tail], key=lambda n: (n[3] * is_bounded, n[2], n[3]))
        for head, arc, _, _ in ranked:
            if (head not in network.host_set or head in demand.bounds_s) and demand.has_capacity(
                arc
            ):
                arcs.setdefault((tail, head), arc)
    return arcs


def _graph(demand: Demand, arcs: Arcs) -> Any:
    import networkx as nx  # It is slow to import, and only a user's function needs it.

    graph = nx.DiGraph(rate=demand.rate_bps)
    for ends, arc in arcs.items():
        link = demand.network.links[arc]
        graph.add_edge(
            *ends,
            cost=link.cost,
            delay=link.delay_s * 1e3,
            capacity=demand.residual_bps(arc),
            below=arc in demand.below,
        )
    return graph
