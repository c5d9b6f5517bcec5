"""NetworkX's node-link JSON, from a file or from the topohub collection."""

import json
from importlib.resources import files
from typing import Any

from layercast.formats.foreign import Graph
from layercast.formats.text import suggestion
from layercast.formats.value import Value
from layercast.model.errors import InputError

COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}


def parse_node_link(document: Value, name: str) -> Graph:
    fields = document.mapping()
    directed = "directed" in fields and fields["directed"].boolean()
    edges = fields.get("edges") or fields.get("links")
    if edges is None:
        raise document.error("'nodes' needs 'edges' or 'links' beside it")
    graph = Graph(name)
    for node in fields["nodes"].items():
        known = _attributes(node)
        graph.add_node(known.get("id"), known, node.place)
    for edge in edges.items():
        known = _attributes(edge)
        graph.add_edge(known.get("source"), known.get("target"), known, edge.place, directed)
    return graph


def named_graph(collection: str, name: str) -> Graph:
    folder = files("topohub") / "data" / COLLECTIONS[collection]
    entries = {entry.name[:-5]: entry for entry in folder.iterdir() if entry.name[-5:] == ".json"}
    label = f"{collection}:{name}"
    for stem, entry in entries.items():
        if stem.lower() == name.lower():
            return parse_node_link(Value.of(json.loads(entry.read_bytes()), label), label)
    raise InputError(f"{label}: no such topology{suggestion(name, sorted(entries))}")


def _attributes(value: Value) -> dict[str, Any]:
    return {key: item.plain() for key, item in value.mapping().items()}
