"""GML, as the Topology Zoo and NetworkX write it.

NetworkX's reader is not used: it refuses the Zoo's parallel edges and text outside ASCII.
"""

import html
import re
from typing import Any, NamedTuple

from layercast.formats.limits import check_text_size
from layercast.formats.topology.foreign import Graph
from layercast.formats.value import MAX_DEPTH
from layercast.model.errors import InputError

_TOKEN = re.compile(r'\n|#.*|"[^"]*"|[\[\]]|[^\s\[\]"\x00-\x1f]+|"')


class _Entry(NamedTuple):
    """One key of a GML file, with its value and its line number."""

    key: str
    value: Any  # text, or a list of entries
    line: int


def parse_gml(text: str, name: str) -> Graph:
    check_text_size(text, name, node=r"node\s*\[", link=r"edge\s*\[")
    graphs = [e for e in _entries(text, name) if e.key == "graph" and isinstance(e.value, list)]
    if not graphs:
        raise InputError(f"{name}:1: no 'graph [ ... ]' found")
    if len(graphs) > 1:
        raise InputError(f"{name}:{graphs[1].line}: a second graph; keep one in each file")
    body = graphs[0].value
    directed = any(entry.key == "directed" and entry.value == "1" for entry in body)
    graph = Graph(name)
    for key, value, line in body:
        if key in ("node", "edge") and isinstance(value, list):
            known = {e.key: e.value for e in value if isinstance(e.value, str)}
            place = f"{name}:{line}"
            if any(e.key in ("graph", "node", "edge") and isinstance(e.value, list) for e in value):
                raise InputError(f"{place}: holds a graph of its own; list all nodes at one level")
            if key == "node":
                graph.add_node(known.get("id"), known, place)
            else:
                graph.add_edge(known.get("source"), known.get("target"), known, place, directed)
    return graph


def _entries(text: str, name: str) -> list[_Entry]:
    open_lists: list[list[_Entry]] = [[]]
    key: str | None = None
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" or token[0] == "#":
            pass
        elif token == '"':
            raise InputError(f"{name}:{line}: a quotation mark is never closed")
        elif token == "]":
            if key is not None or len(open_lists) == 1:
                raise InputError(f"{name}:{line}: unexpected ']'")
            open_lists.pop()
        elif key is None:
            if token == "[":
                raise InputError(f"{name}:{line}: '[' has no key before it")
            key = token.lower()
        else:
            value: Any = [] if token == "[" else html.unescape(token.strip('"'))
            open_lists[-1].append(_Entry(key, value, line))
            key = None
            if token == "[":
                open_lists.append(value)
            if len(open_lists) > MAX_DEPTH:
                raise InputError(f"{name}:{line}: nested more than {MAX_DEPTH} deep")
        line += token.count("\n")
    if len(open_lists) > 1:
        raise InputError(f"{name}:{line}: the file ends inside a '[ ... ]'")
    return open_lists[0]
