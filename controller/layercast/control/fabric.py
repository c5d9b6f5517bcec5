"""What discovery has found, joined with what a topology file declares, as the planner's Network.

Every port that is not a link to a switch is a host node. So hosts that come and go do not change
the network, and hosts behind one port share its capacity.
"""

from collections import defaultdict
from math import inf
from typing import NamedTuple

from layercast.control.discovery import Discovery, PortState, Switch, Trunk
from layercast.control.events import PortId
from layercast.model.names import unique_name
from layercast.model.network import Arc, Link, Network, Topology

_UNDECLARED = Link(inf, 0.0, 1.0, "default")


class Amendment(NamedTuple):
    before: Network
    arcs: list[Arc]  # that are new, gone or different
    ports: list[PortId]  # that lead to another node than before
    renumbered: bool  # some arc leaves by another port than before
    at_hosts_only: bool  # links to hosts are new or different, and all else is as it was


class _Exit(NamedTuple):
    at: PortId
    link: Link
    failed: bool


class Fabric:
    def __init__(self, discovery: Discovery, topology: Topology) -> None:
        self.network = Network()
        self.switch_names: dict[int, str] = {}
        self.dpids: dict[str, int] = {}
        self.exits: dict[Arc, PortId] = {}  # the switch port that an arc leaves by
        self.entrances: dict[Arc, PortId] = {}  # and the one that it arrives at
        self.arc_from: dict[PortId, Arc] = {}
        self.node_at: dict[PortId, str] = {}
        self.port_of: dict[str, PortId] = {}
        self._discovery, self._topology = discovery, topology
        self._stated_names = {dpid: name for name, dpid in topology.dpids.items()}
        self._ids = {arc.id for arc in topology.network.links}
        self._declared: dict[tuple[str, str], list[Arc]] = defaultdict(list)
        self._declared_hosts: dict[str, list[Arc]] = defaultdict(list)
        for arc in topology.network.links:
            self._declared[arc.tail, arc.head].append(arc)
            if arc.head in topology.network.host_set:
                self._declared_hosts[arc.tail].append(arc)

    def is_declared(self, node: str) -> bool:
        return node in self._topology.network.host_set

    def update(self) -> Amendment:
        """Work out anew the switches at which discovery has seen a change, and no others."""
        changed, self._discovery.changed = self._discovery.changed, {}
        switches = [self._discovery.switches[dpid] for dpid in changed]
        ports = [(switch.dpid, number) for switch in switches for number in switch.ports]
        nodes = [self.node_at.get(at) for at in ports]
        old = {arc: at for port in ports for arc, at in self._unplug(port).items()}
        for switch in switches:
            self._name(switch)
        trunks = {s.trunk.ends: s.trunk for k in switches for s in k.ports.values() if s.trunk}
        new: dict[Arc, _Exit] = {}
        for ends in sorted(trunks):
            new |= self._plug_trunk(trunks[ends])
        for switch in switches:
            new |= self._plug_hosts(switch)
        before = self.network
        links: dict[Arc, Link | None] = {arc: None for arc in old if arc not in new}
        for arc, (_, link, is_down) in new.items():
            if link != before.links.get(arc) or is_down != (arc.id in before.failed):
                links[arc] = link
        if links or len(self.dpids) > len(before.switches):
            down = {arc.id for arc in new if new[arc].failed}
            failed = before.failed.difference(arc.id for arc in old) | down
            names = tuple(sorted(self.dpids, key=self.dpids.__getitem__))
            self.network = before.amended(links, failed, names)
        renamed = [
            at for at, node in zip(ports, nodes, strict=True) if self.node_at.get(at) != node
        ]
        renumbered = any(arc in new and new[arc].at != at for arc, at in old.items())
        at_hosts = all(arc in new and new[arc].at in self.node_at for arc in links)
        return Amendment(before, list(links), renamed, renumbered, at_hosts and not renumbered)

    def _name(self, switch: Switch) -> None:
        if switch.dpid not in self.switch_names:
            name = switch.bridge
            if name in self.dpids or name in self._topology.dpids or self.is_declared(name):
                name = ""
            name = self._stated_names.get(switch.dpid) or name or f"{switch.dpid:016x}"
            self.switch_names[switch.dpid], self.dpids[name] = name, switch.dpid

    def _unplug(self, at: PortId) -> dict[Arc, PortId]:
        """Forget the port's link. Returns its arcs, each with the port that it was known by."""
        if (arc := self.arc_from.pop(at, None)) is None:
            return {}
        if arc not in self._topology.network.links:
            self._ids.remove(arc.id)
        del self.exits[arc], self.entrances[arc.reverse]
        if at in self.node_at:
            del self.port_of[self.node_at.pop(at)]
            return {arc: at, arc.reverse: at}
        far = self.entrances.pop(arc)
        del self.exits[arc.reverse], self.arc_from[far]
        return {arc: at, arc.reverse: far}

    def _plug_trunk(self, trunk: Trunk) -> dict[Arc, _Exit]:
        near, far = trunk.ends
        tail, head = self.switch_names[near[0]], self.switch_names[far[0]]
        if tail == head:
            return {}
        unclaimed = [arc for arc in self._declared.get((tail, head), ()) if arc not in self.exits]
        by_port = [arc for arc in unclaimed if self._topology.ports[arc] == near[1]]
        arc = next(iter(by_port + unclaimed), None) or self._new_arc(f"{tail}-{head}", tail, head)
        plugged = {}
        for direction, at, entrance in ((arc, near, far), (arc.reverse, far, near)):
            link = self._link(
                direction, self._discovery.switches[at[0]].ports[at[1]], trunk.delay_s
            )
            plugged[direction] = _Exit(at, link, not trunk.working)
            self.exits[direction], self.entrances[direction] = at, entrance
            self.arc_from[at] = direction
        return plugged

    def _plug_hosts(self, switch: Switch) -> dict[Arc, _Exit]:
        name = self.switch_names[switch.dpid]
        numbers = sorted(number for number, state in switch.ports.items() if not state.trunk)
        declared = self._declared_hosts.get(name, [])
        by_port = {self._topology.ports[arc]: arc for arc in declared}
        if len(numbers) == len(declared):  # whichever way the links were ordered
            by_port = dict(zip(numbers, declared, strict=True))
        plugged = {}
        for number in numbers:
            at, state = (switch.dpid, number), switch.ports[number]
            down = by_port.get(number) or self._new_arc(
                f"{name}-{number}", name, f"{name}:{number}"
            )
            # A host's own shaper cannot be seen. Links are usually shaped alike both ways.
            for direction in (up := down.reverse, down):
                plugged[direction] = _Exit(at, self._link(direction, state, 0.0), not state.port.up)
            self.exits[down], self.entrances[up], self.arc_from[at] = at, at, down
            self.node_at[at], self.port_of[down.head] = down.head, at
        return plugged

    def _new_arc(self, link_id: str, tail: str, head: str) -> Arc:
        arc = Arc(unique_name(link_id, self._ids), tail, head)
        self._ids.add(arc.id)
        return arc

    def _link(self, arc: Arc, state: PortState, delay_s: float) -> Link:
        declared = self._topology.network.links.get(arc, _UNDECLARED)
        if declared is not _UNDECLARED and arc.id not in self._topology.undeclared_delays:
            delay_s = declared.delay_s
        if declared.capacity_source == "declared":
            capacity_bps, source = declared.capacity_bps, "declared"
        elif state.shaper_bps is not None:
            capacity_bps, source = state.shaper_bps, "shaper"
        elif state.measured_bps is not None and state.measured_bps < inf:
            capacity_bps, source = state.measured_bps, "measured"
        else:
            capacity_bps, source = state.port.speed_bps or inf, "port"
        return Link(capacity_bps, delay_s, declared.cost, source)
