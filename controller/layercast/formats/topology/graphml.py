"""The reader of GraphML.

It uses expat, because NetworkX's reader merges parallel edges that share an id, knows no line
numbers, and expands entities.
"""

import re
from typing import Any
from xml.parsers import expat

from layercast.formats.limits import check_text_size
from layercast.formats.topology.foreign import Graph, UnknownFormat
from layercast.formats.value import MAX_DEPTH
from layercast.model.errors import InputError

_ENDS = ("source", "target")
_STRAY_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def parse_graphml(text: str, name: str) -> Graph:
    check_text_size(text, name, node=r"<node\s", link=r"<edge\s")
    return _Reader(name).read(_STRAY_CONTROLS.sub("", text).lstrip())


class _Reader:
    """Collects a `Graph` from expat's callbacks."""

    def __init__(self, name: str) -> None:
        self._graph = Graph(name)
        self._parser = expat.ParserCreate("utf-8")
        self._open: list[tuple[str, dict[str, Any], str]] = []  # tag, attributes, place
        self._text: list[str] = []
        self._keys: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._has_graph = False

    def read(self, text: str) -> Graph:
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = self._refuse_entity
        try:
            self._parser.Parse(text.encode(), True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"{self._graph.name}:{error.lineno}: {cause}") from None
        return self._graph

    def _place(self) -> str:
        return f"{self._graph.name}:{self._parser.CurrentLineNumber}"

    def _refuse_entity(self, *_: Any) -> None:
        raise InputError(f"{self._place()}: XML entity declarations are not accepted")

    def _start(self, tag: str, attributes: dict[str, Any]) -> None:
        tag = tag.rpartition(":")[2]
        if len(self._open) >= MAX_DEPTH:
            raise InputError(f"{self._place()}: nested more than {MAX_DEPTH} deep")
        if not self._open and tag not in ("graphml", "gexf", "graph"):
            raise UnknownFormat
        if tag == "key":
            key = attributes.get("id", "")
            self._keys[key] = attributes.get("attr.name", key)
        elif tag == "graph":
            self._start_graph(attributes)
        elif tag == "hyperedge":
            raise InputError(f"{self._place()}: a hyperedge; draw it as a node with links")
        elif tag == "Arrows" and (edge := self._innermost("edge")):
            edge["arrows"] = [attributes.get(end, "none") != "none" for end in _ENDS]
        if self._open and self._open[-1][0].endswith("Label"):  # its text comes before its model
            self._open[-1][1].setdefault("text", "".join(self._text))
        self._open.append((tag, attributes | {"data": {}}, self._place()))
        self._text.clear()

    def _start_graph(self, attributes: dict[str, Any]) -> None:
        """Note whether the graph's own edges are directed. It inherits that if it does not say."""
        outer = self._innermost("graph")
        if self._has_graph and outer is None:
            raise InputError(f"{self._place()}: a second graph; keep one in each file")
        self._has_graph = True
        inherited = attributes.get("defaultedgetype") or (outer or {}).get("edgedefault")
        attributes.setdefault("edgedefault", inherited)

    def _end(self, _: str) -> None:
        tag, attributes, place = self._open.pop()
        text = attributes.get("text", "".join(self._text)).strip()
        self._text.clear()
        parent = self._open[-1][1] if self._open else {"data": {}}
        if tag == "data" and text:
            key = attributes.get("key", "")
            parent["data"][self._keys.get(key, key)] = text
        elif tag == "default" and text:
            for kind, defaults in self._defaults.items():
                if parent.get("for", "all") in (kind, "all"):
                    defaults[parent.get("attr.name", "")] = text
        elif tag == "NodeLabel" and text and (node := self._innermost("node")):
            node["data"].setdefault("label", " ".join(text.split()))
        elif tag == "EdgeLabel" and text and (edge := self._innermost("edge")):
            edge["data"].setdefault("linklabel", text)
        elif tag == "node":
            self._graph.add_node(
                attributes.get("id"), self._defaults[tag] | attributes["data"], place
            )
        elif tag == "edge":
            self._add_edge(attributes, place)

    def _add_edge(self, attributes: dict[str, Any], place: str) -> None:
        default = (self._innermost("graph") or {}).get("edgedefault")
        one_way = attributes.get("directed", default) in ("true", "1", "directed")
        tail, head = map(attributes.get, _ENDS)
        if "arrows" in attributes:  # yEd calls every graph directed, whatever is drawn
            at_tail, at_head = attributes["arrows"]
            one_way = one_way and at_tail != at_head
            tail, head = (head, tail) if one_way and at_tail else (tail, head)
        self._graph.add_edge(
            tail, head, self._defaults["edge"] | attributes["data"], place, one_way
        )

    def _innermost(self, wanted: str) -> dict[str, Any] | None:
        """Return the attributes of the open element with this tag."""
        return next((known for tag, known, _ in reversed(self._open) if tag == wanted), None)
