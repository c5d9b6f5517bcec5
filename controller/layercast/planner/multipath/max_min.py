"""Exact max-min rates for layers whose trees are fixed, by one linear program for each level."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf

from layercast.model.network import Arc
from layercast.planner.multipath.problem import LayerTree, MultipathProblem, Packing
from layercast.planner.multipath.program import NEGLIGIBLE, add_column, add_row, quiet_solver


def max_min_packing(problem: MultipathProblem, trees: Sequence[LayerTree]) -> Packing:
    """Raise all groups of receivers together, and fix each at the level where it is blocked."""
    highs, unit_bps, level = quiet_solver(), problem.unit_bps, len(trees)
    crossing: dict[Arc, list[int]] = defaultdict(list)
    reaching: dict[tuple[int, int], list[int]] = defaultdict(list)
    for column, tree in enumerate(trees):
        add_column(highs, 0.0, inf, [], [])
        for arc in tree.arcs:
            crossing[arc].append(column)
        for member in sorted(tree.receivers):
            reaching[tree.session, member].append(column)
    add_column(highs, -1.0, inf, [], [])

    limits_bps: dict[tuple[int, ...], float] = defaultdict(lambda: inf)  # on the sum of some trees
    weights: dict[tuple[int, ...], float] = {}  # of each group, which is known by its trees
    for arc, columns in crossing.items():
        limits_bps[(*columns,)] = min(limits_bps[(*columns,)], problem.capacity_bps(arc))
    for (index, member), columns in reaching.items():
        session = problem.sessions[index]
        limits_bps[(*columns,)] = min(limits_bps[(*columns,)], session.ceilings_bps[member])
        weights[(*columns,)] = session.weight
    rising = dict(enumerate(weights.values()))  # by row
    for group, weight in weights.items():
        add_row(highs, 0.0, inf, [*group, level], [1.0] * len(group) + [-weight])
    for group, limit_bps in limits_bps.items():
        add_row(highs, -inf, limit_bps / unit_bps, group, [1.0] * len(group))

    rates: Sequence[float] = [0.0] * len(trees)
    while rising:
        highs.run()
        if highs.getModelStatus().name != "kOptimal":
            break  # rounding has made the fixed levels infeasible, so the last rates stand
        solution = highs.getSolution()
        rates, duals = solution.col_value, solution.row_dual
        most = max(duals[row] for row in rising)
        for row in [row for row in rising if duals[row] >= most * 1e-3]:
            highs.changeCoeff(row, level, 0.0)
            highs.changeRowBounds(row, rates[level] * rising.pop(row), inf)
    return {
        tree: rate * unit_bps for tree, rate in zip(trees, rates, strict=False) if rate > NEGLIGIBLE
    }
