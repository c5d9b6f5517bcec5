"""Reading the sheets of an .xlsx workbook as rows of text."""

import io
import re
import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

from layercast.formats.tables.cells import has_thousands
from layercast.formats.text import check_size, suggestion
from layercast.model.errors import InputError, import_extra

MAX_CELLS = 20_000_000  # with the empty ones before a filled one, which take no room in the file

_WITH_SHEET = re.compile(r"(.+?\.xls[xm](?:\.gz)?):(.+)", re.IGNORECASE)


class Sheet(NamedTuple):
    """One sheet, whose formulas are replaced by their stored values."""

    title: str
    is_visible: bool
    rows: list[list[str]]
    uncomputed: str  # the first cell whose formula has no stored value, such as "C3"


def path_and_sheet(name: str) -> tuple[str, str | None]:
    """Split a name that may end with the title of a workbook's sheet.

    >>> path_and_sheet("net.xlsx:Links"), path_and_sheet("net.csv")
    (('net.xlsx', 'Links'), ('net.csv', None))
    """
    named = _WITH_SHEET.fullmatch(name)
    return (named[1], named[2]) if named else (name, None)


def read_sheets(data: bytes, name: str, title: str | None = None) -> list[Sheet]:
    """Return the sheet with this title, or else all sheets that have content."""
    has_placeholders = _check_archive(data, name)
    import_extra("defusedxml", "xlsx")  # with which openpyxl refuses XML entities
    load = partial(import_extra("openpyxl", "xlsx").load_workbook, read_only=True)
    stored_values = cache(lambda: load(io.BytesIO(data), data_only=True))
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            by_title = {sheet.title: sheet for sheet in load(io.BytesIO(data)).worksheets}
            if title is not None and title not in by_title:
                raise InputError(f"{name}: no sheet '{title}'{suggestion(title, by_title)}")
            chosen = by_title.values() if title is None else [by_title[title]]
            sheets = [_sheet(sheet, stored_values, has_placeholders, name) for sheet in chosen]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name}: a damaged workbook ({error.__cause__ or error})") from None
    if title is not None:
        return [sheets[0]._replace(is_visible=True)]
    return [sheet for sheet in sheets if sheet.uncomputed or any(map(any, sheet.rows))]


def _check_archive(data: bytes, name: str) -> bool:
    """Check the size, and return whether the writer has left its formulas to be computed."""
    try:
        archive = ZipFile(io.BytesIO(data))
        check_size(sum(member.file_size for member in archive.infolist()), name)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name}: an archive, but no .xlsx workbook; unpack it or save it as CSV"
            )
        return b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    except (BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{name}: a damaged workbook ({error})") from None


def _sheet(
    sheet: Any, stored_values: Callable[[], Any], has_placeholders: bool, name: str
) -> Sheet:
    sheet.reset_dimensions()  # which some programs state wrongly
    rows, uncomputed = _limited(sheet.iter_rows(values_only=True), name), ""
    formulas = [(r, c) for r, row in enumerate(rows) for c, v in enumerate(row) if _is_formula(v)]
    if formulas:
        computed = stored_values()[sheet.title]
        computed.reset_dimensions()
        cells = list(computed.iter_rows())
        for r, c in formulas:
            cell = cells[r][c]
            rows[r][c] = cell.value
            # An empty text has the type "str". XlsxWriter stores 0 for every formula.
            is_missing = cell.value is None and cell.data_type != "str"
            if is_missing or (has_placeholders and cell.value == 0):
                uncomputed = uncomputed or cell.coordinate
    width = max(map(len, rows), default=0)
    _check_cells(width * len(rows), name)
    texts = [[*map(_text, row), *[""] * (width - len(row))] for row in rows]
    return Sheet(sheet.title, sheet.sheet_state == "visible", texts, uncomputed)


def _limited(rows: Iterable[tuple], name: str) -> list[list[Any]]:
    listed, cells = [], 0
    for row in rows:
        _check_cells(cells := cells + 1 + len(row), name)
        listed.append(list(row))
    return listed


def _check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _text(value: Any) -> str:
    """Return a cell as text. A number such as 1.234 gets a further 0, lest it pass for 1234."""
    text = "" if value is None else str(value)
    return f"{text}0" if isinstance(value, float) and has_thousands(text, ".") else text
