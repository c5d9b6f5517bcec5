"""The setting `access`, which draws the capacity of each host's link from measured rates."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import accumulate
from math import exp, inf
from pathlib import Path
from random import Random

from layercast.formats.quantities import rate_unit_bps
from layercast.formats.tables.audience import read_rates
from layercast.formats.tables.workbook import path_and_sheet
from layercast.formats.text import suggestion
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.network import Topology
from layercast.model.units import MEGABIT, format_rate

ACCESS_SETTINGS = "access", "access_column", "access_decimal"
LEAST_BPS = 10e3

# Ofcom's panel for "UK home broadband performance" of 2014: the download rates, in Mb/s, at 8 to
# 10 pm on weekdays, from the slowest to the fastest in steps of 2.5% of its 1,971 homes.
_OFCOM_2014 = (
    0.413, 1.46, 2.31, 3.09, 4.16, 5.11, 5.98, 6.72, 8.23, 10.5, 12.3, 13.6, 15.2, 16.4, 18.7, 23.3,
    28.9, 31.6, 32.7, 34.2, 36.2, 36.9, 37.3, 40.8, 47.1, 50.7, 53.1, 54.9, 59.2, 61.7, 63.9, 67,
    69.3, 70.9, 72.9, 76.1, 98.4, 109, 127, 147, 253,
)  # fmt: skip

Draw = Callable[[Random], float]


def with_access_rates(topology: Topology, settings: Mapping[str, Value], seed: int) -> Topology:
    """Return the topology with a drawn capacity towards each host. Their uplinks stay as they are.

    Each host has a generator of its own, so that a further host changes nothing for the others.
    """
    if "access" not in settings:
        if other := next((settings[key] for key in ACCESS_SETTINGS if key in settings), None):
            raise other.error("needs a table in `access`")
        return topology
    draw, origin = _distribution(settings)
    network = topology.network
    capacities_bps = {
        arc: max(LEAST_BPS, round(draw(Random(f"access {seed} {arc.head}")), -3))
        for arc in network.links
        if arc.head in network.host_set
    }
    note = f"the capacities towards the hosts are drawn from {origin}"
    network = network.with_capacities(capacities_bps)
    return replace(topology, network=network, notes=(*topology.notes, note))


def _distribution(settings: Mapping[str, Value]) -> tuple[Draw, str]:
    """Return a function that draws a rate, and words for where it draws from."""
    value = settings["access"]
    name, _, listed = value.text().partition(":")
    parameters = replace(value, content=listed).listed()
    if value.text() == "ofcom2014":
        return _from_quantiles, "Ofcom's measurements of UK homes in 2014"
    if name not in ("uniform", "lognormal"):
        return _from_table(settings)
    if len(parameters) != 2:
        raise value.error("expected uniform:LOWEST,HIGHEST or lognormal:MEDIAN,SIGMA")
    first_bps = _finite_rate(parameters[0])
    if name == "uniform":
        highest_bps = _finite_rate(parameters[1])
        return lambda random: random.uniform(first_bps, highest_bps), value.text()
    if (sigma := parameters[1].number()) > 10:
        raise value.error("sigma is the deviation of the rate's logarithm, and at most 10")
    return lambda random: first_bps * exp(random.gauss(0, sigma)), value.text()


def _finite_rate(value: Value) -> float:
    if (rate_bps := value.positive_rate()) == inf:
        raise value.error("must be a finite rate")
    return rate_bps


def _from_quantiles(random: Random) -> float:
    step, part = divmod(random.random() * (len(_OFCOM_2014) - 1), 1)
    low, high = _OFCOM_2014[int(step) : int(step) + 2]
    return MEGABIT * (low + part * (high - low))


def _from_table(settings: Mapping[str, Value]) -> tuple[Draw, str]:
    value = settings["access"]
    column = settings["access_column"].text() if "access_column" in settings else None
    decimal = (
        settings["access_decimal"].choice((".", ",")) if "access_decimal" in settings else None
    )
    path, sheet = path_and_sheet(value.text())
    if not Path(path).is_file():
        hint = suggestion(path, ("ofcom2014", "uniform:LOWEST,HIGHEST", "lognormal:MEDIAN,SIGMA"))
        raise value.error(f"'{path}' is neither a file nor a distribution{hint}")
    try:
        table = read_rates(path, column, decimal, sheet)
    except InputError as error:  # whose advice names the flags of `layercast partition`
        advice = str(error).replace("with --sheet", f"as in {path}:SHEET")
        raise InputError(re.sub("--(column|decimal)", r"--access-\1", advice)) from None
    unit_bps = rate_unit_bps(table.unit) or (1 if max(table.rates) > 100_000 else MEGABIT)
    summed = list(accumulate(table.weights or [1.0] * len(table.rates)))
    if not summed[-1]:
        raise InputError(f"{path}: all weights are 0")
    lowest, highest = (format_rate(unit_bps * pick(table.rates)) for pick in (min, max))
    origin = f"{len(table.rates):,} rates of {lowest} to {highest}, in column '{table.column}'"
    origin += f" of {path}" + f" ({table.skipped.total()} rows skipped)" * bool(table.skipped)
    return lambda random: unit_bps * random.choices(table.rates, cum_weights=summed)[0], origin
