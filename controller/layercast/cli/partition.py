"""The `layercast partition` command, which splits a list of rates into groups."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from typing import Any

from layercast.cli import flags
from layercast.formats.quantities import rate_unit_bps
from layercast.formats.value import Value
from layercast.model.units import MEGABIT

FURTHER_LAYERS = 2


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("rates", metavar="RATES", help="a list or table of bandwidths; - for standard input")
    add("--layers", metavar="K", required=True, help="the most groups to make")
    add("--method", default="exact", help="exact (default), dp, lmmc, equal or single")
    add("--utility", default="fairness", help="fairness (default), throughput or log")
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
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where it is not clear",
    )
    add("--plot", metavar="FILE", help="draw the audience and the chosen rates")
    flags.add_json(parser)


def run(arguments: Namespace) -> None:
    from layercast.cli.display import console, print_json, table, tell
    from layercast.formats.audience import read_rates
    from layercast.offline.partitioning import MAX_GROUPS, partition

    layers = flags.flag(arguments, "layers").whole(1, MAX_GROUPS)
    audience = read_rates(arguments.rates, arguments.column, arguments.decimal)
    if audience.skipped:
        reasons = "; ".join(
            f"{rows} for {reason}" for reason, rows in audience.skipped.most_common(6)
        )
        tell(f"skipped {audience.skipped.total()} rows: {reasons}")
    # Bare numbers are taken as Mb/s where that matters, unless they are too large for it.
    unit_bps = rate_unit_bps(audience.unit) or (1.0 if max(audience.rates) > 1e5 else MEGABIT)
    options = _options(arguments, unit_bps)
    if audience.tolerances and arguments.loss_tolerance is None:
        options["loss_tolerance"] = audience.tolerances
    solve = partial(
        partition,
        audience.rates,
        weights=audience.weights or 1.0,
        megabit=MEGABIT / unit_bps,
        **options,
    )
    chosen = solve(layers=layers)
    if arguments.plot:
        from layercast.offline.plots import plot_partition

        plot_partition(audience.rates, chosen, audience.unit, arguments.plot)
    if arguments.json:
        print_json(
            asdict(chosen) | {"unit": audience.unit or None, "skipped": audience.skipped.total()}
        )
        return
    out, unit = console(), f" ({audience.unit})" if audience.unit else ""
    below = [0.0] * len(chosen.rates) if arguments.mode == "replicated" else [0.0, *chosen.rates]
    groups = zip(range(1, layers + 1), chosen.rates, below, chosen.sizes, strict=False)
    rows = ((k, f"{rate:.6g}", f"{rate - lower:.6g}", size) for k, rate, lower, size in groups)
    out.print(table(["group", f"rate{unit}", "its own layer", "receivers"], rows))
    if chosen.unserved:
        out.print(f"{chosen.unserved} receivers are too slow for any of these rates")
    counts = range(max(1, layers - 7), min(layers + FURTHER_LAYERS, MAX_GROUPS) + 1)
    utilities = [
        chosen.utility if count == layers else solve(layers=count).utility for count in counts
    ]
    gains = [
        "",
        *(f"{b / a - 1:+.1%}" if a else "" for a, b in pairwise(utilities)),
    ]
    steps = (
        (
            f"{count}{' (chosen)' * (count == layers)}",
            f"{u:.6g}",
            f"{u / len(audience.rates):.4g}",
            gain,
        )
        for count, u, gain in zip(counts, utilities, gains, strict=True)
    )
    out.print()
    out.print(table(["layers", arguments.utility, "per receiver", "gain"], steps))


def _options(arguments: Namespace, unit_bps: float) -> dict[str, Any]:
    def rate(value: Value) -> float:
        return value.rate() / unit_bps if value.text()[-1].isalpha() else value.number()

    options = {
        name: getattr(arguments, name) for name in ("method", "utility", "mode", "move_rule")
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
