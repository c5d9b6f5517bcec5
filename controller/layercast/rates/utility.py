"""What a receiver with isolated rate r thinks of being sent rate g."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Curve = Callable[[Any], Any]


class Factors(NamedTuple):
    """u(r, g) as a product of one function of g and one of r, on either side of g = r."""

    under_by_rate: Curve
    under_by_receiver: Curve
    over_by_rate: Curve
    over_by_receiver: Curve
    indifferent: Callable[[Any, Any], Any]  # the r that values rates a < b alike


class Utility(NamedTuple):
    """`value` takes arrays, peaks at g = r and never rises with |g - r| (Yang, section 2.1)."""

    value: Callable[[Any, Any], Any]
    factors: Factors | None = None


def fairness(_megabit: float) -> Utility:
    """min(r, g) / max(r, g): Yang's equation 1."""
    return Utility(
        lambda r, g: np.minimum(r, g) / np.maximum(r, g),
        Factors(np.asarray, np.reciprocal, np.reciprocal, np.asarray, lambda a, b: np.sqrt(a * b)),
    )


def throughput(_megabit: float) -> Utility:
    """min(r, g): Yang's equation 2."""
    return _of_received_rate(np.asarray)


def log(megabit: float) -> Utility:
    """ln(1 + x) for a received x Mb/s, as in Kar and Tassiulas."""
    return _of_received_rate(lambda received: np.log1p(received / megabit))


def _of_received_rate(curve: Curve) -> Utility:
    return Utility(
        lambda r, g: curve(np.minimum(r, g)),
        Factors(curve, np.ones_like, np.ones_like, curve, lambda a, b: a),
    )


# Each takes the size of 1 Mb/s in the unit of the rates.
UTILITIES: dict[str, Callable[[float], Utility]] = {
    "fairness": fairness,
    "throughput": throughput,
    "log": log,
}
