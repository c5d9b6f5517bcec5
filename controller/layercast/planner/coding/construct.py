"""Building a coded flow without a solver. If it meets the max-flow bound, it is optimal."""

from collections.abc import Sequence

from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.planner.coding.flows import Flow
from layercast.planner.coding.problem import Coding, CodingProblem, Sink

_ATTEMPTS = 8


def construct(problem: CodingProblem, targets: Sequence[tuple[int, ...]] | None = None) -> Coding:
    """Route to one sink after another, starting with those that have the least spare capacity.

    A sink that falls short of its target (by default, its best case) goes first in the next
    attempt. At the deadline, the sinks that are left get nothing.
    """
    goals = list(problem.best_cases if targets is None else targets)
    demands = [problem.throughput([goal]) for goal in goals]
    order = sorted(range(len(goals)), key=lambda i: -demands[i] / (problem.sinks[i].ceiling or 1))
    scarce: dict[Arc, float] = {}
    best = None
    for attempt in range(_ATTEMPTS):
        builder = _Builder(problem, scarce)
        granted = {i: builder.serve(i, goals[i], together=attempt % 2 == 1) for i in order}
        coding = Coding([granted[i] for i in range(len(goals))], builder.flows)
        if best is None or problem.throughput(coding.granted) > problem.throughput(best.granted):
            best = coding
        short = [i for i in order if granted[i] != goals[i]]
        if not short or problem.deadline.has_passed:
            break
        order = short + [i for i in order if i not in short]
        for arc, residual in builder.residual.items():
            if residual <= 1e-9 * problem.graph.capacities[arc]:
                scarce[arc] = scarce.get(arc, 1.0) * 2
    assert best is not None
    optimal = fits(problem.bound, problem.throughput(best.granted))
    return best._replace(optimal=optimal, cut_short=not optimal and problem.deadline.has_passed)


class _Builder:
    """One attempt: the layers' flows so far, and the residual capacity that they leave."""

    def __init__(self, problem: CodingProblem, scarce: dict[Arc, float]) -> None:
        self._problem, self._scarce = problem, scarce
        self.flows: list[Flow] = [{} for _ in problem.sizes]
        self.residual: Flow = {}  # of the arcs in use

    def serve(self, index: int, goal: tuple[int, ...], together: bool) -> tuple[int, ...]:
        """Route as many of the `goal` layers as possible to one sink, and return those layers.

        Routing layer by layer reuses the most of the existing flows, but one layer may block the
        next. Routing them together cannot. Both are tried, and `together` says which comes first.
        """
        sink = self._problem.sinks[index]
        if self._problem.deadline.has_passed:
            return ()
        if together and self._route(sink, goal):
            return goal
        before = [dict(flow) for flow in self.flows], dict(self.residual)
        granted: list[int] = []
        for layer in goal:
            within = fits(self._problem.throughput([(*granted, layer)]), sink.ceiling)
            if within and self._route(sink, (layer,)):
                granted.append(layer)
            elif self._problem.cumulative:
                break
        if len(granted) < len(goal) and not together:
            after = self.flows, self.residual
            self.flows, self.residual = before
            if self._route(sink, goal):
                return goal
            self.flows, self.residual = after
        return tuple(granted)

    def _route(self, sink: Sink, layers: tuple[int, ...]) -> bool:
        """Add one flow that carries all these layers in proportion. Return whether it fits."""
        graph, sizes = self._problem.graph, self._problem.sizes
        demand = sum(sizes[layer] for layer in layers)

        def offer(arc: Arc) -> tuple[float, float, float]:
            if not sink.may_use(arc):
                return 0.0, 0.0, 0.0
            price = (graph.costs[arc] + 1e-3) * self._scarce.get(arc, 1.0)
            if arc not in self.residual:
                return 0.0, graph.capacities[arc], price
            # In units of this flow, layer k is already paid for up to its own level.
            levels = sorted(
                (self.flows[k].get(arc, 0.0) * demand / sizes[k], sizes[k] / demand) for k in layers
            )
            residual, share, capacity = self.residual[arc], 0.0, levels[0][0]
            for level, part in levels:
                if share * (level - capacity) > residual:
                    break
                residual -= share * (level - capacity)
                capacity, share = level, share + part
            return levels[0][0], capacity + residual / share, price

        sent, flow = graph.route(self._problem.source, sink.node, demand, offer)
        if not fits(demand, sent):
            return False
        for arc, rate in flow.items():
            for layer in layers:
                more = rate * sizes[layer] / demand - self.flows[layer].get(arc, 0.0)
                if more > 0:
                    self.flows[layer][arc] = self.flows[layer].get(arc, 0.0) + more
                    self.residual[arc] = max(
                        0.0, self.residual.get(arc, graph.capacities[arc]) - more
                    )
        return True
