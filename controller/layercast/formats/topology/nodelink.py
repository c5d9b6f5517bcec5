"""NetworkX's graphs: as objects, as node-link data, and from the topohub collection."""

import json
from importlib.resources import files
from typing import Any

from layercast.formats.limits import check_size
from layercast.formats.text import suggestion
from layercast.formats.topology.foreign import Graph
from layercast.formats.value import Value
from layercast.model.errors import InputError

COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}


def parse_node_link(document: Value, name: str) -> Graph:
    fields = document.mapping()
    directed = "directed" in fields and fields["directed"].boolean()
    listed = [fields[key] for key in ("edges", "links") if key in fields]
    if not listed:
        raise document.error("'nodes' needs 'edges' or 'links' beside it")
    if len(listed) > 1 and all(value.content for value in listed):
        raise listed[1].error("there are 'edges' too; keep one of the two lists")
    edges = listed[0] if listed[0].content else listed[-1]
    graph = Graph(name)
    for node in fields["nodes"].items():
        known = _attributes(node)
        graph.add_node(_node_id(known.get("id")), known, node.place)
    for edge in edges.items():
        known = _attributes(edge)
        ends = _node_id(known.get("source")), _node_id(known.get("target"))
        graph.add_edge(*ends, known, edge.place, directed)
    return graph


def from_networkx(original: Any) -> Graph:
    """Read a NetworkX graph of any of the four classes, as if it had been saved as GML."""
    graph = Graph("the graph")
    check_size(len(original), original.number_of_edges(), graph.name)
    for node, attributes in original.nodes(data=True):
        graph.add_node(_node_id(node), attributes, graph.name)
    for tail, head, attributes in original.edges(data=True):
        ends = _node_id(tail), _node_id(head)
        graph.add_edge(*ends, attributes, graph.name, original.is_directed())
    return graph


def named_graph(collection: str, name: str) -> Graph:
    folder = files("topohub") / "data" / COLLECTIONS[collection]
    entries = {entry.name[:-5]: entry for entry in folder.iterdir() if entry.name[-5:] == ".json"}
    label = f"{collection}:{name}"
    for stem, entry in entries.items():
        if stem.lower() == name.lower():
            return parse_node_link(Value.of(json.loads(entry.read_bytes()), label), label)
    raise InputError(f"{label}: no such topology{suggestion(name, sorted(entries))}")


def _node_id(node: Any) -> Any:
    """Name a node such as a grid's (0, 1) alike, whether it comes as a tuple or as a list."""
    return f"({', '.join(map(str, node))})" if isinstance(node, tuple | list) else node


def _attributes(value: Value) -> dict[str, Any]:
    return {key: item.plain() for key, item in value.mapping().items()}
