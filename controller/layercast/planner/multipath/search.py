"""The search for a good packing of trees, by column generation.

The linear program would use as many trees as it likes. So the search adds trees while they pay,
then drops the least useful ones until every session is within its number of layers, and keeps the
result if it has more merit.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from random import Random

from layercast.planner.multipath.max_min import max_min_packing
from layercast.planner.multipath.pricing import profitable_tree
from layercast.planner.multipath.problem import SMALLEST_LAYER, LayerTree, MultipathProblem, Packing
from layercast.planner.multipath.program import MasterProgram, Solution

WORK = 3_000_000  # entries of the program solved, and arcs searched, for each start
JOINT_ROUNDS = 60  # In these rounds all sessions add trees, whatever their number of layers.
EXCHANGE_ROUNDS = 8  # In these rounds each session by itself exchanges a few trees for better ones.
_TREES_PER_EXCHANGE = 4
_DROPS_TRIED = 3


class PackingSearch:
    """Improves packings for one problem. All its searches share one master program."""

    def __init__(
        self, problem: MultipathProblem, slowest_level: float, seed: int, effort: float
    ) -> None:
        """`slowest_level` is about what the slowest receiver gets, divided by its weight."""
        self._problem, self._random, self._effort = problem, Random(seed), effort
        self._program = MasterProgram(problem, slowest_level)
        self._tree_work = 2 * sum(map(len, problem.network.switch_successors.values()))
        self._work_left = 0.0

    def improved(self, trees: Iterable[LayerTree]) -> Packing:
        """Return a packing that differs from these trees only where that has paid."""
        self._work_left = self._effort * WORK
        return self._with_final_rates(self._exchange(self._solve(trees)))

    def rebuilt(self, trees: Iterable[LayerTree]) -> Packing:
        """Return a packing that is rounded from the best one with any number of layers."""
        self._work_left = self._effort * WORK
        sessions = range(len(self._problem.sessions))
        relaxed = self._add_trees(self._solve(trees), sessions, JOINT_ROUNDS)
        self._work_left = self._effort * WORK
        return self._with_final_rates(self._exchange(self._within_limits(relaxed)))

    def _exchange(self, best: Solution) -> Solution:
        for _ in range(EXCHANGE_ROUNDS):
            for index in range(len(self._problem.sessions)):
                if self._work_left <= 0:
                    return best
                self._program.use(best.packing)
                wider = self._add_trees(best, [index], _TREES_PER_EXCHANGE)
                if wider is not best:
                    trial = self._within_limits(wider)
                    if self._merit(trial) > self._merit(best) + 1e-4 / len(self._problem.sessions):
                        best = trial
        return best

    def _add_trees(self, solution: Solution, sessions: Sequence[int], rounds: int) -> Solution:
        """Let each of these sessions add a tree in each round, until two rounds have found none."""
        misses = 0
        for _ in range(rounds):
            if self._work_left <= 0 or misses == 2:
                break
            loads_bps = self._problem.loads_bps(solution.packing)
            self._work_left -= len(sessions) * self._tree_work
            found = {
                index: new
                for index in sessions
                if (new := profitable_tree(self._problem, solution, loads_bps, index, self._random))
            }
            misses = 0 if found else misses + 1
            if found:
                trees = self._program.trees
                kept = [
                    t for t in trees if t.session not in found or t.nests_with(found[t.session])
                ]
                solution = self._solve([*kept, *found.values()])
        return solution

    def _within_limits(self, solution: Solution) -> Solution:
        """Drop trees until no session has more of them than it has layers."""
        while True:
            counts = Counter(tree.session for tree in solution.packing)
            excess = {i: counts[i] - s.layers for i, s in enumerate(self._problem.sessions)}
            index = max(excess, key=excess.__getitem__)
            if excess[index] <= 0:
                return solution
            packing = solution.packing
            if self._work_left > 0:
                trials = [{tree} for tree in self._least_useful(packing, index)[:_DROPS_TRIED]]
            else:
                trials = [{self._least_useful(packing, i)[0] for i in excess if excess[i] > 0}]
            solutions = (self._solve(t for t in packing if t not in gone) for gone in trials)
            solution = max(solutions, key=self._merit)

    def _least_useful(self, packing: Packing, index: int) -> list[LayerTree]:
        """Sort a session's trees by a guess at the loss without each, and its base layer last.

        The guess is that the receivers of the next layer can make up for the tree by that one.
        """
        rates_bps = self._problem.rates_bps(packing)[index]
        trees = [tree for tree in packing if tree.session == index]
        trees.sort(key=lambda tree: (-len(tree.receivers), -packing[tree]))

        def loss(tree: LayerTree) -> float:
            above = next((t.receivers for t in trees if t.receivers < tree.receivers), frozenset())
            return packing[tree] * float((1 / rates_bps[list(tree.receivers - above)]).sum())

        return sorted(trees[1:], key=loss) + trees[:1]

    def _with_final_rates(self, solution: Solution) -> Packing:
        packing = solution.packing
        while True:
            if self._problem.is_max_min:
                packing = max_min_packing(self._problem, list(packing))
            rates_bps = self._problem.rates_bps(packing)
            useful = [
                tree
                for tree, rate_bps in packing.items()
                if rate_bps >= SMALLEST_LAYER * rates_bps[tree.session][list(tree.receivers)].min()
            ]
            if len(useful) == len(packing):
                return packing
            packing = self._solve(useful).packing

    def _solve(self, trees: Iterable[LayerTree]) -> Solution:
        self._program.use(trees)
        self._work_left -= self._program.size
        return self._program.solve()

    def _merit(self, solution: Solution) -> float:
        return self._problem.merit(self._problem.rates_bps(solution.packing))
