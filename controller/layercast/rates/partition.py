"""The table of partition methods, and the steps that come before and after any of them."""

from math import inf

from layercast.model.methods import traits_of
from layercast.model.units import SLACK, fits
from layercast.rates.audience import Audience, Constraints, Method
from layercast.rates.baselines import equal, single
from layercast.rates.dp import dp
from layercast.rates.exact import exact
from layercast.rates.lmmc import lmmc
from layercast.rates.replicated import within_budget

PARTITIONS: dict[str, Method] = {
    "exact": exact,
    "dp": dp,
    "lmmc": lmmc,
    "equal": equal,
    "single": single,
}


def group_rates(
    audience: Audience, constraints: Constraints, method: Method = exact, budget: float = inf
) -> list[float]:
    """Return each group's rate, slowest first. The rates sum to at most `budget`.

    Receivers that cannot take the floor (`min_rate`, or the ladder's lowest rate) are left out.
    """
    served = audience[(audience.limits * SLACK >= constraints.floor) & (audience.rates > 0)]
    if not len(served) or not fits(constraints.floor, min(constraints.caps[0], budget)):
        return []
    traits = traits_of(method)
    if not traits.sees_each_receiver:
        served = served.merged()

    def solve(audience: Audience, constraints: Constraints) -> list[float]:
        rates = sorted({float(rate) for rate in method(audience, constraints)})
        return rates if traits.keeps_every_rate else _without_waste(rates, audience, constraints)

    return (
        within_budget(solve, served, constraints, budget)
        if budget < inf
        else solve(served, constraints)
    )


def _without_waste(rates: list[float], audience: Audience, constraints: Constraints) -> list[float]:
    """Drop empty groups, and lower each rate as far as that costs no utility (Yang's tie rule)."""
    choices = audience.choices(rates, constraints.utility)
    lowered, used = [], []
    for group, rate in enumerate(rates):
        if len(members := audience.rates[choices == group]):
            rate = min(rate, constraints.at_least(float(members[-1])))
            used.append(rate)
        lowered.append(rate)
    # An empty group stays only where it lets the next one use a higher cap.
    return sorted(set(used if all(map(fits, used, constraints.caps)) else lowered))
