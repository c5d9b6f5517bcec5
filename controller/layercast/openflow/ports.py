"""Bonds and VLAN settings as flow entries, since Open vSwitch applies them only in `NORMAL`.

The rest of the controller sees a bond as one port, and every frame with the tag of its VLAN. Two
detours through further tables keep up that view.

- *Admission* takes each frame before table 0 does. It drops the frame or gives it its tag and its
  bond's number, and then submits it to table 0 again.
- The *exit* takes the place of each output to a port with settings. It drops the frame or takes
  its tag off, and chooses the bond's member.

Both use Open vSwitch's extensions of OpenFlow, so no other switch is given these entries.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from layercast.model.bridge import Bonding
from layercast.model.vlans import PortVlans, has_vlan, vlan_blocks
from layercast.openflow import entries, pipeline
from layercast.openflow.entries import (
    BUNDLE,
    CLONE,
    IN_PORT,
    OUTPUT,
    POP_VLAN,
    PUSH_VLAN,
    RESUBMIT,
    SET_EXIT_PORT,
    VLAN_PRESENT,
    Action,
    Bucket,
    Bundle,
    Entry,
    Flow,
    Group,
)
from layercast.openflow.pipeline import BRIDGE_GROUPS, EXITS, MEMBERS, VLANS, in_vlan_block
from layercast.wire.frames import VLAN_TAG

E = TypeVar("E", bound=Entry)

# The register `admitted` is 0 until a frame has been through admission.
ADMITTED, TUNNELLED = 1, 2

_TO_TABLE_0 = RESUBMIT, 0
_UNTAGGED, _PRIORITY_TAGGED = ("vlan_vid", 0), ("vlan_vid", VLAN_PRESENT)
_HASHES = {Bonding.LACP_BY_SOURCE: entries.HASH_SOURCE, Bonding.LACP_BY_FLOW: entries.HASH_FLOW}

# The priorities within the tables VLANS and EXITS, from the lowest up.
_NO_SETTINGS, _NOT_CARRIED, _CARRIED, _NATIVE, _UNFILTERED, _TURNING_BACK, _FRAGMENT = range(7)


class PortSetup(NamedTuple):
    """A port with settings. A bond has the lowest of its members' numbers."""

    members: tuple[int, ...]  # A bond's active member comes first.
    vlans: PortVlans
    bonding: Bonding


@dataclass(frozen=True)
class SwitchPorts:
    """One switch's ports, as far as its entries depend on how they are set up."""

    is_open_vswitch: bool = False
    damages_fragments: bool = False  # when it rewrites their IP destination
    setups: Mapping[int, PortSetup] = field(default_factory=dict)  # of the ports that have settings
    plain: frozenset[int] = frozenset()  # the other ports, if any has settings

    @cached_property
    def bond_of(self) -> Mapping[int, int]:
        """The bond of each port that is a member of one."""
        bonds = ((n, setup) for n, setup in self.setups.items() if setup.bonding)
        return {member: number for number, setup in bonds for member in setup.members}

    def flows(self) -> list[Flow]:
        """Return the entries of the admission and the exit, each after those that it leads to."""
        if not self.is_open_vswitch:
            return []
        flows = [_flow(EXITS, _NO_SETTINGS, (), (entries.OUTPUT_TO_EXIT_PORT, 0))]
        if self.damages_fragments:
            flows += FRAGMENT_FLOWS
        for number, setup in self.setups.items():
            flows += [*_exit_flows(number, setup), *_vlan_flows(number, setup.vlans)]
            flows += _member_flows(number, setup)
        flows += (_flow(VLANS, _CARRIED, [("in_port", n)], _TO_TABLE_0) for n in sorted(self.plain))
        if self.setups:  # A port that is added later stays shut until its settings are known.
            admitting = (entries.SET_ADMITTED, ADMITTED), (RESUBMIT, VLANS)
            flows.append(_flow(0, pipeline.ADMISSION, [("admitted", 0)], *admitting))
        stripping = (POP_VLAN, 0), _TO_TABLE_0
        return [*flows, _flow(0, pipeline.PRIORITY_TAG, [_PRIORITY_TAGGED], *stripping)]

    def adapted(self, entry: E) -> E:
        """Return an entry as this switch must hold it, with the exit in place of some outputs."""
        if not (self.setups or self.damages_fragments):
            return entry
        if isinstance(entry, Flow) and entry.kind != entries.PORTS:
            return entry._replace(actions=self.with_exits(entry.actions))
        if isinstance(entry, Group):
            return entry._replace(buckets=tuple(self._buckets(entry)))
        return entry

    def with_exits(self, actions: Iterable[Action]) -> tuple[Action, ...]:
        """Return the actions with the exit in place of each output that needs it."""
        adapted: list[Action] = []
        is_guarded = False
        for action in actions:
            kind, port = action
            if kind == OUTPUT and (is_guarded or self._needs_exit(port)):
                adapted += (SET_EXIT_PORT, port), (RESUBMIT, EXITS)
            elif kind in (entries.SET_IPV4, entries.SET_IPV6) and self.damages_fragments:
                adapted += action, (entries.SET_READDRESSED, 1)
                is_guarded = True
            else:
                adapted.append(action)
        return tuple(adapted)

    def _needs_exit(self, port: int) -> bool:
        return port in self.setups or (port == IN_PORT and bool(self.setups))

    def _buckets(self, group: Group) -> Iterator[Bucket]:
        """Yield a group's buckets. One that watches a bond applies while any member is up."""
        for actions, watched in group.buckets:
            adapted = self.with_exits(actions)
            for member in self.setups[watched].members if watched in self.setups else [watched]:
                yield Bucket(adapted, member)


def _flow(table: int, priority: int, match: Iterable[tuple], *actions: Action) -> Flow:
    return Flow(priority, tuple(match), actions, entries.PORTS, table=table)


FRAGMENT_FLOWS = [
    _flow(EXITS, _FRAGMENT, [("readdressed", 1), family, ("ip_frag", (1, 1))])
    for family in (pipeline.IPV4, pipeline.IPV6)
]


def _member_flows(number: int, setup: PortSetup) -> Iterator[Flow]:
    """Yield the entries that admit a member's frames as its bond's, while that member is in use.

    The switch itself tells which members work, so a bond fails over without the controller.
    """
    for member in setup.members if setup.bonding else ():
        at = "in_port", member
        as_bond = (entries.SET_IN_PORT, number), (RESUBMIT, VLANS)
        yield _flow(MEMBERS, 0, [at, ("member_in_use", member)], *as_bond)
        rivals = setup.members if setup.bonding is Bonding.ACTIVE_BACKUP else (member,)
        choosing = (entries.SET_ADMITTED, ADMITTED), (entries.FIND_MEMBER, Bundle(rivals))
        yield _flow(0, pipeline.BOND_MEMBER, [at, ("admitted", 0)], *choosing, (RESUBMIT, MEMBERS))


def _vlan_flows(number: int, vlans: PortVlans) -> Iterator[Flow]:
    """Yield the entries that admit a port's frames, each with the tag of its VLAN."""
    at, set_vlan = ("in_port", number), (entries.SET_VLAN, VLAN_PRESENT | vlans.native)
    tagging = (PUSH_VLAN, vlans.tunnel_type or VLAN_TAG), set_vlan
    yield _flow(VLANS, _UNFILTERED, [at, BRIDGE_GROUPS], _TO_TABLE_0)
    if vlans.native and (has_vlan(vlans.customers, 0) or not vlans.tunnel_type):
        yield _flow(VLANS, _NATIVE, [at, _UNTAGGED], *tagging, _TO_TABLE_0)
    if vlans.native and not vlans.tunnel_type:
        yield _flow(VLANS, _NATIVE, [at, _PRIORITY_TAGGED], set_vlan, _TO_TABLE_0)
    for block in vlan_blocks(vlans.customers):
        marking = entries.SET_ADMITTED, TUNNELLED
        yield _flow(VLANS, _CARRIED, [at, *in_vlan_block(block)], *tagging, marking, _TO_TABLE_0)
    for block in vlan_blocks(vlans.carried if vlans.admits_tags or not vlans.native else 0):
        yield _flow(VLANS, _CARRIED, [at, *in_vlan_block(block)], _TO_TABLE_0)


def _exit_flows(number: int, setup: PortSetup) -> Iterator[Flow]:
    """Yield the entries that send frames out of a port, if it carries their VLAN."""
    to, at, vlans = ("exit_port", number), ("in_port", number), setup.vlans
    output: Action = OUTPUT, number
    if setup.bonding:
        output = BUNDLE, Bundle(setup.members, _HASHES.get(setup.bonding))
        yield _flow(EXITS, _TURNING_BACK, [to, at])
    again = (entries.SET_IN_PORT, 0), (SET_EXIT_PORT, number), (RESUBMIT, EXITS)
    yield _flow(EXITS, _TURNING_BACK, [("exit_port", IN_PORT), at], (CLONE, again))
    yield _flow(EXITS, _UNFILTERED, [to, BRIDGE_GROUPS], output)
    if vlans.native and not vlans.tags_native:
        untagging = CLONE, ((POP_VLAN, 0), output)
        yield _flow(EXITS, _NATIVE, [to, pipeline.in_vlan(vlans.native)], untagging)
    for block in vlan_blocks(vlans.carried if vlans.admits_tags or not vlans.native else 0):
        yield _flow(EXITS, _CARRIED, [to, *in_vlan_block(block)], output)
    yield _flow(EXITS, _NOT_CARRIED, [to])
