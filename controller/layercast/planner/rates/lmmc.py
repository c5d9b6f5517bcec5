"""LMMC, the two-phase heuristic of Yousefi'zadeh, Jafarkhani and Habibi (sections III to V)."""

from collections.abc import Callable
from functools import lru_cache
from math import sqrt

import numpy as np

from layercast.model.methods import with_traits
from layercast.model.units import SLACK
from layercast.planner.rates.audience import Audience, Constraints, Floats

MAX_ITERATIONS = 100
CONVERGED = 1e-6  # the paper's delta
_ROOT_STEPS = 24
_SCAN_POINTS = 5
_RELEASED_SHARES = (0.01, 0.03, 0.06, 0.125, 0.25, 0.375, 0.5, 0.75)


@with_traits(sees_each_receiver=True)
def lmmc(audience: Audience, constraints: Constraints) -> list[float]:
    """Start from equal groups, and alternate rate allocation and repartitioning (section V).

    An iteration takes O(K N) time. The move rules do not guarantee that the utility rises, so the
    rates of the best iteration are returned.
    """
    groups = min(constraints.layers, len(audience))
    shapes = _shapes(audience.tolerances)
    starts = [len(audience) * k // groups for k in range(groups + 1)]
    may_move_up = MOVE_RULES[constraints.move_rule]

    def allocate(k: int) -> float:
        members = slice(starts[k], starts[k + 1])
        return _group_rate(audience[members], shapes[members], constraints.caps[k], constraints)

    rates = [allocate(k) for k in range(groups)]
    best_utility, best_rates, previous = -np.inf, sorted(rates), -np.inf
    visited = set()
    for _ in range(MAX_ITERATIONS):
        utility = audience.utility(sorted(rates), constraints.utility) - constraints.price * sum(
            rates
        )
        if utility > best_utility:
            best_utility, best_rates = utility, sorted(rates)
        if abs(utility - previous) <= CONVERGED * abs(utility) or tuple(starts) in visited:
            break
        visited.add(tuple(starts))
        previous = utility
        for k in range(1, groups):
            low, high = starts[k - 1] + 1, starts[k + 1]  # neither group is left empty
            pair, upper = audience[low:high], audience[starts[k] : high]
            above = pair.rates > sqrt(rates[k - 1] * rates[k])  # equation 25
            allowed = (pair.limits * SLACK >= rates[k]) | may_move_up(pair, upper, rates[k])
            stays = np.flatnonzero(~(above & allowed))
            starts[k] = min(low + (stays[-1] + 1 if len(stays) else 0), high - 1)
            if constraints.move_rule == "release":
                members = slice(starts[k], high)
                starts[k] += _released(
                    audience[members], rates[k - 1], constraints.caps[k], constraints
                )
            rates[k - 1], rates[k] = allocate(k - 1), allocate(k)
    return best_rates


def smooth_fairness(rates: Floats, group_rate: float | Floats, shape: float | Floats) -> Floats:
    """Return E(r, g) of equation 9, a differentiable stand-in for min(r, g) / max(r, g)."""
    product = rates * group_rate
    return (2 + shape) * product / (group_rate**2 + shape * product + rates**2)


@lru_cache(maxsize=1024)
def least_squares_shape(loss_tolerance: float) -> float:
    """Return the `a` of equation 10, which fits E to the fairness for g up to r / (1 - L).

    >>> round(least_squares_shape(0.0), 4)
    -1.5153
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    excess = loss_tolerance / (1 - loss_tolerance)
    ratios = np.concatenate(((nodes + 1) / 2, 1 + excess * (nodes + 1) / 2))
    weights = np.concatenate((weights, excess * weights))
    target = np.minimum(ratios, 1 / ratios)

    def error(shape: float) -> float:
        return float(weights @ (smooth_fairness(ratios, 1.0, shape) - target) ** 2)

    low, high = -2.0, 0.0
    while high - low > 1e-7:
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (low, right) if error(left) < error(right) else (left, high)
    return low


def _shapes(tolerances: Floats) -> Floats:
    distinct, which = np.unique(tolerances.round(3), return_inverse=True)
    return np.array([least_squares_shape(float(value)) for value in distinct])[which]


def _group_rate(group: Audience, shapes: Floats, cap: float, constraints: Constraints) -> float:
    """Return a group's rate (phase 1): the first root of equation 19 within the group's limit."""
    available = min(float(group.limits.min()), cap)  # equations 12, 13 and 16
    rates, squares = group.rates, group.rates**2
    scale, linear = group.weights * (2 + shapes) * rates, shapes * rates

    def rising(rate: float) -> bool:
        slope = scale * (squares - rate**2) / (rate**2 + linear * rate + squares) ** 2
        return bool(slope.sum() > constraints.price)  # the price is equation 47's multiplier

    lowest = float(rates[0]) / (8 if constraints.price else 1)
    rate = available
    if lowest < available:
        scan = np.linspace(lowest, available, _SCAN_POINTS)
        falling = next((at for at in range(1, _SCAN_POINTS) if not rising(scan[at])), None)
        if falling is not None:
            low, rate = scan[falling - 1], scan[falling]
            for _ in range(_ROOT_STEPS):
                middle = (low + rate) / 2
                low, rate = (middle, rate) if rising(middle) else (low, middle)
    if constraints.ladder:
        permitted = constraints.rungs[constraints.rungs <= available * SLACK]
        rate = permitted[np.abs(permitted - rate).argmin()]
    return constraints.at_most(float(rate))


def _released(group: Audience, rate_below: float, cap: float, constraints: Constraints) -> int:
    """Return how many of a group's slowest receivers should move down, so that its rate can rise.

    This step is not in the paper. There, a group's slowest receiver caps the group's rate and so
    always lies above the threshold. One outlier then holds the whole group back for good.
    """

    def worth(count: int) -> float:
        rate = constraints.at_most(min(float(group.limits[count:].min()), cap))
        received = np.where(np.arange(len(group)) < count, rate_below, rate)
        return (
            float(group.weights @ constraints.utility.value(group.rates, received))
            - constraints.price * rate
        )

    return max(sorted({0, *(int(len(group) * share) for share in _RELEASED_SHARES)}), key=worth)


def _near_the_rate(movers: Audience, _upper: Audience, rate: float) -> np.ndarray:
    """Apply equation 27, with the paper's best C2: 0.79 at 10% tolerance, and 0.885 at 20%."""
    return movers.limits > np.clip(0.695 + 0.95 * movers.tolerances, 0.5, 0.9) * rate


def _near_the_mean(movers: Audience, upper: Audience, _rate: float) -> np.ndarray:
    """Apply equation 26, with C1 in the middle of the paper's range."""
    return movers.rates > upper.rates.mean() - 0.95 * upper.rates.std()


# Each rule says which receivers may join the group above although they do not tolerate its present
# rate, and so slow it down.
MOVE_RULES: dict[str, Callable[[Audience, Audience, float], np.ndarray]] = {
    "release": _near_the_rate,  # This rule also applies `_released`.
    "rate": _near_the_rate,
    "deviation": _near_the_mean,
    "strict": lambda movers, _upper, _rate: np.zeros(len(movers), bool),
}
