"""The network as a directed multigraph of switches and hosts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple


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
    """What is known about an arc."""

    capacity_bps: float = inf
    delay_s: float = 0.0
    cost: float = 1.0
    capacity_source: str = "declared"


# An arc as a search meets it: far end, arc, cost, delay. A plain tuple, for the inner loops' sake.
Step = tuple[str, Arc, float, float]
Steps = Mapping[str, list[Step]]


@dataclass(frozen=True)
class Network:
    """Hosts start and end paths; only switches forward."""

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
    def steps_from(self) -> Steps:
        """The working arcs out of each node."""
        steps: dict[str, list[Step]] = {node: [] for node in self.switches + self.hosts}
        for arc, link in self._working():
            steps[arc.tail].append((arc.head, arc, link.cost, link.delay_s))
        return steps

    @cached_property
    def steps_into(self) -> Steps:
        """The working arcs into each node, but for those from hosts, which no branch uses."""
        steps: dict[str, list[Step]] = {node: [] for node in self.switches + self.hosts}
        for arc, link in self._working():
            if arc.tail not in self.host_set:
                steps[arc.head].append((arc.tail, arc, link.cost, link.delay_s))
        return steps

    @cached_property
    def trunks_from(self) -> Mapping[str, list[tuple[str, Arc, float, float, float]]]:
        """As `steps_from`, but only to switches, and with the capacity, which is above 0."""
        return {
            node: [
                (*step, capacity_bps)
                for step in steps
                if step[0] not in self.host_set
                and (capacity_bps := self.links[step[1]].capacity_bps)
            ]
            for node, steps in self.steps_from.items()
        }

    def _working(self) -> Iterable[tuple[Arc, Link]]:
        return ((arc, link) for arc, link in self.links.items() if arc.id not in self.failed)

    @cached_property
    def switch_of(self) -> Mapping[str, str]:
        """Where each host attaches."""
        return {arc.tail: arc.head for arc in self.links if arc.tail in self.host_set}

    def capacity_bps(self, arc: Arc) -> float:
        """What the arc carries now: nothing, if it is down or gone."""
        link = self.links.get(arc)
        return 0.0 if link is None or arc.id in self.failed else link.capacity_bps

    def delay_s(self, path: Iterable[Arc]) -> float:
        return sum(self.links[arc].delay_s for arc in path)

    def cost(self, arcs: Iterable[Arc]) -> float:
        return sum(self.links[arc].cost for arc in arcs)

    def amended(
        self, links: Mapping[Arc, Link | None], failed: frozenset[str], switches: tuple[str, ...]
    ) -> "Network":
        """With these arcs added, altered or (for None) removed; among them all that fail or return.

        An end that is not among the `switches` is a host. The search tables are patched, since
        building them anew takes a hundred times as long in a large network.
        """
        all_links, hosts = dict(self.links), dict.fromkeys(self.hosts)
        steps_from, steps_into = dict(self.steps_from), dict(self.steps_into)
        is_switch = set(switches).__contains__
        for switch in set(switches).difference(self.switches):
            steps_from[switch], steps_into[switch] = [], []
        # Removals come first: a host may lose one link and gain another.
        for arc, link in sorted(links.items(), key=lambda change: change[1] is not None):
            ends = (steps_from, arc.tail, arc.head), (steps_into, arc.head, arc.tail)
            for steps, near, far in ends if is_switch(arc.tail) else ends[:1]:
                steps[near] = [step for step in steps.get(near, ()) if step[1] != arc]
                if link and arc.id not in failed:
                    steps[near].append((far, arc, link.cost, link.delay_s))
            if link:
                all_links[arc] = link
            else:
                del all_links[arc]
            if not is_switch(arc.head):
                hosts[arc.head] = None
                if not link:
                    del hosts[arc.head]
        network = Network(switches, tuple(hosts), all_links, failed)
        vars(network).update(steps_from=steps_from, steps_into=steps_into)
        if network.hosts == self.hosts:
            vars(network).update(host_set=self.host_set)
        return network

    def in_order(self) -> "Network":
        """Sorted by name, so that nothing depends on the order in which things were found."""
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

    @cached_property
    def ports(self) -> Mapping[Arc, int]:
        """The port that each arc leaves by. As in Mininet, a node's k-th link is its port k."""
        used: dict[str, int] = {}
        ports = {}
        for arc in self.network.links:
            ports[arc] = used[arc.tail] = used.get(arc.tail, 0) + 1
        return ports

    def host_named(self, name: str) -> str | None:
        """The host that has this name or address."""
        if name in self.network.host_set:
            return name
        return next((host for host, address in self.addresses.items() if address == name), None)
