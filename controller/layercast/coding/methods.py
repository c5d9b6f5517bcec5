"""The table of coding methods. The solver is imported only by those that reach it."""

from collections.abc import Callable
from random import Random

from layercast.coding.construct import construct
from layercast.coding.problem import Coding, CodingProblem
from layercast.model.units import fits

ROUNDING_TRIALS = 20


def auto(problem: CodingProblem) -> Coding:
    """The quick construction; then, only if it misses the bound, the solver."""
    quick = construct(problem)
    if quick.optimal:
        return quick
    from layercast.coding.program import least_cost, most_throughput

    if at_the_bound := least_cost(problem, problem.best_cases):
        return at_the_bound._replace(optimal=True)
    return _better_of(problem, most_throughput(problem), quick)


def milp(problem: CodingProblem) -> Coding:
    """Equation 9, then equation 10's least-cost flow for the layers won."""
    from layercast.coding.program import most_throughput

    solved = most_throughput(problem)
    return _better_of(problem, solved, construct(problem)) if solved.cut_short else solved


def lion(problem: CodingProblem) -> Coding:
    """The optimum of Zhao et al.'s narrower model: the paper's baseline."""
    from layercast.coding.program import most_throughput

    return most_throughput(problem, lion=True)


def rounding(problem: CodingProblem) -> Coding:
    """Algorithm 1: round the relaxation at random, and keep the best draw that can be routed."""
    from layercast.coding.program import least_cost, relaxation

    shares = relaxation(problem)
    if shares is None:
        return construct(problem)._replace(cut_short=True)
    random = Random(problem.seed)
    draws = {tuple(_draw(problem, shares, random)) for _ in range(ROUNDING_TRIALS)}
    certain = [
        tuple(k for k in problem.playable(sink) if shares[i, k] > 1 - 1e-6)
        for i, sink in enumerate(problem.sinks)
    ]
    for won in [*sorted(map(list, draws), key=lambda w: (-problem.throughput(w), w)), certain]:
        quick = construct(problem, won)
        if coding := quick if quick.won == won else least_cost(problem, won):
            return coding._replace(optimal=fits(problem.bound, problem.throughput(won)))
    return quick._replace(cut_short=True)


def _draw(
    problem: CodingProblem, shares: dict[tuple[int, int], float], random: Random
) -> list[tuple[int, ...]]:
    won = []
    for i, sink in enumerate(problem.sinks):
        layers = problem.playable(sink)
        capacity = sum(problem.sizes[k] * shares[i, k] for k in layers) * (1 + 1e-6)
        taken: list[int] = []
        for k in layers:
            if random.random() < shares[i, k] and problem.throughput([(*taken, k)]) <= capacity:
                taken.append(k)
            elif problem.cumulative:
                break
        won.append(tuple(taken))
    return won


def _better_of(problem: CodingProblem, solved: Coding, quick: Coding) -> Coding:
    if problem.throughput(solved.won) >= problem.throughput(quick.won):
        return solved
    return quick._replace(cut_short=solved.cut_short)


CODINGS: dict[str, Callable[[CodingProblem], Coding]] = {
    "auto": auto,
    "milp": milp,
    "rounding": rounding,
    "lion": lion,
}
