"""Files that the commands write: checking their paths beforehand, and tables for spreadsheets."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from layercast.model.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@")


def check_outputs(outputs: Iterable[Any], inputs: Iterable[Any] = ()) -> None:
    """Make sure that each path can be written, and is neither an input nor given twice."""
    taken = {os.path.realpath(p) for p in inputs if isinstance(p, str | Path) and os.path.isfile(p)}
    for path in map(Path, filter(None, outputs)):
        if path.is_dir():
            raise InputError(f"{path}: a folder, not a file")
        if not path.parent.is_dir():
            raise InputError(f"{path}: No such file or directory: {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: Permission denied")
        if os.path.realpath(path) in taken:
            raise InputError(f"{path}: is also one of the other files; choose another name")
        taken.add(os.path.realpath(path))


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as text. What a spreadsheet would run as a formula gets an apostrophe."""
    lines = io.StringIO()
    csv.writer(lines).writerows(map(_as_text, cells) for cells in rows)
    return lines.getvalue()


def csv_line(cells: Iterable[object]) -> str:
    return csv_lines([cells])


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def write_csv(path: str | Path, rows: Sequence[Mapping[str, object]]) -> None:
    write_text(path, csv_lines([rows[0], *(row.values() for row in rows)]))


def write_text(path: str | Path, text: str, mode: str = "w") -> None:
    try:
        with open(path, mode, newline="", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
