"""Repetita's .graph files, with bandwidths in kb/s and delays in microseconds.

A table of nodes is followed by one of arcs, which name their ends by position.
"""

from layercast.formats.limits import check_size
from layercast.formats.topology.foreign import Graph, with_opposites_joined, words
from layercast.model.errors import InputError

_HEADERS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
}


def parse_repetita(text: str, name: str) -> Graph:
    graph, header = Graph(name), _HEADERS["NODES"]
    announced: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        place, fields = f"{name}:{number}", words(line)
        if len(fields) == 2 and fields[0] in _HEADERS and fields[1].isdecimal():
            header, count = _HEADERS[fields[0]], int(fields[1][:12])
            announced[fields[0]] = count, place
            check_size(*((count, 0) if fields[0] == "NODES" else (0, count)), place)
        elif fields and fields != header:
            if len(fields) != len(header):
                raise InputError(f"{place}: expected the columns {' '.join(header)}")
            if "EDGES" in announced:
                _, tail, head, weight, kbps, microseconds = fields
                known = {"cost": weight, "capacity": f"{kbps}k", "delay": f"{microseconds}us"}
                graph.add_edge(tail, head, known, place, one_way=True)
            else:
                graph.add_node(len(graph.nodes), {"label": fields[0]}, place)
    for table, found in (("NODES", len(graph.nodes)), ("EDGES", len(graph.edges))):
        if table not in announced:
            raise InputError(f"{name}: the table of {table} is missing")
        if found != announced[table][0]:
            count, place = announced[table]
            raise InputError(f"{place}: {count} {table.lower()} are announced, but {found} follow")
    graph.edges = with_opposites_joined(graph.edges)
    return graph
