"""The public function `layercast.partition`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from layercast.experiments.plugins import Files, Plugins
from layercast.formats.text import suggestion
from layercast.model.errors import InputError
from layercast.model.units import MEGABIT
from layercast.planner.methods import choices
from layercast.planner.rates.aggregate import Interval, assumed_audience, expand, merge
from layercast.planner.rates.audience import Audience, Constraints, Method
from layercast.planner.rates.lmmc import MOVE_RULES
from layercast.planner.rates.partition import PARTITIONS, group_rates
from layercast.planner.rates.utility import UTILITIES, Utility, users_utility

MAX_GROUPS = 1000


@dataclass(frozen=True)
class Partition:
    """The result of `partition`: each group's rate and size, slowest group first."""

    rates: list[float]  # each group's cumulative rate, in the unit of the input
    sizes: list[int]  # receivers per group
    utility: float  # summed over receivers, by the true utility whichever method ran
    unserved: int  # receivers too slow for `min_rate` or the ladder
    seconds: float


def partition(
    rates: ArrayLike,
    layers: int,
    *,
    method: str | Callable[[list[float], int], Any] = "exact",
    utility: str | Callable[[Any, Any], Any] = "fairness",
    loss_tolerance: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
    max_rate: float = inf,
    group_caps: Sequence[float] = (),
    min_rate: float = 0.0,
    ladder: Sequence[float] = (),
    mode: str = "layered",
    aggregate: int = 0,
    move_rule: str = "release",
    megabit: float = 1.0,
    plugin: Files = (),
) -> Partition:
    """Split receivers into at most `layers` groups, and choose each group's rate.

    All rates share one unit; `megabit` is 1 Mb/s in that unit, which `log` and `quality` need.
    `loss_tolerance` and `weights` are one number, or one per receiver. `utility` may be a function
    u(r, g) of arrays, and `method` a function f(rates, layers) or the name of one in the `plugin`
    files. Bad input raises `InputError`.

    >>> best = partition([0.1, 1 / 3, 0.9], layers=2)
    >>> best.sizes, round(best.utility, 2)
    ([1, 2], 2.37)
    """
    choose = _method(method, plugin)
    layers, aggregate = _int_if_whole(layers), _int_if_whole(aggregate)
    _check_choice("mode", mode, ("layered", "replicated"))
    _check_choice("move_rule", move_rule, MOVE_RULES)
    _require(
        isinstance(layers, int) and 1 <= layers <= MAX_GROUPS,
        f"layers must be from 1 to {MAX_GROUPS}",
    )
    _require(
        all(limit > 0 for limit in (max_rate, *group_caps, *ladder)),
        "caps and rungs must be above 0",
    )
    _require(
        list(group_caps) == sorted(group_caps), "each group's cap must be at least the one before"
    )
    _require(aggregate >= 0 and min_rate >= 0, "aggregate and min_rate must not be negative")
    curve = _utility(utility, plugin, megabit)
    constraints = Constraints(
        layers, curve, tuple(group_caps), max_rate, min_rate, tuple(ladder), move_rule
    )
    _require(
        constraints.floor <= constraints.caps[0] and constraints.floor < inf,
        "no rate lies between min_rate, the ladder and the caps",
    )
    started = perf_counter()
    audience = _audience(rates, weights, loss_tolerance)
    seen = audience
    if aggregate:
        reports = [[Interval(rate, rate, 1) for rate in audience.rates]]
        seen = assumed_audience(expand(merge(reports, aggregate)), audience.tolerances.min())
    chosen = group_rates(seen, constraints, choose, max_rate if mode == "replicated" else inf)
    unserved, *sizes = np.bincount(
        audience.choices(chosen, curve) + 1, minlength=len(chosen) + 1
    ).tolist()
    return Partition(
        chosen, sizes, audience.utility(chosen, curve), unserved, perf_counter() - started
    )


def _method(method: Any, plugin: Files) -> Method:
    if not plugin and isinstance(method, str) and method in PARTITIONS:
        return PARTITIONS[method]  # without the search for entry points
    plugins = Plugins(plugin)
    name, known = plugins.with_names(method, "partition"), choices(plugins.methods)["partition"]
    _check_choice("method", name, known)
    return known[name]


def _utility(utility: Any, plugin: Files, megabit: float) -> Utility:
    if not isinstance(utility, str):
        return Utility(utility)
    if utility in UTILITIES:
        return UTILITIES[utility](megabit)
    known = choices(Plugins(plugin).methods)["utility"]
    _check_choice("utility", utility, known)
    value, unit_bps = users_utility(known[utility]).value, MEGABIT / megabit
    return Utility(lambda r, g: value(r * unit_bps, g * unit_bps))


def _int_if_whole(number: Any) -> Any:
    """Return a count from an array of floats, or from one without dimensions, as an int."""
    number = np.asarray(number).tolist()
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _audience(rates: ArrayLike, weights: ArrayLike, tolerances: ArrayLike) -> Audience:
    try:
        columns = np.broadcast_arrays(*(np.asarray(c, float) for c in (rates, weights, tolerances)))
    except (ValueError, TypeError):
        raise InputError("rates, weights and tolerances must be numbers, equally many") from None
    _require(columns[0].ndim == 1 and len(columns[0]) > 0, "give a list of at least one rate")
    _require(np.all((columns[0] > 0) & (columns[0] < inf)), "every rate must be finite and above 0")
    _require(
        np.all((columns[1] >= 0) & (columns[1] < inf)), "weights must be finite and not negative"
    )
    _require(
        np.all((columns[2] >= 0) & (columns[2] < 1)), "a loss tolerance must be from 0 to below 1"
    )
    return Audience.of(*columns)


def _check_choice(name: str, value: str, options: Any) -> None:
    _require(value in options, f"unknown {name} '{value}'{suggestion(str(value), options)}")


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise InputError(complaint)
