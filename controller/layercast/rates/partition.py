"""The table of partition methods, and what is done before and after any of them."""

from collections.abc import Sequence
from math import inf

import numpy as np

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
    if budget < inf:
        rates: Sequence[float] = within_budget(PARTITIONS[method], served, terms, budget)
    else:
        rates = PARTITIONS[method](served, terms)
    distinct = sorted({float(rate) for rate in rates})
    if method == "equal":
        return distinct  # its layers are what they are, wanted or not
    used = [distinct[index] for index in np.unique(served.choices(distinct, terms.utility))]
    # An empty group stays only where it lets the next one use a higher cap.
    return used if all(map(fits, used, terms.caps)) else distinct
