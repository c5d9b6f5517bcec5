"""The layout of table 0, the only flow table in use: its priorities, and the entries of a tree."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple
from zlib import crc32

from layercast.openflow import entries
from layercast.openflow.entries import (
    GROUP,
    OUTPUT,
    Action,
    Bucket,
    Entry,
    Flow,
    Group,
    Match,
    Meter,
)
from layercast.openflow.features import GroupFeatures
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT
from layercast.wire.membership import MLD_TYPES

# The priorities of the flow entries, from the highest down.
TREE = 19_009  # a tree's packets between switches
STRAY = 19_008  # tagged multicast that no tree expects
BLOCKED = 19_007  # a port that floods the controller
PUNT = 19_006  # LLDP, IGMP, MLD and the agents' hellos, which go to the controller
INGRESS = 19_005  # a source's packets, where they enter
UNICAST = 19_004
IGNORED = 3  # unmatched packets that the controller does not want for a while
MISS = 1  # all else goes to the controller

MAX_BUCKETS = 1024  # per group, so that each fits in one message
MAX_DETOURS = 254  # per tree: what a VLAN id holds beside the version

_TO_CONTROLLER = ((OUTPUT, entries.CONTROLLER),)
_GROUP_BIT = b"\1\0\0\0\0\0"
_IPV4 = ("eth_type", frames.IPV4)

PUNTS: dict[str, list[Match]] = {
    "lldp": [(("eth_type", frames.LLDP),)],
    "membership": [
        (_IPV4, ("ip_proto", frames.IGMP)),
        *(
            (("eth_type", frames.IPV6), ("ip_proto", frames.ICMPV6), ("icmpv6_type", kind))
            for kind in MLD_TYPES
        ),
    ],
    "agent": [
        (_IPV4, ("ip_proto", frames.UDP), ("ipv4_dst", AGENT_GROUP), ("udp_dst", AGENT_PORT))
    ],
}

# Open vSwitch caches a drop for all packets that agree in the fields that it has looked at. This
# entry matches nothing that is sent, but makes it look at the whole MAC address and tag.
# Otherwise one stray packet would, for a moment, also drop a tree that is moved onto its port.
_NARROWS_CACHED_DROPS = Flow(
    TREE, (("eth_dst", bytes.fromhex("01005e000000")), ("vlan_vid", entries.VLAN_PRESENT | 4080))
)

BASE_FLOWS = (
    _NARROWS_CACHED_DROPS,
    Flow(STRAY, (("eth_dst", (_GROUP_BIT,) * 2), ("vlan_vid", (entries.VLAN_PRESENT,) * 2))),
    *(Flow(PUNT, match, _TO_CONTROLLER) for matches in PUNTS.values() for match in matches),
    Flow(MISS, (), _TO_CONTROLLER),
)


class Channel(NamedTuple):
    """The packets that one tree carries: a layer, a substream, or one sender of a plain group."""

    group: str
    source: str = ""  # set for a group outside every session, which has a tree per source
    udp_port: int = 0  # the source port, for a substream of a coded layer

    @property
    def label(self) -> int:
        """A 16-bit hash, by which a restarted controller recognises the channel's cookies."""
        return crc32(f"{self.group} {self.source} {self.udp_port}".encode()) & 0xFFFF

    def match(self, source: str = "") -> Match:
        """Return the match for the channel's packets, or for only those from `source`."""
        family, ethertype = ("ipv6", frames.IPV6) if ":" in self.group else ("ipv4", frames.IPV4)
        fields: Match = (("eth_type", ethertype), (f"{family}_dst", self.group))
        if source or self.source:
            fields += ((f"{family}_src", source or self.source),)
        if self.udp_port:
            fields += (("ip_proto", frames.UDP), ("udp_src", self.udp_port))
        return fields


def group_and_source(match: Mapping[str, Any]) -> tuple[str, str]:
    """Return the group and the source (or "") in the match of a switch's ingress flow."""
    family = "ipv4" if "ipv4_dst" in match else "ipv6"
    return match.get(f"{family}_dst", ""), match.get(f"{family}_src", "")


class Ingress(NamedTuple):
    """The switch port at which a channel's packets enter the network."""

    dpid: int
    port: int
    address: str = ""  # if set, only this sender's packets enter
    idle_s: int = 0  # if set, the switch reports a sender that is silent for so long


class Failover(NamedTuple):
    """A trunk port that is protected, and the detour that packets take when it is down."""

    port: int
    detour: int  # detours are numbered from 1 within a session
    first_port: int  # by which the detour leaves this switch


class Transit(NamedTuple):
    """A detour that passes through a switch."""

    detour: int
    in_port: int
    out_port: int


class MergePoint(NamedTuple):
    """A detour that ends at a switch, where its packets rejoin the tree."""

    detour: int
    in_port: int


class ForwardingEntry(NamedTuple):
    """What one switch does with a tree's packets. `Layout` turns this into table entries."""

    in_port: int  # 0 at a switch that only detours pass through
    trunk_ports: tuple[int, ...] = ()  # the outgoing ports that lead to switches
    host_ports: tuple[int, ...] = ()  # the outgoing ports that lead to hosts
    failovers: tuple[Failover, ...] = ()
    transits: tuple[Transit, ...] = ()
    merge_points: tuple[MergePoint, ...] = ()

    @property
    def out_ports(self) -> tuple[int, ...]:
        return self.trunk_ports + self.host_ports


class Layout:
    """Builds the table entries for one version of a tree.

    Between switches, packets carry the version's number as their VLAN id, plus 16 times the
    detour's number while they are on one. `group_id` returns the same id whenever it is asked for
    the same role.
    """

    def __init__(self, channel: Channel, version: int, group_id: Callable[[Hashable], int]) -> None:
        self._channel, self._version, self._group_id = channel, version, group_id
        self._match, self._label = channel.match(), channel.label

    def entries(
        self, forwarding: ForwardingEntry, is_ingress: bool, features: GroupFeatures
    ) -> list[Entry]:
        """Return one switch's entries but for the ingress flow, each after those it refers to."""
        table_entries: list[Entry] = []
        if forwarding.out_ports:
            if _uses_groups(forwarding, features):
                table_entries += self._fan_out(forwarding, forwarding.in_port, 0)
            if not is_ingress:
                table_entries.append(self.transit_flow(forwarding, features))
        for detour, in_port, out_port in forwarding.transits:
            table_entries.append(self._tagged(in_port, detour, ((OUTPUT, out_port),)))
        for detour, in_port in forwarding.merge_points:
            if _uses_groups(forwarding, features):
                table_entries += self._fan_out(forwarding._replace(failovers=()), in_port, detour)
            copying = self._copying(forwarding, in_port, detour, features)
            actions = (entries.SET_VLAN, self._version), *copying
            table_entries.append(self._tagged(in_port, detour, actions))
        return table_entries

    def transit_flow(self, forwarding: ForwardingEntry, features: GroupFeatures) -> Flow:
        """Return the flow entry for the packets that come from the switch's parent in the tree."""
        in_port = forwarding.in_port
        return self._tagged(in_port, 0, self._copying(forwarding, in_port, 0, features))

    def ingress_flow(
        self,
        ingress: Ingress,
        forwarding: ForwardingEntry | None,
        meter: Meter | None,
        features: GroupFeatures,
    ) -> Flow:
        """Return the flow entry that meters the source's packets, tags them and sends them on.

        If the tree has no receivers, the entry drops the packets, which keeps them from the
        controller.
        """
        match = (("in_port", ingress.port), ("vlan_vid", 0), *self._channel.match(ingress.address))
        actions: tuple[Action, ...] = ()
        if forwarding and forwarding.out_ports:
            tag = (entries.PUSH_VLAN, 0), (entries.SET_VLAN, self._version)
            actions = (*tag, *self._copying(forwarding, ingress.port, 0, features))
        kind = entries.INGRESS + self._version
        return Flow(
            INGRESS, match, actions, kind, self._label, meter.id if meter else 0, ingress.idle_s
        )

    def _tag(self, detour: int) -> int:
        return self._version + 16 * detour

    def _tagged(self, in_port: int, detour: int, actions: tuple[Action, ...]) -> Flow:
        # Each tag has one incoming port, so no packet can loop, whatever the other switches hold.
        match = (("in_port", in_port), ("vlan_vid", entries.VLAN_PRESENT | self._tag(detour)))
        return Flow(TREE, match + self._match, actions, self._version, self._label)

    def _copying(
        self, forwarding: ForwardingEntry, in_port: int, detour: int, features: GroupFeatures
    ) -> tuple[Action, ...]:
        """Return the actions that copy a packet to all outgoing ports, by a group if possible."""
        if _uses_groups(forwarding, features):
            return ((GROUP, self._group_id(detour)),)
        actions = [_output(port, in_port) for port in forwarding.trunk_ports]
        if forwarding.host_ports:
            actions += [(entries.POP_VLAN, 0), *((OUTPUT, port) for port in forwarding.host_ports)]
        return tuple(actions)

    def _fan_out(self, forwarding: ForwardingEntry, in_port: int, detour: int) -> Iterator[Group]:
        """Yield the groups that copy a packet to all outgoing ports, the topmost group last."""
        output = partial(_output, in_port=in_port)
        buckets = {port: Bucket((output(port),)) for port in forwarding.trunk_ports}
        for port, number, first_port in forwarding.failovers:
            to_detour = Bucket(
                ((entries.SET_VLAN, self._tag(number)), output(first_port)), first_port
            )
            choices = (Bucket((output(port),), port), to_detour)
            yield Group(self._group_id(("failover", port)), entries.FAST_FAILOVER, choices)
            buckets[port] = Bucket(((GROUP, self._group_id(("failover", port))),))
        for port in forwarding.host_ports:
            buckets[port] = Bucket(((entries.POP_VLAN, 0), (OUTPUT, port)))
        if len(buckets) > MAX_BUCKETS:
            # By port number, so that a join or leave never moves another port between parts.
            parts: dict[int, list[Bucket]] = {}
            for port, bucket in buckets.items():
                parts.setdefault(self._group_id((detour, port // MAX_BUCKETS)), []).append(bucket)
            yield from (Group(part, entries.ALL, tuple(listed)) for part, listed in parts.items())
            buckets = {part: Bucket(((GROUP, part),)) for part in parts}
        yield Group(self._group_id(detour), entries.ALL, tuple(buckets.values()))


def _output(port: int, in_port: int) -> Action:
    return OUTPUT, entries.IN_PORT if port == in_port else port


def _uses_groups(forwarding: ForwardingEntry, features: GroupFeatures) -> bool:
    return features.replication and (features.chaining or len(forwarding.out_ports) <= MAX_BUCKETS)


def blocking_flows(port: int, kind: str, seconds: int) -> list[Flow]:
    """Return entries that keep one kind of a port's packets from the controller for a while.

    The port's streams are not affected.
    """
    priority, matches = (BLOCKED, PUNTS[kind]) if kind in PUNTS else (IGNORED, [()])
    return [
        Flow(priority, (("in_port", port), *match), kind=entries.TEMPORARY, hard_s=seconds)
        for match in matches
    ]


def ignoring_flow(port: int, channel: Channel, seconds: int) -> Flow:
    """Return an entry that drops a channel's packets at a port where no tree accepts them."""
    return Flow(
        IGNORED, (("in_port", port), *channel.match()), kind=entries.TEMPORARY, hard_s=seconds
    )
