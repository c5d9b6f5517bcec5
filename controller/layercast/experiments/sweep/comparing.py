"""The public function `layercast.compare`, and the steps that it shares with the command."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import loky

from layercast.experiments.figures.style import check_format
from layercast.experiments.planning import as_seed
from layercast.experiments.plugins import Files, Plugins
from layercast.experiments.scenario import SETTINGS, Source
from layercast.experiments.simulation.timing import seconds_of, timing_of
from layercast.experiments.sweep.grid import Grid
from layercast.experiments.sweep.measures import MEASURES, PLAN_MEASURES, Playing
from layercast.experiments.sweep.plotting import plot_receivers, plot_sweep
from layercast.experiments.sweep.running import Sweep
from layercast.experiments.sweep.runs_file import RunsFile
from layercast.experiments.sweep.workers import Workers, dask_workers, local_workers
from layercast.formats.output import check_outputs, write_csv
from layercast.formats.value import Value, is_collection
from layercast.model.errors import InputError
from layercast.model.plan import DEFAULT_SEED
from layercast.model.progress import Progress, unwatched

MAX_SEEDS = 10_000


def compare(
    topology: Any = None,
    policy: Source | None = None,
    events: Source | None = None,
    *,
    seed: int = DEFAULT_SEED,
    seeds: int | Sequence[int] = 3,
    vary: Mapping[str, Any] | Sequence[str] | str = (),
    plugin: Files = (),
    simulate: bool = False,
    seconds: float | None = None,
    control_delay: str | None = None,
    planning_time: str | None = None,
    runs: str | Path | None = None,
    csv: str | Path | None = None,
    plot: str | Path | None = None,
    measures: Sequence[str] | str = (),
    per_receiver: str | Path | None = None,
    cdf: str | Path | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    per_run: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Plan or simulate with several methods and settings, and return `compare --json`'s rows.

    The arguments are those of `plan`, and the command's flags. `topology` (or `topo`), `scheme`,
    `partition`, `routing`, `layers` and `seeds` may each be a list, and `vary` maps other keys to
    lists. With `per_run`, the rows are those of the `runs` file. Bad input raises `InputError`.

    >>> rows = compare("ring", partition="exact", routing="lvmsr", layers=[2, 3], seeds=1, jobs=1)
    >>> [(row["partition"], row["layers"], round(row["fairness"], 2)) for row in rows]
    [('single', 1, 0.52), ('exact', 2, 0.83), ('exact', 3, 1.0)]
    """
    given = [source for source in (topology, settings.pop("topo", None)) if source is not None]
    topologies = [each for source in given for each in _as_list(source)]
    numbers = Value.of({"seeds": seeds, "jobs": jobs, "measures": measures}, "compare()").mapping()
    times = {"seconds": seconds, "control_delay": control_delay, "planning_time": planning_time}
    playing = playing_of(simulate, Value.of(times, "compare()").fields(times))
    outputs = Outputs(runs, csv, plot, panels(numbers["measures"], simulate), per_receiver, cdf)
    outputs.check([*topologies, policy, events, *_as_list(plugin)])
    plugins = Plugins(plugin)
    values = Value.of(plugins.with_names(settings), "compare()").fields(SETTINGS)
    if isinstance(vary, Mapping):
        varied = list(Value.of(plugins.with_names(vary), "vary").mapping().items())
    else:
        varied = [varied_key(item) for item in Value.of(_as_list(vary), "vary").items()]
    grid = Grid(topologies, plugins.with_names(policy), events, values, varied, plugins.methods)
    listed = seed_list(as_seed(seed), numbers["seeds"])
    sweep = Sweep(grid, plugins, listed, playing, outputs.need_receivers)
    if runs and (note := sweep.keep_in(RunsFile(runs))):
        logging.getLogger(__name__).warning("%s", note)
    run_sweep(sweep, numbers["jobs"], scheduler)
    outputs.write(sweep)
    return sweep.runs() if per_run else sweep.rows()


class Outputs(NamedTuple):
    """The files that a sweep writes."""

    runs: str | Path | None
    csv: str | Path | None
    plot: str | Path | None
    panels: Sequence[str]  # the measures in the plot; if none, the usual ones
    per_receiver: str | Path | None
    cdf: str | Path | None

    @property
    def need_receivers(self) -> bool:
        return bool(self.per_receiver or self.cdf)

    def check(self, inputs: Sequence[Any]) -> None:
        check_outputs((self.runs, self.csv, self.plot, self.per_receiver, self.cdf), inputs)
        if self.runs and Path(self.runs).exists() and not Path(self.runs).is_file():
            raise InputError(f"{self.runs}: the runs are read back, so they need a regular file")
        for figure in filter(None, (self.plot, self.cdf)):
            check_format(figure)

    def write(self, sweep: Sweep) -> None:
        if self.csv:
            write_csv(self.csv, sweep.rows())
        if self.plot:
            plot_sweep(sweep.rows(), list(sweep.grid.varied), self.panels, self.plot)
        if self.need_receivers:
            self._write_receivers(sweep.receivers(), list(sweep.grid.varied))

    def _write_receivers(self, rows: Sequence[Mapping[str, Any]], varied: Sequence[str]) -> None:
        if not rows:
            raise InputError("no run has had any receivers, so there are none to write or to draw")
        if self.per_receiver:
            write_csv(self.per_receiver, rows)
        if self.cdf:
            plot_receivers(rows, varied, self.cdf)


def playing_of(simulates: bool, times: Mapping[str, Value]) -> Playing | None:
    if times and not simulates:
        raise next(iter(times.values())).error("needs `simulate`")
    return Playing(seconds_of(times), timing_of(times)) if simulates else None


def run_sweep(sweep: Sweep, jobs: Value, scheduler: Any, progress: Progress = unwatched) -> None:
    most = loky.cpu_count() if jobs.content is None else jobs.whole(1, 4096)

    def start_workers(run_count: int) -> AbstractContextManager[Workers]:
        return dask_workers(scheduler) if scheduler else local_workers(min(most, run_count))

    sweep.run(start_workers, progress)


def varied_key(value: Value) -> tuple[str, Value]:
    """Split text such as "max-delay=20ms,40ms" into its key and its values."""
    key, equals, values = value.text().partition("=")
    if not equals:
        raise value.error(f"expected KEY=A,B,C, not '{value.content}'")
    return key, Value(values, value.place)


def seed_list(first: int, count: Value) -> Sequence[int]:
    """Return so many seeds from the first up, or else those that `count` lists."""
    if isinstance(count.content, list) and count.content:
        return list(dict.fromkeys(item.whole(0, 2**53) for item in count.content))
    if not isinstance(first, int):
        raise InputError(f"seed: must be a whole number, not {first!r}")
    return range(first, first + count.whole(1, MAX_SEEDS))


def panels(value: Value, simulates: bool) -> list[str]:
    for item in value.listed():
        if item.choice(MEASURES, "measure") not in PLAN_MEASURES and not simulates:
            raise item.error(f"'{item.content}' is measured over time, so it needs `simulate`")
    return [item.text() for item in value.listed()]


def _as_list(given: Any) -> list[Any]:
    is_graph = hasattr(given, "is_directed")
    return list(given) if is_collection(given) and not is_graph else [given]
