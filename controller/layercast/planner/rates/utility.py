"""Utility functions u(r, g): what rate g is worth to a receiver whose isolated rate is r."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from layercast.model.curve import DEFAULT_CURVE, Curve
from layercast.model.methods import UsersFunction
from layercast.model.units import MEGABIT

_Function = Callable[[Any], Any]


class Factors(NamedTuple):
    """A utility as a function of g times a function of r, for g under r and for g over r."""

    under_by_rate: _Function
    under_by_receiver: _Function
    over_by_rate: _Function
    over_by_receiver: _Function
    indifferent: Callable[[Any, Any], Any]  # the r that values rates a < b alike


class Utility(NamedTuple):
    """A utility whose `value` takes arrays, peaks at g = r, and never rises with |g - r|.

    These are the properties that Yang et al. require (section 2.1). With `factors`, the `exact`
    method can use running sums.
    """

    value: Callable[[Any, Any], Any]
    factors: Factors | None = None


def fairness(_megabit: float) -> Utility:
    """Return the utility min(r, g) / max(r, g) (Yang et al., equation 1)."""
    return Utility(
        lambda r, g: np.minimum(r, g) / np.maximum(r, g),
        Factors(np.asarray, np.reciprocal, np.reciprocal, np.asarray, lambda a, b: np.sqrt(a * b)),
    )


def throughput(_megabit: float) -> Utility:
    """Return the utility min(r, g) (Yang et al., equation 2)."""
    return _of_received_rate(np.asarray)


def log(megabit: float) -> Utility:
    """Return the utility ln(1 + x) for a received rate of x Mb/s (Kar and Tassiulas, section V)."""
    return _of_received_rate(lambda received: np.log1p(received / megabit))


def quality(megabit: float, curve: Curve = DEFAULT_CURVE) -> Utility:
    """Return the utility that is the curve's score at the received rate, from 0 to 1."""
    rates_bps, scores = np.array(curve.points).T
    rates = rates_bps * (megabit / MEGABIT)

    def value(received: Any) -> Any:
        between = np.interp(np.log(np.maximum(received, rates[0])), np.log(rates), scores / 100)
        return between * np.minimum(1.0, received / rates[0])

    return _of_received_rate(value)


def users_utility(users: UsersFunction) -> Utility:
    """Return the utility of a user's function u(r, g), which is called with two numbers."""

    def value(r: Any, g: Any) -> Any:
        pairs = np.broadcast(r, g)
        with users.blamed():  # A receiver that gets nothing has no utility.
            listed = [float(users.function(float(a), float(b))) if b else 0.0 for a, b in pairs]
        if not np.isfinite(listed).all():
            raise users.error("returned a number that is not finite")
        return np.reshape(listed, pairs.shape)

    return Utility(value)


def _of_received_rate(curve: _Function) -> Utility:
    return Utility(
        lambda r, g: curve(np.minimum(r, g)),
        Factors(curve, np.ones_like, np.ones_like, curve, lambda a, b: a),
    )


# Each function takes the size of 1 Mb/s in the unit of the rates.
UTILITIES: dict[str, Callable[[float], Utility]] = {
    "fairness": fairness,
    "throughput": throughput,
    "log": log,
    "quality": quality,
}
