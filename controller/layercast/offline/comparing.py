"""Comparing partition and routing methods over several seeds and layer counts."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from statistics import fmean, pstdev
from typing import Any, NamedTuple, TextIO

from layercast.formats.value import Value
from layercast.model.units import MEGABIT
from layercast.offline.planning import plan_scenario
from layercast.offline.scenario import load_scenario


class Measure(NamedTuple):
    """How one measure of a plan is labelled, scaled and combined over sessions."""

    heading: str  # of its column
    title: str  # of its panel in a plot
    unit: float = 1
    summed: bool = False  # over the sessions; else averaged


MEASURES = {
    "fairness": Measure("fairness", "fairness"),
    "throughput_bps": Measure("Mb/s", "throughput (Mb/s)", MEGABIT, summed=True),
    "cost": Measure("cost", "cost", summed=True),
    "delay_ms": Measure("delay ms", "delay (ms)"),
    "jitter_ms": Measure("jitter ms", "jitter (ms)"),
    "table_entries": Measure("entries", "table entries", summed=True),
    "plan_seconds": Measure("plan ms", "planning (ms)", 1e-3),
}


class Variant(NamedTuple):
    """One combination of methods and layer count, which makes one row of a comparison."""

    partition: str  # "fixed" where the policy fixes the rates
    routing: str
    layers: int


class Inputs(NamedTuple):
    """The files and settings that all variants of a comparison share."""

    topology: str
    policy: str | None
    events: str | None
    settings: Mapping[str, Value]


BASELINE = Variant("single", "shortest", 1)


def compare(
    inputs: Inputs,
    variants: Sequence[Variant],
    seeds: Sequence[int],
    on_progress: Callable[[], object],
) -> list[dict[str, Any]]:
    """Return a row per variant, with each measure's mean and standard deviation over the seeds."""
    with ProcessPoolExecutor(min(os.cpu_count() or 1, len(variants) * len(seeds))) as pool:
        runs = {v: [pool.submit(_measure, inputs, v, seed) for seed in seeds] for v in variants}
        try:
            for finished in as_completed(run for listed in runs.values() for run in listed):
                finished.result()
                on_progress()
        finally:
            pool.shutdown(cancel_futures=True)
    rows = []
    for variant, listed in runs.items():
        row: dict[str, Any] = variant._asdict() | {"runs": len(seeds)}
        for measure in MEASURES:
            values = [run.result()[measure] for run in listed]
            row |= {measure: fmean(values), f"{measure}_spread": pstdev(values)}
        rows.append(row)
    return rows


def write_csv(rows: Sequence[Mapping[str, Any]], topology: str, file: TextIO) -> None:
    writer = csv.writer(file)
    writer.writerow([*rows[0], "topology"])
    # A spreadsheet would run a name that starts like a formula.
    text = f"'{topology}" if topology.lstrip().startswith(("=", "+", "-", "@")) else topology
    writer.writerows([*row.values(), text] for row in rows)


def _measure(inputs: Inputs, variant: Variant, seed: int) -> dict[str, float]:
    chosen: dict[str, Any] = {"routing": variant.routing}
    settings = dict(inputs.settings)
    if variant.partition != "fixed":
        chosen |= {"partition": variant.partition, "layers": variant.layers}
        settings.pop("layer_rates", None)
    settings |= Value.of(chosen, "compare").mapping()
    document = plan_scenario(
        load_scenario(inputs.topology, inputs.policy, inputs.events, settings, seed)
    )

    def over_sessions(key: str) -> float:
        values = [session[key] or 0.0 for session in document["sessions"]] or [0.0]
        return sum(values) if MEASURES[key].summed else fmean(values)

    return {key: document[key] if key in document else over_sessions(key) for key in MEASURES}
