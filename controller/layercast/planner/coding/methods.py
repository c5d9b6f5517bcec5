"""The table of coding methods. Sections and equations are those of Gopinathan and Li.

The solver is slow to import, so each method imports it only when it needs it.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from layercast.model.units import fits
from layercast.planner.coding.construct import construct
from layercast.planner.coding.problem import Coding, CodingProblem

ROUNDING_TRIALS = 20


def auto(problem: CodingProblem) -> Coding:
    """Try the quick construction, and call the solver only if that misses the bound."""
    quick = construct(_with_part_of_the_time(problem, 0.5))
    if quick.optimal:
        return quick
    from layercast.planner.coding.program import least_cost, most_throughput

    if at_the_bound := least_cost(problem, problem.best_cases):
        return at_the_bound._replace(optimal=True)
    return _better_of(problem, most_throughput(problem), quick)


def milp(problem: CodingProblem) -> Coding:
    """Solve equation 9, and then find the least-cost flow for the layers won (equation 10)."""
    from layercast.planner.coding.program import most_throughput

    solved = most_throughput(_with_part_of_the_time(problem, 0.8))
    return _better_of(problem, solved, construct(problem)) if solved.cut_short else solved


def lion(problem: CodingProblem) -> Coding:
    """Return the optimum of LION, Zhao et al.'s narrower model and the baseline of section 3.3."""
    from layercast.planner.coding.program import most_throughput

    return most_throughput(problem, lion=True)


def rounding(problem: CodingProblem) -> Coding:
    """Round the relaxation at random, and keep the best draw that can be routed (algorithm 1)."""
    from layercast.planner.coding.program import least_cost, relaxation

    shares = relaxation(_with_part_of_the_time(problem, 0.8))
    if shares is None:
        return construct(problem)._replace(cut_short=True)
    random = Random(problem.seed)
    draws = {tuple(_draw(problem, shares, random)) for _ in range(ROUNDING_TRIALS)}
    certain = [
        tuple(k for k in problem.playable(sink) if shares[i, k] > 1 - 1e-6)
        for i, sink in enumerate(problem.sinks)
    ]
    for granted in [*sorted(map(list, draws), key=lambda w: (-problem.throughput(w), w)), certain]:
        quick = construct(problem, granted)
        if coding := quick if quick.granted == granted else least_cost(problem, granted):
            return coding._replace(optimal=fits(problem.bound, problem.throughput(granted)))
    return quick._replace(cut_short=True)


def _draw(
    problem: CodingProblem, shares: dict[tuple[int, int], float], random: Random
) -> list[tuple[int, ...]]:
    granted = []
    for i, sink in enumerate(problem.sinks):
        layers = problem.playable(sink)
        capacity = sum(problem.sizes[k] * shares[i, k] for k in layers) * (1 + 1e-6)
        taken: list[int] = []
        for k in layers:
            if random.random() < shares[i, k] and problem.throughput([(*taken, k)]) <= capacity:
                taken.append(k)
            elif problem.cumulative:
                break
        granted.append(tuple(taken))
    return granted


def _with_part_of_the_time(problem: CodingProblem, fraction: float) -> CodingProblem:
    """Return the problem with an earlier deadline, which leaves time for the next step."""
    return replace(problem, deadline=problem.deadline.part(fraction))


def _better_of(problem: CodingProblem, solved: Coding, quick: Coding) -> Coding:
    if problem.throughput(solved.granted) >= problem.throughput(quick.granted):
        return solved
    return quick._replace(cut_short=solved.cut_short)


CODINGS: dict[str, Callable[[CodingProblem], Coding]] = {
    "auto": auto,
    "milp": milp,
    "rounding": rounding,
    "lion": lion,
}
