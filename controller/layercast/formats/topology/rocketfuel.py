"""Rocketfuel's maps of ISPs: `latencies.intra`, `weights.intra`, and the routers in `.cch`.

Each lists a link once from either end.
"""

import re
from pathlib import Path

from layercast.formats.limits import FILLED_LINE, check_text_size
from layercast.formats.topology.foreign import Graph, with_opposites_joined, words
from layercast.model.errors import InputError


def parse_intra(text: str, name: str) -> Graph:
    """Read lines of two routers and a number, whose meaning only the file's name tells."""
    check_text_size(text, name, link=FILLED_LINE)
    graph, file_name = Graph(name), Path(name).name.lower()
    key = "weight" if "weight" in file_name else "delay_ms"
    if "weight" not in file_name and "latenc" not in file_name:
        graph.notes.append(
            "the numbers are read as delays in ms; for costs, put 'weights' in the file's name"
        )
    for number, line in enumerate(text.split("\n"), 1):
        place, fields = f"{name}:{number}", words(line)
        if fields and not fields[0].startswith("#"):
            if len(fields) != 3:
                raise InputError(f"{place}: expected two routers and a number")
            graph.add_ends(fields[:2], place)
            graph.add_edge(fields[0], fields[1], {key: fields[2]}, place, one_way=True)
    graph.edges = with_opposites_joined(graph.edges)
    return graph


def parse_cch(text: str, name: str) -> Graph:
    """Read lines such as `7 @Paris + bb (2) &1 -> <8> <9> {-31} =name r0`.

    Routers of other networks, which have negative numbers, are left out.
    """
    check_text_size(text, name, node=r"\n\d", link=r"<\d")
    graph = Graph(name)
    for number, line in enumerate(text.split("\n"), 1):
        place, fields = f"{name}:{number}", words(line)
        if not fields or fields[0].startswith(("#", "-")):
            continue
        if not fields[0].isdecimal() or "->" not in fields:
            raise InputError(f"{place}: expected a router's number, and its neighbours after '->'")
        graph.add_ends(fields[:1], place)
        for neighbour in re.findall(r"<(\d+)>", line):
            graph.add_ends([neighbour], place)
            graph.add_edge(fields[0], neighbour, {}, place, one_way=True)
    graph.edges = with_opposites_joined(graph.edges)
    return graph
