"""The `layercast compare` command, which plans with several methods side by side."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from itertools import product
from typing import Any

from layercast.cli import flags
from layercast.formats.keys import layer_count
from layercast.model.errors import InputError


def configure(parser: ArgumentParser) -> None:
    parser.epilog = (
        "Here --partition, --routing and --layers each take a list, as in --layers 2,3,4."
    )
    flags.add_scenario(parser)
    parser.add_argument(
        "--seeds", metavar="N", default="3", help="runs of each, from --seed up (default 3)"
    )
    parser.add_argument("--csv", metavar="FILE", help="write the table")
    parser.add_argument("--plot", metavar="FILE", help="draw the table")


def run(arguments: Namespace) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from layercast.cli.display import console, print_json, table, tell
    from layercast.offline.comparing import BASELINE, MEASURES, Inputs, Variant, compare, write_csv
    from layercast.offline.scenario import load_scenario
    from layercast.planner.compose import choices

    settings = flags.settings(arguments)
    lists = {
        key: settings.pop(key).listed()
        for key in ("partition", "routing", "layers")
        if key in settings
    }
    methods = {
        key: [item.choice(choices()[key]) for item in lists.get(key, ())]
        for key in ("partition", "routing")
    }
    scenario = load_scenario(
        arguments.topo, arguments.policy, arguments.events, settings, arguments.seed
    )
    if not scenario.policy.sessions:
        raise InputError(f"{arguments.policy}: has no sessions to compare")
    for note in scenario.topology.notes:
        tell(f"note: {note}")
    session = scenario.policy.sessions[0]
    fixed = session.layer_rates_bps and not lists.keys() & {"partition", "layers"}
    combinations = product(
        ["fixed"] if fixed else methods["partition"] or ["exact", "lmmc", "equal"],
        methods["routing"] or ["steiner", "lvmsr", "shortest"],
        [layer_count(item) for item in lists.get("layers", ())] or [session.layer_count],
    )
    variants = list(dict.fromkeys((BASELINE, *map(Variant._make, combinations))))
    seeds = range(arguments.seed, arguments.seed + flags.flag(arguments, "seeds").whole(1, 10_000))
    inputs = Inputs(arguments.topo, arguments.policy, arguments.events, settings)
    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as progress:
        task = progress.add_task("planning", total=len(variants) * len(seeds))
        rows = compare(
            inputs, variants, seeds, lambda: progress.update(task, advance=1, refresh=True)
        )
    if arguments.json:
        print_json({"topology": arguments.topo, "seeds": list(seeds), "rows": rows})
    else:
        titles = ["partition", "routing", "layers", *(m.heading for m in MEASURES.values())]
        console().print(table(titles, map(_cells, rows), left=(0, 1)))
    if arguments.csv:
        try:
            with open(arguments.csv, "w", newline="", encoding="utf-8") as file:
                write_csv(rows, arguments.topo, file)
        except OSError as error:
            raise InputError(f"{arguments.csv}: {error.strerror}") from None
    if arguments.plot:
        from layercast.offline.plots import plot_comparison

        plot_comparison(rows, arguments.plot)


def _cells(row: Mapping[str, Any]) -> list[object]:
    from layercast.offline.comparing import MEASURES

    def rounded(number: float, digits: int) -> str:
        return f"{float(f'{number:.{digits}g}'):g}"

    cells = [row["partition"], row["routing"], row["layers"]]
    for key, measure in MEASURES.items():
        mean, spread = row[key] / measure.unit, row[f"{key}_spread"] / measure.unit
        cells.append(rounded(mean, 3) + (f" ±{rounded(spread, 2)}" if spread > 1e-9 * mean else ""))
    return cells
