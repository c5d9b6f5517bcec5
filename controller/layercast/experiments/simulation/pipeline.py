"""What a model switch's tables do with one packet (OpenFlow 1.3, section 5)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address
from typing import Any, NamedTuple
from zlib import crc32

from layercast.experiments.simulation import decoding
from layercast.experiments.simulation.counts import Count
from layercast.experiments.simulation.decoding import of, parser
from layercast.experiments.simulation.headers import Header
from layercast.openflow.entries import ListedFlow, Rule

_REGISTERS = dict.fromkeys(("reg12", "reg13", "reg14", "reg15"), 0)
_IN_PORT_16 = of.OFPP_IN_PORT & 0xFFFF

Fields = dict[str, Any]  # a header while it is changed, with the port and the registers


@dataclass(eq=False)
class FlowEntry:
    """One entry of a flow table, with its instructions as os-ken has read them."""

    cookie: int
    priority: int
    match: Mapping[str, Any]
    instructions: Sequence[Any]
    notifies: bool = False  # The controller is told when the entry is removed.
    table_id: int = 0
    count: Count = field(default_factory=Count)

    def __post_init__(self) -> None:
        steps = self.instructions
        self.actions = [action for step in steps for action in getattr(step, "actions", ())]
        self.meter = next((step.meter_id for step in steps if hasattr(step, "meter_id")), 0)
        self.next_table = next((step.table_id for step in steps if hasattr(step, "table_id")), 0)
        self._masked = [(k, *v) for k, v in self.match.items() if isinstance(v, tuple)]
        self._exact = {k: v for k, v in self.match.items() if not isinstance(v, tuple)}.items()
        self._listed: ListedFlow | None = None  # Most entries are idle between two listings.

    def matches(self, fields: Fields) -> bool:
        if not self._exact <= fields.items():
            return False
        return all(_masked(fields.get(name), wanted, mask) for name, wanted, mask in self._masked)

    def listed(self, now: float) -> ListedFlow:
        count = self.count
        if (
            not self._listed
            or count.bytes_per_s
            or int(count.byte_count) != self._listed.byte_count
        ):
            packets, byte_count = map(int, count.read(now))
            self._listed = ListedFlow(self.cookie, byte_count, packets, self.table_id, self._rule)
        return self._listed

    def _rule(self) -> Rule:
        return decoding.listed_rule(self.match, self.instructions)


class Copy(NamedTuple):
    """A copy of a packet that leaves by a port."""

    port: int
    header: Header
    in_port: int  # as the controller is told it


class Step(NamedTuple):
    """An entry that a packet has matched, and the copies that its actions have sent."""

    flow: FlowEntry
    copies: list[Copy]


class Pipeline:
    """The flow tables and groups of one switch, and which of its ports are up."""

    def __init__(self) -> None:
        self.flows: list[FlowEntry] = []  # by table, and then the highest priority first
        self.groups: dict[int, tuple[int, Sequence[Any]]] = {}  # each one's type and buckets
        self.ports_up: dict[int, bool] = {}

    def steps(self, port: int, header: Mapping[str, Any]) -> list[Step]:
        """Return the entries that a packet from this port matches, in order."""
        steps: list[Step] = []
        self._submit(0, {**header, **_REGISTERS, "in_port": port}, steps)
        return steps

    def packet_out(self, actions: Sequence[Any], header: Header) -> list[Copy]:
        steps: list[Step] = []
        copies: list[Copy] = []
        self._act(actions, {**header, **_REGISTERS, "in_port": of.OFPP_CONTROLLER}, steps, copies)
        return copies + [copy for step in steps for copy in step.copies]

    def _submit(self, table: int, fields: Fields, steps: list[Step]) -> None:
        """Look a packet up in a table. Its fields are changed in place, as in Open vSwitch."""
        for flow in self.flows:
            if flow.table_id == table and flow.matches(fields):
                steps.append(step := Step(flow, []))
                self._act(flow.actions, fields, steps, step.copies)
                if not (table := flow.next_table):
                    return

    def _act(
        self, actions: Sequence[Any], fields: Fields, steps: list[Step], copies: list[Copy]
    ) -> None:
        for action in actions:
            match action:
                case parser.OFPActionOutput():
                    _output(action.port, fields, copies)
                case parser.OFPActionSetField():
                    fields[action.key.removesuffix("_nxm")] = action.value
                case parser.OFPActionGroup():
                    kind, buckets = self.groups[action.group_id]
                    if kind == of.OFPGT_FF:
                        buckets = [b for b in buckets if self.ports_up[b.watch_port]][:1]
                    for bucket in buckets:
                        self._act(bucket.actions, fields.copy(), steps, copies)
                case parser.OFPActionSetQueue():
                    fields["queue"] = action.queue_id
                case parser.OFPActionPushVlan():
                    assert not fields["vlan_vid"], "the model has one tag at most"
                case parser.OFPActionPopVlan():
                    fields["vlan_vid"] = 0
                case decoding.Clone():
                    self._act(action.actions, fields.copy(), steps, copies)
                case parser.NXActionResubmitTable():
                    self._submit(action.table_id, fields, steps)
                case parser.NXActionOutputReg():
                    _output(fields[action.src], fields, copies)
                case parser.NXActionBundleLoad():
                    fields[action.dst] = self._member(action, fields)
                case parser.NXActionBundle():
                    _output(self._member(action, fields), fields, copies)
                case _:
                    raise AssertionError(f"an unknown action: {action}")

    def _member(self, bundle: Any, fields: Fields) -> int | None:
        """Return a bond's first member that is up or, with a hash, any that is."""
        working = [member for member in bundle.slaves if self.ports_up[member]]
        digest = crc32(f"{fields['eth_src']} {fields.get('ipv4_dst')}".encode())
        return working[bundle.algorithm * digest % len(working)] if working else None


def _output(port: int | None, fields: Fields, copies: list[Copy]) -> None:
    in_port = fields["in_port"]
    if port is not None and port != in_port:
        leaves_by = in_port if port in (of.OFPP_IN_PORT, _IN_PORT_16) else port
        copies.append(Copy(leaves_by, _header(tuple(fields.items())), in_port))


@lru_cache(maxsize=16384)
def _header(fields: tuple[tuple[str, Any], ...]) -> Header:
    return Header({k: v for k, v in fields if k != "in_port" and k not in _REGISTERS})


@lru_cache(maxsize=4096)
def _masked(value: int | str | None, wanted: int | str, mask: int | str) -> bool:
    return value is not None and _number(value) & _number(mask) == _number(wanted)


def _number(value: int | str) -> int:
    if isinstance(value, int):
        return value
    is_mac = value.count(":") == 5 and len(value) == 17
    return int(value.replace(":", ""), 16) if is_mac else int(ip_address(value))
