"""The CSV file with a row for each run, from which an interrupted sweep resumes."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from layercast.experiments.sweep.cases import LATER_SETTINGS, PLAYING_COLUMNS, SETTING_COLUMNS, Case
from layercast.experiments.sweep.measures import MEASURES, PLAN_MEASURES, Measured
from layercast.formats.output import csv_line, write_text
from layercast.formats.tables.table import Table, text_table
from layercast.formats.text import read_text
from layercast.model.errors import InputError

_COLUMNS = (
    *("topology", "policy", "events", "seed"),
    *(*SETTING_COLUMNS, *PLAYING_COLUMNS, *MEASURES),
    *("run", "inputs"),
)
_PLAN_COLUMNS = [
    c for c in _COLUMNS if c in PLAN_MEASURES or c not in (*PLAYING_COLUMNS, *MEASURES)
]
_FORMAT_1_COLUMNS = [c for c in _PLAN_COLUMNS if c not in (*LATER_SETTINGS, "quality")]

Row = dict[str, Any]

_INPUTS = re.compile(r"i[0-9a-f]{16}")


def run_row(case: Case, seed: int, measured: Measured) -> Row:
    ids = {"seed": seed, "run": case.run_id(seed), "inputs": case.inputs}
    known = case.settings | measured | ids
    return {column: known[column] for column in (_COLUMNS if "seconds" in known else _PLAN_COLUMNS)}


class RunsFile:
    """Holds the rows of earlier runs by their ids, and adds each new one to the file at once."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._rows: dict[str, Row] = {}
        self._places: dict[str, str] = {}
        self._columns: Sequence[str] = ()  # as they were last written
        if self.path.is_file() and (text := read_text(path)).strip():
            self._read(text)

    def __len__(self) -> int:
        return len(self._rows)

    def measured(self, case: Case, seed: int) -> Measured | None:
        """Return the measures of this run, if it has been made before."""
        if not (row := self._rows.get(case.run_id(seed))):
            return None
        if row["inputs"].rpartition("-")[2] not in (
            case.inputs.rpartition("-")[2],
            case.format_1_inputs,
        ):
            raise InputError(
                f"{self._places[row['run']]}: this run was made before its topology, events or "
                "method changed, or code that the method imports; delete the file, or name another"
            )
        measured = {key: row.get(key) for key in MEASURES}
        # A spreadsheet may have respelt the settings.
        row |= run_row(case, seed, measured) | {"inputs": row["inputs"]}
        return measured

    def release_of(self, run_id: str) -> str:
        """Return the version of Layercast that has made a run."""
        stated = self._rows[run_id]["inputs"].rpartition("-")[0]
        return stated.removeprefix("v").replace("_", ".") or "0.1.0"

    def set_aside(self, run_ids: Iterable[str], label: str) -> Path:
        """Take these runs out, and return the path of a copy of the file as it was."""
        labels = (f"{label}-{number}" if number > 1 else label for number in count(1))
        paths = (self.path.with_stem(f"{self.path.stem}-{label}") for label in labels)
        copy = next(path for path in paths if not path.exists())
        write_text(copy, self._text())
        for run_id in run_ids:
            del self._rows[run_id]
        return copy

    def add(self, row: Row) -> None:
        is_new, self._rows[row["run"]] = row["run"] not in self._rows, row
        if is_new and row.keys() <= set(self._columns):
            write_text(self.path, csv_line(map(row.get, self._columns)), "a")
        else:
            self.rewrite()

    def rewrite(self, last: Iterable[str] = ()) -> None:
        """Replace the file in one step, with these runs at its end, in this order."""
        for run_id in last:
            self._rows[run_id] = self._rows.pop(run_id)
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        write_text(draft, self._text())
        draft.replace(target)
        self._columns = _columns_for(self._rows.values())

    def _text(self) -> str:
        columns = _columns_for(self._rows.values())
        rows = (list(map(row.get, columns)) for row in self._rows.values())
        return "".join(map(csv_line, [columns, *rows]))

    def _read(self, text: str) -> None:
        table = text_table(text, str(self.path))
        table = table.below(0) if table.rows else table
        columns = table.header
        if list(columns) != [c for c in _COLUMNS if c in columns or c in _FORMAT_1_COLUMNS]:
            raise InputError(
                f"{self.path}:1: does not have the columns of a file of runs, and is left as it "
                "is; delete it, or name another"
            )
        is_whole = [len(row) == len(columns) and _INPUTS.search(row[-1]) for row in table.rows]
        if not all(is_whole[:-1]):  # the last row may have been cut off
            raise InputError(f"{table.place(is_whole.index(False))}: the row is incomplete")
        table = table.only(is_whole)
        numbers = {key: _numbers(table, columns.index(key)) for key in MEASURES if key in columns}
        for index, cells in enumerate(table.rows):
            row: Row = dict.fromkeys(_COLUMNS) | LATER_SETTINGS
            row |= zip(columns, cells, strict=True)
            row |= {key: listed[index] for key, listed in numbers.items()}
            self._rows[row["run"]], self._places[row["run"]] = row, table.place(index)


def _columns_for(rows: Collection[Row]) -> Sequence[str]:
    """Return the columns that these runs need. A file of the first release's keeps its own."""
    if any(row.get("seconds") for row in rows):
        return _COLUMNS
    is_format_1 = rows and all(row["quality"] is None for row in rows)
    return _FORMAT_1_COLUMNS if is_format_1 else _PLAN_COLUMNS


def _numbers(table: Table, index: int) -> list[float | None]:
    """Return a measure's values. Only a simulated run, or one that predates it, may lack one."""
    column, is_later = table.column(index), table.header[index] not in _FORMAT_1_COLUMNS
    may_lack = is_later or "seconds" in table.header
    decimal = column.decimal_mark()

    def number(row: int, text: str) -> float | None:
        if may_lack and not text:
            return None
        return int(text) if text.isdecimal() else column.quantity(row, decimal).number

    return [number(row, text) for row, text in enumerate(column.cells)]
