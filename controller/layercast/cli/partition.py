"""The `layercast partition` command, which splits a list of rates into groups."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from layercast.cli import flags
from layercast.cli.progress import working
from layercast.formats.quantities import rate_unit_bps
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.units import MEGABIT

if TYPE_CHECKING:
    from layercast.experiments.partitioning import Partition
    from layercast.formats.tables.audience import RateTable

FURTHER_LAYERS = 2


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "rates",
        metavar="RATES",
        help="a list, table or .xlsx workbook of bandwidths; - for standard input",
    )
    add("--layers", metavar="K", required=True, help="the most groups to make")
    add("--method", default="exact", help="exact (default), dp, lmmc, equal, single or your own")
    add(
        "--utility",
        default="fairness",
        help="fairness (default), throughput, log, quality or yours",
    )
    add("--loss-tolerance", metavar="L", help="for all; or give a loss_tolerance column")
    add("--max-rate", metavar="R", help="cap on the session; rates are in the unit of the input")
    add("--min-rate", metavar="R", help="floor under the base layer; slower receivers go unserved")
    add("--group-caps", metavar="R,R", help="cap on each group")
    add("--ladder", metavar="R,R", help="the rates that the encoder can make")
    add(
        "--mode",
        default="layered",
        help="layered (default), or replicated: --max-rate caps the sum",
    )
    add("--aggregate", metavar="M", default="0", help="merge the reports into M intervals first")
    add(
        "--move-rule",
        default="release",
        help="for lmmc: release (default), rate, deviation or strict",
    )
    add("--column", help="the column's title or number")
    add("--sheet", help="the sheet's title, in a workbook that has several")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where it is not clear",
    )
    add("--plot", metavar="FILE", help="draw the audience and the chosen rates")
    flags.add_plugin(parser)
    flags.add_json(parser)


def run(arguments: Namespace) -> None:
    layers = flags.flag(arguments, "layers")
    with working("reading the rates") as progress:
        from layercast.cli.display import print_json
        from layercast.experiments.partitioning import MAX_GROUPS
        from layercast.formats.tables.audience import read_rates

        count = layers.whole(1, MAX_GROUPS)
        flags.check_plot(arguments.plot, arguments.rates)
        audience = read_rates(arguments.rates, arguments.column, arguments.decimal, arguments.sheet)
        for line in _how_it_was_read(audience, arguments):
            progress.tell(line)
        solve = _solver(audience, arguments)
        progress("partitioning")
        chosen = solve(layers=count)
        if arguments.plot:
            from layercast.experiments.figures.partition import plot_partition

            progress("drawing")
            plot_partition(audience.rates, chosen, audience.unit, arguments.plot)
        counts = range(max(1, count - 7), min(count + FURTHER_LAYERS, MAX_GROUPS) + 1)
        utilities = {}
        if not arguments.json:
            for done, other in enumerate(counts):
                progress("trying other numbers of layers", done, len(counts))
                with suppress(InputError):  # a user's method need not suit every number
                    utilities[other] = (chosen if other == count else solve(layers=other)).utility
    if arguments.json:
        read = {"unit": audience.unit or None, "skipped": audience.skipped.total()}
        print_json(asdict(chosen) | read | {"column": audience.column})
    else:
        _print_groups(chosen, audience.unit, arguments.mode)
        _print_gains(utilities, count, audience, arguments.utility)


def _how_it_was_read(audience: "RateTable", arguments: Namespace) -> Iterator[str]:
    used = [f"{len(audience.rates):,} rates from column '{audience.column}'"]
    if audience.weights:
        used.append("weights from 'weight'")
    if audience.tolerances and arguments.loss_tolerance is None:
        used.append("tolerances from 'loss_tolerance'")
    yield f"read {', '.join(used)}"
    if audience.skipped:
        reasons = (f"{rows} for {reason}" for reason, rows in audience.skipped.most_common(6))
        yield f"skipped {audience.skipped.total()} rows: {'; '.join(reasons)}"


def _solver(audience: "RateTable", arguments: Namespace) -> Callable[..., "Partition"]:
    import numpy as np

    from layercast.experiments.partitioning import partition

    rates = np.array(audience.rates)
    # Bare numbers are taken as Mb/s where that matters, unless they are too large for it.
    unit_bps = rate_unit_bps(audience.unit) or (1.0 if rates.max() > 1e5 else MEGABIT)
    options = _options(arguments, unit_bps)
    if audience.tolerances and arguments.loss_tolerance is None:
        options["loss_tolerance"] = audience.tolerances
    weights = audience.weights or 1.0
    return partial(partition, rates, weights=weights, megabit=MEGABIT / unit_bps, **options)


def _print_groups(chosen: "Partition", unit: str, mode: str) -> None:
    from layercast.cli.display import console, table

    below = [0.0] * len(chosen.rates) if mode == "replicated" else [0.0, *chosen.rates]
    groups = enumerate(zip(chosen.rates, below, chosen.sizes, strict=False), 1)
    rows = ((k, f"{rate:.6g}", f"{rate - lower:.6g}", size) for k, (rate, lower, size) in groups)
    titles = ["group", f"rate ({unit})" if unit else "rate", "its own layer", "receivers"]
    console().print(table(titles, rows))
    if chosen.unserved:
        console().print(f"{chosen.unserved} receivers are too slow for any of these rates")


def _print_gains(
    utilities: dict[int, float], chosen: int, audience: "RateTable", name: str
) -> None:
    from layercast.cli.display import console, table

    weight = sum(audience.weights) if audience.weights else len(audience.rates)
    gains = ["", *(f"{b / a - 1:+.1%}" if a else "" for a, b in pairwise(utilities.values()))]
    rows = (
        (f"{count}{' (chosen)' * (count == chosen)}", f"{u:.6g}", f"{u / (weight or 1):.4g}", gain)
        for (count, u), gain in zip(utilities.items(), gains, strict=True)
    )
    mean = "weighted mean" if audience.weights else "per receiver"
    console().print()
    console().print(table(["layers", name, mean, "gain"], rows))


def _options(arguments: Namespace, unit_bps: float) -> dict[str, Any]:
    def rate(value: Value) -> float:
        return value.rate() / unit_bps if value.text()[-1].isalpha() else value.number()

    options = {
        name: getattr(arguments, name)
        for name in ("method", "utility", "mode", "move_rule", "plugin")
    }
    options["aggregate"] = flags.flag(arguments, "aggregate").whole(0, 10**6)
    readers = {
        "loss_tolerance": Value.share,
        "max_rate": rate,
        "min_rate": rate,
        "group_caps": lambda value: [rate(item) for item in value.listed()],
        "ladder": lambda value: [rate(item) for item in value.listed()],
    }
    given = {
        name: flags.flag(arguments, name)
        for name in readers
        if getattr(arguments, name) is not None
    }
    return options | {name: readers[name](value) for name, value in given.items()}
