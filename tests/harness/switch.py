"""A model of an OpenFlow 1.3 switch. It reads the real bytes, with os-ken's parser."""

import struct
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import ip_address
from math import inf
from zlib import crc32

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from harness import actions, packets
from harness.listings import listed_flow, listed_group, listed_meter
from layercast.control.events import Answered, FlowRemoved, Refused
from layercast.openflow.counters import MeterCounts, PortCounts
from layercast.openflow.entries import is_of_a_tree
from layercast.openflow.features import GroupFeatures, MeterFeatures

SMALL_FRAME_BYTES = 60
_NO_METADATA = {"reg12": 0, "reg13": 0, "reg14": 0, "reg15": 0}
_IN_PORT_16 = of.OFPP_IN_PORT & 0xFFFF


@dataclass
class FlowEntry:
    """One entry of the model's flow table."""

    cookie: int
    priority: int
    match: dict
    instructions: list
    notifies: bool = False
    expires: float = inf
    byte_count: int = 0
    packet_count: int = 0
    table_id: int = 0

    @property
    def next_table(self):
        return next((step.table_id for step in self.instructions if hasattr(step, "table_id")), 0)

    @property
    def actions(self):
        return [action for step in self.instructions for action in getattr(step, "actions", ())]

    @property
    def meter(self):
        return next((step.meter_id for step in self.instructions if hasattr(step, "meter_id")), 0)

    def __post_init__(self):
        self._masked = [(k, *v) for k, v in self.match.items() if isinstance(v, tuple)]
        self._exact = {k: v for k, v in self.match.items() if not isinstance(v, tuple)}.items()

    def matches(self, fields):
        if not self._exact <= fields.items():
            return False
        return all(_masked(fields.get(name), wanted, mask) for name, wanted, mask in self._masked)


@lru_cache(maxsize=4096)
def _masked(value, wanted, mask):
    return value is not None and _number(value) & _number(mask) == _number(wanted)


def _number(field):
    if isinstance(field, int):
        return field
    is_mac = field.count(":") == 5 and len(field) == 17
    return int(field.replace(":", ""), 16) if is_mac else int(ip_address(field))


def split_messages(data):
    start = 0
    while start < len(data):
        (length,) = struct.unpack_from("!H", data, start + 2)
        yield data[start : start + length]
        start += length


class Switch:
    """A switch's tables, which OpenFlow messages change and packets are traced through."""

    def __init__(self, dpid):
        self.dpid = dpid
        self.flows = []  # by table, and then the highest priority first
        self.groups = {}  # id -> (type, buckets)
        self.meters = {}
        self.ports_up = {}
        self.max_flows = self.max_groups = inf
        self.has_groups = True
        self.group_types, self.chains = {of.OFPGT_ALL, of.OFPGT_FF}, True
        self.meter_flags = of.OFPMF_KBPS | of.OFPMF_PKTPS | of.OFPMF_BURST
        self.counts = Counter()  # by a port or a meter, and the name of the counter
        self.lagging_counts = None  # If these are set, the switch reports them for its ports.
        self.errors = []

    def tree_meters(self):
        """The band of each meter that a tree's ingress entry uses."""
        ingresses = (f for f in self.flows if f.meter and is_of_a_tree(f.cookie))
        return [self.meters[flow.meter][1][0] for flow in ingresses]

    def apply(self, message, now):
        """Returns the events that go back to the controller, and any (port, frame) sent out."""
        version, kind, _, xid = struct.unpack_from("!BBHI", message)
        assert version == of.OFP_VERSION
        body = message[8:]
        if kind == of.OFPT_PACKET_OUT:
            (length,) = struct.unpack_from("!H", body, 8)
            return [], self._packet_out(
                actions.actions(body[16 : 16 + length]), body[16 + length :]
            )
        if kind in (of.OFPT_BARRIER_REQUEST, of.OFPT_ECHO_REQUEST):
            return [Answered(self.dpid, xid, True)] if xid else [], []
        about_groups = of.OFPMP_GROUP_DESC, of.OFPMP_GROUP_FEATURES
        lists_groups = kind == of.OFPT_MULTIPART_REQUEST and body[1] in about_groups
        if not self.has_groups and (lists_groups or kind == of.OFPT_GROUP_MOD):
            return [Refused(self.dpid, xid, "it lacks groups")], []
        if kind == of.OFPT_MULTIPART_REQUEST:
            return [Answered(self.dpid, xid, self._listing(body, now))], []
        change = {
            of.OFPT_FLOW_MOD: self._flow_mod,
            of.OFPT_GROUP_MOD: self._group_mod,
            of.OFPT_METER_MOD: self._meter_mod,
        }[kind]
        outcome = change(body, now)
        if isinstance(outcome, str):
            self.errors.append(outcome)
            return [Refused(self.dpid, xid, outcome)], []
        return outcome or [], []

    def forward(self, fields, now=0.0, count=0):
        """The (port, fields) of every copy that leaves. It counts as so many packets."""
        copies = []
        self.count(fields["in_port"], "received", count, SMALL_FRAME_BYTES)
        for flow, outputs in self.steps(fields, now):
            self.count_flow(flow, count, SMALL_FRAME_BYTES, rate_bps=1)
            copies += outputs
        return copies

    def steps(self, fields, now):
        """Return each entry that a packet matches, in order, with the copies that it sends."""
        steps = []
        self._submit(0, fields | _NO_METADATA, now, steps)
        return steps

    def _submit(self, table, fields, now, steps):
        """Look a packet up in a table. Its fields are changed in place, as in Open vSwitch."""
        for flow in self.flows:
            if flow.table_id == table and flow.matches(fields) and flow.expires > now:
                steps.append((flow, outputs := []))
                self._act(flow.actions, fields, now, steps, outputs, flow.cookie)
                if not (table := flow.next_table):
                    return

    def _packet_out(self, listed, frame):
        if all(action.type == of.OFPAT_OUTPUT for action in listed):
            return [(action.port, frame) for action in listed]
        fields = packets.header_fields(frame) | _NO_METADATA | {"in_port": of.OFPP_CONTROLLER}
        steps = [(None, [])]
        self._act(listed, fields, 0.0, steps, steps[0][1], 0)
        return [(port, packets.rewritten(frame, out)) for _, sent in steps for port, out in sent]

    def count(self, port, direction, packets, frame_bytes):
        self.counts[port, direction] += packets
        self.counts[port, f"{direction} bytes"] += packets * frame_bytes

    def count_flow(self, flow, packets, frame_bytes, rate_bps):
        """Count a stream at an entry and its meter, and return the share that the meter passes."""
        flow.packet_count += packets
        flow.byte_count += packets * frame_bytes
        if not (flow.meter and is_of_a_tree(flow.cookie) and rate_bps):
            return 1
        share = min(1, 1e3 * self.meters[flow.meter][1][0].rate / rate_bps)
        self.count(flow.meter, "metered", packets, frame_bytes)
        self.counts[flow.meter, "dropped"] += packets * (1 - share)
        return share

    def _counted(self, key, *names):
        return [int(self.counts[key, name]) for name in names]

    def remove_flows(self, which):
        gone = [flow for flow in self.flows if which(flow)]
        self.flows = [flow for flow in self.flows if not which(flow)]
        return [FlowRemoved(self.dpid, f.cookie, f.match, False) for f in gone if f.notifies]

    def _act(self, listed, fields, now, steps, outputs, cookie):
        def output(port):
            if port in (of.OFPP_IN_PORT, _IN_PORT_16):
                outputs.append((fields["in_port"], fields.copy()))
            elif port not in (None, fields["in_port"]):
                outputs.append((port, fields | {"cookie": cookie}))

        for action in listed:
            match action:
                case parser.OFPActionOutput():
                    output(action.port)
                case parser.OFPActionSetField():
                    fields[action.key.removesuffix("_nxm")] = action.value
                case parser.OFPActionGroup():
                    kind, buckets = self.groups[action.group_id]
                    if kind == of.OFPGT_FF:
                        buckets = [b for b in buckets if self.ports_up[b.watch_port]][:1]
                    for bucket in buckets:
                        self._act(bucket.actions, fields.copy(), now, steps, outputs, cookie)
                case parser.OFPActionSetQueue():
                    fields["queue"] = action.queue_id
                case parser.OFPActionPushVlan():
                    assert not fields["vlan_vid"], "the model has one tag at most"
                case parser.OFPActionPopVlan():
                    fields["vlan_vid"] = 0
                case actions.Clone():
                    self._act(action.actions, fields.copy(), now, steps, outputs, cookie)
                case parser.NXActionResubmitTable():
                    self._submit(action.table_id, fields, now, steps)
                case parser.NXActionOutputReg():
                    output(fields[action.src])
                case parser.NXActionBundleLoad():
                    fields[action.dst] = self._member(action, fields)
                case parser.NXActionBundle():
                    output(self._member(action, fields))
                case _:
                    raise AssertionError(f"an unknown action: {action}")

    def _member(self, bundle, fields):
        """The first member that is up or, with a hash, any that is."""
        working = [member for member in bundle.slaves if self.ports_up[member]]
        digest = crc32(f"{fields['eth_src']} {fields.get('ipv4_dst')}".encode())
        return working[bundle.algorithm * digest % len(working)] if working else None

    def _lacks_group(self, listed):
        return any(a.type == of.OFPAT_GROUP and a.group_id not in self.groups for a in listed)

    def _flow_mod(self, body, now):
        cookie, mask, table, command, _, hard_s, priority, _, _, _, flags = struct.unpack_from(
            "!QQBBHHHIIIH", body
        )
        match, instructions = actions.rule(body[40:])
        if command == of.OFPFC_DELETE:
            assert table == of.OFPTT_ALL and not match
            return self.remove_flows(lambda flow: flow.cookie & mask == cookie & mask)
        assert command == of.OFPFC_ADD
        new = FlowEntry(
            cookie, priority, match, instructions, bool(flags & 1), now + (hard_s or inf)
        )
        new.table_id, others = table, []
        assert not new.next_table or new.next_table > table
        for flow in (flow for flow in self.flows if flow.expires > now):
            if (flow.table_id, flow.priority, flow.match) == (table, priority, match):
                new.packet_count, new.byte_count = flow.packet_count, flow.byte_count
            else:
                others.append(flow)
        if self._lacks_group(new.actions) or (new.meter and new.meter not in self.meters):
            return "no such group or meter"
        if len(others) >= self.max_flows:
            return "its flow table is full"
        self.flows = sorted([*others, new], key=lambda flow: (flow.table_id, -flow.priority))
        return None

    def _group_mod(self, body, _):
        command, kind, group_id = struct.unpack_from("!HBxI", body)
        if command == of.OFPGC_DELETE:
            if any(
                getattr(a, "group_id", None) == group_id
                for _, buckets in self.groups.values()
                for b in buckets
                for a in b.actions
            ):
                return "the group is chained"
            self.groups.pop(group_id, None)
            return self.remove_flows(lambda flow: self._lacks_group(flow.actions))
        if (group_id in self.groups) != (command == of.OFPGC_MODIFY):
            return "the group exists, or does not"
        if group_id not in self.groups and len(self.groups) >= self.max_groups:
            return "its group table is full"
        if any(self._lacks_group(bucket.actions) for bucket in actions.buckets(body[8:])):
            return "no such group"
        chained = any(
            a.type == of.OFPAT_GROUP for b in actions.buckets(body[8:]) for a in b.actions
        )
        if kind not in self.group_types or (chained and not self.chains):
            return "it lacks this type of group"
        self.groups[group_id] = kind, actions.buckets(body[8:])
        return None

    def _meter_mod(self, body, _):
        command, flags, meter_id = struct.unpack_from("!HHI", body)
        if command == of.OFPMC_DELETE:
            self.meters.pop(meter_id, None)
            return self.remove_flows(lambda flow: flow.meter == meter_id)
        if (meter_id in self.meters) != (command == of.OFPMC_MODIFY):
            return "the meter exists, or does not"
        if flags & ~self.meter_flags:
            return "OFPMMFC_BAD_FLAGS"
        self.meters[meter_id] = flags, actions.sequence(body[8:], parser.OFPMeterBandHeader.parser)
        return None

    def _listing(self, body, now):
        (kind,) = struct.unpack_from("!H", body)
        if kind == of.OFPMP_FLOW:
            cookie, mask = struct.unpack_from("!QQ", body, 24)
            return [listed_flow(flow) for flow in self.flows if flow.cookie & mask == cookie]
        if kind == of.OFPMP_GROUP_DESC:
            return [listed_group(group_id, *group) for group_id, group in self.groups.items()]
        if kind == of.OFPMP_METER_CONFIG:
            return [listed_meter(number, *meter) for number, meter in self.meters.items()]
        if kind == of.OFPMP_PORT_STATS:
            (port,) = struct.unpack_from("!I", body, 8)
            numbers = self.ports_up if port == of.OFPP_ANY else [port]
            names = "received", "sent", "received bytes", "sent bytes"
            counts = self.lagging_counts or self.counts
            return [PortCounts(n, *(int(counts[n, name]) for name in names), now) for n in numbers]
        if kind == of.OFPMP_METER:
            counts = {
                n: self._counted(n, "metered", "metered bytes", "dropped") for n in self.meters
            }
            return [MeterCounts(n, *entered, now, drops) for n, (*entered, drops) in counts.items()]
        if kind == of.OFPMP_GROUP_FEATURES:
            types = sum(1 << group_type for group_type in self.group_types)
            return GroupFeatures.from_bits(types, of.OFPGFC_CHAINING * self.chains)
        assert kind == of.OFPMP_METER_FEATURES
        return MeterFeatures.from_bits(1000, 1 << of.OFPMBT_DROP, self.meter_flags)
