"""Graphviz's DOT language, by the grammar at https://graphviz.org/doc/info/lang.html.

Both libraries for it would cost users something. pydot 4 takes 26 times as long as this parser,
which is 8 s for 3,000 links. PyGraphviz 2 is quick, but installs 110 MB. Neither keeps the line of
a statement, so an error in a link's capacity could not name its place.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from layercast.formats.limits import check_size, check_text_size
from layercast.formats.topology.foreign import Graph
from layercast.formats.value import MAX_DEPTH
from layercast.model.errors import InputError

Attributes = dict[str, str]

_TOKEN = re.compile(
    r"""(?P<blank> [\s\x00-\x1f]+ | //[^\n]* | \#[^\n]* | /\*.*?\*/ )
      | (?P<quoted> "(?:[^"\\]|\\.)*+" )
      | (?P<mark> -- | -> | [][{};,=:+<] )
      | (?P<word> -?[\w.\x80-\U0010ffff]+ )""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_ANGLE = re.compile("[<>]")


class _Token(NamedTuple):
    """A mark or a keyword, whose `kind` is itself, or else an "id" with its text."""

    kind: str
    text: str
    line: int


def parse_dot(text: str, name: str) -> Graph:
    check_text_size(text, name, link=r"-(?<!--)[->](?!-)")
    return _Parser(text, name).graph()


def _tokens(text: str, name: str) -> Iterator[_Token]:
    at, line = 0, 1
    while at < len(text):
        if not (match := _TOKEN.match(text, at)):
            opened = {'"': "a quotation mark", "/": "a comment"}.get(text[at])
            cause = f"{opened} is never closed" if opened else f"unexpected '{text[at]}'"
            raise InputError(f"{name}:{line}: {cause}")
        end, word = match.end(), match[0]
        if word == "<":
            end = _end_of_html(text, at, f"{name}:{line}")
            yield _Token("id", re.sub(r"<[^<>]*>", " ", text[at + 1 : end - 1]), line)
        elif match["quoted"]:
            yield _Token("id", word[1:-1].replace("\\\n", "").replace('\\"', '"'), line)
        elif match["mark"] or word.lower() in _KEYWORDS:
            yield _Token(word.lower(), word, line)
        elif match["word"]:
            yield _Token("id", word, line)
        at, line = end, line + text.count("\n", at, end)
    while True:
        yield _Token("end", "the end of the file", line)


def _end_of_html(text: str, start: int, place: str) -> int:
    depth = 0
    for angle in _ANGLE.finditer(text, start):
        if not (depth := depth + (1 if angle[0] == "<" else -1)):
            return angle.end()
    raise InputError(f"{place}: a '<' is never closed")


class _Parser:
    """A recursive-descent parser, which collects the nodes' attributes and the edges."""

    def __init__(self, text: str, name: str) -> None:
        self._graph, self._tokens = Graph(name), _tokens(text, name)
        self._next = next(self._tokens)
        self._nodes: dict[str, tuple[Attributes, str]] = {}  # with the place of the first mention
        self._edges: dict[object, tuple[str, str, Attributes, str]] = {}
        self._is_strict = self._is_directed = False

    def graph(self) -> Graph:
        self._is_strict = self._takes("strict")
        self._is_directed = self._takes("digraph")
        if not self._is_directed:
            self._expect("graph", "'graph' or 'digraph'")
        self._takes("id")
        self._block({"node": {}, "edge": {}}, 0)
        self._takes(";")
        self._expect("end", "the end of the file")
        for key, (known, place) in self._nodes.items():
            label = re.sub(r"\\[nlr]", " ", known.get("label", "").replace("\\N", key))
            self._graph.add_node(key, known | {"label": " ".join(label.split())}, place)
        for tail, head, known, place in self._edges.values():
            arrow = known.get("dir", "forward") if self._is_directed else "none"
            ends = (head, tail) if arrow == "back" else (tail, head)
            labelled = {"linklabel": known.get("label")} | known
            self._graph.add_edge(*ends, labelled, place, arrow in ("forward", "back"))
        return self._graph

    def _block(self, outer: dict[str, Attributes], depth: int) -> list[str]:
        """Read the statements between braces, and return the nodes that they name."""
        if depth >= MAX_DEPTH:
            raise InputError(f"{self._place()}: nested more than {MAX_DEPTH} deep")
        defaults = {kind: dict(known) for kind, known in outer.items()}
        named: dict[str, None] = {}
        self._expect("{", "'{'")
        while not self._takes("}"):
            if (kind := self._next.kind) in ("graph", "node", "edge"):
                self._advance()
                defaults.get(kind, {}).update(self._attributes())
            elif not self._takes(";"):
                named |= dict.fromkeys(self._statement(defaults, depth))
        return list(named)

    def _statement(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        place, is_node = self._place(), self._next.kind == "id"
        first = self._id() if is_node else None
        if is_node and self._takes("="):  # an attribute of the graph
            self._id()
            return []
        chain = [self._operand(first, defaults, depth)]
        while self._takes("->") or self._takes("--"):
            chain.append(self._operand(None, defaults, depth))
        known = self._attributes()
        if is_node and len(chain) == 1:
            for node in chain[0]:
                self._nodes[node][0].update(known)
        for tails, heads in pairwise(chain):
            check_size(0, len(self._edges) + len(tails) * len(heads), place)
            for ends in product(tails, heads):
                self._add_edge(*ends, defaults["edge"], known, place)
        return [node for operand in chain for node in operand]

    def _operand(self, node: str | None, defaults: dict[str, Attributes], depth: int) -> list[str]:
        """Read a subgraph or a list of nodes, whose first may have been read already."""
        if node is None and self._next.kind in ("subgraph", "{"):
            if self._takes("subgraph"):
                self._takes("id")
            return self._block(defaults, depth + 1)
        nodes: list[str] = []
        while not nodes or self._takes(","):
            nodes.append(self._id() if nodes or node is None else node)
            self._nodes.setdefault(nodes[-1], (dict(defaults["node"]), self._place()))
            check_size(len(self._nodes), 0, self._place())
            while self._takes(":"):  # a port and a compass point
                self._id()
        return nodes

    def _add_edge(
        self, tail: str, head: str, defaults: Attributes, known: Attributes, place: str
    ) -> None:
        ends = (tail, head) if self._is_directed else frozenset((tail, head))
        key = ends if self._is_strict else len(self._edges)
        self._edges.setdefault(key, (tail, head, dict(defaults), place))[2].update(known)

    def _attributes(self) -> Attributes:
        known = {}
        while self._takes("["):
            while not self._takes("]"):
                if not (self._takes(",") or self._takes(";")):
                    key = self._id()
                    known[key] = self._id() if self._takes("=") else "true"
        return known

    def _id(self) -> str:
        text = self._expect("id", "a name").text
        while self._takes("+"):
            text += self._expect("id", "a string").text
        return text

    def _advance(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _takes(self, kind: str) -> bool:
        return self._next.kind == kind and bool(self._advance())

    def _expect(self, kind: str, described: str) -> _Token:
        if self._next.kind != kind:
            found = self._next.text if self._next.kind == "end" else f"'{self._next.text[:40]}'"
            raise InputError(f"{self._place()}: expected {described}, not {found}")
        return self._advance()

    def _place(self) -> str:
        return f"{self._graph.name}:{self._next.line}"
