"""The programs of Gopinathan and Li (section 3.2, equations 9 and 10), in PuLP, solved by HiGHS."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import pulp

from layercast.model.network import Arc
from layercast.planner.coding.flows import Flow
from layercast.planner.coding.problem import Coding, CodingProblem, Sink

_NEGLIGIBLE = 1e-7
# Building may take this part of the time, since handing the program to the solver takes twice as
# long again.
_BUILDING_PART = 0.2


class Program:
    """The variables and constraints that the paper's two programs have in common.

    x[i, k] says whether sink i gets layer k, and f[k][arc] is layer k's coded flow. Each sink also
    has a conceptual flow for each layer, which must fit within f. A node may carry any part of any
    layer, whatever it plays itself. Rates are scaled so that the largest layer is 1, which keeps
    the solver's tolerances meaningful. A program too large to build in time has no solution.
    """

    def __init__(
        self, problem: CodingProblem, offered: Sequence[Iterable[int]], integer: bool
    ) -> None:
        self._problem = problem
        self._unit = max(problem.sizes)
        self._model = pulp.LpProblem("layered_multicast", pulp.LpMinimize)
        self._count = 0
        self.cut_short = False
        self.x = {
            (i, k): self._variable(1, integer) for i, layers in enumerate(offered) for k in layers
        }
        self.f: list[dict[Arc, Any]] = [defaultdict(self._variable) for _ in problem.sizes]
        building, started_s = problem.deadline.part(_BUILDING_PART), problem.deadline.stopwatch()
        self._building_s = 0.0
        for count, ((i, k), gets) in enumerate(self.x.items(), 1):
            self._conceptual_flow(problem.sinks[i], k, gets)
            self._building_s = building.stopwatch() - started_s
            # The first few flows are no guide to the time that the others will take.
            expected_s = self._building_s * (len(self.x) - count) / (count + 10)
            if expected_s >= building.left_s:
                self.cut_short = True
                return
            if problem.cumulative and k:
                self._require([(gets, 1), (self.x[i, k - 1], -1)], 0)
        for i, sink in enumerate(problem.sinks):
            terms = [(x, problem.sizes[k] / self._unit) for (j, k), x in self.x.items() if j == i]
            self._require(terms, sink.ceiling / self._unit)
        for arc, capacity in problem.graph.capacities.items():
            if capacity < inf:
                self._require([(f[arc], 1) for f in self.f if arc in f], capacity / self._unit)

    def forward_only_played_layers(self) -> None:
        """Add LION's limit: a receiver's switch takes in only the layers played there."""
        problem = self._problem
        switch_of = {arc.head: arc.tail for arc in problem.graph.capacities}
        sinks_at = defaultdict(list)
        for i, sink in enumerate(problem.sinks):
            sinks_at[switch_of.get(sink.node)].append(i)
        for k, flow in enumerate(self.f):
            for arc, rate in flow.items():
                if arc.head in sinks_at and arc.tail != problem.source:
                    size = problem.sizes[k] / self._unit
                    plays = [(self.x[i, k], -size) for i in sinks_at[arc.head] if (i, k) in self.x]
                    self._require([(rate, 1), *plays], 0)

    def maximise_throughput(self) -> bool:
        """Solve equation 9. Return whether a feasible point was found."""
        return self._solve(
            [(x, -self._problem.sizes[k] / self._unit) for (_, k), x in self.x.items()]
        )

    def minimise_cost(self) -> bool:
        """Solve equation 10 for every offered layer. Return whether all can be delivered."""
        for gets in self.x.values():
            gets.lowBound = 1
        costs = self._problem.graph.costs
        return self._solve([(f, costs[arc] + 1e-6) for flow in self.f for arc, f in flow.items()])

    def coding(self) -> Coding:
        granted = [
            tuple(k for (j, k), x in self.x.items() if j == i and x.varValue > 0.5)
            for i in range(len(self._problem.sinks))
        ]
        flows: list[Flow] = [
            {arc: f.varValue * self._unit for arc, f in flow.items() if f.varValue > _NEGLIGIBLE}
            for flow in self.f
        ]
        for arc, capacity in self._problem.graph.capacities.items():
            load = sum(flow.get(arc, 0.0) for flow in flows)
            for flow in flows:
                # The flow exceeds the capacity by no more than the solver's tolerance.
                if load > capacity and arc in flow:
                    flow[arc] *= capacity / load
        return Coding(granted, flows, cut_short=self.cut_short, cheapest=True)

    def _conceptual_flow(self, sink: Sink, layer: int, gets: Any) -> None:
        graph, source = self._problem.graph, self._problem.source
        if sink.node == source:
            return
        balance: dict[str, list] = defaultdict(list)
        balance[sink.node].append((gets, -self._problem.sizes[layer] / self._unit))
        for arc in filter(sink.may_use, graph.capacities):
            if arc.head == sink.node or arc.head in graph.leaving:
                rate = self._variable()
                balance[arc.head].append((rate, 1))
                balance[arc.tail].append((rate, -1))
                self._require([(rate, 1), (self.f[layer][arc], -1)], 0)
        for node, terms in balance.items():
            if node != source:
                self._require(terms, 0, pulp.LpConstraintEQ)

    def _variable(self, upper: float | None = None, integer: bool = False) -> Any:
        self._count += 1
        kind = pulp.LpInteger if integer else pulp.LpContinuous
        return self._model.add_variable(f"v{self._count}", 0, upper, kind)

    def _require(self, terms: list, limit: float, sense: int = pulp.LpConstraintLE) -> None:
        if terms:
            self._model.addConstraint(
                pulp.LpConstraint(pulp.LpAffineExpression(terms), sense, rhs=limit)
            )

    def _solve(self, objective: list) -> bool:
        if not self.x:
            return True
        if self.cut_short:
            return False
        self._model.setObjective(pulp.LpAffineExpression(objective))
        limit_s = max(0.0, self._problem.deadline.left_s - 2 * self._building_s)
        solver = pulp.HiGHS(msg=False, timeLimit=limit_s, gapRel=1e-7, threads=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._model.solve(solver)
        highs = self._model.solverModel
        self.cut_short = highs.getModelStatus().name == "kTimeLimit"
        return bool(highs.getInfo().primal_solution_status == 2)  # a feasible point is at hand


def least_cost(problem: CodingProblem, granted: Sequence[tuple[int, ...]]) -> Coding | None:
    """Return the cheapest flow that delivers exactly these layers, or None."""
    program = Program(problem, granted, integer=False)
    return program.coding() if program.minimise_cost() else None


def most_throughput(problem: CodingProblem, lion: bool = False) -> Coding:
    """Return the integer program's optimum, or the best point found within the time limit."""
    program = Program(problem, [problem.playable(sink) for sink in problem.sinks], integer=True)
    if lion:
        program.forward_only_played_layers()
    if not program.maximise_throughput():
        return Coding([() for _ in problem.sinks], [{} for _ in problem.sizes], cut_short=True)
    found = program.coding()
    cheapest = Program(problem, found.granted, integer=False)
    if lion:
        cheapest.forward_only_played_layers()
    flows = cheapest.coding().flows if cheapest.minimise_cost() else found.flows
    return found._replace(flows=flows, optimal=not (lion or found.cut_short))


def relaxation(problem: CodingProblem) -> dict[tuple[int, int], float] | None:
    """Return x[i, k] when layers may be received in part, or None if time ran out first."""
    program = Program(problem, [problem.playable(sink) for sink in problem.sinks], integer=False)
    if not program.maximise_throughput():
        return None
    return {key: x.varValue for key, x in program.x.items()}
