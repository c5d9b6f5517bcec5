"""A coded flow without a solver. It usually meets the max-flow bound, which proves it optimal."""

from collections.abc import Sequence

from layercast.coding.flows import Flow
from layercast.coding.problem import Coding, CodingProblem
from layercast.model.network import Arc
from layercast.model.units import fits

_ATTEMPTS = 8


def construct(problem: CodingProblem, targets: Sequence[tuple[int, ...]] | None = None) -> Coding:
    """Serve one sink after another, those with the least to spare first.

    Whoever falls short of its target (by default, its best case) goes first in the next attempt.
    """
    goals = list(problem.best_cases if targets is None else targets)
    demands = [problem.throughput([goal]) for goal in goals]
    order = sorted(range(len(goals)), key=lambda i: -demands[i] / (problem.sinks[i].ceiling or 1))
    scarce: dict[Arc, float] = {}
    best = None
    for attempt in range(_ATTEMPTS):
        builder = _Builder(problem, scarce)
        won = {i: builder.serve(i, goals[i], together=attempt % 2 == 1) for i in order}
        coding = Coding([won[i] for i in range(len(goals))], builder.flows)
        if best is None or problem.throughput(coding.won) > problem.throughput(best.won):
            best = coding
        short = [i for i in order if won[i] != goals[i]]
        if not short:
            break
        order = short + [i for i in order if i not in short]
        for arc, room in builder.room.items():
            if room <= 1e-9 * problem.graph.capacities[arc]:
                scarce[arc] = scarce.get(arc, 1.0) * 2
    assert best is not None
    return best._replace(optimal=fits(problem.bound, problem.throughput(best.won)))


class _Builder:
    def __init__(self, problem: CodingProblem, scarce: dict[Arc, float]) -> None:
        self._problem, self._scarce = problem, scarce
        self.flows: list[Flow] = [{} for _ in problem.sizes]
        self.room: Flow = {}  # of the arcs in use

    def serve(self, index: int, goal: tuple[int, ...], together: bool) -> tuple[int, ...]:
        """Layer by layer reuses the most; all together cannot block itself."""
        sink = self._problem.sinks[index]
        if together and self._route(sink.node, goal):
            return goal
        before = [dict(flow) for flow in self.flows], dict(self.room)
        won: list[int] = []
        for layer in goal:
            within = fits(self._problem.throughput([(*won, layer)]), sink.ceiling)
            if within and self._route(sink.node, (layer,)):
                won.append(layer)
            elif self._problem.cumulative:
                break
        if len(won) < len(goal) and not together:
            after = self.flows, self.room
            self.flows, self.room = before
            if self._route(sink.node, goal):
                return goal
            self.flows, self.room = after
        return tuple(won)

    def _route(self, node: str, layers: tuple[int, ...]) -> bool:
        """One flow for all these layers, each taking its share of every arc."""
        graph, sizes = self._problem.graph, self._problem.sizes
        demand = sum(sizes[layer] for layer in layers)

        def offer(arc: Arc) -> tuple[float, float, float]:
            price = (graph.costs[arc] + 1e-3) * self._scarce.get(arc, 1.0)
            if arc not in self.room:
                return 0.0, graph.capacities[arc], price
            # In units of this flow, layer k is already paid for up to its own level.
            levels = sorted(
                (self.flows[k].get(arc, 0.0) * demand / sizes[k], sizes[k] / demand) for k in layers
            )
            room, share, capacity = self.room[arc], 0.0, levels[0][0]
            for level, part in levels:
                if share * (level - capacity) > room:
                    break
                room -= share * (level - capacity)
                capacity, share = level, share + part
            return levels[0][0], capacity + room / share, price

        sent, flow = graph.route(self._problem.source, node, demand, offer)
        if not fits(demand, sent):
            return False
        for arc, rate in flow.items():
            for layer in layers:
                more = rate * sizes[layer] / demand - self.flows[layer].get(arc, 0.0)
                if more > 0:
                    self.flows[layer][arc] = self.flows[layer].get(arc, 0.0) + more
                    self.room[arc] = max(0.0, self.room.get(arc, graph.capacities[arc]) - more)
        return True
