"""Running a sweep, and summing up its runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from math import sqrt
from statistics import fmean, stdev
from typing import Any

from layercast import __version__
from layercast.experiments.plugins import Plugins
from layercast.experiments.sweep.cases import Case, cases
from layercast.experiments.sweep.grid import Grid
from layercast.experiments.sweep.measures import (
    MEASURES,
    PLAN_MEASURES,
    Measured,
    Playing,
    Run,
    Task,
    make_run,
)
from layercast.experiments.sweep.runs_file import Row, RunsFile, run_row
from layercast.experiments.sweep.workers import Workers
from layercast.model.errors import InputError
from layercast.model.progress import Progress, unwatched

CONFIDENCE = 0.95


class Sweep:
    """All runs of a grid over some seeds, and the measures of those that have been made."""

    def __init__(
        self,
        grid: Grid,
        plugins: Plugins,
        seeds: Sequence[int],
        playing: Playing | None = None,
        keeps_receivers: bool = False,
    ) -> None:
        """A file of runs has no receivers, so a sweep that `keeps_receivers` makes every run."""
        self.grid, self.seeds, self.playing = grid, seeds, playing
        self.keeps_receivers = keeps_receivers
        self.cases = list(cases(grid, plugins, playing))
        self._measured: dict[tuple[int, int], Measured] = {}  # by case and seed
        self._receivers: dict[tuple[int, int], list[Row]] = {}
        self._file: RunsFile | None = None

    @property
    def run_count(self) -> int:
        return len(self.cases) * len(self.seeds)

    @property
    def done_count(self) -> int:
        return len(self._measured)

    def keep_in(self, file: RunsFile) -> str | None:
        """Take over the runs that the file has, and have each further one added to it.

        Another release's runs are never mixed with new ones: unless they complete the sweep, they
        are made again. Return a note for the user if there are such runs.
        """
        releases = {}
        for index, case in enumerate(self.cases):
            for seed in self.seeds:
                if measured := file.measured(case, seed):
                    self._measured[index, seed] = measured
                    releases[index, seed] = file.release_of(case.run_id(seed))
        note = None
        if older := [run for run, release in releases.items() if release != __version__]:
            release = releases[older[0]]
            note = f"{len(older)} runs in {file.path} were made by Layercast {release}"
            is_complete = self.done_count == self.run_count and not self.keeps_receivers
            if not is_complete or len(set(releases.values())) > 1:
                copy = file.set_aside((self.cases[i].run_id(seed) for i, seed in older), release)
                note += f"; they are made again, and {copy} keeps the old ones"
                for run in older:
                    del self._measured[run]
        if self.keeps_receivers:
            self._measured.clear()
        file.rewrite()
        self._file = file
        return note

    def run(
        self,
        start_workers: Callable[[int], AbstractContextManager[Workers]],
        progress: Progress = unwatched,
    ) -> None:
        """Make the runs that are missing. `start_workers` is told how many those are."""
        doing = "simulating" if self.playing else "planning"
        progress(doing, self.done_count, self.run_count)
        if missing := self.run_count - self.done_count:
            with start_workers(missing) as workers:
                for (index, seed), result in workers.results(make_run, self._missing_runs()):
                    self._take(index, seed, result)
                    progress(doing, self.done_count, self.run_count)
        if self._file is not None:
            self._file.rewrite(case.run_id(seed) for case in self.cases for seed in self.seeds)

    def runs(self) -> list[Row]:
        return [
            run_row(case, seed, self._measured[index, seed])
            for index, case in enumerate(self.cases)
            for seed in self.seeds
        ]

    def rows(self) -> list[Row]:
        """Return a row for each case, with each measure's mean, spread and confidence interval."""
        return [self._row(index, case) for index, case in enumerate(self.cases)]

    def receivers(self) -> list[Row]:
        """Return a row for each receiver of each run."""
        return [
            case.labels | {"seed": seed} | receiver
            for index, case in enumerate(self.cases)
            for seed in self.seeds
            for receiver in self._receivers[index, seed]
        ]

    def _missing_runs(self) -> Iterator[tuple[tuple[int, int], Task]]:
        """Yield one seed's runs after another's, so that an unfinished sweep is of use too."""
        for seed in self.seeds:
            point = None
            for index, case in enumerate(self.cases):
                if (index, seed) not in self._measured:
                    if case.point is not point:
                        point, scenario = case.point, self.grid.scenario(case.point, seed)
                    yield (index, seed), Task(scenario, case.variant, self.playing)

    def _take(self, index: int, seed: int, result: Run | InputError) -> None:
        case = self.cases[index]
        if isinstance(result, InputError):
            labels = ", ".join(f"{key} {value}" for key, value in case.labels.items())
            raise InputError(f"{result} (with {labels}, seed {seed})") from result.__cause__
        if self._file is not None:
            self._file.add(run_row(case, seed, result.measured))
        self._measured[index, seed] = result.measured
        if self.keeps_receivers:
            self._receivers[index, seed] = result.receivers

    def _row(self, index: int, case: Case) -> Row:
        count = len(self.seeds)
        row: dict[str, Any] = case.labels | {"runs": count}
        margins = {}
        for key in MEASURES if self.playing else PLAN_MEASURES:
            values: list[Any] = [self._measured[index, seed][key] for seed in self.seeds]
            is_known = None not in values  # A scheme or an earlier release may lack a measure.
            spread = float(stdev(values)) if is_known and count > 1 else None
            row |= {key: fmean(values) if is_known else None, f"{key}_spread": spread}
            margins[f"{key}_ci"] = _margin(spread, count)
        return row | margins


def _margin(spread: float | None, count: int) -> float | None:
    """Return half the width of the mean's confidence interval, by Student's t distribution."""
    if spread is None:
        return None
    from scipy.special import stdtrit  # which takes long to load

    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * spread / sqrt(count)
