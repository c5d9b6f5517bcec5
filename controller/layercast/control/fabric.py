"""What discovery has found, joined with what a topology file declares, as the planner's Network.

Every port that is not a link to a switch is a host node. So hosts that come and go do not change
the network, and hosts behind one port share its capacity.
"""

from collections import defaultdict
from collections.abc import Iterable
from math import inf

from layercast.control.discovery import Discovery, PortState, Switch, Trunk
from layercast.control.events import PortId
from layercast.model.names import unique_name
from layercast.model.network import Arc, Link, Network, Topology

_UNDECLARED = Link(inf, 0.0, 1.0, "default")


class Fabric:
    def __init__(self, discovery: Discovery, topology: Topology) -> None:
        self.version = discovery.version
        self.switch_names: dict[int, str] = {}
        self.exits: dict[Arc, PortId] = {}  # the switch port that an arc leaves by
        self.entrances: dict[Arc, PortId] = {}  # and the one that it arrives at
        self.arc_from: dict[PortId, Arc] = {}
        self.node_at: dict[PortId, str] = {}
        self.port_of: dict[str, PortId] = {}
        self._topology = topology
        self._links: dict[Arc, Link] = {}
        self._failed: set[str] = set()
        self._ids = {arc.id for arc in topology.network.links}
        self._declared: dict[tuple[str, str], list[Arc]] = defaultdict(list)
        self._declared_hosts: dict[str, list[Arc]] = defaultdict(list)
        for arc in topology.network.links:
            self._declared[arc.tail, arc.head].append(arc)
            if arc.head in topology.network.host_set:
                self._declared_hosts[arc.tail].append(arc)
        self._name_switches(discovery.switches.values())
        for ends in sorted(discovery.trunks):
            self._add_trunk(discovery, discovery.trunks[ends])
        for switch in discovery.switches.values():
            self._add_edges(switch)
        self.dpids = {name: dpid for dpid, name in self.switch_names.items()}
        self.network = Network(
            tuple(sorted(self.dpids, key=self.dpids.__getitem__)),
            tuple(self.port_of),
            self._links,
            frozenset(self._failed),
        )

    def is_declared(self, node: str) -> bool:
        return node in self._topology.network.host_set

    def _name_switches(self, switches: Iterable[Switch]) -> None:
        stated = {dpid: name for name, dpid in self._topology.dpids.items()}
        taken = {*stated.values(), *self._topology.network.hosts}
        for switch in switches:
            name = stated.get(switch.dpid)
            if name is None:
                name = (
                    switch.bridge
                    if switch.bridge and switch.bridge not in taken
                    else f"{switch.dpid:016x}"
                )
            self.switch_names[switch.dpid] = name
            taken.add(name)

    def _add_trunk(self, discovery: Discovery, trunk: Trunk) -> None:
        near, far = trunk.ends
        tail, head = self.switch_names[near[0]], self.switch_names[far[0]]
        if tail == head:
            return
        unclaimed = [arc for arc in self._declared.get((tail, head), ()) if arc not in self._links]
        by_port = [arc for arc in unclaimed if self._topology.ports[arc] == near[1]]
        arc = next(iter(by_port + unclaimed), None) or self._new_arc(f"{tail}-{head}", tail, head)
        for direction, exit_at, entrance_at in ((arc, near, far), (arc.reverse, far, near)):
            state = discovery.switches[exit_at[0]].ports[exit_at[1]]
            self._links[direction] = self._link(direction, state, trunk.delay_s)
            self.exits[direction], self.entrances[direction] = exit_at, entrance_at
            self.arc_from[exit_at] = direction
        if not trunk.working:
            self._failed.add(arc.id)

    def _add_edges(self, switch: Switch) -> None:
        name = self.switch_names[switch.dpid]
        numbers = sorted(number for number, state in switch.ports.items() if not state.trunk)
        declared = self._declared_hosts.get(name, [])
        by_port = {self._topology.ports[arc]: arc for arc in declared}
        if len(numbers) == len(declared):  # whichever way the links were ordered
            by_port = dict(zip(numbers, declared, strict=True))
        for number in numbers:
            at, state = (switch.dpid, number), switch.ports[number]
            down = by_port.get(number) or self._new_arc(
                f"{name}-{number}", name, f"{name}:{number}"
            )
            # A host's own shaper cannot be seen. Links are usually shaped alike both ways.
            for direction in (down.reverse, down):
                self._links[direction] = self._link(direction, state, 0.0)
            self.exits[down], self.entrances[down.reverse], self.arc_from[at] = at, at, down
            self.node_at[at], self.port_of[down.head] = down.head, at
            if not state.port.up:
                self._failed.add(down.id)

    def _new_arc(self, link_id: str, tail: str, head: str) -> Arc:
        arc = Arc(unique_name(link_id, self._ids), tail, head)
        self._ids.add(arc.id)
        return arc

    def _link(self, arc: Arc, state: PortState, measured_delay_s: float) -> Link:
        declared = self._topology.network.links.get(arc, _UNDECLARED)
        stated_delay = (
            declared is not _UNDECLARED and arc.id not in self._topology.undeclared_delays
        )
        delay_s = declared.delay_s if stated_delay else measured_delay_s
        if declared.capacity_source == "declared":
            capacity_bps, source = declared.capacity_bps, "declared"
        elif state.shaper_bps is not None:
            capacity_bps, source = state.shaper_bps, "shaper"
        elif state.measured_bps is not None and state.measured_bps < inf:
            capacity_bps, source = state.measured_bps, "measured"
        else:
            capacity_bps, source = state.port.speed_bps or inf, "port"
        return Link(capacity_bps, delay_s, declared.cost, source)
