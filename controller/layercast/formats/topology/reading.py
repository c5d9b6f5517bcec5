"""Reading what `--topo` names: a file, a shipped topology, a collection's entry or a generator."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from random import Random
from types import ModuleType
from typing import Any

from layercast.formats.document import locate, parse_document
from layercast.formats.limits import check_document_size
from layercast.formats.tables.workbook import path_and_sheet
from layercast.formats.text import ZIP_MARK, as_text, read_bytes, suffix_of, text_and_encoding
from layercast.formats.topology.brite import parse_brite
from layercast.formats.topology.dot import parse_dot
from layercast.formats.topology.edgelist import graph_of_workbook, parse_edge_list
from layercast.formats.topology.foreign import (
    NO_ASSUMPTIONS,
    Assumptions,
    Graph,
    UnknownFormat,
    to_topology,
)
from layercast.formats.topology.generators import GENERATORS
from layercast.formats.topology.gml import parse_gml
from layercast.formats.topology.graphml import parse_graphml
from layercast.formats.topology.native import parse_native
from layercast.formats.topology.nodelink import (
    COLLECTIONS,
    from_networkx,
    named_graph,
    parse_node_link,
)
from layercast.formats.topology.repetita import parse_repetita
from layercast.formats.topology.rocketfuel import parse_cch, parse_intra
from layercast.formats.topology.sndlib import parse_sndlib
from layercast.formats.topology.steinlib import parse_steinlib
from layercast.formats.value import Value
from layercast.model.errors import InputError, LayercastError
from layercast.model.network import Topology
from layercast.model.plan import DEFAULT_SEED

Reader = Callable[[str, str], Graph]

KNOWN_FORMATS = (
    "Layercast's YAML or JSON, GML, GraphML, node-link JSON, DOT, edge lists (text, CSV or .xlsx), "
    "Rocketfuel, Repetita, SNDlib native, BRITE, SteinLib and Mininet's .py"
)

# Each reader, with its suffixes, and a pattern that gives its format away under any other suffix.
_READERS: tuple[tuple[Reader, str, str], ...] = (
    (parse_graphml, ".graphml", r"\A\s*<"),
    (parse_dot, ".dot .gv", r'(^|\*/)\s*(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{'),
    (parse_gml, ".gml", r"^\s*graph\s*\["),
    (parse_brite, ".brite", r"^Topology:\s*\("),
    (parse_steinlib, ".stp", r"^\s*SECTION\s+Graph"),
    (parse_sndlib, "", r"^\?SNDlib|^\s*NODES\s*\(\s*$"),
    (parse_repetita, "", r"\A\s*NODES\s+\d+\s+label\s+x\s+y\s"),
    (parse_intra, ".intra", r"\A\s*([^\s,]+,\+[^\s,]+ +){2}[\d.]+\s*$"),
    (parse_cch, ".cch", r"^\d+ @\S+ [^\n]*-> "),
)
DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")
_TABLE_SUFFIXES = (".csv", ".tsv", ".edges", ".edgelist")
_OUR_KEY = re.compile(r"\b(hosts|links|switches|nodes)[\"']? *:")
_STARTS_A_DOCUMENT = re.compile(r"^[ ]*([{\[]|[\"']?\w+[\"']? *:(\s|$))", re.MULTILINE)
_PYTHON_FILE = re.compile(r"(.+?\.py(?:\.gz)?)(?::(.*))?", re.IGNORECASE)


def read_topology(
    source: Any, assumed: Assumptions = NO_ASSUMPTIONS, seed: int = DEFAULT_SEED
) -> Topology:
    """Read a name or a path, a file's content as data, a NetworkX graph or a Mininet `Topo`."""
    if isinstance(source, str | PathLike):
        return _named(str(source), assumed, seed)
    if isinstance(source, Mapping):
        return _from_document(Value.of(source, "topology"), "topology", assumed)
    if hasattr(source, "is_directed"):
        return to_topology(from_networkx(source), assumed)
    if hasattr(source, "addSwitch"):
        return _mininet().from_mininet(source, "topology", assumed)
    raise InputError(
        "topology: expected a name, a path, a dict or a NetworkX graph, "
        f"not {type(source).__name__}"
    )


def is_document(path: str | Path) -> bool:
    """Return whether a file is YAML or JSON, which a policy or events could be too."""
    if _PYTHON_FILE.fullmatch(str(path)) or (data := read_bytes(path)).startswith(ZIP_MARK):
        return False
    return _reader(as_text(data, str(path)), path) is None


def _named(name: str, assumed: Assumptions, seed: int) -> Topology:
    scheme, _, argument = name.partition(":")
    if argument and scheme in COLLECTIONS:
        return to_topology(named_graph(scheme, argument), assumed)
    if argument and scheme in GENERATORS:
        generate, smallest, largest = GENERATORS[scheme]
        size = Value(argument, name, "size").whole(smallest, largest)
        return to_topology(generate(size, Random(seed)), assumed)
    if argument and scheme == "mn":
        return _mininet().built_in_topology(argument, assumed)
    if custom := _PYTHON_FILE.fullmatch(name):
        return _mininet().custom_topology(custom[1], custom[2] or "", assumed, seed)
    name, sheet = path_and_sheet(name)
    path = str(locate(name, "layercast.topologies"))
    try:
        if (data := read_bytes(path)).startswith(ZIP_MARK):
            return to_topology(graph_of_workbook(data, path, sheet), assumed)
        text, encoding = text_and_encoding(data, path)
        topology = _from_text(text, path, assumed)
    except UnknownFormat:
        raise InputError(f"{path}: not in a known format; those are {KNOWN_FORMATS}") from None
    if text.isascii() or encoding.lower().startswith("utf"):
        return topology
    note = f"the text is read as {encoding}; if a name looks wrong, save the file as UTF-8"
    return replace(topology, notes=(*topology.notes, note))


def _from_text(text: str, path: str, assumed: Assumptions) -> Topology:
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    reader = _reader(text, path)
    is_guess = suffix_of(path) not in (*DOCUMENT_SUFFIXES, *_TABLE_SUFFIXES)
    if reader is None:
        check_document_size(text, path)
        try:
            document = parse_document(text, path)
        except InputError:
            if is_guess and not _OUR_KEY.search(text):
                raise UnknownFormat from None
            raise
        if is_guess and document.content and not _OUR_KEY.search(text):
            raise UnknownFormat
        return _from_document(document, path, assumed)
    try:
        return to_topology(reader(text, path), assumed)
    except InputError as error:
        if is_guess and reader is parse_edge_list:
            raise InputError(
                f"{error}, in what seems an edge list; the known formats are {KNOWN_FORMATS}"
            ) from None
        raise


def _from_document(document: Value, name: str, assumed: Assumptions) -> Topology:
    if isinstance(document.content, str | list):
        raise InputError(f"{name}: not in a known format; those are {KNOWN_FORMATS}")
    if "nodes" in document.mapping():
        return to_topology(parse_node_link(document, name), assumed)
    return parse_native(document)


def _reader(text: str, path: str | Path) -> Reader | None:
    """Return the reader for this file, or None if the file is YAML or JSON."""
    suffix, start = suffix_of(path), text[:4000]
    for reader, suffixes, _ in _READERS:
        if suffix in suffixes.split():
            return reader
    for reader, _, signature in _READERS:
        if re.search(signature, start, re.MULTILINE | re.IGNORECASE):
            return reader
    if suffix in DOCUMENT_SUFFIXES or not text.strip():
        return None
    is_table = suffix in _TABLE_SUFFIXES or not _STARTS_A_DOCUMENT.search(text, 0, 2**20)
    return parse_edge_list if is_table else None


def _mininet() -> ModuleType:
    try:
        return import_module("layercast.formats.topology.mininet_topo")
    except ImportError as error:
        raise LayercastError(f"Mininet cannot be loaded on this system ({error})") from None
