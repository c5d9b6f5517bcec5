"""What goes where in table 0, the only table in use, from the highest priority down."""

from collections.abc import Callable, Hashable, Iterator, Mapping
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
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT
from layercast.wire.membership import MLD_TYPES

TAGGED = 19_009  # a tree's packets between switches
STRAY = 19_008  # tagged multicast that no tree expects
BLOCKED = 19_007  # a port that floods the controller
PUNT = 19_006  # discovery, membership and agents
INGRESS = 19_005  # a source's packets, where they enter
UNICAST = 19_004
MUTED = 3  # what the controller has seen enough of for now
MISS = 1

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

BASE_FLOWS = (
    Flow(STRAY, (("eth_dst", (_GROUP_BIT,) * 2), ("vlan_vid", (entries.VLAN_PRESENT,) * 2))),
    *(Flow(PUNT, match, _TO_CONTROLLER) for matches in PUNTS.values() for match in matches),
    Flow(MISS, (), _TO_CONTROLLER),
)


class Channel(NamedTuple):
    """The packets that one tree carries."""

    group: str
    source: str = ""  # set for a group outside every session, which has a tree per source
    udp_port: int = 0  # the source port, for a strand of a coded layer

    @property
    def label(self) -> int:
        return crc32(f"{self.group} {self.source} {self.udp_port}".encode()) & 0xFFFF

    def match(self, source: str = "") -> Match:
        family, ethertype = ("ipv6", frames.IPV6) if ":" in self.group else ("ipv4", frames.IPV4)
        fields: Match = (("eth_type", ethertype), (f"{family}_dst", self.group))
        if source or self.source:
            fields += ((f"{family}_src", source or self.source),)
        if self.udp_port:
            fields += (("ip_proto", frames.UDP), ("udp_src", self.udp_port))
        return fields


def group_and_source(match: Mapping[str, Any]) -> tuple[str, str]:
    """Of an ingress flow as a switch reports it. The source is empty if it names none."""
    family = "ipv4" if "ipv4_dst" in match else "ipv6"
    return match.get(f"{family}_dst", ""), match.get(f"{family}_src", "")


class Ingress(NamedTuple):
    dpid: int
    port: int
    address: str = ""  # if set, only this sender's packets enter
    idle_s: int = 0


class Stop(NamedTuple):
    """One switch's part in a tree. Detours are numbered from 1."""

    in_port: int  # 0 at a switch that only detours pass
    trunks: tuple[int, ...] = ()  # ports to switches
    edges: tuple[int, ...] = ()  # ports to hosts
    backups: tuple[tuple[int, int, int], ...] = ()  # a trunk, its detour, and where that starts
    transits: tuple[tuple[int, int, int], ...] = ()  # a detour, its way in and its way out
    landings: tuple[tuple[int, int], ...] = ()  # a detour that ends here, and its way in


class Layout:
    """The entries of one version of a tree. The version is the VLAN id of its packets."""

    def __init__(self, channel: Channel, version: int, group_id: Callable[[Hashable], int]) -> None:
        self._channel, self._version, self._group_id = channel, version, group_id
        self._match, self._label = channel.match(), channel.label

    def entries(self, stop: Stop, is_ingress: bool) -> list[Entry]:
        """Each after those that it refers to. The ingress flow is made apart, for the flip."""
        made: list[Entry] = []
        if stop.trunks or stop.edges:
            made += self._fan_out(stop, stop.in_port, 0)
            if not is_ingress:
                made.append(self._tagged(stop.in_port, 0, ((GROUP, self._group_id(0)),)))
        for detour, way_in, way_out in stop.transits:
            made.append(self._tagged(way_in, detour, ((OUTPUT, way_out),)))
        for detour, way_in in stop.landings:
            made += self._fan_out(stop._replace(backups=()), way_in, detour)
            actions = (entries.SET_VLAN, self._version), (GROUP, self._group_id(detour))
            made.append(self._tagged(way_in, detour, actions))
        return made

    def ingress_flow(self, ingress: Ingress, stop: Stop | None, meter: Meter | None) -> Flow:
        """With no one to send to it drops, which spares the controller the packets."""
        match = (("in_port", ingress.port), ("vlan_vid", 0), *self._channel.match(ingress.address))
        actions: tuple[Action, ...] = ()
        if stop and (stop.trunks or stop.edges):
            tag = (entries.PUSH_VLAN, 0), (entries.SET_VLAN, self._version)
            actions = (*tag, (GROUP, self._group_id(0)))
        kind = entries.INGRESS + self._version
        return Flow(
            INGRESS, match, actions, kind, self._label, meter.id if meter else 0, ingress.idle_s
        )

    def _tag(self, detour: int) -> int:
        return self._version + 16 * detour

    def _tagged(self, in_port: int, detour: int, actions: tuple[Action, ...]) -> Flow:
        # One way in per tag: whatever state other switches are in, no packet can come round again.
        match = (("in_port", in_port), ("vlan_vid", entries.VLAN_PRESENT | self._tag(detour)))
        return Flow(TAGGED, match + self._match, actions, self._version, self._label)

    def _fan_out(self, stop: Stop, way_in: int, detour: int) -> Iterator[Group]:
        def output(port: int) -> Action:
            return OUTPUT, entries.IN_PORT if port == way_in else port

        buckets = {port: Bucket((output(port),)) for port in stop.trunks}
        for port, number, first_port in stop.backups:
            around = Bucket(((entries.SET_VLAN, self._tag(number)), output(first_port)), first_port)
            choice = (Bucket((output(port),), port), around)
            yield Group(self._group_id(("failover", port)), entries.FAST_FAILOVER, choice)
            buckets[port] = Bucket(((GROUP, self._group_id(("failover", port))),))
        for port in stop.edges:
            buckets[port] = Bucket(((entries.POP_VLAN, 0), (OUTPUT, port)))
        if len(buckets) > MAX_BUCKETS:
            # By port number, so that a join or leave never moves another port between parts.
            parts: dict[int, list[Bucket]] = {}
            for port, bucket in buckets.items():
                parts.setdefault(self._group_id((detour, port // MAX_BUCKETS)), []).append(bucket)
            yield from (Group(part, entries.ALL, tuple(listed)) for part, listed in parts.items())
            buckets = {part: Bucket(((GROUP, part),)) for part in parts}
        yield Group(self._group_id(detour), entries.ALL, tuple(buckets.values()))


def blocking_flows(port: int, kind: str, seconds: int) -> list[Flow]:
    """Keep one kind of a port's packets from the controller. Its streams are not affected."""
    priority, matches = (BLOCKED, PUNTS[kind]) if kind in PUNTS else (MUTED, [()])
    return [
        Flow(priority, (("in_port", port), *match), kind=entries.TEMPORARY, hard_s=seconds)
        for match in matches
    ]


def muting_flow(port: int, channel: Channel, seconds: int) -> Flow:
    return Flow(
        MUTED, (("in_port", port), *channel.match()), kind=entries.TEMPORARY, hard_s=seconds
    )
