"""The planner's `Network`, built from discovery and the topology file, and its map to real ports.

Every port that does not lead to a switch is a host node. Hosts that come and go therefore do not
change the network, and hosts behind one port share its capacity. A shared segment that connects
switches is a switch node without a datapath id, and its hosts are one node that hangs off it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from layercast.control.changes import NetworkChanged
from layercast.control.events import PortId
from layercast.control.topology.capacities import (
    describe_link,
    has_declared_delay,
    policed,
    stated_link,
)
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.placement import (
    by_position,
    has_host_node,
    is_named_port,
    place_hosts,
)
from layercast.control.topology.switches import PortState, Segment, Switch, matches, port_label
from layercast.control.topology.trunks import Trunk, Use
from layercast.model.names import unique_name
from layercast.model.network import Arc, Link, Network, Topology
from layercast.model.vlans import ALL_VLANS, common_vlans

LAST_RESORT_COST = 1e6  # This cost is added to a link that trees should use only if they must.


class _MappedArc(NamedTuple):
    """An arc's port and properties. The port is at its tail, unless the tail is a host."""

    port: PortId
    link: Link
    failed: bool


class NetworkMap:
    """Keeps `network` up to date, and translates between its nodes and arcs and the real ports."""

    def __init__(self, discovery: Discovery, topology: Topology) -> None:
        self.network = Network()
        self.version = 0  # counts the updates
        self.declared_hosts = topology.network.host_set
        self._discovery, self._topology = discovery, topology
        self._names: dict[int, str] = {}
        self._dpids: dict[str, int] = {}
        self._tail_ports: dict[Arc, PortId] = {}
        self._head_ports: dict[Arc, PortId] = {}
        self._arcs: dict[PortId, Arc] = {}
        self._host_nodes: dict[PortId, str] = {}
        self._host_ports: dict[str, PortId] = {}
        self._attachments: dict[PortId, list[Arc]] = {}  # of the ports on transit segments
        self._segment_nodes: dict[PortId, str] = {}  # by the appointed port
        self._declared_names = {dpid: name for name, dpid in topology.dpids.items()}
        self._declared_arcs = topology.network.links
        self._hosts_by_address = {address: host for host, address in topology.addresses.items()}
        self._link_ids = {arc.id for arc in self._declared_arcs}
        self._declared_between: dict[tuple[str, str], list[Arc]] = defaultdict(list)
        self._declared_to_hosts: dict[str, list[Arc]] = defaultdict(list)  # by switch
        for arc in self._declared_arcs:
            self._declared_between[arc.tail, arc.head].append(arc)
            if arc.head in self.declared_hosts:
                self._declared_to_hosts[arc.tail].append(arc)

    def switch_names(self) -> dict[int, str]:
        return self._names.copy()

    def switch_name(self, dpid: int) -> str:
        return self._names.get(dpid, f"{dpid:016x}")

    def is_declared_switch(self, name: str) -> bool:
        """Return whether the topology file gives a switch this name."""
        return name in self._topology.dpids

    def port_name(self, port: PortId) -> str:
        return f"{self.switch_name(port.dpid)}:{port_label(port.number)}"

    def ports_matching(self, patterns: Sequence[str], dpid: int) -> Iterator[PortId]:
        """Yield those ports of a switch that a pattern of the policy names."""
        switch = self._discovery.switches[dpid]
        name = self._names.get(dpid) or self._new_name(switch)
        for number, state in switch.ports.items() if patterns else ():
            if matches(patterns, name, state.description):
                yield PortId(dpid, number)

    def segment_node(self, segment: Segment) -> str | None:
        """Return the switch node that stands for a transit segment."""
        return self._segment_nodes.get(segment.appointed)

    def dpid_of(self, node: str) -> int | None:
        """Return the datapath id of a switch node, or None for any other node."""
        return self._dpids.get(node)

    def host_nodes(self) -> dict[PortId, str]:
        return self._host_nodes.copy()

    def node_at(self, port: PortId) -> str | None:
        """Return the host node behind a port, or None if the port leads to a switch."""
        return self._host_nodes.get(port)

    def port_of(self, node: str | None) -> PortId | None:
        """Return the switch port of a host node, or None if there is no such host node."""
        return self._host_ports.get(node or "")

    def is_up(self, port: PortId) -> bool:
        return port in self._arcs and self.network.is_up(self._arcs[port])

    def arc_from(self, port: PortId) -> Arc | None:
        return self._arcs.get(port)

    def tail_port(self, arc: Arc) -> PortId:
        """Return the switch port that the arc leaves by."""
        return self._tail_ports[arc]

    def tail_ports(self) -> dict[Arc, PortId]:
        """Return the port of each arc that leaves a switch."""
        return {arc: port for port, arc in self._arcs.items()}

    def head_port(self, arc: Arc) -> PortId:
        """Return the switch port that the arc arrives at."""
        return self._head_ports[arc]

    def port_at(self, arc: Arc) -> PortId | None:
        """Return the switch port at the arc's tail, or at its head if its tail is a host."""
        return self._tail_ports.get(arc) or self._head_ports.get(arc)

    def narrower_direction_bps(self, trunk: Trunk) -> float:
        """Return the lower of a trunk's two capacities, which is 0 until it is mapped."""
        links, arcs = self.network.links, map(self._arcs.get, trunk.ends)
        return min(links[arc].capacity_bps if arc else 0.0 for arc in arcs)

    def knows_only_port_speed(self, port: PortId) -> bool:
        """Return whether nothing but the port's speed says what the link out of it can carry."""
        return self.capacity_source(port) == "port"

    def capacity_source(self, port: PortId) -> str | None:
        """Return where the capacity of the link out of the port comes from, if it has a link."""
        arc, state = self._arcs.get(port), self._discovery.port_state(port)
        if arc is None or state is None:
            return None
        return self._describe(arc, port).capacity_source

    def stated_capacity_bps(self, port: PortId) -> float:
        """Return the capacity that the link out of the port would have without a measurement."""
        return self._describe(self._arcs[port], port, stated_link).capacity_bps

    def has_declared_delay(self, port: PortId) -> bool:
        """Return whether the topology file gives the delay of the link out of the port."""
        return port in self._arcs and has_declared_delay(self._topology, self._arcs[port])

    def is_withheld(self, arc: Arc) -> bool:
        """Return whether the arc works, but is shown as failed to keep new trees off it."""
        trunk = self._state(self._tail_ports[arc]).trunk if arc in self._tail_ports else None
        return trunk is not None and trunk.working and trunk.use.is_withheld

    def as_discovered(self) -> Network:
        """Return the network without the costs and failures that only steer trees away."""
        network, withheld = self.network, set()
        links: dict[Arc, Link] = {}
        for trunk in self._discovery.trunks.values():
            if trunk.use is not Use.FREE and (arc := self._arcs.get(trunk.ends[0])):
                links |= {a: self._describe(a, self._tail_ports[a]) for a in (arc, arc.reverse)}
                if trunk.working:
                    withheld.add(arc.id)
        if not links:
            return network
        return replace(network, links={**network.links, **links}, failed=network.failed - withheld)

    def note_address(self, port: PortId, address: str) -> None:
        """Move a declared host to the port of its switch on which its address has been heard.

        A host that has been heard on a port stays there for as long as that port is up, so that no
        other host can take its name by using its address. Only the port that the file's order gives
        it can win it back.
        """
        host, state = self._hosts_by_address.get(address), self._discovery.port_state(port)
        if host is None or state is None or state.declared_host:
            return
        if self._topology.network.switch_of.get(host) != self._names.get(port.dpid):
            return
        switch = self._discovery.switches[port.dpid]
        for number, old in switch.ports.items():
            if old.declared_host == host:
                downlinks = self._declared_to_hosts[self._names[port.dpid]]
                expected = {
                    arc.head: n for n, arc in by_position(self._topology, switch, downlinks)
                }
                if old.is_up and expected.get(host) != port.number:
                    return
                self._discovery.set_declared_host(PortId(port.dpid, number), None)
        self._discovery.set_declared_host(port, host)

    def update(self, switches: Sequence[Switch]) -> NetworkChanged:
        """Map the links of these switches anew, and return how that has changed the network."""
        self.version += 1
        ports = [PortId(switch.dpid, number) for switch in switches for number in switch.ports]
        old_nodes = {port: self.node_at(port) for port in ports}
        old: dict[Arc, PortId] = {}
        for port in ports:
            old |= self._unmap(port)
        new = self._map(switches)
        before = self.network
        links: dict[Arc, Link | None] = {arc: None for arc in old if arc not in new}
        for arc, (_, link, is_down) in new.items():
            if link != before.links.get(arc) or is_down != (arc.id in before.failed):
                links[arc] = link
        if links or len(self._dpids) + len(self._segment_nodes) > len(before.switches):
            down = {arc.id for arc in new if new[arc].failed}
            failed = before.failed.difference(arc.id for arc in old) | down
            dpids, segments = self._dpids, sorted(self._segment_nodes.values())
            names = (*sorted(dpids, key=dpids.__getitem__), *segments)
            self.network = before.with_changes(links, failed, names)
        renamed = [port for port in ports if self.node_at(port) != old_nodes[port]]
        renumbered = any(arc in new and new[arc].port != port for arc, port in old.items())
        at_hosts = all(arc in new and self._is_host_link(arc) for arc in links)
        dpids_changed = [switch.dpid for switch in switches]
        at_hosts &= not renumbered
        return NetworkChanged(
            before, self.network, dpids_changed, list(links), renamed, renumbered, at_hosts
        )

    def _is_host_link(self, arc: Arc) -> bool:
        return arc.head in self._host_ports or arc.tail in self._host_ports

    def _unmap(self, port: PortId) -> dict[Arc, PortId]:
        """Forget the port's link. Return its two arcs, each with the port that it had."""
        if port in self._attachments:
            return self._unmap_attachment(port)
        if (arc := self._arcs.pop(port, None)) is None:
            return {}
        if arc not in self._declared_arcs:
            self._link_ids.remove(arc.id)
        del self._tail_ports[arc], self._head_ports[arc.reverse]
        if port in self._host_nodes:
            del self._host_ports[self._host_nodes.pop(port)]
            return {arc: port, arc.reverse: port}
        far = self._head_ports.pop(arc)
        del self._tail_ports[arc.reverse], self._arcs[far]
        return {arc: port, arc.reverse: far}

    def _unmap_attachment(self, port: PortId) -> dict[Arc, PortId]:
        arcs = self._attachments.pop(port)
        del self._arcs[port]
        if self._segment_nodes.pop(port, None):
            del self._host_ports[self._host_nodes.pop(port)]
        for arc in arcs:
            self._link_ids.remove(arc.id)
            del self._tail_ports[arc], self._head_ports[arc.reverse]
        return {direction: port for arc in arcs for direction in (arc, arc.reverse)}

    def _map(self, switches: Sequence[Switch]) -> dict[Arc, _MappedArc]:
        for switch in switches:
            if switch.dpid not in self._names:
                name = self._new_name(switch)
                self._names[switch.dpid], self._dpids[name] = name, switch.dpid
        states = (state for switch in switches for state in switch.ports.values())
        trunks = {state.trunk.ends: state.trunk for state in states if state.trunk}
        mapped: dict[Arc, _MappedArc] = {}
        for ends in sorted(trunks):
            mapped |= self._map_trunk(trunks[ends])
        for switch in switches:
            mapped |= self._map_host_ports(switch)
        return mapped

    def _new_name(self, switch: Switch) -> str:
        """Name a switch as the topology file does, else as its bridge, else by its datapath id."""
        bridge = switch.bridge
        if bridge in self._dpids or bridge in self._topology.dpids or bridge in self.declared_hosts:
            bridge = ""
        return self._declared_names.get(switch.dpid) or bridge or self.switch_name(switch.dpid)

    def _map_trunk(self, trunk: Trunk) -> dict[Arc, _MappedArc]:
        """Match a trunk to a declared link between its switches, by its ports if possible."""
        near, far = trunk.ends
        tail, head = self._names[near.dpid], self._names[far.dpid]
        if tail == head:
            return {}
        declared = self._declared_between.get((tail, head), ())
        unclaimed = [arc for arc in declared if arc not in self._tail_ports]
        fitting = [arc for arc in unclaimed if self._fits_named_ports(arc, trunk)]
        named = [
            a for a in fitting if not self._topology.port_names.keys().isdisjoint((a, a.reverse))
        ]
        by_port = [arc for arc in fitting if self._topology.ports[arc] == near.number]
        arc = next(iter(named + by_port + fitting), None)
        arc = arc or self._new_arc(f"{tail}-{head}", tail, head)
        mapped = {}
        for direction, start, end in ((arc, near, far), (arc.reverse, far, near)):
            link = self._describe(direction, start)
            if trunk.use is Use.LAST_RESORT:
                link = link._replace(cost=link.cost + LAST_RESORT_COST)
            is_failed = not trunk.working or trunk.use.is_withheld
            mapped[direction] = _MappedArc(start, link, is_failed)
            self._tail_ports[direction], self._head_ports[direction] = start, end
            self._arcs[start] = direction
        return mapped

    def _fits_named_ports(self, arc: Arc, trunk: Trunk) -> bool:
        return all(
            is_named_port(self._topology, direction, self._state(end))
            for direction, end in zip((arc, arc.reverse), trunk.ends, strict=True)
            if direction in self._topology.port_names
        )

    def _describe(
        self, arc: Arc, start: PortId, describe: Callable[..., Link] = describe_link
    ) -> Link:
        state = self._state(start)
        delay = state.trunk.directions[start].delay if state.trunk else state.host_delay
        link = describe(self._topology, arc, state, delay.delay_s if delay else 0.0)
        if not state.trunk:
            return link
        far = self._state(state.trunk.far_end(start)).description
        crossing = common_vlans(state.description.vlans, far.vlans)
        return policed(link, far)._replace(barred_vlans=ALL_VLANS ^ crossing)

    def _state(self, port: PortId) -> PortState:
        return self._discovery.switches[port.dpid].ports[port.number]

    def _map_host_ports(self, switch: Switch) -> dict[Arc, _MappedArc]:
        """Give each port without a trunk a host node: a declared one, or one named by the port."""
        name = self._names[switch.dpid]
        by_number = place_hosts(self._topology, switch, self._declared_to_hosts.get(name, []))
        mapped: dict[Arc, _MappedArc] = {}
        for number, state in sorted(switch.ports.items()):
            port, downlink = PortId(switch.dpid, number), by_number.get(number)
            if state.segment and state.segment.is_transit and port in state.segment.active:
                host = downlink.head if downlink else self.port_name(port)
                mapped |= self._map_attachment(port, state.segment, host)
                continue
            if not has_host_node(switch, number):
                continue
            if downlink is None:
                downlink = self._new_arc(f"{name}-{port_label(number)}", name, self.port_name(port))
            uplink = downlink.reverse
            received = policed(self._describe(uplink, port, stated_link), state.description)
            for direction, link in ((uplink, received), (downlink, self._describe(downlink, port))):
                mapped[direction] = _MappedArc(port, link, not state.is_up)
            self._tail_ports[downlink] = self._head_ports[uplink] = port
            self._arcs[port] = downlink
            self._host_nodes[port], self._host_ports[downlink.head] = downlink.head, port
        return mapped

    def _map_attachment(self, port: PortId, segment: Segment, host: str) -> dict[Arc, _MappedArc]:
        """Link a switch to a transit segment. The appointed port also maps the segment's hosts."""
        name, node = self._names[port.dpid], f"lan:{self.port_name(segment.appointed)}"
        arc = self._arcs[port] = self._new_arc(f"{name}-{node}", name, node)
        # The topology file may show the segment as a link between two of its switches.
        ends = ((name, self._names.get(other.dpid, "")) for other in segment.active)
        declared = next((a for pair in ends for a in self._declared_between.get(pair, ())), arc)
        description = self._state(port).description
        received = policed(self._describe(declared, port, stated_link), description)
        barred = ALL_VLANS ^ description.vlans.carried
        links = {
            direction: k._replace(delay_s=k.delay_s / 2, cost=k.cost / 2, barred_vlans=barred)
            for direction, k in ((arc, self._describe(declared, port)), (arc.reverse, received))
        }
        self._attachments[port] = [arc]
        if port == segment.appointed:
            to_hosts = self._new_arc(f"{node}-hosts", node, host)
            links[to_hosts] = links[to_hosts.reverse] = Link(capacity_source="default")
            self._attachments[port].append(to_hosts)
            self._segment_nodes[port] = node
            self._host_nodes[port], self._host_ports[host] = host, port
        for outwards in self._attachments[port]:
            self._tail_ports[outwards] = self._head_ports[outwards.reverse] = port
        return {direction: _MappedArc(port, link, False) for direction, link in links.items()}

    def _new_arc(self, link_id: str, tail: str, head: str) -> Arc:
        arc = Arc(unique_name(link_id, self._link_ids), tail, head)
        self._link_ids.add(arc.id)
        return arc
