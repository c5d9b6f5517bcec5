"""The folder that `lab --record` writes: an experiment's inputs, and what happened over time."""

import json
import platform
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from math import inf
from pathlib import Path
from typing import Any

from layercast import __version__
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.processes import ReceiverProcess
from layercast.experiments.lab.testbed import Testbed
from layercast.experiments.scenario import Scenario
from layercast.formats.events import events_document
from layercast.formats.output import csv_line, write_text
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
)

Json = Mapping[str, Any]

PERIOD_S = 0.5
TABLES = {
    "receivers.csv": "time_s session host layers planned_bps measured_bps packets lost loss",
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

    def __init__(
        self, folder: Path, scenario: Scenario, described: Json, files: Sequence[str] = ()
    ) -> None:
        """Write the inputs, as the lab uses them, and copies of the user's `files` of code.

        `described` is what `run.json` says of how the lab was started.
        """
        self.folder, self._started = folder, time.monotonic()
        self._described, self._sampled_at = described, 0.0
        self._carried: dict[Arc, int] = {}
        self._counted: dict[ReceiverProcess, Json] = {}
        _check_folder(folder)
        try:
            (folder / "inputs").mkdir(parents=True)
            for path in files:
                shutil.copy(path, folder / "inputs")
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from None
        self.write("inputs/topology.json", native_document(scenario.topology))
        self.write("inputs/policy.json", scenario.policy_document)
        self.write("inputs/events.json", events_document(scenario.events, scenario.topology))
        for name, columns in TABLES.items():
            write_text(folder / name, csv_line(columns.split()))

    @property
    def has_started(self) -> bool:
        return (self.folder / "run.json").exists()

    def discard(self) -> None:
        """Remove what was written for a lab that has not started, to free the name again."""
        shutil.rmtree(self.folder / "inputs")
        for name in TABLES:
            (self.folder / name).unlink()

    def write(self, name: str, document: object) -> None:
        write_text(self.folder / name, json.dumps(document, indent=1, ensure_ascii=False) + "\n")

    def keep_log(self, path: str) -> None:
        shutil.copy(path, self.folder / "controller.log")

    def start(self, testbed: Testbed) -> None:
        """Write what the experiment runs on, and make this moment the time 0."""
        versions = {"layercast": __version__, "python": platform.python_version()}
        versions["linux"] = platform.release()
        versions["openvswitch"] = run("ovs-vswitchd", "--version").splitlines()[0].split()[-1]
        for package in _PACKAGES:
            with suppress(PackageNotFoundError):
                versions[package] = version(package)
        started = datetime.now(UTC).isoformat(timespec="seconds")
        machine = {"datapath": testbed.datapath, "netem": testbed.emulates_delay}
        self.write(
            "run.json", {**self._described, "started": started, **machine, "versions": versions}
        )
        self._carried = testbed.carried_bytes()
        self._started = self._sampled_at = time.monotonic()

    def note_event(self, event: ScriptEvent, description: str) -> None:
        row = self._time_s(time.monotonic()), event.at_s, _KINDS[type(event)], description
        self._append("events.csv", [row])

    def sample(
        self, status: Json, testbed: Testbed, receivers: Mapping[tuple[str, str], ReceiverProcess]
    ) -> None:
        """Add rows for the time since the last ones, if a period has passed."""
        if (now := time.monotonic()) - self._sampled_at < 0.9 * PERIOD_S:
            return
        self._append("links.csv", self._link_rows(status, testbed, now))
        self._append("receivers.csv", self._receiver_rows(status, receivers))
        self._sampled_at = now

    def _link_rows(self, status: Json, testbed: Testbed, now: float) -> list[Sequence[object]]:
        known = {(link["id"], link["from"]): link for link in status["links"]}
        before, self._carried = self._carried, testbed.carried_bytes()
        rows: list[Sequence[object]] = []
        for arc, carried in self._carried.items():
            link, capacity_bps = known.get((arc.id, arc.tail), {}), testbed.capacities_bps[arc]
            rates_bps = (
                round(capacity_bps) if capacity_bps < inf else "",
                round(link.get("load_bps", 0)),
                round(8 * (carried - before[arc]) / (now - self._sampled_at)),
            )
            rows.append((self._time_s(now), *arc, int(link.get("up", False)), *rates_bps))
        return rows

    def _receiver_rows(
        self, status: Json, receivers: Mapping[tuple[str, str], ReceiverProcess]
    ) -> list[Sequence[object]]:
        """Each row has the time of the receiver's own count, so that its rate is exact."""
        planned = {(s["name"], r["host"]): r for s in status["sessions"] for r in s["receivers"]}
        earlier, self._counted = self._counted, {p: p.counted() for p in receivers.values()}
        rows: list[Sequence[object]] = []
        for key, process in receivers.items():
            old, new = earlier.get(process), self._counted[process]
            if old and new["at"] > old["at"]:
                packets, lost = new["packets"] - old["packets"], max(0, new["lost"] - old["lost"])
                plan = planned.get(key, {})
                rates_bps = (
                    round(plan.get("rate_bps", 0)),
                    round(8 * (new["bytes"] - old["bytes"]) / (new["at"] - old["at"])),
                )
                losses = packets, lost, round(lost / (packets + lost or 1), 4)
                rows.append(
                    (self._time_s(new["at"]), *key, plan.get("layers", 0), *rates_bps, *losses)
                )
        return rows

    def _time_s(self, moment: float) -> float:
        return round(moment - self._started, 3)

    def _append(self, name: str, rows: Sequence[Sequence[object]]) -> None:
        write_text(self.folder / name, "".join(map(csv_line, rows)), "a")


def _check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: a file, not a folder")
    if any((folder / name).exists() for name in (*TABLES, "inputs", "run.json", "result.json")):
        raise InputError(f"{folder}: already holds a recording; name another folder")
    if folder.resolve().is_relative_to(SCRATCH):
        raise InputError(f"{folder}: the lab has a {SCRATCH} of its own; name another folder")
