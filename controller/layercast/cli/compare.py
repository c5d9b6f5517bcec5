"""The `layercast compare` command, which runs several methods and settings side by side."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

from layercast.cli import flags, settings
from layercast.cli.progress import ProgressLine, working
from layercast.formats.value import Value
from layercast.model.errors import InputError

if TYPE_CHECKING:
    from layercast.experiments.sweep.running import Sweep


def configure(parser: ArgumentParser) -> None:
    parser.epilog = (
        "Here --scheme, --partition, --routing and --layers each take a list, as in --layers 2,3,4 "
        "or --scheme all, and --topo may be given several times."
    )
    flags.add_scenario(parser, sweeps=True)
    group = parser.add_argument_group("the runs")
    add = group.add_argument
    add("--seeds", metavar="N", default="3", help="runs of each, from --seed up (default 3)")
    add(
        "--vary",
        metavar="KEY=A,B,C",
        action="append",
        default=[],
        help="run with each of these values of a setting; the first key is the plot's axis",
    )
    add("--simulate", action="store_true", help="play the events, and measure over time")
    add(
        "--seconds", metavar="TIME", help="how long (default: until after the events, 60s at least)"
    )
    flags.add_timing(group)
    add("--jobs", metavar="N", help="processes to use (default: one for each core)")
    add("--scheduler", metavar="URL", help="run on this Dask cluster: tcp://HOST:8786")
    add = parser.add_argument_group("the results").add_argument
    add("--csv", metavar="FILE", help="write the table")
    add("--runs", metavar="FILE", help="write a row for each run, and resume from those it has")
    add("--plot", metavar="FILE", help="draw the measures (.png, .pdf or .svg)")
    add("--measures", metavar="A,B", help="the ones to draw, by their JSON keys")
    add("--per-receiver", metavar="FILE", help="write a row for each receiver of each run")
    add("--cdf", metavar="FILE", help="draw the distribution of the receivers' results")
    settings.add_flags(parser)


def run(arguments: Namespace) -> None:
    with working("checking the settings") as progress:
        from layercast.cli.display import print_json
        from layercast.experiments.sweep.comparing import Outputs, panels, run_sweep

        measures = panels(flags.flag(arguments, "measures"), arguments.simulate)
        of_receivers = arguments.per_receiver, arguments.cdf
        outputs = Outputs(arguments.runs, arguments.csv, arguments.plot, measures, *of_receivers)
        outputs.check([*arguments.topo, arguments.policy, arguments.events, *arguments.plugin])
        sweep = _sweep(arguments, outputs.need_receivers)
        _tell_notes(sweep, progress)
        scratch = _resume(sweep, arguments.runs, progress)
        try:
            run_sweep(sweep, flags.flag(arguments, "jobs"), arguments.scheduler, progress)
        except KeyboardInterrupt:
            if (arguments.runs or scratch) and not sweep.keeps_receivers:
                kept = f"{sweep.done_count} of {sweep.run_count} runs are kept"
                progress.tell(f"{kept} in {arguments.runs or scratch}; the same command resumes")
            raise
        progress("writing the results")
        outputs.write(sweep)
        if scratch:
            scratch.unlink(missing_ok=True)
    topologies = list(sweep.grid.topologies)
    if arguments.json:
        named = {"topology": topologies[0], "topologies": topologies}
        print_json(named | {"seeds": list(sweep.seeds), "rows": sweep.rows()})
    else:
        _print_table(sweep.rows(), [*["topology"] * (len(topologies) > 1), *sweep.grid.varied])


def _sweep(arguments: Namespace, keeps_receivers: bool) -> "Sweep":
    from layercast.experiments.plugins import Plugins
    from layercast.experiments.sweep.comparing import playing_of, seed_list, varied_key
    from layercast.experiments.sweep.grid import Grid
    from layercast.experiments.sweep.running import Sweep

    plugins, given = Plugins(arguments.plugin), flags.given(arguments, settings.NAMES)
    varied = [varied_key(Value(text, "--vary")) for text in arguments.vary]
    files = arguments.topo, arguments.policy, arguments.events
    grid = Grid(*files, given, varied, plugins.methods)
    seeds = seed_list(arguments.seed, flags.flag(arguments, "seeds"))
    times = flags.given(arguments, ("seconds", "control_delay", "planning_time"))
    return Sweep(grid, plugins, seeds, playing_of(arguments.simulate, times), keeps_receivers)


def _tell_notes(sweep: "Sweep", progress: ProgressLine) -> None:
    has_several = len(sweep.grid.topologies) > 1
    notes = ((case.labels["topology"], note) for case in sweep.cases for note in case.notes)
    for topology, note in dict.fromkeys(notes):
        progress.tell(f"note: {topology}: {note}" if has_several else f"note: {note}")


def _resume(sweep: "Sweep", path: str | None, progress: ProgressLine) -> Path | None:
    """Keep the runs in the file, or else in one in the user's cache, whose path is returned."""
    from layercast.experiments.sweep.runs_file import RunsFile

    scratch = None
    if path:
        file = RunsFile(path)
        if note := sweep.keep_in(file):
            progress.tell(f"note: {note}")
        if sweep.keeps_receivers and len(file):
            progress.tell(f"note: {path} holds no receivers, so every run is made again")
        elif others := len(file) - sweep.done_count:
            progress.tell(f"note: {path} also holds {others} runs of other sweeps, which stay")
    elif not sweep.keeps_receivers:
        with suppress(OSError, RuntimeError, InputError):  # and then the sweep just cannot resume
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "layercast")
            folder.mkdir(parents=True, exist_ok=True)
            ids = "".join(case.run_id(0) + case.inputs for case in sweep.cases)
            file = RunsFile(folder / f"runs-{sha256(ids.encode()).hexdigest()[:16]}.csv")
            sweep.keep_in(file)
            scratch = file.path
    if sweep.done_count:
        progress.tell(f"resuming with {sweep.done_count} of {sweep.run_count} runs already made")
    return scratch


def _print_table(rows: Sequence[Mapping[str, Any]], varied: Sequence[str]) -> None:
    from layercast.cli.display import console, table
    from layercast.experiments.sweep.grid import METHOD_KEYS
    from layercast.experiments.sweep.measures import MEASURES_OVER_TIME, PLAN_MEASURES

    methods = [key for key in ("scheme", *METHOD_KEYS) if key in rows[0]]
    keys = [*dict.fromkeys(key for key in varied if key not in methods), *methods]
    labels = [[key, *(str(row[key]) for row in rows)] for key in keys]
    measures = [
        [measure.heading, *(_cell(row, key, measure.unit) for row in rows)]
        for key, measure in (MEASURES_OVER_TIME if "loss" in rows[0] else PLAN_MEASURES).items()
        if measure.heading
    ]
    out = console()
    while measures:  # in as many tables as the terminal's width calls for
        columns = [*labels, measures.pop(0)]
        while measures and _width([*columns, measures[0]]) <= out.width:
            columns.append(measures.pop(0))
        titles, *cells = zip(*columns, strict=True)
        out.print(table(titles, cells, left=range(len(keys) - 1)))
        if measures:
            out.print()


def _width(columns: Sequence[Sequence[str]]) -> int:
    return sum(max(map(len, column)) + 3 for column in columns) - 3


def _cell(row: Mapping[str, Any], key: str, unit: float) -> str:
    def rounded(number: float, digits: int) -> str:
        return f"{float(f'{number:.{digits}g}'):g}"

    if row[key] is None:
        return "-"
    mean, spread = row[key] / unit, (row[f"{key}_spread"] or 0.0) / unit
    return rounded(mean, 3) + (f" ±{rounded(spread, 2)}" if spread > 1e-9 * mean else "")
