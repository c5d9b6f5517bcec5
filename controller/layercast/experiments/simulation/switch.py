"""A model of an OpenFlow 1.3 switch, which obeys the controller's real bytes."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from layercast.control.events import Answered, Event, FlowRemoved, Refused
from layercast.experiments.simulation import decoding
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.counts import Count
from layercast.experiments.simulation.decoding import of
from layercast.experiments.simulation.headers import Header
from layercast.experiments.simulation.pipeline import FlowEntry, Pipeline, Step
from layercast.openflow.counters import MeterCounts, PortCounts
from layercast.openflow.features import GroupFeatures, MeterFeatures

TABLE_CHANGES = of.OFPT_FLOW_MOD, of.OFPT_GROUP_MOD, of.OFPT_METER_MOD
_ABOUT_GROUPS = of.OFPMP_GROUP_DESC, of.OFPMP_GROUP_FEATURES
_MOST_CACHED = 4096


class _Refusal(Exception):
    """The switch answers a message with an error."""


@dataclass
class Meter:
    """A meter entry, with what has entered it and what it has dropped."""

    flags: int
    bands: Sequence[Any]
    entered: Count = field(default_factory=Count)
    dropped: Count = field(default_factory=Count)

    @property
    def rate_bps(self) -> float:
        """The limit for streams. One in packets is meant for storms, which are not modelled."""
        return 1e3 * self.bands[0].rate if self.flags & of.OFPMF_KBPS else inf


class Switch(Pipeline):
    """A switch's tables and counters, which OpenFlow messages change and read."""

    def __init__(self, dpid: int, agenda: Agenda) -> None:
        super().__init__()
        self.dpid, self._agenda = dpid, agenda
        self.meters: dict[int, Meter] = {}
        self.received: dict[int, Count] = defaultdict(Count)  # by port
        self.sent: dict[int, Count] = defaultdict(Count)
        self.on_change: Callable[[], object] = lambda: None
        self.errors: list[str] = []
        # These say what the switch supports.
        self.max_flows = self.max_groups = inf
        self.has_groups = self.chains = True
        self.group_types = {of.OFPGT_ALL, of.OFPGT_FF}
        self.meter_flags = of.OFPMF_KBPS | of.OFPMF_PKTPS | of.OFPMF_BURST
        self._cache: dict[tuple[int, Header], list[Step]] = {}

    def look_up(self, port: int, header: Header) -> list[Step]:
        """Return the `steps` of a packet, from a cache that lasts until the next change."""
        if (steps := self._cache.get((port, header))) is None:
            if len(self._cache) >= _MOST_CACHED:
                self._cache.clear()
            steps = self._cache[port, header] = self.steps(port, header)
        return steps

    def note_change(self) -> None:
        self._cache.clear()
        self.on_change()

    def set_port(self, number: int, up: bool) -> None:
        self.ports_up[number] = up
        self.note_change()

    def port_counts(self, number: int) -> PortCounts:
        now = self._agenda.now
        received, received_bytes = self.received[number].read(now)
        sent, sent_bytes = self.sent[number].read(now)
        return PortCounts(
            number, int(received), int(sent), int(received_bytes), int(sent_bytes), now
        )

    def apply(self, message: bytes) -> list[Event]:
        """Carry out any message but a packet-out, and return what the controller is told."""
        version, kind, _, xid = struct.unpack_from("!BBHI", message)
        assert version == of.OFP_VERSION
        if kind in (of.OFPT_BARRIER_REQUEST, of.OFPT_ECHO_REQUEST):
            return [Answered(self.dpid, xid, True)] if xid else []
        body, is_request = message[8:], kind == of.OFPT_MULTIPART_REQUEST
        if not self.has_groups and (
            body[1] in _ABOUT_GROUPS if is_request else kind == of.OFPT_GROUP_MOD
        ):
            return [Refused(self.dpid, xid, "it lacks groups")]
        if is_request:
            return [Answered(self.dpid, xid, self._listing(body))]
        change = (self._flow_mod, self._group_mod, self._meter_mod)[TABLE_CHANGES.index(kind)]
        try:
            removed = change(body)
        except _Refusal as refusal:
            self.errors.append(str(refusal))
            return [Refused(self.dpid, xid, str(refusal))]
        self.note_change()
        return removed

    def remove_flows(self, which: Callable[[FlowEntry], bool]) -> list[Event]:
        gone = list(filter(which, self.flows))
        self.flows = [flow for flow in self.flows if flow not in gone]
        self.note_change()
        return [FlowRemoved(self.dpid, f.cookie, dict(f.match), False) for f in gone if f.notifies]

    def _flow_mod(self, body: bytes) -> list[Event]:
        head = struct.unpack_from("!QQBB2xHH12xH", body)
        cookie, mask, table, command, hard_s, priority, flags = head
        match, instructions = decoding.rule(body[40:])
        if command == of.OFPFC_DELETE:
            assert table == of.OFPTT_ALL and not match
            return self.remove_flows(lambda flow: flow.cookie & mask == cookie & mask)
        assert command == of.OFPFC_ADD
        notifies = bool(flags & of.OFPFF_SEND_FLOW_REM)
        new, others = FlowEntry(cookie, priority, match, instructions, notifies, table), []
        assert not new.next_table or new.next_table > table
        for flow in self.flows:
            if flow.priority == priority and flow.table_id == table and flow.match == match:
                new.count = flow.count
            else:
                others.append(flow)
        if self._lacks_group(new.actions) or (new.meter and new.meter not in self.meters):
            raise _Refusal("no such group or meter")
        if len(others) >= self.max_flows:
            raise _Refusal("its flow table is full")
        self.flows = sorted([*others, new], key=lambda flow: (flow.table_id, -flow.priority))
        if hard_s:
            self._agenda.after(hard_s, self.remove_flows, lambda flow: flow is new)
        return []

    def _group_mod(self, body: bytes) -> list[Event]:
        command, kind, group_id = struct.unpack_from("!HBxI", body)
        if command == of.OFPGC_DELETE:
            if any(group_id in _groups_in(buckets) for _, buckets in self.groups.values()):
                raise _Refusal("the group is chained")
            self.groups.pop(group_id, None)
            return self.remove_flows(lambda flow: self._lacks_group(flow.actions))
        if (group_id in self.groups) != (command == of.OFPGC_MODIFY):
            raise _Refusal("the group exists, or does not")
        if group_id not in self.groups and len(self.groups) >= self.max_groups:
            raise _Refusal("its group table is full")
        chained = _groups_in(buckets := decoding.buckets(body[8:]))
        if not chained <= self.groups.keys():
            raise _Refusal("no such group")
        if kind not in self.group_types or (chained and not self.chains):
            raise _Refusal("it lacks this type of group")
        self.groups[group_id] = kind, buckets
        return []

    def _meter_mod(self, body: bytes) -> list[Event]:
        command, flags, meter_id = struct.unpack_from("!HHI", body)
        if command == of.OFPMC_DELETE:
            self.meters.pop(meter_id, None)
            return self.remove_flows(lambda flow: flow.meter == meter_id)
        if (meter_id in self.meters) != (command == of.OFPMC_MODIFY):
            raise _Refusal("the meter exists, or does not")
        if flags & ~self.meter_flags:
            raise _Refusal("OFPMMFC_BAD_FLAGS")
        meter = self.meters.setdefault(meter_id, Meter(flags, ()))
        meter.flags, meter.bands = flags, decoding.bands(body[8:])
        return []

    def _lacks_group(self, actions: Iterable[Any]) -> bool:
        return any(a.type == of.OFPAT_GROUP and a.group_id not in self.groups for a in actions)

    def _listing(self, body: bytes) -> object:
        now = self._agenda.now
        match body[1]:
            case of.OFPMP_FLOW:
                cookie, mask = struct.unpack_from("!QQ", body, 24)
                return [flow.listed(now) for flow in self.flows if flow.cookie & mask == cookie]
            case of.OFPMP_PORT_STATS:
                (port,) = struct.unpack_from("!I", body, 8)
                return list(map(self.port_counts, self.ports_up if port == of.OFPP_ANY else [port]))
            case of.OFPMP_METER:
                return [_meter_counts(*item, now) for item in self.meters.items()]
            case of.OFPMP_GROUP_DESC:
                return [decoding.listed_group(n, *group) for n, group in self.groups.items()]
            case of.OFPMP_METER_CONFIG:
                return [decoding.listed_meter(n, m.flags, m.bands) for n, m in self.meters.items()]
            case of.OFPMP_GROUP_FEATURES:
                types = sum(1 << group_type for group_type in self.group_types)
                return GroupFeatures.from_bits(types, of.OFPGFC_CHAINING * self.chains)
        assert body[1] == of.OFPMP_METER_FEATURES
        return MeterFeatures.from_bits(1000, 1 << of.OFPMBT_DROP, self.meter_flags)


def _groups_in(buckets: Iterable[Any]) -> set[int]:
    return {a.group_id for bucket in buckets for a in bucket.actions if a.type == of.OFPAT_GROUP}


def _meter_counts(meter_id: int, meter: Meter, now: float) -> MeterCounts:
    (packets, byte_count), (drops, _) = meter.entered.read(now), meter.dropped.read(now)
    return MeterCounts(meter_id, int(packets), int(byte_count), now, int(drops))
