"""Following each tree's packets from switch to switch, to find where a tree stops flowing."""

from collections.abc import Mapping
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from layercast.control.changes import GroupsSilent, Post, StatusChanged
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.traffic.streams import SILENCE_S, StreamRates
from layercast.openflow import entries, messages
from layercast.openflow.counters import MeterCounts, SwitchCounts
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import TreeId
from layercast.openflow.ports import FRAGMENT_FLOWS
from layercast.openflow.versions import TreeVersion

FRAGMENTS_SHOWN_S = 20.0

_FRAGMENT_COOKIES = set(map(messages.cookie, FRAGMENT_FLOWS))
_TreeKey = tuple[int, int]  # a version's number and its tree's label, as its cookies hold them


class Place(Enum):
    """Where a tree's packets can go missing, other than on a link that loses all kinds alike."""

    METER = auto()
    READDRESSING = auto()  # A switch drops the fragments whose address it would have to rewrite.
    LINK = auto()  # None of the tree's packets reach the next switch's entry.


class Fault(NamedTuple):
    """A place at which a session's packets are missing now."""

    place: Place
    tree_id: TreeId
    port: PortId  # the source's port, or the one by which the packets should leave
    lost_share: float = 1.0


class _Reading(NamedTuple):
    """What one reading of a switch has shown of its trees."""

    read_at: float
    position: int
    meters: Mapping[int, MeterCounts]
    packets: dict[_TreeKey, int]
    flowing: set[_TreeKey]  # the trees that have passed packets on since the reading before
    dry_s: dict[_TreeKey, float]  # for how long a tree has got none, though the switch above has
    fragments: int  # that the switch has dropped
    fragment_dropped_at: float


class Delivery:
    """Works out what the trees send to each port, and keeps the faults that their counters show."""

    def __init__(
        self,
        installer: TreeInstaller,
        streams: StreamRates,
        discovery: Discovery,
        post: Post,
    ) -> None:
        self._installer, self._streams, self._discovery = installer, streams, discovery
        self._post = post
        self._readings: dict[int, _Reading] = {}  # by switch
        self._faults: dict[int, list[Fault]] = {}  # by the switch that has shown them

    def faults(self) -> list[Fault]:
        return [fault for _, listed in sorted(self._faults.items()) for fault in listed]

    def take(self, counts: SwitchCounts) -> dict[int, int]:
        """Return by port the packets that the trees have surely sent since the last reading."""
        dpid, before = counts.dpid, self._readings.get(counts.dpid)
        after = _next_reading(before, counts)
        self._readings[dpid] = after
        offered: dict[int, int] = {}
        faults: list[Fault] = []
        silent: list[TreeId] = []
        for key, version in self._trees_at(dpid).items():
            entry = version.forwarding[dpid]
            if not (before and entry.out_ports):
                continue
            if (key in before.packets) != (key in after.packets):
                continue
            # An entry that the switch lacks has matched nothing.
            arrived = after.packets.get(key, 0) - before.packets.get(key, 0)
            if dpid == version.ingress.dpid:
                port, tree_id = PortId(dpid, version.ingress.port), version.tree_id
                if (stream := self._streams.at(dpid, tree_id)) and stream.has_stopped:
                    silent.append(tree_id)
                elif stream and stream.meter_loss.share:
                    faults.append(Fault(Place.METER, tree_id, port, stream.meter_loss.share))
                arrived = _past_the_meter(version, arrived, before, after)
            elif not arrived and (above := self._flowing_port_above(version, key, dpid)):
                after.dry_s[key] = before.dry_s.get(key, 0.0) + after.read_at - before.read_at
                if key in before.dry_s and after.dry_s[key] >= SILENCE_S:
                    faults.append(Fault(Place.LINK, version.tree_id, above))
            if (
                entry.readdressed_ports
                and after.read_at - after.fragment_dropped_at < FRAGMENTS_SHOWN_S
            ):
                port = PortId(dpid, entry.readdressed_ports[0])
                faults.append(Fault(Place.READDRESSING, version.tree_id, port))
                entry = entry._replace(readdressed_ports=())
            if arrived > 0:
                after.flowing.add(key)
                if version.written_at[dpid] < before.position:
                    for number in entry.unlimited().out_ports:
                        offered[number] = offered.get(number, 0) + arrived
        self._set_faults(dpid, [fault for fault in faults if _is_of_a_layer(fault.tree_id)])
        if groups := {tree_id.scoped_group for tree_id in filter(_is_of_a_layer, silent)}:
            self._post(GroupsSilent(groups))
        return offered

    def _trees_at(self, dpid: int) -> dict[_TreeKey, TreeVersion]:
        """Return the live trees on a switch, except for those whose cookies look alike."""
        versions = self._installer.live_versions_at(dpid)
        keys = [(version.number, version.label) for version in versions]
        trees = dict(zip(keys, versions, strict=True))
        if len(trees) < len(versions):
            return {key: version for key, version in trees.items() if keys.count(key) == 1}
        return trees

    def _flowing_port_above(self, version: TreeVersion, key: _TreeKey, dpid: int) -> PortId | None:
        here = PortId(dpid, version.forwarding[dpid].in_port)
        if (state := self._discovery.port_state(here)) and state.trunk:
            above = state.trunk.far_end(here)
            if above.dpid in self._readings and key in self._readings[above.dpid].flowing:
                return above
        return None

    def _set_faults(self, dpid: int, faults: list[Fault]) -> None:
        if len(faults) != len(self._faults.pop(dpid, ())):
            self._post(StatusChanged())
        if faults:
            self._faults[dpid] = faults


def _is_of_a_layer(tree_id: TreeId) -> bool:
    return not (tree_id.source or tree_id.is_for_repair)


def _next_reading(before: _Reading | None, counts: SwitchCounts) -> _Reading:
    fragments = sum(flow.packet_count for flow in counts.flows if flow.cookie in _FRAGMENT_COOKIES)
    dropped_at = before.fragment_dropped_at if before else -inf
    if before and fragments > before.fragments:
        dropped_at = counts.read_at
    read = counts.read_at, counts.position, counts.meters, _packets(counts)
    return _Reading(*read, set(), {}, fragments, dropped_at)


def _packets(counts: SwitchCounts) -> dict[_TreeKey, int]:
    """Return the packets that each tree's entries in table 0 have matched."""
    packets: dict[_TreeKey, int] = {}
    for cookie, _, packet_count, table, _ in counts.flows:
        if entries.is_of_a_tree(cookie) and not table:
            key = entries.kind_of(cookie) % entries.INGRESS, entries.label_of(cookie)
            packets[key] = packets.get(key, 0) + packet_count
    return packets


def _past_the_meter(version: TreeVersion, arrived: int, before: _Reading, after: _Reading) -> int:
    """Return how many packets the source's meter has passed, or 0 if that is not known."""
    if not (meter_id := version.ingress_flow.meter if version.ingress_flow else 0):
        return arrived
    if not ((old := before.meters.get(meter_id)) and (new := after.meters.get(meter_id))):
        return 0
    return new.packets - new.drops - (old.packets - old.drops)
