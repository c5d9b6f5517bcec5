"""Reading an audience's rates from a bare list, or from a table as spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from layercast.formats.quantities import rate_unit_bps
from layercast.formats.text import read_text, suggestion
from layercast.model.errors import InputError

_CELL = re.compile(r"([-+]?(?:[.,]?\d[\d.,' \u202f_]*(?:e[-+]?\d+)?|inf(?:inity)?|∞))\s*(.*)", re.I)
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|average|mean|median)\W*", re.IGNORECASE)
_SAMPLE_ROWS = 200


class Row(NamedTuple):
    """One row of a table, with its line number for error messages."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class RateTable:
    """The columns that were read from a file of rates, and counts of the rows that were skipped."""

    rates: list[float]
    weights: list[float] | None
    tolerances: list[float] | None
    unit: str  # of the rates, where the file states one
    skipped: Counter[str]  # reason -> rows


def read_rates(
    path: str | Path, column: str | None = None, decimal: str | None = None
) -> RateTable:
    """Read the rates, with each row's `weight` and `loss_tolerance` if there are such columns."""
    name = "standard input" if str(path) == "-" else str(path)
    separator, rows = _rows(read_text(path), name, decimal)
    header, rows = _split_header(rows)
    if not rows:
        raise InputError(f"{name}: holds no rates")
    index = _rate_column(header, rows, column, name)
    skipped: Counter[str] = Counter()
    kept = []
    for row in rows:
        if reason := _reason_to_skip(row, index, name):
            skipped[reason] += 1
        else:
            kept.append(row)
    rates, unit = _numbers(kept, index, name, decimal, separator)
    if zeros := rates.count(0):
        skipped["a rate of 0"] = zeros
        kept = [row for row, rate in zip(kept, rates, strict=True) if rate]
        rates = [rate for rate in rates if rate]
    if not rates:
        raise InputError(f"{name}: holds no rates above 0")
    titles = [_plain(title) for title in header]
    weights, tolerances = (
        _numbers(kept, titles.index(title), name, decimal, separator)[0]
        if title in titles and titles.index(title) != index
        else None
        for title in ("weight", "loss tolerance")
    )
    for row, tolerance in zip(kept, tolerances or (), strict=False):
        if tolerance >= 1:
            raise InputError(f"{name}:{row.line}: a loss tolerance must be below 1")
    stated = re.search(r"\b[kmg]?(?:bit|b)(?:/s|ps)\b", _at(header, index).replace("_", " "), re.I)
    return RateTable(rates, weights, tolerances, unit or (stated[0] if stated else ""), skipped)


def _rows(text: str, name: str, decimal: str | None) -> tuple[str, list[Row]]:
    text = unicodedata.normalize("NFKC", text).replace("\x00", "").replace("−", "-")
    if stated := re.match(r'"?sep=(.)"?\n', text):
        separator, text = stated[1], text[stated.end() - 1 :]
    else:
        separator = _separator(text, decimal)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name}:{reader.line_num}: {error}") from None
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("# ")]
    if len(rows) == 1 and all(map(_is_number, filter(None, rows[0].cells))):
        rows = [Row(rows[0].line, [cell]) for cell in rows[0].cells if cell]
    return separator, rows


def _separator(text: str, decimal: str | None) -> str:
    lines = [line.strip(" ") for line in text[:100_000].split("\n") if line.strip()][:_SAMPLE_ROWS]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    data = [line for line in unquoted if re.search(r"\d", line)] or unquoted
    for separator in "\t;|":
        if sum(separator in line for line in data) * 2 > len(data):
            return separator
    numeric = [line for line in unquoted if _is_number(line) and not re.search(r", ", line)]
    titles = unquoted[: unquoted.index(numeric[0])] if numeric else []
    one_column = len(numeric) * 2 >= len(data) and not (titles and "," in titles[-1])
    if one_column and len(lines) == 1 and lines[0].count(",") > 1:
        return ","
    if one_column and not any(re.fullmatch(r"[\d.]+\.\d+,[\d.]+|\d+,\d+\.\d+", n) for n in numeric):
        return "\t"
    if decimal != "," and sum("," in line for line in data) * 2 > len(data):
        return ","
    return " " if sum(" " in line for line in data) * 2 > len(data) else "\t"


def _is_number(cell: str) -> bool:
    match = _CELL.fullmatch(cell)
    if not match or (match[2] not in ("", "%") and not rate_unit_bps(match[2])):
        return False
    # A space inside a number only ever sets off thousands.
    return not re.search(r"[ ](?!\d{3}(\D|$))|\d{4} |[.,]\d* ", match[1].strip())


def _at(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _plain(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", title.lower()))


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header and the data rows. The header is the widest row of words above the data."""
    counts = [sum(map(_is_number, row.cells)) for row in rows[:_SAMPLE_ROWS]]
    if not any(counts):
        return [], []
    widths = (len(row.cells) for row, count in zip(rows, counts, strict=False) if count)
    width = Counter(widths).most_common(1)[0][0]
    named = (
        at
        for at, row in enumerate(rows[:20])
        if not counts[at] and any(_plain(cell).split()[:1] == ["rate"] for cell in row.cells)
        and len(row.cells) >= width - 1 and any(counts[at + 1 : at + 2])
    )  # fmt: skip
    first = next(named, -1) + 1 or next(
        at for at, count in enumerate(counts) if count and len(rows[at].cells) >= width
    )
    if not first:
        return [], rows
    top = max(range(first), key=lambda at: (sum(map(bool, rows[at].cells)), at if width > 1 else 0))
    if width == 1:
        words = [at for at in range(first) if not re.match(r"#|n/?a\b", rows[at].cells[0], re.I)]
        top = words[-1] if words else top
    header, body = rows[top].cells, rows[top + 1 :]
    if len(header) == width - 1 and any(_at(row.cells, width - 1) for row in body):
        header = ["", *header]  # R writes row names, but no title over them
    return header, body


def _rate_column(header: list[str], rows: list[Row], column: str | None, name: str) -> int:
    titles = [_plain(title) for title in header]
    sample = rows[:: max(1, len(rows) // _SAMPLE_ROWS)]
    width = max(len(row.cells) for row in sample)
    if column is not None:
        if column in header or _plain(column) in filter(None, titles):
            return header.index(column) if column in header else titles.index(_plain(column))
        if column.isdecimal() and 1 <= int(column) <= width:
            return int(column) - 1
        raise InputError(f"{name}: no column '{column}'{suggestion(column, filter(None, header))}")
    if "rate" in titles:
        return titles.index("rate")
    numeric = [
        index
        for index in range(width)
        if sum(_is_number(_at(row.cells, index)) for row in sample) * 4
        > sum(bool(_at(row.cells, index)) for row in sample)
        and _at(titles, index) not in ("weight", "loss tolerance")
    ]
    called_rate = [index for index in numeric if _at(titles, index).split()[:1] == ["rate"]]
    titled = [index for index in numeric if _at(titles, index)]
    for candidates in (called_rate, numeric, titled):
        if len(candidates) == 1:
            return candidates[0]
    if not numeric:
        raise InputError(f"{name}: no column holds numbers")
    listed = "".join(f"\n  {_at(header, index) or index + 1}" for index in titled or numeric)
    raise InputError(f"{name}: several columns hold numbers; choose one with --column:{listed}")


def _reason_to_skip(row: Row, index: int, name: str) -> str | None:
    cell = _at(row.cells, index)
    if not cell:
        return "an empty cell"
    if not _is_number(cell):
        if re.match(r"[-+]?\d", cell):
            raise InputError(f"{name}:{row.line}: '{cell}' is not a rate")
        return f"not a number ({cell[:20]})" if len(cell) < 8 else "not a number"
    return "a summary row" if index and _SUMMARY.fullmatch(row.cells[0]) else None


def _numbers(
    rows: list[Row], index: int, name: str, decimal: str | None, separator: str
) -> tuple[list[float], str]:
    """Return a column's values and unit. Mixed units are converted to bits per second."""
    parts = []
    for row in rows:
        if not (match := _CELL.fullmatch(_at(row.cells, index))):
            raise InputError(f"{name}:{row.line}: '{_at(row.cells, index)}' is not a number")
        parts.append((row.line, re.sub("[' \u202f_]", "", match[1]), match[2]))
    decimal = decimal or _decimal_mark(parts, name, separator)
    scales = {unit: 0.01 if unit == "%" else rate_unit_bps(unit) for *_, unit in parts if unit}
    in_bits = bool(scales) and "%" not in scales
    values = []
    for line, digits, unit in parts:
        try:
            value = float(_with_point(digits, decimal).replace("∞", "inf"))
        except ValueError:
            raise InputError(f"{name}:{line}: '{digits}' is not a number") from None
        if value < 0 or not isfinite(value):
            raise InputError(
                f"{name}:{line}: {digits} is {'negative' if value < 0 else 'infinite'}"
            )
        if in_bits and not unit and 0 < value < 1000 and len(set(scales.values())) > 1:
            raise InputError(f"{name}:{line}: {digits} has no unit, and the other rows differ")
        values.append(value)
    if len(set(scales.values())) == 1 and in_bits:
        return values, next(iter(scales))
    scaled = [
        value * (scales.get(unit) or 1) for value, (*_, unit) in zip(values, parts, strict=True)
    ]
    return scaled, "b/s" if in_bits else ""


def _with_point(digits: str, decimal: str) -> str:
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = digits.partition(decimal)
    if grouping in whole and not _THOUSANDS[grouping].fullmatch(whole):
        raise ValueError(digits)
    return whole.replace(grouping, "") + ("." if mark else "") + fraction


def _decimal_mark(parts: list[tuple[int, str, str]], name: str, separator: str) -> str:
    """Return the decimal mark, from a cell that has only one reading, unlike "1,500"."""
    doubtful = None
    for line, digits, _ in parts:
        marks = [character for character in digits if character in ",."]
        if not marks:
            continue
        if len(set(marks)) == 2 or not _THOUSANDS[marks[0]].fullmatch(digits):
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
        if (marks[0] == ",") != (separator == ",") and (marks[0] == "," or separator == ";"):
            doubtful = doubtful or (line, digits)
    if doubtful:
        raise InputError(
            f"{name}:{doubtful[0]}: {doubtful[1]} may have decimals or thousands; "
            "name the decimal mark with --decimal , or --decimal ."
        )
    return "."
