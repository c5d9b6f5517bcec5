"""The CSV file with a row for each run, from which an interrupted sweep resumes."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from layercast.experiments.sweep.cases import LATER_SETTINGS, SETTING_COLUMNS, Case
from layercast.experiments.sweep.measures import MEASURES
from layercast.formats.output import csv_line, write_text
from layercast.formats.tables.table import Table, text_table
from layercast.formats.text import read_text
from layercast.model.errors import InputError

COLUMNS = ("topology", "policy", "events", "seed", *SETTING_COLUMNS, *MEASURES, "run", "inputs")
_FORMAT_1_COLUMNS = [c for c in COLUMNS if c not in (*LATER_SETTINGS, "quality")]

Row = dict[str, Any]

_INPUTS = re.compile(r"i[0-9a-f]{16}")


def run_row(case: Case, seed: int, measured: Mapping[str, float]) -> Row:
    ids = {"seed": seed, "run": case.run_id(seed), "inputs": case.inputs}
    known = case.settings | dict(measured) | ids
    return {column: known[column] for column in COLUMNS}


class RunsFile:
    """Holds the rows of earlier runs by their ids, and adds each new one to the file at once."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._rows: dict[str, Row] = {}
        self._places: dict[str, str] = {}
        if self.path.is_file() and (text := read_text(path)).strip():
            self._read(text)

    def __len__(self) -> int:
        return len(self._rows)

    def measured(self, case: Case, seed: int) -> dict[str, float] | None:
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
        measured = {key: row[key] for key in MEASURES}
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
        gains_columns = self._is_format_1()
        self._rows[row["run"]] = row
        if gains_columns:
            self.rewrite()
        else:
            write_text(self.path, csv_line(row.values()), "a")

    def rewrite(self, last: Iterable[str] = ()) -> None:
        """Replace the file in one step, with these runs at its end, in this order."""
        for run_id in last:
            self._rows[run_id] = self._rows.pop(run_id)
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        write_text(draft, self._text())
        draft.replace(target)

    def _is_format_1(self) -> bool:
        """Return whether all runs are of the first release, so that the file keeps its columns."""
        return bool(self._rows) and all(row["quality"] is None for row in self._rows.values())

    def _text(self) -> str:
        columns = _FORMAT_1_COLUMNS if self._is_format_1() else COLUMNS
        rows = ([row[column] for column in columns] for row in self._rows.values())
        return "".join(map(csv_line, [columns, *rows]))

    def _read(self, text: str) -> None:
        table = text_table(text, str(self.path))
        table = table.below(0) if table.rows else table
        if (columns := table.header) not in (list(COLUMNS), _FORMAT_1_COLUMNS):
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
            row: Row = dict.fromkeys(COLUMNS) | LATER_SETTINGS
            row |= zip(columns, cells, strict=True)
            row |= {key: listed[index] for key, listed in numbers.items()}
            self._rows[row["run"]], self._places[row["run"]] = row, table.place(index)


def _numbers(table: Table, index: int) -> list[float | None]:
    """Return a measure's values. Only `quality` may be empty, in the runs that predate it."""
    column, may_lack = table.column(index), table.header[index] == "quality"
    decimal = column.decimal_mark()

    def number(row: int, text: str) -> float | None:
        if may_lack and not text:
            return None
        return int(text) if text.isdecimal() else column.quantity(row, decimal).number

    return [number(row, text) for row, text in enumerate(column.cells)]
