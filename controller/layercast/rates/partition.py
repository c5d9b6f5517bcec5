"""The table of partition methods, and what is done before and after any of them."""

from math import inf

from layercast.model.units import SLACK, fits
from layercast.rates.audience import Audience, Method, Terms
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
    audience: Audience, terms: Terms, method: str = "exact", budget: float = inf
) -> list[float]:
    """Each group's rate, slowest first. Their sum is at most `budget`.

    Receivers that cannot take the floor (`min_rate`, or the ladder's lowest rung) are left out.
    """
    served = audience[(audience.limits * SLACK >= terms.floor) & (audience.rates > 0)]
    if not len(served) or not fits(terms.floor, min(terms.caps[0], budget)):
        return []
    if method != "lmmc":  # which starts from groups of equal head count
        served = served.merged()

    def solve(audience: Audience, terms: Terms) -> list[float]:
        rates = sorted({float(rate) for rate in PARTITIONS[method](audience, terms)})
        return rates if method == "equal" else _without_waste(rates, audience, terms)

    return within_budget(solve, served, terms, budget) if budget < inf else solve(served, terms)


def _without_waste(rates: list[float], audience: Audience, terms: Terms) -> list[float]:
    """Of rates that are worth the same, the lowest (Yang's rule for ties), and no empty group."""
    choices = audience.choices(rates, terms.utility)
    lowered, used = [], []
    for group, rate in enumerate(rates):
        if len(members := audience.rates[choices == group]):
            rate = min(rate, terms.at_least(float(members[-1])))
            used.append(rate)
        lowered.append(rate)
    # An empty group stays only where it lets the next one use a higher cap.
    return sorted(set(used if all(map(fits, used, terms.caps)) else lowered))
