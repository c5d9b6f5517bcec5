"""The output of the BRITE topology generator, with delays in ms and bandwidths in Mb/s."""

import re

from layercast.formats.limits import check_size, check_text_size
from layercast.formats.topology.foreign import Graph, words
from layercast.model.errors import InputError

_SECTION = re.compile(r"\s*(Nodes|Edges)\s*:?\s*\(?\s*(\d+)?", re.IGNORECASE)


def parse_brite(text: str, name: str) -> Graph:
    check_text_size(text, name, link=r"\n.*\sE_")  # as in an edge's type, E_RT
    graph = Graph(name)
    section = ""
    promised: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{name}:{number}"
        fields = words(line)
        if header := _SECTION.match(" ".join(fields)):
            section = header[1].lower()
            if header[2]:
                promised[section] = int(header[2]), place
                check_size(int(header[2]) * (section == "nodes"), int(header[2]), place)
        elif not fields or not section or fields[0].startswith("#"):
            continue
        elif section == "nodes":
            if not fields[0].isdigit():
                raise InputError(f"{place}: expected a node's number, not '{fields[0]}'")
            graph.add_node(fields[0], {}, place)
        elif len(fields) < 6:
            raise InputError(f"{place}: an edge needs id, from, to, length, delay and bandwidth")
        else:
            # BRITE writes a delay of -1 for links between autonomous systems.
            known = {"delay": None if fields[4].startswith("-") else fields[4], "bw": fields[5]}
            graph.add_edge(fields[1], fields[2], known, place, one_way=fields[-1] == "D")
    for section, found in (("nodes", len(graph.nodes)), ("edges", len(graph.edges))):
        count, place = promised.get(section, (0, ""))
        if found < count:
            raise InputError(f"{place}: {count} {section} are announced, but {found} follow")
    if not graph.edges and len(graph.nodes) > 1 and "edges" not in promised:
        raise InputError(f"{name}: the 'Edges' section is missing")
    return graph
