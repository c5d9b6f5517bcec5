"""Numbers in a table's cells, with any decimal mark, separator of thousands and unit."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from layercast.formats.quantities import rate_unit_bps, time_unit_s
from layercast.model.errors import InputError

_CELL = re.compile(r"([-+]?(?:[.,]?\d[\d.,' _]*(?:e[-+]?\d+)?|inf(?:inity)?|∞))\s*(.*)", re.I)
_SAMPLE_CELLS = 200
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


class Quantity(NamedTuple):
    """A cell's number, and the unit that follows it, if any."""

    number: float
    unit: str


class Column(NamedTuple):
    """The cells of one column, with what is needed to read them and to name their places."""

    name: str
    separator: str
    cells: list[str]
    lines: Sequence[int]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.name}:{self.lines[row]}: {cause}")

    def decimal_mark(self, remedy: str = "write it without a separator of thousands") -> str:
        """Return the decimal mark, from a cell that has only one reading, unlike "1,500"."""
        doubtful = None
        for row, digits in self._with_marks():
            marks = [character for character in digits if character in ",."]
            if len(set(marks)) == 2 or not _THOUSANDS[marks[0]].fullmatch(digits):
                return marks[-1]
            if len(marks) > 1:
                return "," if marks[0] == "." else "."
            # Semicolons and a workbook's text cells come from places where either mark is usual.
            if self.separator in (";", "") or (marks[0] == "," and self.separator != ","):
                doubtful = doubtful or self.error(
                    row, f"{digits} may have decimals or thousands; {remedy}"
                )
        if doubtful:
            raise doubtful
        return "."

    def quantity(self, row: int, decimal: str) -> Quantity:
        if not (match := _CELL.fullmatch(self.cells[row])) or match[2][:1].isdigit():
            raise self.error(row, f"'{self.cells[row]}' is not a number")
        digits = _digits(match)
        try:
            return Quantity(float(_with_point(digits, decimal).replace("∞", "inf")), match[2])
        except ValueError:
            raise self.error(row, f"'{digits}' is not a number") from None

    def quantities(self, decimal: str) -> tuple[list[float], list[str]]:
        """Return every cell's number, and every cell's unit.

        Nearly all cells of a large table are plain digits with the same ending. Those are converted
        together, in a tenth of the time.
        """
        ending = self._usual_ending()
        unusual = {row: self.quantity(row, decimal) for row in self.unusual_rows(decimal)}
        texts, units = list(self.cells), [ending.strip()] * len(self.cells)
        for row in unusual:
            texts[row] = "0"
        if ending or decimal != ".":
            texts = " ".join(texts).replace(ending or " ", " ").replace(decimal, ".").split()
        numbers = list(map(float, texts))
        for row, quantity in unusual.items():
            numbers[row], units[row] = quantity
        return numbers, units

    def unusual_rows(self, marks: str = ".,") -> Iterator[int]:
        """Yield the rows that are not plain digits with one of the marks and the usual unit."""
        usual = rf"[0-9]++(?:[{marks}][0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
        return self.rows_like(rf"(?!{usual}{re.escape(self._usual_ending())}\n).*")

    def rows_like(self, pattern: str) -> Iterator[int]:
        """Yield the rows whose whole cell matches. One search of the joined cells finds them."""
        text = "\n".join(self.cells)
        if text.count("\n") >= len(self.cells):
            text = "\n".join(cell.replace("\n", " ") for cell in self.cells)
        text, row, counted_to = f"\n{text}\n" if self.cells else "", 0, 0
        for match in re.finditer(rf"\n(?:{pattern})(?=\n)", text):
            row, counted_to = row + text.count("\n", counted_to, match.start()), match.start()
            yield row

    def _usual_ending(self) -> str:
        numbers = filter(is_number, self.cells[:_SAMPLE_CELLS])
        endings = Counter(re.sub(r".*\d", "", text, flags=re.DOTALL) for text in numbers)
        ending = max(endings, key=endings.__getitem__, default="")
        return (
            ending
            if re.fullmatch(r" ?[A-Za-z%][A-Za-z/]*", ending) and is_number(f"1{ending}")
            else ""
        )

    def _with_marks(self) -> Iterator[tuple[int, str]]:
        for row in self.rows_like(r"[^.,\n]*+[.,].*"):
            if (match := _CELL.fullmatch(self.cells[row])) and re.search("[.,]", match[1]):
                yield row, _digits(match)


def is_number(text: str) -> bool:
    """Return whether a cell holds a number, with no unit or with one of a rate or a time."""
    match = _CELL.fullmatch(text)
    if not match:
        return False
    if match[2] not in ("", "%") and not (rate_unit_bps(match[2]) or time_unit_s(match[2])):
        return False
    # A space inside a number only ever sets off thousands.
    return not re.search(r"[ ](?!\d{3}(\D|$))|\d{4} |[.,]\d* ", match[1].strip())


def has_thousands(text: str, mark: str) -> bool:
    return bool(_THOUSANDS[mark].fullmatch(text))


def _digits(match: re.Match) -> str:
    return re.sub("[' _]", "", match[1])


def _with_point(digits: str, decimal: str) -> str:
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = digits.partition(decimal)
    if grouping in whole and not has_thousands(whole, grouping):
        raise ValueError(digits)
    return whole.replace(grouping, "") + ("." if mark else "") + fraction
