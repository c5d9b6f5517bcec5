"""The network as a directed multigraph of switches and hosts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

from layercast.model.vlans import VlanSet, has_vlan


class Arc(NamedTuple):
    """One direction of a link. Both directions share `id`; parallel links do not."""

    id: str
    tail: str
    head: str

    @property
    def reverse(self) -> "Arc":
        return Arc(self.id, self.head, self.tail)


Path = tuple[Arc, ...]


class Link(NamedTuple):
    """The capacity, delay and cost of one arc."""

    capacity_bps: float = inf
    delay_s: float = 0.0
    cost: float = 1.0
    capacity_source: str = "declared"
    barred_vlans: VlanSet = 0  # These do not cross a link between switches.


# An entry of an adjacency list: the node at the far end, the arc, its cost and its delay. It is a
# plain tuple, because searches unpack those fastest.
Neighbour = tuple[str, Arc, float, float]
Adjacency = Mapping[str, list[Neighbour]]


@dataclass(frozen=True)
class Network:
    """Switches, hosts and the arcs between them. Paths end at hosts; only switches forward."""

    switches: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()
    links: Mapping[Arc, Link] = field(default_factory=dict)
    failed: frozenset[str] = frozenset()  # ids of links that are down

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def host_set(self) -> frozenset[str]:
        return frozenset(self.hosts)

    @cached_property
    def successors(self) -> Adjacency:
        """The adjacency list of the working arcs out of each node."""
        neighbours: dict[str, list[Neighbour]] = {node: [] for node in self.switches + self.hosts}
        for arc, link in self._working():
            neighbours[arc.tail].append((arc.head, arc, link.cost, link.delay_s))
        return neighbours

    @cached_property
    def predecessors(self) -> Adjacency:
        """The adjacency list of the working arcs into each node, without those from hosts."""
        neighbours: dict[str, list[Neighbour]] = {node: [] for node in self.switches + self.hosts}
        for arc, link in self._working():
            if arc.tail not in self.host_set:
                neighbours[arc.head].append((arc.tail, arc, link.cost, link.delay_s))
        return neighbours

    @cached_property
    def switch_successors(self) -> Mapping[str, list[tuple[str, Arc, float, float, float]]]:
        """The arcs of `successors` that lead to switches and have capacity, with that capacity."""
        return {
            node: [
                (*neighbour, capacity_bps)
                for neighbour in neighbours
                if neighbour[0] not in self.host_set
                and (capacity_bps := self.links[neighbour[1]].capacity_bps)
            ]
            for node, neighbours in self.successors.items()
        }

    def _working(self) -> Iterable[tuple[Arc, Link]]:
        return ((arc, link) for arc, link in self.links.items() if arc.id not in self.failed)

    @cached_property
    def switch_of(self) -> Mapping[str, str]:
        """The switch that each host is attached to."""
        return {arc.tail: arc.head for arc in self.links if arc.tail in self.host_set}

    def in_vlan(self, vlan: int) -> "Network":
        """Return the network as one VLAN has it, in which the links that bar it are down."""
        if not self._barring:
            return self
        barring = frozenset(arc.id for arc, vlans in self._barring.items() if has_vlan(vlans, vlan))
        if barring not in self._views:
            self._views[barring] = replace(self, failed=self.failed | barring)
        return self._views[barring]

    @cached_property
    def _barring(self) -> dict[Arc, VlanSet]:
        return {arc: link.barred_vlans for arc, link in self.links.items() if link.barred_vlans}

    @cached_property
    def _views(self) -> dict[frozenset[str], "Network"]:
        return {}

    def is_up(self, arc: Arc) -> bool:
        return arc in self.links and arc.id not in self.failed

    def capacity_bps(self, arc: Arc) -> float:
        """Return the arc's capacity, which is 0 if the arc is down or gone."""
        link = self.links.get(arc)
        return 0.0 if link is None or arc.id in self.failed else link.capacity_bps

    def delay_s(self, path: Iterable[Arc]) -> float:
        return sum(self.links[arc].delay_s for arc in path)

    def cost(self, arcs: Iterable[Arc]) -> float:
        return sum(self.links[arc].cost for arc in arcs)

    def with_changes(
        self, links: Mapping[Arc, Link | None], failed: frozenset[str], switches: tuple[str, ...]
    ) -> "Network":
        """Return the network with these arcs added, altered or, for None, removed.

        `links` must include every arc that fails or comes back. An end that is not among `switches`
        is a host. The adjacency lists are patched, since building them anew takes a hundred times
        as long in a large network.
        """
        all_links, hosts = dict(self.links), dict.fromkeys(self.hosts)
        successors, predecessors = dict(self.successors), dict(self.predecessors)
        is_switch = {*switches, *self.switches}.__contains__
        for switch in set(switches).difference(self.switches):
            successors[switch], predecessors[switch] = [], []
        # Removals come first: a host may lose one link and gain another.
        for arc, link in sorted(links.items(), key=lambda change: change[1] is not None):
            ends = [(successors, arc.tail, arc.head), (predecessors, arc.head, arc.tail)]
            if not is_switch(arc.tail):
                ends = ends[:1]
            for neighbours, near, far in ends:
                neighbours[near] = [
                    neighbour for neighbour in neighbours.get(near, ()) if neighbour[1] != arc
                ]
                if link and arc.id not in failed:
                    neighbours[near].append((far, arc, link.cost, link.delay_s))
            if link:
                all_links[arc] = link
            else:
                del all_links[arc]
            if not is_switch(arc.head):
                hosts[arc.head] = None
                if not link:
                    del hosts[arc.head]
        network = Network(switches, tuple(hosts), all_links, failed)
        barring = {arc: vlans for arc, vlans in self._barring.items() if arc not in links}
        barring |= {arc: k.barred_vlans for arc, k in links.items() if k and k.barred_vlans}
        vars(network).update(successors=successors, predecessors=predecessors, _barring=barring)
        if network.hosts == self.hosts:
            vars(network).update(host_set=self.host_set)
        return network

    def in_order(self) -> "Network":
        """Return the network sorted by name, so that no plan depends on the order of discovery."""
        links = dict(sorted(self.links.items(), key=lambda item: item[0].id))
        return replace(self, hosts=tuple(sorted(self.hosts)), links=links)

    def with_capacities(self, capacities_bps: Mapping[Arc, float]) -> "Network":
        changed = {
            arc: self.links[arc]._replace(capacity_bps=capacity, capacity_source="declared")
            for arc, capacity in capacities_bps.items()
        }
        return replace(self, links={**self.links, **changed})


@dataclass(frozen=True)
class Topology:
    """A network as a file describes it."""

    network: Network
    addresses: Mapping[str, str] = field(default_factory=dict)  # of hosts, where stated
    dpids: Mapping[str, int] = field(default_factory=dict)  # of switches, where stated
    undeclared_delays: frozenset[str] = frozenset()  # ids of links whose delay is left to measure
    notes: tuple[str, ...] = ()  # for the user: the defaults that were applied
    port_names: Mapping[Arc, str] = field(default_factory=dict)  # that arcs leave by, where stated

    @cached_property
    def ports(self) -> Mapping[Arc, int]:
        """The port that each arc leaves by. As in Mininet, a node's k-th link is its port k."""
        used: dict[str, int] = {}
        ports = {}
        for arc in self.network.links:
            ports[arc] = used[arc.tail] = used.get(arc.tail, 0) + 1
        return ports

    @cached_property
    def arcs_by_id(self) -> Mapping[str, Arc]:
        """Each link's first direction, which is the one that its id stands for."""
        return {arc.id: arc for arc in reversed(list(self.network.links))}

    @cached_property
    def arcs_by_ends(self) -> Mapping[tuple[str, str], list[Arc]]:
        arcs: dict[tuple[str, str], list[Arc]] = {}
        for arc in self.network.links:
            arcs.setdefault((arc.tail, arc.head), []).append(arc)
        return arcs

    def host_named(self, name: str) -> str | None:
        """Return the host that has this name or address, or None."""
        return name if name in self.network.host_set else self._hosts_by_address.get(name)

    @cached_property
    def _hosts_by_address(self) -> Mapping[str, str]:
        return {address: host for host, address in self.addresses.items()}
