"""The entries with which a switch floods broadcasts, link-local multicast and unknown unicast."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from layercast.model.vlans import VlanSet, has_vlan, vlan_blocks
from layercast.openflow import entries, messages, pipeline, ports
from layercast.openflow.entries import (
    GROUP,
    OUTPUT,
    Action,
    Bucket,
    Entry,
    Flow,
    Group,
    ListedFlow,
    Match,
    Meter,
)
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import MAX_BUCKETS, TO_CONTROLLER
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables
from layercast.wire import lldp

# Each kind of traffic has a meter of its own, so that a heavy sender does not stop others' ARP.
_ORDINARY, _HEAVY, _FROM_TRUNKS = range(3)
_LIMIT_FACTORS = 1, 1, 3
_LEAST_METERS = 16  # A switch with fewer meters than this keeps them all for the sessions.
_BURST_S = 0.2
_KBITS_PER_PACKET = 4  # A meter that cannot count packets assumes this size for each.
_IN_A_TUNNEL: Match = ("admitted", ports.TUNNELLED), ("eth_dst", (1 << 40, 1 << 40))


class Role(Enum):
    """What a port does with flooded frames."""

    # An edge port is sent floods. Its own frames are flooded, and copied to the controller.
    EDGE = auto()
    # A trunk of the flooding tree is sent floods. Its own frames are flooded without a copy.
    TREE = auto()
    # A designated port is sent floods, but its own frames go only to the controller.
    DESIGNATED = auto()
    # A listening port is sent no floods, and its own frames go only to the controller.
    LISTENING = auto()
    BLOCKED = auto()  # A blocked port is sent no floods, and its own frames are dropped.
    SHUT = auto()  # A shut port is blocked, and not even a tree or a path accepts its frames.

    @property
    def is_sent_floods(self) -> bool:
        return self in (Role.EDGE, Role.TREE, Role.DESIGNATED)

    @property
    def forwards(self) -> bool:
        return self in (Role.EDGE, Role.TREE)


class Duty(NamedTuple):
    """A port's role, and the VLANs in which it is blocked although the role forwards."""

    role: Role
    blocked_vlans: VlanSet = 0


Duties = Mapping[int, Duty]  # by the port's number
_UNKNOWN = Duty(Role.LISTENING)


@dataclass
class _Flooding:
    """What one switch holds."""

    duties: Duties = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    actions: tuple[Action, ...] = ()  # the actions that flood a frame
    meter_ids: list[int] = field(default_factory=list)
    group_ids: list[int] = field(default_factory=list)
    stale: Sequence[ListedFlow] = ()


class FloodTables:
    """Writes each switch's flooding entries from the roles of its ports."""

    def __init__(self, tables: SwitchTables, outbox: Outbox, storm_limit: int) -> None:
        self._tables, self._outbox, self._storm_limit = tables, outbox, storm_limit
        self._switches: dict[int, _Flooding] = {}

    def duties(self, dpid: int) -> Duties:
        return self._switches[dpid].duties if dpid in self._switches else {}

    def role(self, dpid: int, port: int) -> Role:
        return self.duties(dpid).get(port, _UNKNOWN).role

    def floods_from(self, dpid: int, port: int, vlan: int) -> bool:
        """Return whether the switch floods the frames that arrive at this port in the VLAN."""
        role, blocked_vlans = self.duties(dpid).get(port, _UNKNOWN)
        return role.forwards and not has_vlan(blocked_vlans, vlan)

    def set_storm_limit(self, packets_per_s: int) -> None:
        if packets_per_s != self._storm_limit:
            self._storm_limit = packets_per_s
            for dpid in self._switches:
                self.refresh(dpid)

    def refresh(self, dpid: int) -> None:
        """Bring a switch's entries in line with the storm limit and the features that it has."""
        if (flooding := self._switches.get(dpid)) and flooding.entries:
            self._write(dpid, flooding)

    def adopt(self, dpid: int, stale: StaleEntries) -> None:
        """Read the roles from the entries that an earlier run has left on a switch."""
        buckets = {group.id: [b.actions[0] for b in group.buckets] for group in stale.groups}
        outputs = {
            port
            for flow in stale.flooding
            for action in flow.actions
            for kind, port in (buckets.get(action[1], ()) if action[0] == GROUP else [action])
            if kind in entries.OUTPUTS and port != entries.CONTROLLER
        }
        duties = dict.fromkeys(outputs, Duty(Role.EDGE))
        for flow in stale.flooding:
            if port := flow.match.get("in_port"):
                blocked_vlans = duties.get(port, _UNKNOWN).blocked_vlans
                if "vlan_vid" in flow.match:
                    blocked_vlans |= pipeline.vlans_matched(flow.match)
                duties[port] = Duty(list(Role)[entries.label_of(flow.cookie)], blocked_vlans)
        self._switches[dpid] = _Flooding(duties, stale=stale.flooding)

    def set_duties(self, dpid: int, duties: Duties) -> None:
        flooding = self._switches.setdefault(dpid, _Flooding())
        if duties != flooding.duties or not flooding.entries:
            flooding.duties = duties
            self._write(dpid, flooding)

    def send_frame(self, dpid: int, frame: bytes, vlan: int = 0, in_port: int = 0) -> None:
        """Flood a frame, starting at this switch. It is not sent back out of `in_port`."""
        others = [port for port in _flooded_ports(self.duties(dpid)) if port != in_port]
        self._outbox.send_frame(dpid, others, frame, vlan)

    def flood_quietly(self, dpid: int, port: int, match: Match, seconds: int) -> None:
        """Keep some of an edge port's frames from the controller for a while, but flood them."""
        flooding = self._switches[dpid]
        if flooding.entries:
            match, meter_id = (("in_port", port), *match), _meter_id(flooding, _HEAVY)
            flow = Flow(pipeline.QUIET, match, flooding.actions, entries.TEMPORARY_FLOODING)
            flow = self._tables.ports(dpid).adapted(flow._replace(meter=meter_id, hard_s=seconds))
            self._outbox.send(dpid, messages.add(flow, 0))

    def ports_reconfigured(self, dpid: int) -> None:
        """Write a switch's entries anew, since its ports have other settings."""
        if (flooding := self._switches.get(dpid)) and flooding.entries:
            flooding.actions = ()  # The temporary entries have outputs of the old form.
            self._write(dpid, flooding)

    def _write(self, dpid: int, flooding: _Flooding) -> None:
        old, old_actions = flooding.entries, flooding.actions
        meters, groups = self._meters(dpid, flooding), self._fan_out(dpid, flooding)
        tunnels = [n for n, s in self._tables.ports(dpid).setups.items() if s.vlans.tunnel_type]
        flooding.entries = [*meters, *groups, *_flows(flooding, tunnels)]
        if old and flooding.actions != old_actions:
            temporary = entries.OWN_COOKIE | entries.TEMPORARY_FLOODING << 40
            self._outbox.send(dpid, messages.delete_flows(temporary, entries.KIND_MASK))
        self._tables.change(dpid, old, flooding.entries)
        if flooding.stale:
            self._tables.replace_stale_flooding(dpid, flooding.stale)
            flooding.stale = ()

    def _meters(self, dpid: int, flooding: _Flooding) -> list[Meter]:
        features = self._tables.meter_features(dpid)
        if not flooding.entries and features.highest_id >= _LEAST_METERS:
            flooding.meter_ids = self._tables.unused_meter_ids(dpid, len(_LIMIT_FACTORS))
        limit = self._storm_limit * (1 if features.packet_rates else _KBITS_PER_PACKET)
        burst = max(10, round(limit * _BURST_S)) * features.bursts
        return [
            Meter(meter_id, limit * factor, burst * factor, features.packet_rates)
            for meter_id, factor in zip(flooding.meter_ids, _LIMIT_FACTORS, strict=False)
        ]

    def _fan_out(self, dpid: int, flooding: _Flooding) -> list[Group]:
        """Set the actions that flood. They use groups only if a plain list would be too long."""
        outputs = tuple((OUTPUT, port) for port in _flooded_ports(flooding.duties))
        if len(outputs) <= MAX_BUCKETS or not self._tables.group_features(dpid).replication:
            flooding.actions = outputs
            return []
        parts = [outputs[at : at + MAX_BUCKETS] for at in range(0, len(outputs), MAX_BUCKETS)]
        flooding.group_ids += [
            self._tables.new_group_id() for _ in parts[len(flooding.group_ids) :]
        ]
        groups = [
            Group(group_id, entries.ALL, tuple(Bucket((output,)) for output in part))
            for group_id, part in zip(flooding.group_ids, parts, strict=False)
        ]
        flooding.actions = tuple((GROUP, group.id) for group in groups)
        return groups


def has_flooded(cookie: int) -> bool:
    """Return whether a frame that this entry has sent to the controller may be flooded too."""
    return entries.kind_of(cookie) == entries.FLOODING and not entries.label_of(cookie)


def _flooded_ports(duties: Duties) -> list[int]:
    return sorted(port for port, duty in duties.items() if duty.role.is_sent_floods)


def _meter_id(flooding: _Flooding, traffic: int) -> int:
    return flooding.meter_ids[traffic] if traffic < len(flooding.meter_ids) else 0


def _flows(flooding: _Flooding, tunnel_ports: Sequence[int]) -> Iterator[Flow]:
    """Yield a switch's flow entries. Those that hold frames back come first."""
    kind, flood = entries.FLOODING, flooding.actions
    ordinary, heavy = _meter_id(flooding, _ORDINARY), _meter_id(flooding, _HEAVY)
    for port, (role, blocked_vlans) in flooding.duties.items():
        match, label = (("in_port", port),), list(Role).index(role)
        for block in vlan_blocks(blocked_vlans):
            yield Flow(pipeline.DISCARD, (*match, *pipeline.in_vlan_block(block)), (), kind, label)
        if role is Role.EDGE and port in tunnel_ports:
            yield Flow(pipeline.TUNNELLED, (*match, *_IN_A_TUNNEL), flood, kind, label, heavy)
        if role is Role.SHUT:
            yield Flow(pipeline.SHUT, match, (), kind, label)
        elif role is Role.BLOCKED:
            yield Flow(pipeline.DISCARD, match, (), kind, label)
        elif role is Role.TREE:
            meter_id = _meter_id(flooding, _FROM_TRUNKS)
            yield Flow(pipeline.TREE_PORT, match, flood, kind, label, meter_id)
        elif role is not Role.EDGE:
            yield Flow(pipeline.HELD, match, TO_CONTROLLER, kind, label)
    for unflooded in (*pipeline.MULTICAST, pipeline.FOR_THE_CONTROLLER):
        yield Flow(pipeline.ROUTED, unflooded, TO_CONTROLLER, kind)
    yield Flow(pipeline.LOOP_TEST, (("eth_src", lldp.LOOP_TEST_MAC),), TO_CONTROLLER, kind)
    yield Flow(pipeline.PIM, pipeline.PIM_ROUTERS, TO_CONTROLLER + flood, kind, meter=ordinary)
    yield Flow(pipeline.LINK_LOCAL, pipeline.LOCAL_GROUPS, flood, kind, meter=heavy)
    yield Flow(pipeline.FLOOD, (), TO_CONTROLLER + flood, kind, meter=ordinary)
