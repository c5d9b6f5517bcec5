"""The folder that `--record` writes: an experiment's inputs, and what happened over time."""

import json
import platform
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import Any

from layercast import __version__
from layercast.experiments.playback.audience import Row
from layercast.experiments.playback.preparing import Prepared
from layercast.formats.events import events_document
from layercast.formats.output import csv_line, csv_lines, write_text
from layercast.formats.topology.native import native_document
from layercast.model.errors import InputError
from layercast.model.network import Arc
from layercast.model.script import (
    CapacityChange,
    Join,
    Leave,
    LinkState,
    LossChange,
    ScriptEvent,
    Traffic,
    describe,
)

Json = Mapping[str, Any]

ROW_PERIOD_S = 0.5
TABLES = {
    "receivers.csv": " ".join(Row._fields),
    "links.csv": "time_s id from to up capacity_bps planned_bps measured_bps",
    "events.csv": "time_s due_s kind description",
}
_KINDS = {
    Join: "join",
    Leave: "leave",
    LinkState: "link",
    CapacityChange: "capacity",
    LossChange: "loss",
    Traffic: "traffic",
}
_PACKAGES = ("os-ken", "mininet", "networkx", "numpy", "scipy", "highspy", "av")


class Recorder:
    """Appends to the tables as the experiment goes, so that an interrupted one leaves its data."""

    def __init__(self, folder: Path, ready: Prepared, flags: Json, files: Sequence[str]) -> None:
        """Write the inputs as they are played, and copies of the user's `files` of code."""
        self.folder, self._described = folder, {"flags": flags, "notes": ready.notes}
        self._started_at = self._sampled_at = 0.0
        self._carried: Mapping[Arc, float] = {}
        _check_folder(folder)
        try:
            (folder / "inputs").mkdir(parents=True)
            for path in files:
                shutil.copy(path, folder / "inputs")
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from None
        scenario = ready.without_relays
        self.write("inputs/topology.json", native_document(scenario.topology))
        self.write("inputs/policy.json", scenario.policy_document)
        self.write("inputs/events.json", events_document(scenario.events, scenario.topology))
        for name, columns in TABLES.items():
            write_text(folder / name, csv_line(columns.split()))

    @property
    def has_started(self) -> bool:
        return (self.folder / "run.json").exists()

    def write(self, name: str, document: object) -> None:
        text = json.dumps(document, indent=1, ensure_ascii=False, default=str)
        write_text(self.folder / name, text + "\n")

    def start(self, now: float, carried: Mapping[Arc, float], machine: Json) -> None:
        """Write what the experiment runs on, and make this moment the time 0."""
        versions = {"layercast": __version__, "python": platform.python_version()}
        versions |= machine.get("versions", {})
        for package in _PACKAGES:
            with suppress(PackageNotFoundError):
                versions[package] = version(package)
        started = datetime.now(UTC).isoformat(timespec="seconds")
        self.write(
            "run.json", {**self._described, "started": started, **machine, "versions": versions}
        )
        self._carried, self._started_at, self._sampled_at = carried, now, now

    def add_event(self, now: float, event: ScriptEvent) -> None:
        row = round(now - self._started_at, 3), event.at_s, _KINDS[type(event)], describe(event)
        self._append("events.csv", [row])

    def add_receivers(self, rows: Iterable[Row]) -> None:
        self._append("receivers.csv", rows)

    def add_links(
        self,
        now: float,
        status: Json,
        capacities_bps: Mapping[Arc, float],
        carried: Mapping[Arc, float],
    ) -> None:
        """Add a row for each arc, which has `carried` so many bytes by now."""
        known = {(link["id"], link["from"]): link for link in status["links"]}
        time_s, seconds, rows = round(now - self._started_at, 3), now - self._sampled_at, []
        for arc, byte_count in carried.items():
            link = known.get((arc.id, arc.tail), {})
            rates_bps = (
                round(capacities_bps[arc]) if capacities_bps[arc] < inf else "",
                round(link.get("load_bps", 0)),
                round(8 * (byte_count - self._carried[arc]) / seconds),
            )
            rows.append((time_s, *arc, int(link.get("up", False)), *rates_bps))
        self._append("links.csv", rows)
        self._carried, self._sampled_at = carried, now

    def finish(self) -> None:
        """Draw what has been recorded, also after an error. If nothing has, free the name again."""
        if not self.has_started:
            shutil.rmtree(self.folder / "inputs")
            for name in TABLES:
                (self.folder / name).unlink()
        elif find_spec("matplotlib"):
            from layercast.experiments.figures.timeline import plot_timeline

            plot_timeline(self.folder)

    def _append(self, name: str, rows: Iterable[Sequence[object]]) -> None:
        write_text(self.folder / name, csv_lines(rows), "a")


def _check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: a file, not a folder")
    if any((folder / name).exists() for name in (*TABLES, "inputs", "run.json", "result.json")):
        raise InputError(f"{folder}: already holds a recording; name another folder")
