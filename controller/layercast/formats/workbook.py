"""Reading a sheet of an .xlsx workbook as rows of text."""

import io
import warnings
from typing import Any
from zipfile import BadZipFile, ZipFile

from layercast.formats.text import check_size, suggestion
from layercast.model.errors import InputError, import_extra

MAX_CELLS = 20_000_000  # with the empty ones before a filled one, which take no room in the file


def read_sheets(data: bytes, name: str, title: str | None = None) -> dict[str, list[list[str]]]:
    """Return the rows of the sheet with this title, or else of all visible sheets with content."""
    _check_archive(data, name)
    import_extra("defusedxml", "xlsx")  # with which openpyxl refuses XML entities
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if title is None:
                chosen = [key for key, sheet in sheets.items() if sheet.sheet_state == "visible"]
            elif title in sheets:
                chosen = [title]
            else:
                raise InputError(f"{name}: no sheet '{title}'{suggestion(title, sheets)}")
            rows = {key: _rows(sheets[key], name) for key in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name}: a damaged workbook ({error.__cause__ or error})") from None
    return {key: listed for key, listed in rows.items() if any(map(any, listed))}


def _check_archive(data: bytes, name: str) -> None:
    try:
        members = ZipFile(io.BytesIO(data)).infolist()
    except BadZipFile as error:
        raise InputError(f"{name}: a damaged workbook ({error})") from None
    if not any(member.filename.startswith("xl/workbook") for member in members):
        raise InputError(f"{name}: an archive, but no .xlsx workbook; unpack it or save it as CSV")
    check_size(sum(member.file_size for member in members), name)


def _rows(sheet: Any, name: str) -> list[list[str]]:
    sheet.reset_dimensions()  # which some programs state wrongly
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + 1 + len(row)) > MAX_CELLS:
            raise InputError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")
        rows.append(["" if value is None else str(value) for value in row])
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")
    return [row + [""] * (width - len(row)) for row in rows]
