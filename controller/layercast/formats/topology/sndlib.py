"""SNDlib's native format. Only its nodes and links are used."""

import re

from layercast.formats.limits import check_text_size
from layercast.formats.topology.foreign import Graph, words
from layercast.model.errors import InputError


def parse_sndlib(text: str, name: str) -> Graph:
    """Read a network. A link's capacity is the pre-installed one, in Mb/s, if it has any."""
    check_text_size(text, name, link=r"\)(?:[ \t]+[\d.]+){4}[ \t]*\(")
    graph = Graph(name)
    section, opened_at = "", ""
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{name}:{number}"
        fields = words(re.sub(r"[()]", r" \g<0> ", line.partition("#")[0]))
        if not section:
            if fields[1:] == ["("] and fields[0].upper() in ("NODES", "LINKS"):
                section, opened_at = fields[0].upper(), place
        elif fields == [")"]:
            section = ""
        elif fields and section == "NODES":
            position = dict(zip(("longitude", "latitude"), fields[2:4], strict=False))
            graph.add_node(fields[0], position, place)
        elif fields:
            _add_link(graph, fields, place)
    if section:
        raise InputError(f"{opened_at}: the {section} section is never closed")
    if graph.nodes and not graph.edges:
        raise InputError(f"{name}: the LINKS section is missing or empty")
    if not all(node.degrees for node in graph.nodes.values()):
        # Some networks have the coordinates of a drawing, of which a few can pass for degrees.
        graph.nodes = {key: node._replace(degrees=None) for key, node in graph.nodes.items()}
    return graph


def _add_link(graph: Graph, fields: list[str], place: str) -> None:
    if len(fields) < 9 or (fields[1], fields[4]) != ("(", ")"):
        raise InputError(f"{place}: expected 'id ( source target )' and four numbers")
    stated = {"bw": fields[5], "cost": fields[7]}
    known = {key: text for key, text in stated.items() if not re.fullmatch(r"0*\.?0*", text)}
    graph.add_edge(fields[2], fields[3], known, place, one_way=False)
