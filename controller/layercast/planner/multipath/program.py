"""The master program of the column generation, which gives rates to the trees found so far."""

from collections.abc import Iterable, Sequence
from math import inf
from typing import Any, NamedTuple

import highspy
import numpy as np

from layercast.model.network import Arc
from layercast.planner.multipath.problem import (
    LayerTree,
    MultipathProblem,
    MultipathSession,
    Packing,
)
from layercast.planner.rates.audience import Floats

NEGLIGIBLE = 1e-6
_PIECES = 16  # of each receiver's piecewise linear objective


class Solution(NamedTuple):
    """The trees' rates, and the dual prices that show which new tree would pay."""

    packing: Packing
    values: Sequence[Floats]  # the value of more rate to each member of each session
    prices: dict[Arc, float]


class MasterProgram:
    """A linear program to which trees are added, and in which any of them can be switched off.

    It maximises a concave function of each receiver's rate. Under prices that is the utility. Under
    max-min it is a steep curve, with a further reward for the lowest rate, which needs only one
    solution where exact max-min rates need one for each level.
    """

    def __init__(self, problem: MultipathProblem, slowest_level: float) -> None:
        self._problem, self._unit_bps = problem, problem.unit_bps
        self._highs = quiet_solver()
        self._columns: dict[LayerTree, int] = {}
        self._enabled: dict[LayerTree, None] = {}
        self._arc_rows: dict[Arc, int] = {}
        self._rate_rows = [self._add_receivers(s, slowest_level) for s in problem.sessions]

    @property
    def size(self) -> int:
        """A measure of the work that one solution takes."""
        return self._highs.getNumRow() + self._highs.getNumCol() // 2

    @property
    def trees(self) -> Sequence[LayerTree]:
        """The trees that are switched on."""
        return list(self._enabled)

    def use(self, trees: Iterable[LayerTree]) -> None:
        """Switch on exactly these trees."""
        wanted = dict.fromkeys(trees)
        for tree in self._enabled:
            if tree not in wanted:
                self._highs.changeColBounds(self._columns[tree], 0.0, 0.0)
        for tree in wanted:
            if tree not in self._columns:
                self._add_tree(tree)
            elif tree not in self._enabled:
                self._highs.changeColBounds(self._columns[tree], 0.0, inf)
        self._enabled = wanted

    def solve(self) -> Solution:
        self._highs.run()
        solution = self._highs.getSolution()
        rates, duals = solution.col_value, np.array(solution.row_dual)
        return Solution(
            {
                tree: rate * self._unit_bps
                for tree in self._enabled
                if (rate := rates[self._columns[tree]]) > NEGLIGIBLE
            },
            [duals[rows] for rows in self._rate_rows],
            {arc: -duals[row] for arc, row in self._arc_rows.items() if duals[row] < 0},
        )

    def _add_receivers(self, session: MultipathSession, slowest_level: float) -> list[int]:
        """Add each member's pieces, and return the rows that equate their sum with its rate."""
        highs, is_max_min = self._highs, self._problem.is_max_min
        if is_max_min and not highs.getNumCol():
            receivers = sum(len(s.members) for s in self._problem.sessions)
            add_column(highs, -3.0 * receivers * session.weight, inf, [], [])  # the lowest level
        lowest_bps = np.minimum(slowest_level * session.weight, session.ceilings_bps) / 2
        breaks_bps = np.vstack(
            (0 * lowest_bps, np.geomspace(lowest_bps, session.ceilings_bps, _PIECES))
        )
        widths = np.diff(breaks_bps, axis=0) / self._unit_bps
        if is_max_min:
            level = (breaks_bps[1:] + breaks_bps[:-1]) / (2 * session.weight * slowest_level)
            slopes = np.maximum(level, 0.5) ** -3 + 0.01 / level
        else:
            slopes = np.diff(session.utility(breaks_bps), axis=0) / widths
        rows = []
        for member in range(len(session.members)):
            rows.append(highs.getNumRow())
            add_row(highs, 0.0, 0.0, [], [])
            if is_max_min:
                add_row(highs, -inf, 0.0, [0], [session.weight])
            own_rows = range(rows[-1], highs.getNumRow())
            for slope, width in zip(slopes[:, member], widths[:, member], strict=True):
                add_column(highs, -slope, width, own_rows, [-1.0] * len(own_rows))
        return rows

    def _add_tree(self, tree: LayerTree) -> None:
        rows = [self._rate_rows[tree.session][member] for member in sorted(tree.receivers)]
        for arc in tree.arcs:
            if (capacity_bps := self._problem.capacity_bps(arc)) < inf:
                if arc not in self._arc_rows:
                    self._arc_rows[arc] = self._highs.getNumRow()
                    add_row(self._highs, -inf, capacity_bps / self._unit_bps, [], [])
                rows.append(self._arc_rows[arc])
        self._columns[tree] = self._highs.getNumCol()
        add_column(self._highs, 0.0, inf, rows, [1.0] * len(rows))


def quiet_solver() -> Any:
    """Return an empty minimisation that prints nothing and reuses its basis."""
    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
        highs.setOptionValue(option, value)
    return highs


def add_row(
    highs: Any, lower: float, upper: float, columns: Sequence[int], factors: Sequence[float]
) -> None:
    highs.addRow(lower, upper, len(columns), np.array(columns, np.int32), np.array(factors, float))


def add_column(
    highs: Any, cost: float, upper: float, rows: Sequence[int], factors: Sequence[float]
) -> None:
    highs.addCol(cost, 0.0, upper, len(rows), np.array(rows, np.int32), np.array(factors, float))
