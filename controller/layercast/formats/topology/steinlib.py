"""SteinLib's .stp format: edge weights are costs, and the terminals get the hosts."""

import re

from layercast.formats.limits import MAX_NODES, check_text_size
from layercast.formats.topology.foreign import Graph, words
from layercast.model.errors import InputError


def parse_steinlib(text: str, name: str) -> Graph:
    check_text_size(text, name, link=r"\n[ \t]*[EeAa][ \t]")
    graph = Graph(name)
    terminals: list[str] = []
    promised: dict[str, tuple[int, str]] = {}
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{name}:{number}"
        word, *rest = words(line.lower()) or [""]
        if word in ("section", "end", "eof"):
            section = rest[0] if rest else ""
        elif section not in ("graph", "terminals"):
            continue
        elif word == "nodes":
            for node in range(1, _count(rest, place, MAX_NODES) + 1):
                graph.add_node(node, {}, place)
        elif word in ("edges", "arcs", "terminals"):
            promised["terminals" if word == "terminals" else "edges"] = _count(rest, place), place
        elif word in ("e", "a"):
            if len(rest) < 3:
                raise InputError(f"{place}: an edge needs two nodes and a weight")
            graph.add_edge(rest[0], rest[1], {"cost": rest[2]}, place, one_way=word == "a")
        elif word in ("t", "tp", "root"):
            if not rest or rest[0] not in graph.nodes:
                raise InputError(f"{place}: the terminal is not one of the graph's nodes")
            terminals.insert(0 if word == "root" else len(terminals), rest[0])
    for kind, found in (("edges", len(graph.edges)), ("terminals", len(terminals))):
        count, place = promised.get(kind, (0, ""))
        if found < count:
            raise InputError(f"{place}: {count} {kind} are announced, but {found} follow")
    if not terminals:
        raise InputError(f"{name}: lists no terminals")
    graph.terminals = terminals
    return graph


def _count(fields: list[str], place: str, limit: int = 10**9) -> int:
    if not fields or not re.fullmatch(r"[0-9]{1,12}", fields[0]):
        raise InputError(f"{place}: expected a count")
    if int(fields[0]) > limit:
        raise InputError(f"{place}: {fields[0]} is above the limit of {limit:,}")
    return int(fields[0])
