"""The flow and group entries that make up a tree on each switch."""

from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from zlib import crc32

from layercast.model.names import Scoped
from layercast.openflow import entries, policing
from layercast.openflow.entries import (
    GROUP,
    OUTPUT,
    SET_MAC,
    Action,
    Bucket,
    Entry,
    Flow,
    Group,
    Match,
    Meter,
)
from layercast.openflow.features import GroupFeatures
from layercast.openflow.pipeline import INGRESS, MARK, MAX_BUCKETS, REPAIR, TREE, in_vlan
from layercast.openflow.policing import FIRST_TABLE, Limit, Stage
from layercast.wire import frames
from layercast.wire.repair import REPAIR_PORT

MAX_DETOURS = 254  # per tree

_Ports = tuple[int, ...]


class TreeId(NamedTuple):
    """Identifies a tree by its packets: a layer's, a substream's, or one sender's to a group."""

    group: str
    source: str = ""  # set for a group outside every session, which has a tree per source
    udp_port: int = 0  # the source port, for a layer's repair packets or a coded substream
    vlan: int = 0

    @classmethod
    def of(cls, group: Scoped, source: str = "") -> "TreeId":
        """Return the id of a layer's tree or, with a source, of that sender's tree to a group."""
        return cls(group.address, source, vlan=group.vlan)

    @property
    def scoped_group(self) -> Scoped:
        return Scoped(self.group, self.vlan)

    @property
    def is_for_repair(self) -> bool:
        return self.udp_port == REPAIR_PORT

    @property
    def label(self) -> int:
        """A 16-bit hash, by which a restarted controller recognises the tree's cookies."""
        return crc32(f"{self.group} {self.source} {self.udp_port}".encode(), self.vlan) & 0xFFFF

    def match(self, source: str = "") -> Match:
        """Return the match for the tree's packets, or for only those from `source`."""
        family, ethertype = ("ipv6", frames.IPV6) if ":" in self.group else ("ipv4", frames.IPV4)
        fields: Match = (in_vlan(self.vlan), ("eth_type", ethertype), (f"{family}_dst", self.group))
        if source or self.source:
            fields += ((f"{family}_src", source or self.source),)
        if self.udp_port:
            fields += (("ip_proto", frames.UDP), ("udp_src", self.udp_port))
        return fields


def group_and_source(match: Mapping[str, Any]) -> tuple[Scoped, str]:
    """Return the group and the source (or "") in the match of a switch's ingress flow."""
    family = "ipv4" if "ipv4_dst" in match else "ipv6"
    vlan = match.get("vlan_vid", 0) & ~entries.VLAN_PRESENT
    return Scoped(match.get(f"{family}_dst", ""), vlan), match.get(f"{family}_src", "")


class Ingress(NamedTuple):
    """The switch port at which a tree's packets enter the network, and how they are served."""

    dpid: int
    port: int
    address: str = ""  # if set, only this sender's packets enter
    idle_s: int = 0  # if set, the switch reports a sender that is silent for so long
    dscp: int | None = None  # the code point that the packets are given
    queue: int | None = None  # the queue by which the packets leave every port
    is_counted: bool = False  # the sender's rate is measured, also while it has no receivers
    rewritten_group: str = ""  # the destination that the packets get at `readdressed_ports`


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
    host_ports: tuple[int, ...] = ()  # the outgoing ports that lead to hosts or shared segments
    failovers: tuple[Failover, ...] = ()
    transits: tuple[Transit, ...] = ()
    merge_points: tuple[MergePoint, ...] = ()
    is_border: bool = False  # the packets come from a shared segment, and so have no mark
    readdressed_ports: tuple[int, ...] = ()  # host ports at which the destination is rewritten
    limits: tuple[Limit, ...] = ()  # on those of the outgoing ports that get only a part

    @property
    def out_ports(self) -> tuple[int, ...]:
        return self.trunk_ports + self.host_ports + self.readdressed_ports

    def without(self, ports: Container[int]) -> "ForwardingEntry":
        """Return the entry without these outgoing ports."""
        return self._replace(
            trunk_ports=tuple(port for port in self.trunk_ports if port not in ports),
            host_ports=tuple(port for port in self.host_ports if port not in ports),
            readdressed_ports=tuple(port for port in self.readdressed_ports if port not in ports),
        )

    def only(self, ports: Iterable[int]) -> "ForwardingEntry":
        """Return the entry with no other outgoing ports than these."""
        return self.without(set(self.out_ports).difference(ports))

    def unlimited(self) -> "ForwardingEntry":
        """Return the entry with only the ports that get all of the tree's packets."""
        return self.without(dict(self.limits)) if self.limits else self

    def pruned_to(self, wanted: "ForwardingEntry") -> "ForwardingEntry":
        """Return the entry without the ports to hosts that the wanted one lacks."""
        return self.while_draining(wanted)._replace(
            host_ports=_kept(self.host_ports, wanted.host_ports)
        )

    def while_draining(self, wanted: "ForwardingEntry") -> "ForwardingEntry":
        """Return the entry without the rewriting that the wanted one lacks.

        Another tree may get the same rewritten address next, and the two must never mix.
        """
        return self._replace(
            readdressed_ports=_kept(self.readdressed_ports, wanted.readdressed_ports)
        )

    def grafted(self, before: "ForwardingEntry", after: "ForwardingEntry") -> "ForwardingEntry":
        """Return the entry with the ports that a change from `before` to `after` adds."""
        arrival = self if self.in_port else after
        return self._replace(
            in_port=arrival.in_port,
            is_border=arrival.is_border,
            trunk_ports=_added(self.trunk_ports, before.trunk_ports, after.trunk_ports),
            host_ports=_added(self.host_ports, before.host_ports, after.host_ports),
            readdressed_ports=_added(
                self.readdressed_ports, before.readdressed_ports, after.readdressed_ports
            ),
        )


class Layout:
    """Builds the table entries for one version of a tree.

    Between switches, a packet's destination MAC address is a *mark*. It holds the tree's label,
    the detour's number if the packet is on one, and the version's number. `group_id` returns the
    same id whenever it is asked for the same role.
    """

    def __init__(
        self, tree_id: TreeId, version: int, ingress: Ingress, group_id: Callable[[Hashable], int]
    ) -> None:
        self._tree_id, self._version, self._ingress = tree_id, version, ingress
        self._match, self._label, self._group_id = tree_id.match(), tree_id.label, group_id
        self._unmarking = _setting_mac(tree_id.group)
        self._readdressing = (
            readdressing(ingress.rewritten_group) if ingress.rewritten_group else ()
        )
        self._queueing = () if ingress.queue is None else ((entries.SET_QUEUE, ingress.queue),)

    def entries(
        self, forwarding: ForwardingEntry, is_ingress: bool, features: GroupFeatures
    ) -> list[Entry]:
        """Return one switch's entries but for those that mark, each after those it refers to."""
        table_entries: list[Entry] = []
        if forwarding.out_ports:
            if _uses_groups(forwarding, features):
                table_entries += self._fan_out(forwarding.unlimited(), forwarding.in_port, 0)
            if not (is_ingress or forwarding.is_border):
                table_entries.append(self.arrival_flow(forwarding, features))
        for detour, in_port, out_port in forwarding.transits:
            table_entries.append(self._marked(in_port, detour, ((OUTPUT, out_port),)))
        for detour, in_port in forwarding.merge_points:
            if _uses_groups(forwarding, features):
                table_entries += self._fan_out(forwarding._replace(failovers=()), in_port, detour)
            copying = self._copying(forwarding, in_port, detour, features)
            table_entries.append(self._marked(in_port, detour, (self._marking(0), *copying)))
        return table_entries

    def stage_entries(self, forwarding: ForwardingEntry, stages: Sequence[Stage]) -> list[Entry]:
        """Return the meters and flow entries that serve the limited ports, the last stage first."""
        marking = self._marking(0)
        match = (("eth_dst", marking[1]), *self._match)
        first = Flow(policing.PRIORITY, match, (), self._version, self._label, table=FIRST_TABLE)
        table_entries: list[Entry] = []
        for table, (meter, ports) in enumerate(stages, FIRST_TABLE):
            actions = (*self._outputs(forwarding.only(ports), forwarding.in_port), marking)
            onward = table + 1 if table + 1 < FIRST_TABLE + len(stages) else 0
            flow = first._replace(actions=actions, meter=meter.id, table=table, next_table=onward)
            table_entries[:0] = meter, flow
        return table_entries or [first]

    def arrival_flow(self, forwarding: ForwardingEntry, features: GroupFeatures) -> Flow:
        """Return the flow entry for the packets that come from the switch's parent in the tree."""
        in_port = forwarding.in_port
        if forwarding.is_border:
            return self._entering(in_port, entries.BORDER, forwarding, features)
        flow = self._marked(in_port, 0, self._copying(forwarding, in_port, 0, features))
        return flow._replace(next_table=FIRST_TABLE) if forwarding.limits else flow

    def ingress_flow(
        self, forwarding: ForwardingEntry | None, meter: Meter | None, features: GroupFeatures
    ) -> Flow:
        """Return the flow entry that meters the source's packets, marks them and sends them on.

        If the tree has no receivers, the entry drops the packets, which keeps them from the
        controller.
        """
        flow = self._entering(self._ingress.port, entries.INGRESS, forwarding, features)
        return flow._replace(meter=meter.id if meter else 0, idle_s=self._ingress.idle_s)

    def _entering(
        self, in_port: int, kind: int, forwarding: ForwardingEntry | None, features: GroupFeatures
    ) -> Flow:
        match = (("in_port", in_port), *self._tree_id.match(self._ingress.address))
        actions: tuple[Action, ...] = ()
        if forwarding and forwarding.out_ports:
            if self._ingress.dscp is not None:
                actions = ((entries.SET_DSCP, self._ingress.dscp),)
            copying = self._copying(forwarding, in_port, 0, features)
            actions += (*self._queueing, self._marking(0), *copying)
        onward = FIRST_TABLE if actions and forwarding and forwarding.limits else 0
        priority = REPAIR if self._tree_id.is_for_repair else INGRESS
        return Flow(priority, match, actions, kind + self._version, self._label, next_table=onward)

    def _marking(self, detour: int) -> Action:
        return SET_MAC, MARK | self._label << 16 | detour << 8 | self._version

    def _marked(self, in_port: int, detour: int, actions: tuple[Action, ...]) -> Flow:
        # Each mark has one incoming port, so no packet can loop, whatever the other switches hold.
        match = (("in_port", in_port), ("eth_dst", self._marking(detour)[1]), *self._match)
        return Flow(TREE, match, self._queueing + actions, self._version, self._label)

    def _copying(
        self, forwarding: ForwardingEntry, in_port: int, detour: int, features: GroupFeatures
    ) -> tuple[Action, ...]:
        """Return the actions that copy a packet to all outgoing ports, by a group if possible."""
        if _uses_groups(forwarding, features):
            return ((GROUP, self._group_id(detour)),)
        actions = self._outputs(forwarding.unlimited(), in_port)
        return (*actions, self._marking(0)) if forwarding.limits else actions

    def _outputs(self, forwarding: ForwardingEntry, in_port: int) -> tuple[Action, ...]:
        actions = [_output(port, in_port) for port in forwarding.trunk_ports]
        if forwarding.host_ports:
            actions += [self._unmarking, *((OUTPUT, port) for port in forwarding.host_ports)]
        if forwarding.readdressed_ports:
            actions += self._readdressing
            actions += ((OUTPUT, port) for port in forwarding.readdressed_ports)
        return tuple(actions)

    def _fan_out(self, forwarding: ForwardingEntry, in_port: int, detour: int) -> Iterator[Group]:
        """Yield the groups that copy a packet to all outgoing ports, the topmost group last."""
        output = partial(_output, in_port=in_port)
        buckets = {port: Bucket((output(port),)) for port in forwarding.trunk_ports}
        for port, number, first_port in forwarding.failovers:
            to_detour = Bucket((self._marking(number), output(first_port)), first_port)
            choices = (Bucket((output(port),), port), to_detour)
            yield Group(self._group_id(("failover", port)), entries.FAST_FAILOVER, choices)
            buckets[port] = Bucket(((GROUP, self._group_id(("failover", port))),))
        for port in forwarding.host_ports:
            buckets[port] = Bucket((self._unmarking, (OUTPUT, port)))
        # A port may get the packets at both addresses, so these buckets have keys of their own.
        for port in forwarding.readdressed_ports:
            buckets[-port] = Bucket((*self._readdressing, (OUTPUT, port)))
        if len(buckets) > MAX_BUCKETS:
            # By port number, so that a join or leave never moves another port between parts.
            parts: dict[int, list[Bucket]] = {}
            for port, bucket in buckets.items():
                parts.setdefault(self._group_id((detour, port // MAX_BUCKETS)), []).append(bucket)
            yield from (Group(part, entries.ALL, tuple(listed)) for part, listed in parts.items())
            buckets = {part: Bucket(((GROUP, part),)) for part in parts}
        yield Group(self._group_id(detour), entries.ALL, tuple(buckets.values()))


def _kept(ports: _Ports, wanted: _Ports) -> _Ports:
    return tuple(port for port in ports if port in wanted)


def _added(ports: _Ports, before: _Ports, after: _Ports) -> _Ports:
    return tuple(sorted(set(after).difference(before).union(ports)))


def _setting_mac(group: str) -> Action:
    return SET_MAC, int.from_bytes(frames.multicast_mac(group), "big")


def readdressing(group: str) -> tuple[Action, ...]:
    """Return the actions that send a packet to another group."""
    kind = entries.SET_IPV6 if ":" in group else entries.SET_IPV4
    return _setting_mac(group), (kind, int.from_bytes(frames.address_bytes(group), "big"))


def _output(port: int, in_port: int) -> Action:
    return OUTPUT, entries.IN_PORT if port == in_port else port


def _uses_groups(forwarding: ForwardingEntry, features: GroupFeatures) -> bool:
    return features.replication and (features.chaining or len(forwarding.out_ports) <= MAX_BUCKETS)
