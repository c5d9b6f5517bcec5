"""Layer sizes for a coded session (Gopinathan and Li, section 4)."""

from collections.abc import Callable, Sequence
from math import exp, log
from random import Random

from layercast.model.deadline import NO_DEADLINE, Deadline

Sizes = tuple[float, ...]

COOLING = 0.98

# The paper's table I, for any number of layers. Each entry is the relative size of layer k of n.
PROGRESSIONS: dict[str, Callable[[int, int], float]] = {
    "constant": lambda k, n: 1,
    "linear-up": lambda k, n: k + 1,
    "linear-down": lambda k, n: n - k,
    "doubling": lambda k, n: 2**k,
    "halving": lambda k, n: 2 ** (n - 1 - k),
}
SIZINGS = ("anneal", "flows", "random", *PROGRESSIONS)


def progression(name: str, layers: int, total: float, random: Random) -> Sizes:
    """Return layer sizes that sum to `total`, in a named progression or else at random."""
    shape = PROGRESSIONS.get(name, lambda k, n: random.randint(1, 15))
    parts = [shape(k, layers) for k in range(layers)]
    return tuple(total * part / sum(parts) for part in parts)


def anneal(
    start: Sequence[float],
    unit: float,
    throughput: Callable[[Sizes], float],
    random: Random,
    steps: int,
    enough: float,
    deadline: Deadline = NO_DEADLINE,
) -> Sizes:
    """Return better layer sizes, found by simulated annealing (section 4.1).

    Each step moves one `unit` from one layer to another, so the total stays fixed. The search ends
    after `steps` steps, once the throughput reaches `enough`, or at the deadline.
    """
    current = best = tuple(start)
    known = {current: throughput(current)}
    temperature = -unit / log(0.8)  # at first, losing one unit is accepted four times in five
    for _ in range(steps):
        givers = [k for k, size in enumerate(current) if size >= 2 * unit * (1 - 1e-9)]
        if known[best] >= enough or len(current) < 2 or not givers or deadline.has_passed:
            break
        giver = random.choice(givers)
        taker = random.choice([k for k in range(len(current)) if k != giver])
        trial = tuple(s + unit * ((k == taker) - (k == giver)) for k, s in enumerate(current))
        if trial not in known:
            known[trial] = throughput(trial)
        change = known[trial] - known[current]
        if change >= 0 or random.random() < exp(change / temperature):
            current = trial
        if known[trial] > known[best]:
            best = trial
        temperature *= COOLING
    return best
