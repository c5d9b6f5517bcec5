"""Reading an audience's rates from a bare list, or from a table as spreadsheets save it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from math import inf
from pathlib import Path

from layercast.formats.quantities import rate_unit_bps
from layercast.formats.tables.cells import Column, has_thousands, is_number
from layercast.formats.tables.table import (
    SAMPLE_ROWS,
    Table,
    cell,
    is_in_most,
    only_sheet,
    sample_lines,
    text_table,
    title_unit,
    title_words,
    with_header,
)
from layercast.formats.tables.workbook import read_sheets
from layercast.formats.text import ZIP_MARK, as_text, read_bytes, suggestion
from layercast.model.errors import InputError
from layercast.model.garbage import rare_garbage_collection

_SUMMARY = r"(?i:(grand )?(totals?|sum|average|mean|median))[^\w\n]*"
_STARTS_WITH_A_NUMBER = re.compile(r"[-+]?\d")
_OTHER_COLUMNS = (["weight"], ["loss", "tolerance"])
_WORDS_FOR_A_ROW_NUMBER = {"id", "no", "nr", "number", "index", "row"}
_WORDS_FOR_A_RATE = {"rate", "bitrate", "speed", "bandwidth", "bw", "throughput", "capacity"}
_NAME_THE_MARK = "name the decimal mark with --decimal , or --decimal ."


@dataclass(frozen=True)
class RateTable:
    """The columns that were read from a file of rates, and counts of the rows that were skipped."""

    rates: list[float]
    weights: list[float] | None
    tolerances: list[float] | None
    unit: str  # of the rates, where the file states one
    skipped: Counter[str]  # reason -> rows
    column: str  # the title of the rates' column, or else its number


@rare_garbage_collection(10_000_000)
def read_rates(
    path: str | Path,
    column: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> RateTable:
    """Read the rates, with each row's `weight` and `loss_tolerance` if there are such columns."""
    name = "standard input" if str(path) == "-" else str(path)
    table = with_header(_table(read_bytes(path), name, column, decimal, sheet))
    if not table.rows:
        raise InputError(f"{name}: holds no rates")
    index = _named_column(table, column) if column is not None else _rate_column(table)
    cells = table.column(index)
    reasons = _rows_to_skip(table, index, cells)
    if skipped := Counter(reasons.values()):
        table = table.only([row not in reasons for row in range(len(table.rows))])
        cells = table.column(index)
    title = table.title(index)
    rates, unit = _numbers(cells, decimal, rate_unit_in(title))
    if zeros := rates.count(0):
        skipped["a rate of 0"] = zeros
        table, rates = table.only(rates), list(filter(None, rates))
    if not rates:
        raise InputError(f"{name}: holds no rates above 0")
    weights, tolerances = (_other_column(table, words, index, decimal) for words in _OTHER_COLUMNS)
    if tolerances and max(tolerances) >= 1:
        row = next(row for row, tolerance in enumerate(tolerances) if tolerance >= 1)
        raise InputError(f"{table.place(row)}: a loss tolerance must be below 1")
    return RateTable(rates, weights, tolerances, unit, skipped, title or str(index + 1))


def _other_column(
    table: Table, words: list[str], rates_index: int, decimal: str | None
) -> list[float] | None:
    """Return the numbers under the title that has these words, unless they are the rates."""
    titles = list(map(title_words, table.header))
    if words not in titles or (index := titles.index(words)) == rates_index:
        return None
    return _numbers(table.column(index), decimal, "%" if "%" in table.title(index) else "")[0]


def rate_unit_in(title: str) -> str:
    """Return the unit of rate that a column's title states, if any.

    >>> rate_unit_in("Download (Mbit/s)"), rate_unit_in("Site B")
    ('Mbit/s', '')
    """
    return title_unit(title, lambda word: len(word) > 2 and rate_unit_bps(word))


def _table(
    data: bytes, name: str, column: str | None, decimal: str | None, sheet: str | None
) -> Table:
    if data.startswith(ZIP_MARK):
        table = only_sheet(read_sheets(data, name, sheet), name, "with --sheet")
    elif sheet is not None:
        raise InputError(f"{name}: no workbook, so it has no --sheet")
    else:
        table = text_table(as_text(data, name), name, partial(_separator, name, column, decimal))
    if len(table.rows) == 1:
        cells = [text.strip() for text in table.rows[0] if text.strip()]
        if all(map(is_number, cells)):
            return replace(table, rows=[[c] for c in cells], lines=[table.lines[0]] * len(cells))
    return table


def _separator(name: str, column: str | None, decimal: str | None, text: str) -> str:
    lines = sample_lines(text)
    data = [line for line in lines if re.search(r"\d", line)] or lines
    for separator in "\t;|":
        if is_in_most(separator, data):
            return separator
    numeric = [line for line in lines if is_number(line) and ", " not in line]
    titles = lines[: lines.index(numeric[0])] if numeric else []
    one_column = len(numeric) * 2 >= len(data) and not (titles and "," in titles[-1])
    if one_column and len(lines) == 1 and lines[0].count(",") > 1:
        return ","
    if one_column and not titles and decimal != "," and _may_be_pairs(numeric):
        may_be_thousands = all(has_thousands(line, ",") for line in numeric)
        if decimal and may_be_thousands and column in (None, "1"):
            return "\t"
        if decimal or column:
            return ","
        line = text[: text.find(numeric[0])].count("\n") + 1
        thousands = "have decimals or thousands (--decimal , or --decimal .)"
        raise InputError(
            f"{name}:{line}: {numeric[0]} may "
            f"{thousands if may_be_thousands else 'have a decimal comma (--decimal ,)'}, "
            "or be two columns (--column 1 or --column 2); say which"
        )
    if one_column and not any(re.fullmatch(r"[\d.]+\.\d+,[\d.]+|\d+,\d+\.\d+", n) for n in numeric):
        return "\t"
    if decimal != "," and is_in_most(",", data):
        return ","
    return " " if is_in_most(" ", data) else "\t"


def _may_be_pairs(lines: list[str]) -> bool:
    """Return whether each line could be two whole numbers, as well as one number with a comma."""
    return bool(lines) and all(re.fullmatch(r"\d+,(0|[1-9]\d*) ?[^\d,.]*", line) for line in lines)


def _sample(table: Table) -> list[list[str]]:
    """Return some of the cells of each column."""
    rows = table.rows[:: max(1, len(table.rows) // SAMPLE_ROWS)]
    return [[cell(row, index) for row in rows] for index in range(max(map(len, rows)))]


def _named_column(table: Table, column: str) -> int:
    header, titles = table.header, list(map(title_words, table.header))
    if column in header:
        return header.index(column)
    if title_words(column) and title_words(column) in titles:
        return titles.index(title_words(column))
    if column.isdecimal() and 1 <= int(column) <= len(_sample(table)):
        return int(column) - 1
    hint = suggestion(column, filter(None, header))
    raise InputError(f"{table.name}: no column '{column}'{hint}")


def _rate_column(table: Table) -> int:
    """Return the only column that can hold the rates, or else ask."""
    sample = _sample(table)
    titles = [title_words(table.title(index)) for index in range(len(sample))]
    if ["rate"] in titles:
        return titles.index(["rate"])

    def holds_numbers(index: int) -> bool:
        # Under a title that speaks of a rate, a unit that is not known is an error to report.
        is_rate = _WORDS_FOR_A_RATE.intersection(titles[index])
        pattern = r"[-+]?\d.*" if is_rate else r"[-+]?[\d.,]+ ?[^\W\d_]+(/s|ps)"
        found = sum(is_number(text) or bool(re.fullmatch(pattern, text)) for text in sample[index])
        return found * 4 > sum(map(bool, sample[index]))

    numeric = [
        i for i in range(len(sample)) if titles[i] not in _OTHER_COLUMNS and holds_numbers(i)
    ]
    if not numeric:
        raise InputError(f"{table.name}: no column holds numbers")
    possible = [index for index in numeric if not _names_rows(table.title(index))]
    called_rate = [index for index in possible if titles[index][:1] == ["rate"]]
    titled = [index for index in possible if titles[index]]
    for candidates in (called_rate, possible, titled):
        if len(candidates) == 1 and not _counts_rows(table, candidates[0]):
            return candidates[0]
    if len(numeric) == 1:
        label = table.title(numeric[0]) or numeric[0] + 1
        raise InputError(
            f"{table.name}: only the column '{label}' holds numbers, and it seems to number the "
            "rows; name the column of rates with --column"
        )
    listed = _list(table.title(index) or index + 1 for index in titled or numeric)
    raise InputError(
        f"{table.name}: several columns hold numbers; choose one with --column:{listed}"
    )


def _names_rows(title: str) -> bool:
    return title == "#" or bool(_WORDS_FOR_A_ROW_NUMBER.intersection(title_words(title)[-1:]))


def _counts_rows(table: Table, index: int) -> bool:
    """Return whether this is the first of several columns, and just goes 1, 2, 3."""
    rows, title = table.rows[:SAMPLE_ROWS], table.title(index)
    if index or len(rows) < 3 or _WORDS_FOR_A_RATE.intersection(title_words(title)):
        return False
    first = cell(rows[0], 0) != "0"
    return all(cell(row, 0) == str(n) and cell(row, 1) for n, row in enumerate(rows, first))


def _list(choices: Iterable[object]) -> str:
    return "".join(f"\n  {choice}" for choice in choices)


def _rows_to_skip(table: Table, index: int, column: Column) -> dict[int, str]:
    """Return the rows that hold no rate, each with the reason."""
    reasons = {}
    for row in column.unusual_rows():
        text = column.cells[row]
        if reason := _reason_to_skip(text):
            if _STARTS_WITH_A_NUMBER.match(text):
                raise column.error(row, f"'{text}' is not a rate")
            reasons[row] = reason
    if index:
        for row in table.column(0).rows_like(_SUMMARY):
            reasons.setdefault(row, "a summary row")
    return reasons


def _reason_to_skip(text: str) -> str | None:
    if not text:
        return "an empty cell"
    if is_number(text):
        return None
    return f"not a number ({text})" if len(text) < 8 else "not a number"


def _numbers(column: Column, decimal: str | None, titles_unit: str) -> tuple[list[float], str]:
    """Return a column's values and unit. Mixed units are converted to bits per second."""
    values, units = column.quantities(decimal or column.decimal_mark(_NAME_THE_MARK))
    if values and not (min(values) >= 0 and max(values) < inf):
        row = next(row for row, value in enumerate(values) if not 0 <= value < inf)
        fault = "negative" if values[row] < 0 else "infinite"
        raise column.error(row, f"{column.cells[row]} is {fault}")
    if titles_unit:
        units = [unit or titles_unit for unit in units]
    return _in_one_unit(column, values, units)


def _in_one_unit(column: Column, values: list[float], units: list[str]) -> tuple[list[float], str]:
    scales = {"": 1.0}
    for unit in filter(None, dict.fromkeys(units)):
        if not (scale := 0.01 if unit == "%" else rate_unit_bps(unit)):
            row = units.index(unit)
            raise column.error(row, f"'{column.cells[row]}' is not a rate")
        scales[unit] = scale
    stated = list(scales)[1:]
    in_bits = bool(stated) and "%" not in stated
    if not stated:
        return values, ""
    has_one_scale = len({scales[unit] for unit in stated}) == 1
    if in_bits and "" in units:
        _check_bare_numbers(column, values, units, has_one_scale)
    if in_bits and has_one_scale:
        return values, stated[0]
    return [v * scales[unit] for v, unit in zip(values, units, strict=True)], "b/s" * in_bits


def _check_bare_numbers(
    column: Column, values: list[float], units: list[str], has_one_scale: bool
) -> None:
    """Ask about a number without a unit, unless it is like the rest or is plainly in b/s."""
    others = list(compress(values, units))
    low, high = (min(others) / 100, max(others) * 100) if has_one_scale else (1000, inf)
    for row, (value, unit) in enumerate(zip(values, units, strict=True)):
        if value and not unit and not low <= value <= high:
            raise column.error(row, f"{column.cells[row]} has no unit, and the other rows differ")
