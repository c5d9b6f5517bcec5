"""What other tools' graph files have in common, and how such a graph becomes a topology."""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import asin, cos, inf, isfinite, radians, sin, sqrt
from typing import Any, NamedTuple

from layercast.formats.limits import check_size
from layercast.formats.quantities import parse_rate, parse_time, rate_unit_bps
from layercast.model.errors import InputError
from layercast.model.names import UniqueNames
from layercast.model.network import Arc, Link, Network, Topology
from layercast.model.units import MEGABIT, format_delay, format_rate

DEFAULT_CAPACITY_BPS, DEFAULT_DELAY_S = 100 * MEGABIT, 1e-3
MOST_BARE_MEGABITS = 100_000
FIBRE_KM_PER_S = 200_000
_EARTH_RADIUS_KM = 6371
_OC1_BPS = 51.84e6
_NO_LABEL = ("", "None", "nan")
_SPEED_IN_LABEL = re.compile(r"(\d+(?:\.\d+)?)\s*([kMGT])(?:b|\b|E\b)", re.IGNORECASE)
_CARRIER_IN_LABEL = re.compile(r"\b(OC|STM)-?(\d+)", re.IGNORECASE)


class UnknownFormat(Exception):
    """A reader has found that the file is not in its format."""


class Assumptions(NamedTuple):
    """What the user says about a file's links: the values that it omits, and their direction."""

    capacity_bps: float | None = None
    delay_s: float | None = None
    undirected: bool = False  # one-way links are taken as two-way


NO_ASSUMPTIONS = Assumptions()


class Node(NamedTuple):
    """A node of a foreign graph, with its latitude and longitude if the file has them."""

    label: str
    degrees: tuple[float, float] | None = None  # longitude, latitude


class Edge(NamedTuple):
    """An edge of a foreign graph. None stands for a value that the file does not give."""

    tail: str
    head: str
    place: str
    capacity_bps: float | None = None
    delay_s: float | None = None
    cost: float = 1.0
    one_way: bool = False
    back_bps: float | None = None  # where the way back differs


class BareCapacities:
    """The unit of a file's capacities that state none. It is the same for all of them."""

    def __init__(self) -> None:
        self.unit = ""
        self._first = 0.0

    def to_bps(self, number: float) -> float:
        """Take a number as Mb/s or as b/s, since nobody means a link of under 100 kb/s."""
        unit = "Mb/s" if number <= MOST_BARE_MEGABITS else "b/s"
        if number and not self.unit:
            self.unit, self._first = unit, number
        if number and unit != self.unit:
            raise ValueError(
                f"the capacities {self._first:.15g} and {number:.15g} have no unit, and would "
                "need different ones; state it in the values, or in the column's title, as in "
                "'capacity (kb/s)'"
            )
        return number * MEGABIT if unit == "Mb/s" else number


@dataclass
class Graph:
    """A graph as a reader collects it."""

    name: str
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    terminals: list[str] | None = None  # the nodes that get a host; None: all
    notes: list[str] = field(default_factory=list)  # for the user: how the file was understood
    bare_capacities: BareCapacities = field(default_factory=BareCapacities)

    def add_node(self, key: Any, attributes: Mapping[str, Any], place: str) -> None:
        if key is None:
            raise InputError(f"{place}: a node has no id")
        if str(key) in self.nodes:
            raise InputError(f"{place}: two nodes have the id {key}")
        check_size(len(self.nodes) + 1, len(self.edges), place)
        known = {str(name).lower(): value for name, value in attributes.items()}
        label = next(
            (known[n] for n in ("label", "name") if str(known.get(n)) not in _NO_LABEL), key
        )
        printable = "".join(c if c.isprintable() else " " for c in str(label)).strip()
        self.nodes[str(key)] = Node(printable or str(key), _degrees(known))

    def add_edge(
        self, tail: Any, head: Any, attributes: Mapping[str, Any], place: str, one_way: bool
    ) -> None:
        check_size(len(self.nodes), len(self.edges) + 1, place)
        known = {str(name).lower(): v for name, v in attributes.items() if v is not None}
        try:
            cost = _amount(known.get("cost", known.get("weight", 1)))
            capacity_bps = _capacity(known, self.bare_capacities)
            edge = Edge(str(tail), str(head), place, capacity_bps, _delay(known), cost, one_way)
        except (ValueError, TypeError) as error:
            raise InputError(f"{place}: link {tail} - {head}: {error}") from None
        self.edges.append(edge)

    def add_ends(self, ends: Iterable[str], place: str) -> None:
        """Add those of these nodes that are new, in a format that need not list its nodes."""
        for end in ends:
            if end not in self.nodes:
                self.add_node(end, {}, place)


def with_opposites_joined(edges: Iterable[Edge], all_are_arcs: bool = False) -> list[Edge]:
    """Make every one-way edge two-way, and one link of each two that are opposite.

    Each direction of such a link keeps its capacity. Its delay and cost are the higher of the two.
    """
    joined: list[Edge] = []
    unpaired: dict[tuple[str, str], deque[int]] = defaultdict(deque)
    for edge in edges:
        is_arc = edge.one_way or all_are_arcs
        if is_arc and edge.tail != edge.head and unpaired.get((edge.head, edge.tail)):
            index = unpaired[edge.head, edge.tail].popleft()
            first = joined[index]
            joined[index] = first._replace(
                capacity_bps=edge.capacity_bps
                if first.capacity_bps is None
                else first.capacity_bps,
                back_bps=edge.capacity_bps,
                delay_s=max(
                    (e.delay_s for e in (first, edge) if e.delay_s is not None), default=None
                ),
                cost=max(first.cost, edge.cost),
            )
            continue
        if is_arc:
            unpaired[edge.tail, edge.head].append(len(joined))
        joined.append(edge._replace(one_way=False))
    return joined


def words(line: str) -> list[str]:
    """Split a line into words. Stray control characters count as spaces."""
    return re.findall(r"[^\s\x00-\x1f]+", line)


def to_topology(graph: Graph, assumed: Assumptions) -> Topology:
    """Name the switches, give each a host, and fill in what the file leaves out."""
    if not graph.nodes:
        raise InputError(f"{graph.name}: holds no nodes")
    if assumed.undirected:
        graph = replace(graph, edges=with_opposites_joined(graph.edges))
    defaults = Link(
        assumed.capacity_bps or DEFAULT_CAPACITY_BPS,
        DEFAULT_DELAY_S if assumed.delay_s is None else assumed.delay_s,
    )
    taken, ids = UniqueNames(), UniqueNames()
    names = {key: taken.take(node.label) for key, node in graph.nodes.items()}
    links: dict[Arc, Link] = {}
    missing: Counter[str] = Counter()

    def connect(tail: str, head: str, there: Link, back: Link) -> None:
        arc = Arc(ids.take(f"{tail}-{head}"), tail, head)
        links[arc], links[arc.reverse] = there, back

    for edge in graph.edges:
        for end in (edge.tail, edge.head):
            if end not in names:
                raise InputError(f"{edge.place}: a link ends at node {end}, which is not listed")
        if edge.tail == edge.head:
            missing["loop"] += 1
        else:
            connect(names[edge.tail], names[edge.head], *_links(edge, graph, defaults, missing))
    hosts = []
    for key in graph.nodes if graph.terminals is None else dict.fromkeys(graph.terminals):
        hosts.append(taken.take(f"h-{names[key]}"))
        connect(hosts[-1], names[key], Link(inf, 0, 0), Link(inf, 0, 0))
    network = Network(tuple(names.values()), tuple(hosts), links)
    return Topology(network, notes=_notes(graph, defaults, missing))


def _links(edge: Edge, graph: Graph, defaults: Link, missing: Counter) -> tuple[Link, Link]:
    delay_s = edge.delay_s
    if delay_s is None:
        here, there = graph.nodes[edge.tail].degrees, graph.nodes[edge.head].degrees
        missing["delay"] += not (here and there)
        delay_s = _distance_km(here, there) / FIBRE_KM_PER_S if here and there else defaults.delay_s
    if edge.capacity_bps is None:
        missing["capacity"] += 1
        link = Link(defaults.capacity_bps, delay_s, edge.cost, "default")
    else:
        link = Link(edge.capacity_bps, delay_s, edge.cost)
    missing["way back"] += edge.one_way
    back_bps = 0.0 if edge.one_way else edge.back_bps
    return link, link if back_bps is None else Link(back_bps, delay_s, edge.cost)


def _notes(graph: Graph, defaults: Link, missing: Counter) -> tuple[str, ...]:
    total = len(graph.edges) - missing["loop"]
    texts = {
        "capacity": f"of {total} links state no capacity and get the default of "
        f"{format_rate(defaults.capacity_bps)} (--default-capacity)",
        "delay": f"of {total} links have no delay or coordinates and get the default of "
        f"{format_delay(defaults.delay_s)} (--default-delay)",
        "way back": f"of {total} links are one-way; --undirected makes them two-way, "
        "and makes one link of two opposite ones",
        "loop": "links from a node to itself are left out",
    }
    counted = (f"{missing[kind]} {text}" for kind, text in texts.items() if missing[kind])
    return *graph.notes, *counted


def _amount(value: Any) -> float:
    number = float(value)
    if not isfinite(number) or number < 0:
        raise ValueError(f"{value} is negative or not finite")
    return number


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and value.strip()[-1:].isalpha()


def _capacity(known: Mapping[str, Any], bare: BareCapacities) -> float | None:
    for name in ("linkspeedraw", "capacity_bps"):
        if name in known:
            return _amount(known[name])
    for name in ("capacity", "bandwidth", "bw"):
        if name in known:
            if _has_unit(known[name]):
                return parse_rate(known[name])
            number = _amount(known[name])
            return number * MEGABIT if name == "bw" else bare.to_bps(number)  # as in Mininet
    label = f"{known.get('linkspeed', '')} {known.get('linkspeedunits', '')}"
    for text in (label, str(known.get("linklabel", ""))):
        if speed := _SPEED_IN_LABEL.search(text):
            return float(speed[1]) * (rate_unit_bps(speed[2]) or 1)
        if carrier := _CARRIER_IN_LABEL.search(text):
            return int(carrier[2]) * _OC1_BPS * (3 if carrier[1].upper() == "STM" else 1)
    return None


def _delay(known: Mapping[str, Any]) -> float | None:
    for name in ("delay_ms", "delay", "latency"):
        if name in known:
            return parse_time(known[name]) if _has_unit(known[name]) else _amount(known[name]) / 1e3
    return _amount(known["dist"]) / FIBRE_KM_PER_S if "dist" in known else None


def _degrees(known: Mapping[str, Any]) -> tuple[float, float] | None:
    for east, north in (("longitude", "latitude"), ("lon", "lat")):
        try:
            longitude, latitude = float(known[east]), float(known[north])
        except (KeyError, ValueError, TypeError):
            continue
        if abs(longitude) <= 360 and abs(latitude) <= 90:
            return longitude, latitude
    return None


def _distance_km(here: tuple[float, float], there: tuple[float, float]) -> float:
    """Return the great-circle distance, by the haversine formula."""
    lon1, lat1, lon2, lat2 = map(radians, (*here, *there))
    half_chord = sin((lat2 - lat1) / 2) ** 2 + cos(lat1) * cos(lat2) * sin((lon2 - lon1) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * asin(min(1.0, sqrt(half_chord)))
