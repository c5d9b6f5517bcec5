"""Rows and columns, as spreadsheets and scripts save them: with any separator, or in a workbook."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain, compress, repeat
from typing import Any

from layercast.formats.tables.cells import Column, is_number
from layercast.formats.tables.workbook import Sheet
from layercast.model.errors import InputError

SAMPLE_ROWS = 200

# Full-width letters and digits, typographic spaces and the minus sign, as ASCII.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN |= dict.fromkeys((0xA0, 0x2007, 0x2009, 0x202F, 0x3000), ord(" ")) | {0x2212: ord("-")}
_NOT_PLAIN = re.compile(f"[{''.join(map(chr, _PLAIN))}]")


@dataclass(frozen=True)
class _EvenRows(Sequence[list[str]]):
    """Rows of one width, as one list of cells. A list for each would double the time to read."""

    cells: list[str]
    width: int

    def __len__(self) -> int:
        return len(self.cells) // self.width

    def __getitem__(self, which: Any) -> Any:
        rows = range(len(self))[which]
        if isinstance(rows, int):
            return self.cells[rows * self.width : (rows + 1) * self.width]
        if rows.step > 1:
            return [self[row] for row in rows]
        return _EvenRows(self.cells[rows.start * self.width : rows.stop * self.width], self.width)


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not blank, below the header if one has been found."""

    name: str
    separator: str  # empty for a workbook
    rows: Sequence[list[str]]
    lines: Sequence[int]  # of each row
    header: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.name}:{self.lines[row]}"

    def title(self, index: int) -> str:
        return cell(self.header, index)

    def column(self, index: int) -> Column:
        if isinstance(self.rows, _EvenRows) and index < self.rows.width:
            cells = list(map(str.strip, self.rows.cells[index :: self.rows.width]))
        else:
            cells = [row[index].strip() if index < len(row) else "" for row in self.rows]
        return Column(self.name, self.separator, cells, self.lines)

    def only(self, keep: Sequence[object]) -> "Table":
        """Return the table with the rows for which `keep` is true."""
        lines = list(compress(self.lines, keep))
        if isinstance(self.rows, _EvenRows):
            by_cell = chain.from_iterable(zip(*[keep] * self.rows.width, strict=True))
            cells = list(compress(self.rows.cells, by_cell))
            return replace(self, rows=replace(self.rows, cells=cells), lines=lines)
        return replace(self, rows=list(compress(self.rows, keep)), lines=lines)

    def below(self, row: int) -> "Table":
        """Return the table that has this row as its header."""
        header = [title.strip() for title in self.rows[row]]
        return replace(self, header=header, rows=self.rows[row + 1 :], lines=self.lines[row + 1 :])


def cell(row: Sequence[str], index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def title_words(title: str) -> list[str]:
    """Return a column's title as words in lower case.

    >>> title_words("Loss_Tolerance (%)")
    ['loss', 'tolerance']
    """
    return re.findall(r"[^\W_]+", title.lower())


def title_unit(title: str, is_unit: Callable[[str], object]) -> str:
    """Return the unit that a title ends with, as in "rate (Mbit/s)" or "delay_ms", if any."""
    words = re.findall(r"[^\W\d_]+(?:/s(?:ec)?)?", re.sub(r"(?i)(?<=[bt])[_.]s\b", "/s", title))
    return next((word for word in reversed(words) if is_unit(word)), "")


def sheet_table(sheet: Sheet, name: str) -> Table:
    """Return a sheet as a table, whose cells read as they would in a text file."""
    if sheet.uncomputed:
        raise InputError(
            f"{name}: the formula in cell {sheet.uncomputed} of sheet '{sheet.title}' has no "
            "stored value; open the workbook in a spreadsheet program, and save it again"
        )
    rows = [list(map(_plain, row)) for row in sheet.rows]
    return _without_blanks(Table(name, "", rows, range(1, len(rows) + 1)))


def only_sheet(sheets: Sequence[Sheet], name: str, remedy: str) -> Table:
    """Return the table of the only visible one among these sheets, or else ask which is meant."""
    visible = [sheet for sheet in sheets if sheet.is_visible]
    if len(visible) > 1:
        titles = "".join(f"\n  {sheet.title}" for sheet in visible)
        raise InputError(f"{name}: has several sheets; choose one {remedy}:{titles}")
    return sheet_table(visible[0], name) if visible else Table(name, "", [], [])


def _plain(text: str) -> str:
    return (
        text if text.isascii() else _NOT_PLAIN.sub(lambda found: found[0].translate(_PLAIN), text)
    )


def text_table(text: str, name: str, separator_of: Callable[[str], str] | None = None) -> Table:
    """Split the text at the separator that it states, or else at the one that it seems to have."""
    text = _plain(text.replace("\x00", ""))
    if stated := re.match(r'"?sep=(.)"?\n', text):
        separator, text = stated[1], text[stated.end() - 1 :]
    else:
        separator = (separator_of or likely_separator)(text)
    if separator == " ":
        text = "\n".join(map(str.strip, text.replace("\t", " ").split("\n")))
    if even := _even_rows(text.rstrip("\n"), separator):
        return Table(name, separator, even, range(1, len(even) + 1))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"{name}:{reader.line_num}: {error}") from None
    lines: Sequence[int] = range(1, len(rows) + 1)
    if reader.line_num > len(rows):  # a quoted cell spans several lines
        lines = list(accumulate(1 + "".join(row).count("\n") for row in rows))
    return _without_blanks(Table(name, separator, rows, lines))


def sample_lines(text: str) -> list[str]:
    """Return the first lines that are not blank, with an x in place of whatever is quoted."""
    lines = [line.strip(" ") for line in text[:100_000].split("\n") if line.strip()]
    return [re.sub(r'"[^"]*"', "x", line) for line in lines[:SAMPLE_ROWS]]


def is_in_most(separator: str, lines: Sequence[str]) -> bool:
    return sum(separator in line for line in lines) * 2 > len(lines)


def likely_separator(text: str) -> str:
    """Return the separator of a table that has at least two columns."""
    lines = [line for line in sample_lines(text) if not line.startswith("#")]
    for separator in "\t;|":
        if is_in_most(separator, lines):
            return separator
    # In "a b 1,5" the comma is a decimal mark.
    with_commas = [re.sub(r"(?<= )(\d+),(?=\d+( |$))", r"\1", line) for line in lines]
    return "," if is_in_most(",", with_commas) else " "


def with_header(table: Table) -> Table:
    """Return a table of numbers below its header, which is the widest row of words above them."""
    rows = [[text.strip() for text in row] for row in table.rows[:SAMPLE_ROWS]]
    counts = [sum(map(is_number, row)) for row in rows]
    if not any(counts):
        return replace(table, rows=[], lines=[])
    widths = (len(row) for row, count in zip(rows, counts, strict=True) if count)
    width = Counter(widths).most_common(1)[0][0]
    named = (
        at
        for at, row in enumerate(rows[:20])
        if not counts[at] and any(title_words(text)[:1] == ["rate"] for text in row)
        and len(row) >= width - 1 and any(counts[at + 1 : at + 2])
    )  # fmt: skip
    first = next(named, -1) + 1 or next(
        at for at, count in enumerate(counts) if count and len(rows[at]) >= width
    )
    if not first:
        return table
    top = max(range(first), key=lambda at: (sum(map(bool, rows[at])), at if width > 1 else 0))
    if width == 1:
        words = [at for at in range(first) if not re.match(r"#|n/?a\b", rows[at][0], re.I)]
        top = words[-1] if words else top
    table = table.below(top)
    if len(table.header) == width - 1 and any(cell(row, width - 1) for row in table.rows):
        return replace(table, header=["", *table.header])  # R writes row names, but no title
    return table


def _even_rows(text: str, separator: str) -> _EvenRows | None:
    """Return the rows of a regular table, in which there is nothing to unquote or to skip."""
    blank_line = rf"\n[ {re.escape(separator)}]*+\n"
    if separator == " " or '"' in text or "# " in text or re.search(blank_line, f"\n{text}\n"):
        return None
    counts = set(map(str.count, text.split("\n"), repeat(separator))) if separator in text else {0}
    if len(counts) > 1:
        return None
    return _EvenRows(text.replace(separator, "\n").split("\n"), counts.pop() + 1)


def _without_blanks(table: Table) -> Table:
    return table.only([any(row) and not row[0].startswith("# ") for row in table.rows])
