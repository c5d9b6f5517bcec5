"""Reading what `--topo` names: a file, a shipped topology, a collection's entry or a generator."""

import re
from collections.abc import Callable
from pathlib import Path
from random import Random

from layercast.formats.brite import parse_brite
from layercast.formats.document import locate, parse_document
from layercast.formats.foreign import MAX_NODES, Defaults, Graph, to_topology
from layercast.formats.generators import GENERATORS
from layercast.formats.gml import parse_gml
from layercast.formats.graphml import parse_graphml
from layercast.formats.native import parse_native
from layercast.formats.nodelink import COLLECTIONS, named_graph, parse_node_link
from layercast.formats.steinlib import parse_steinlib
from layercast.formats.text import read_text
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.network import Topology
from layercast.model.plan import DEFAULT_SEED

Reader = Callable[[str, str], Graph]

# file suffix -> reader, and a pattern that gives the format away under any other suffix
_READERS: dict[str, tuple[Reader, str]] = {
    ".graphml": (parse_graphml, r"\A\s*<"),
    ".gml": (parse_gml, r"^\s*graph\s*\["),
    ".brite": (parse_brite, r"^Topology:\s*\("),
    ".stp": (parse_steinlib, r"^\s*SECTION\s+Graph"),
}
_STANDARD = Defaults()


def read_topology(
    name: str | Path, defaults: Defaults = _STANDARD, seed: int = DEFAULT_SEED
) -> Topology:
    scheme, _, argument = str(name).partition(":")
    if argument and scheme in COLLECTIONS:
        return to_topology(named_graph(scheme, argument), defaults)
    if argument and scheme in GENERATORS:
        generate, smallest, largest = GENERATORS[scheme]
        size = Value(argument, str(name), "size").whole(smallest, largest)
        return to_topology(generate(size, Random(seed)), defaults)
    path = locate(name, "layercast.topologies")
    text = read_text(path)
    if reader := foreign_reader(text, path):
        graph = reader(text, str(path))
    else:
        document = parse_document(text, str(path))
        if "nodes" not in document.mapping():
            return parse_native(document)
        graph = parse_node_link(document, str(path))
    if len(graph.nodes) > MAX_NODES:
        raise InputError(f"{path}: has more than the limit of {MAX_NODES:,} nodes")
    return to_topology(graph, defaults)


def foreign_reader(text: str, path: Path) -> Reader | None:
    """Return the reader for this file, or None if the file is YAML or JSON."""
    if path.suffix.lower() in _READERS:
        return _READERS[path.suffix.lower()][0]
    for reader, signature in _READERS.values():
        if re.search(signature, text[:4000], re.MULTILINE | re.IGNORECASE):
            return reader
    return None
