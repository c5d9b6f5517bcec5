"""Partition and routing methods side by side, over seeds and layer counts."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from statistics import fmean, pstdev
from typing import Any, NamedTuple, TextIO

from layercast.api.planning import plan_scenario
from layercast.api.scenario import load_scenario
from layercast.formats.value import Value

MEASURES = (
    "fairness",
    "throughput_bps",
    "cost",
    "delay_ms",
    "jitter_ms",
    "table_entries",
    "plan_seconds",
)
_SUMMED = ("throughput_bps", "cost", "table_entries")  # over sessions; the others are averaged


class Variant(NamedTuple):
    partition: str  # "fixed" where the policy fixes the rates
    routing: str
    layers: int


class Inputs(NamedTuple):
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
    """A row per variant, with each measure's mean over the seeds and its standard deviation."""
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
    measures = {"plan_seconds": document["plan_seconds"]}
    for measure in MEASURES[:-1]:
        values = [session[measure] or 0.0 for session in document["sessions"]] or [0.0]
        measures[measure] = sum(values) if measure in _SUMMED else fmean(values)
    return measures
