"""Edge lists: two nodes on each line, alone, with a weight, or in a table with a header."""

import ast
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from layercast.formats.limits import FILLED_LINE, check_size, check_text_size
from layercast.formats.quantities import UNLIMITED, rate_unit_bps, time_unit_s
from layercast.formats.tables.audience import rate_unit_in
from layercast.formats.tables.cells import Column, is_number
from layercast.formats.tables.table import (
    SAMPLE_ROWS,
    Table,
    cell,
    only_sheet,
    text_table,
    title_unit,
    title_words,
)
from layercast.formats.tables.workbook import read_sheets
from layercast.formats.topology.foreign import (
    MOST_BARE_MEGABITS,
    Graph,
    UnknownFormat,
    with_opposites_joined,
)
from layercast.model.errors import InputError

_END = re.compile(
    r"(node |switch |router |site )?"
    r"(source|target|from|to|src|dst|dest|destination|origin|tail|head|start|end)( node| id)?"
    r"|(node|switch|router|site|vertex|end|endpoint|city) ?[12ab]"
)
_SHORT_ENDS = (["u", "v"], ["i", "j"])
_MEANINGS = {
    **dict.fromkeys(("capacity", "bandwidth", "bw", "speed", "rate"), "capacity"),
    **dict.fromkeys(("delay", "latency"), "delay"),
    **dict.fromkeys(("cost", "weight", "metric"), "cost"),
    **dict.fromkeys(("dist", "distance", "length", "km"), "dist"),
    **dict.fromkeys(("type", "directed"), "directed"),
}
_FIRST_TITLE = r"(?i:source|from|src|origin|target|to|id|label|name|node)"
_WITH_DICT = re.compile(r"(\S+)\s+(\S+)\s+(\{.*\})\s*")  # as NetworkX writes a line
_HEADER_WITHIN_ROWS = 20


def parse_edge_list(text: str, name: str) -> Graph:
    check_text_size(text, name, link=FILLED_LINE)
    # Comments may hold anything, so they must have no say in what the separator is.
    text = re.sub(r"(?m)^[ \t]*[#%].*", _header_in_comment, text)
    if _WITH_DICT.fullmatch(text.strip().partition("\n")[0]):
        return _with_dicts(text, name)
    return graph_of_table(text_table(text, name))


def graph_of_workbook(data: bytes, name: str, title: str | None) -> Graph:
    """Read the sheet with this title, or else the only one that could list links."""
    sheets = read_sheets(data, name, title)
    with_ends = [
        sheet
        for sheet in sheets
        if sheet.is_visible and any(map(_end_columns, sheet.rows[:_HEADER_WITHIN_ROWS]))
    ]
    wide = [s for s in sheets if any(sum(map(bool, row)) > 1 for row in s.rows)]
    graph = graph_of_table(only_sheet(with_ends or wide, name, f"as in {Path(name).name}:SHEET"))
    used = next(sheet for sheet in with_ends or wide if sheet.is_visible)
    if others := [f"'{sheet.title}'" for sheet in sheets if sheet is not used]:
        graph.notes.insert(0, f"the sheet '{used.title}' is read, and not {', '.join(others)}")
    return graph


def graph_of_table(table: Table) -> Graph:
    graph = Graph(table.name)
    whole, (table, (tail, head)) = table, _below_header(table, graph.notes)
    check_size(len({*table.column(tail).cells, *table.column(head).cells} - {""}), 0, table.name)
    _note_rows_above_the_header(whole, table, graph.notes)
    _refuse_a_second_table(table)
    columns = _columns(table, (tail, head), graph.notes)
    values = {key: _values(table, index, key, graph.notes) for key, index in columns.items()}
    for row, cells in enumerate(table.rows):
        place, ends = table.place(row), (cell(cells, tail), cell(cells, head))
        if not all(ends):
            raise InputError(f"{place}: a link needs two nodes")
        known = {meaning: listed[row] for meaning, listed in values.items()}
        graph.add_ends(ends, place)
        graph.add_edge(*ends, known, place, one_way=bool(known.pop("directed", False)))
    return graph if "directed" in columns else _with_each_link_once(graph)


def _note_rows_above_the_header(whole: Table, below: Table, notes: list[str]) -> None:
    """Name the rows that have several cells, since they are more than a title."""
    above = range(len(whole.rows) - len(below.rows) - 1)
    if wide := [whole.lines[row] for row in above if sum(map(bool, whole.rows[row])) > 1]:
        lines = f"lines {wide[0]} to {wide[-1]} are" if len(wide) > 1 else f"line {wide[0]} is"
        notes.append(f"{lines} above the header, and not used")


def _refuse_a_second_table(table: Table) -> None:
    """Refuse a further header, which would otherwise be read as a link."""
    for row in table.column(0).rows_like(_FIRST_TITLE):
        titles = [text.strip() for text in table.rows[row]]
        if row and (_end_columns(titles) or re.fullmatch(_FIRST_TITLE, cell(titles, 1))):
            raise InputError(f"{table.place(row)}: a second table; keep only the one of links")


def _header_in_comment(comment: re.Match) -> str:
    """Keep a comment such as "# source target delay", and drop any other."""
    text = comment[0].lstrip(" \t#%")
    words = re.split(r"[\s,;|]+", text.strip())
    return text if _end_columns(words) == (0, 1) else ""


def _with_dicts(text: str, name: str) -> Graph:
    graph = Graph(name)
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{name}:{number}"
        if not line.strip():
            continue
        try:
            if not (match := _WITH_DICT.fullmatch(line.strip())):
                raise ValueError(line)
            known = dict(ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match[3])))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise InputError(f"{place}: expected two nodes and a dict of plain values") from None
        graph.add_ends(match.group(1, 2), place)
        graph.add_edge(match[1], match[2], known, place, one_way=False)
    return _with_each_link_once(graph)


def _with_each_link_once(graph: Graph) -> Graph:
    joined = with_opposites_joined(graph.edges, all_are_arcs=True)
    if twice := len(graph.edges) - len(joined):
        graph.notes.append(f"{twice} links are listed from both ends, and are read as one each")
    graph.edges = joined
    return graph


def _end_columns(titles: list[str]) -> tuple[int, int] | None:
    plain = [" ".join(title_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", t))) for t in titles]
    found = [index for index, title in enumerate(plain) if _END.fullmatch(title)]
    if plain[:2] in _SHORT_ENDS:
        return 0, 1
    if len(found) < 2:
        return None
    is_reversed = re.search(r"\b(target|to|dst|dest\w*)\b", plain[found[0]])
    return (found[1], found[0]) if is_reversed else (found[0], found[1])


def _meaning(title: str) -> str | None:
    named = next(filter(None, map(_MEANINGS.get, title_words(title))), None)
    return named or ("capacity" if rate_unit_in(title) else None)


def _below_header(table: Table, notes: list[str]) -> tuple[Table, tuple[int, int]]:
    """Return the rows of links under their header, and the columns that hold the links' ends."""
    top = [[text.strip() for text in row] for row in table.rows[:_HEADER_WITHIN_ROWS]]
    filled = [sum(map(bool, row)) for row in top]
    if not top or max(filled) < 2:
        raise UnknownFormat
    for at, row in enumerate(top):
        ends = _end_columns(row)
        # Nodes may be called "switch1" and "switch2" too, but then they come again.
        is_link = ends and any(row[ends[0]] in r or row[ends[1]] in r for r in top[at + 1 :])
        if ends and not (is_link and row[ends[0]][-1].isdigit()) and not any(map(is_number, row)):
            return table.below(at), ends
        if any(map(_meaning, row[2:])) and filled[at] > 2 and not any(map(is_number, row)):
            first = next(index for index, title in enumerate(row) if title)
            if not _meaning(row[first + 1]):
                notes.append(f"the links' ends are read from '{row[first]}' and '{row[first + 1]}'")
                return table.below(at), (first, first + 1)
    return _without_known_header(table, notes), (0, 1)


def _without_known_header(table: Table, notes: list[str]) -> Table:
    first = [text.strip() for text in table.rows[0]]
    width = max((index for index, text in enumerate(first, 1) if text), default=0)
    second = table.rows[1] if len(table.rows) > 1 else first
    is_numeric = [is_number(cell(second, index)) for index in range(width)]
    if width < 2 or first[0].startswith(("*", "<", "{", "[")) or not all(is_numeric[2:]):
        raise UnknownFormat
    if len(table.rows) > 1 and any(is_numeric) and not any(map(is_number, first)):
        if title := next(filter(_meaning, first[:2]), None):
            raise InputError(
                f"{table.place(0)}: '{title}' holds no nodes; an edge list needs two columns of "
                "them, such as source,target"
            )
        notes.append(f"line {table.lines[0]} is read as a header")
        return table.below(0)
    if width > 3:
        raise InputError(
            f"{table.place(0)}: {width} columns need a header that says what they hold, "
            "such as source,target,capacity,delay,cost"
        )
    for row, cells in enumerate(table.rows):
        if any(text.strip() for text in cells[width:]):
            raise InputError(f"{table.place(row)}: more columns than the first row's {width}")
    names = {text.strip() for cells in table.rows[1:] for text in cells[:2]}
    if names and names.isdisjoint(first[:2]):
        notes.append(f"line {table.lines[0]} is read as a link; a header would say source,target")
    return table


def _columns(table: Table, ends: tuple[int, int], notes: list[str]) -> dict[str, int]:
    """Return the column of each of the links' values."""
    if not table.header:
        if not cell(table.rows[0], 2):
            return {}
        unit = re.sub(r".*\d", "", cell(table.rows[0], 2))
        meaning = "delay" if time_unit_s(unit) else "capacity" if rate_unit_bps(unit) else "cost"
        notes.append(
            f"the third column is read as the links' {meaning}; a header can say otherwise"
        )
        return {meaning: 2}
    columns: dict[str, int] = {}
    unused = []
    for index in range(max(map(len, [table.header, *table.rows[:SAMPLE_ROWS]]))):
        title = table.title(index)
        if not title and index > max(ends) and any(table.column(index).cells):
            unused.append(f"number {index + 1}")
        elif title and index not in ends:
            meaning_or_none = _meaning(title)
            if meaning_or_none and meaning_or_none not in columns:
                columns[meaning_or_none] = index
            else:
                unused.append(f"'{title}'")
    if "directed" in columns:
        kinds = {text.lower() for text in table.column(columns["directed"]).cells}
        if kinds.isdisjoint(("directed", "undirected", "true", "false")):
            unused.append(f"'{table.title(columns.pop('directed'))}'")
    if unused:
        notes.append(f"these columns are not used: {', '.join(unused)}")
    return columns


def _values(table: Table, index: int, meaning: str, notes: list[str]) -> list[Any]:
    """Return each row's value as `Graph.add_edge` takes it, with the title's unit if need be."""
    column = table.column(index)
    if meaning == "directed":
        return [text.lower() in ("directed", "true") for text in column.cells]
    stated, decimal = _stated_unit(table, index, meaning), column.decimal_mark()
    values: list[str | None] = []
    bare: dict[int, float] = {}  # by row
    units: set[str] = set()
    for row, text in enumerate(column.cells):
        if text.lower() in ("", "-", "na", "n/a", "nan"):
            values.append(None)
        elif meaning == "capacity" and text.lower() in UNLIMITED:
            values.append("unlimited")
        else:
            number, unit = column.quantity(row, decimal)
            values.append(f"{number!r}{unit or stated}")
            units.add(unit)
            if number and not (unit or stated):
                bare[row] = number
    if bare and meaning in ("capacity", "delay"):
        title, unit = table.title(index), _unit_of_bare_numbers(column, meaning, bare, units)
        if title.lower() != "bw":  # Mininet's name for a capacity in Mb/s
            notes.append(f"'{title}' has no unit, and is read as {unit}")
        elif unit != "Mb/s":
            raise column.error(
                next(iter(bare)), "too large for Mb/s; state the unit, as in 'bw (kb/s)'"
            )
    return values


def _unit_of_bare_numbers(
    column: Column, meaning: str, bare: Mapping[int, float], units: set[str]
) -> str:
    """Return the unit of the cells that state none, unless those that state one differ from it."""
    first, unit, scale_of = next(iter(bare)), "ms", time_unit_s
    if meaning == "capacity":
        unit, scale_of = "Mb/s" if bare[first] <= MOST_BARE_MEGABITS else "b/s", rate_unit_bps
    if unit != "b/s" and any(scale_of(own) != scale_of(unit) for own in units if own):
        raise column.error(first, f"{column.cells[first]} has no unit, and the other rows differ")
    return unit


def _stated_unit(table: Table, index: int, meaning: str) -> str:
    """Return the unit in a column's title. One in brackets that is not understood is an error."""
    title = table.title(index)
    bracketed = next(iter(re.findall(r"[(\[]\s*(.+?)\s*[)\]]", title)), "")
    if meaning == "capacity":
        is_plain = rate_unit_bps(bracketed) and not bracketed.endswith("B/S")  # bits or bytes?
        unit = rate_unit_in(title) or bracketed * bool(is_plain)
    elif meaning == "delay":
        unit = title_unit(title, time_unit_s)
    else:
        unit, bracketed = "", bracketed * (meaning == "dist" and bracketed.lower() != "km")
    if bracketed and not unit:
        raise InputError(
            f"{table.name}: the unit of '{title}' is not clear; use one such as Mbit/s, ms or km"
        )
    return unit
