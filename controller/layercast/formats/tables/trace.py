"""Bandwidth traces: Sabre's JSON, or a table of times and rates."""

import re
from collections.abc import Callable
from itertools import accumulate
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from layercast.formats.document import parse_document
from layercast.formats.limits import FILLED_LINE, check_count
from layercast.formats.quantities import rate_unit_bps, time_unit_s
from layercast.formats.tables.audience import rate_unit_in
from layercast.formats.tables.cells import Column, is_number
from layercast.formats.tables.table import (
    Table,
    only_sheet,
    text_table,
    title_unit,
    title_words,
    with_header,
)
from layercast.formats.tables.workbook import path_and_sheet, read_sheets
from layercast.formats.text import ZIP_MARK, as_text, read_bytes, suffix_of
from layercast.model.errors import InputError

_WORDS_FOR_TIME = {"time", "timestamp", "t", "at", "s", "sec", "second", "seconds", "ms", "elapsed"}
_WORDS_FOR_RATE = {"rate", "bitrate", "bandwidth", "bw", "throughput", "capacity", "speed"}
_PLAINLY_BPS = 100_000  # a bare number above this is no rate in kb/s or Mb/s
_PLAINLY_MS = 1e11  # since 1970; in seconds, that is thousands of years away


class Sample(NamedTuple):
    """The rate that a link has from some time on, which counts from the start of the trace."""

    at_s: float
    rate_bps: float


def read_trace(
    path: str | Path, unit_bps: float | None = None, most_samples: int | None = None
) -> list[Sample]:
    """Read a trace. `unit_bps` is the unit of a table's rates, if the table states none."""
    name, title = path_and_sheet(str(path))
    data = read_bytes(name)
    if data.startswith(ZIP_MARK):
        sheets = [s for s in read_sheets(data, name, title) if s.uncomputed or _has_numbers(s.rows)]
        table = only_sheet(sheets, name, f"as in {Path(name).name}:SHEET")
        samples = _from_table(with_header(table), unit_bps)
    else:
        text = as_text(data, name)
        is_json = suffix_of(name) == ".json" or re.match(r"\s*\[\s*[{\]]", text)
        if most_samples:
            check_count(text, name, "{" if is_json else FILLED_LINE, most_samples, "events")
        if is_json:
            samples = _from_periods(text, name)
        else:
            samples = _from_table(with_header(text_table(text, name)), unit_bps)
    if not samples:
        raise InputError(f"{name}: holds no times and rates")
    return samples


def _has_numbers(rows: list[list[str]]) -> bool:
    """Return whether a sheet could be a trace, since it has a row with two numbers."""
    return any(sum(is_number(" ".join(text.split())) for text in row) > 1 for row in rows)


def _from_periods(text: str, name: str) -> list[Sample]:
    keys = ("duration_ms", "bandwidth_kbps")
    periods = [
        item.fields([*keys, "latency_ms"], keys) for item in parse_document(text, name).items()
    ]
    starts_ms = accumulate((period["duration_ms"].number() for period in periods), initial=0.0)
    return [
        Sample(start_ms / 1e3, period["bandwidth_kbps"].number() * 1e3)
        for start_ms, period in zip(starts_ms, periods, strict=False)
    ]


def _from_table(table: Table, unit_bps: float | None) -> list[Sample]:
    if not table.rows:
        return []
    time_index, rate_index = _columns(table)
    time_column, rate_column = table.column(time_index), table.column(rate_index)
    time_scale = time_unit_s(title_unit(table.title(time_index), time_unit_s))
    times, bare_times = _scaled(time_column, time_unit_s, time_scale, "time")
    if bare_times and times[0] > _PLAINLY_MS:
        times = [time / 1e3 for time in times]
    rate_scale = rate_unit_bps(rate_unit_in(table.title(rate_index))) or unit_bps
    rates, bare = _scaled(rate_column, rate_unit_bps, rate_scale, "rate")
    if 0 < max((rates[row] for row in bare), default=0) <= _PLAINLY_BPS:
        raise rate_column.error(
            bare[0],
            f"{rate_column.cells[bare[0]]} has no clear unit; state it in the column's title, "
            "as in 'rate (Mb/s)', or in the event, as in 'unit: Mb/s'",
        )
    for row in range(1, len(times)):
        if times[row] < times[row - 1]:
            raise time_column.error(
                row, f"the time {time_column.cells[row]} is before the last one"
            )
    return [Sample(round(t - times[0], 6), rate) for t, rate in zip(times, rates, strict=True)]


def _columns(table: Table) -> tuple[int, int]:
    """Return the columns of the times and of the rates."""
    titles = [set(title_words(title)) for title in table.header]
    if any("duration" in words for words in titles):
        raise InputError(f"{table.name}: give the time at which each rate starts, not its duration")
    rates = [
        i
        for i, words in enumerate(titles)
        if words & _WORDS_FOR_RATE or rate_unit_in(table.title(i))
    ]
    times = [i for i, words in enumerate(titles) if words & _WORDS_FOR_TIME and i not in rates]
    if len(times) == len(rates) == 1:
        return times[0], rates[0]
    filled = [index for index, text in enumerate(table.rows[0]) if text.strip()]
    if len(filled) != 2:
        raise InputError(
            f"{table.place(0)}: expected a time and a rate, or a header with one column for each"
        )
    return (filled[1], filled[0]) if rates == filled[:1] else (filled[0], filled[1])


def _scaled(
    column: Column, scale_of: Callable[[str], float | None], default: float | None, kind: str
) -> tuple[list[float], list[int]]:
    """Return the values in seconds or b/s, and the rows for which no unit is known."""
    decimal, values, bare = column.decimal_mark(), [], []
    for row, text in enumerate(column.cells):
        number, unit = column.quantity(row, decimal)
        scale = scale_of(unit) if unit else default or 1.0
        if scale is None or number < 0 or not isfinite(number * scale):
            raise column.error(row, f"'{text}' is not a {kind}")
        values.append(number * scale)
        if not (unit or default):
            bare.append(row)
    return values, bare
