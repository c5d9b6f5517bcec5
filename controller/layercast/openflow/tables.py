"""What each switch should hold, and keeping it so."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from layercast.model.clock import Chore
from layercast.openflow import entries, messages
from layercast.openflow.entries import Entry, Flow, Group, ListedFlow, Meter
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import BASE_FLOWS

_ORDERING = messages.barrier(0)  # a switch may reorder messages unless one of these parts them
_HIGHEST_METER = 0xFFFF
_BARRIERS_PER_STEP = 16


@dataclass
class Inheritance:
    """Entries that an earlier run of the controller left on a switch."""

    flows: Sequence[ListedFlow] = ()
    groups: Sequence[Group] = ()


@dataclass
class _Switch:
    wanted: dict[tuple, Entry] = field(default_factory=dict)
    cookies: set[int] = field(default_factory=set)
    highest_meter: int = 0
    other_meters: set[int] = field(default_factory=set)  # all that were there at first
    our_old_meters: set[int] = field(default_factory=set)  # those of them that we inherited
    holds_inherited: bool = False
    listed_once: bool = False
    written_while_listing: set[Any] | None = None  # keys and cookies; None unless an audit runs


class Tables:
    def __init__(self, outbox: Outbox, first_group: int = entries.OWN_GROUPS.start) -> None:
        """A `first_group` that differs between runs keeps clear of switches yet to reconnect."""
        self._outbox = outbox
        self._switches: dict[int, _Switch] = defaultdict(_Switch)
        self._groups_in_use: set[int] = set()
        self._next_group = first_group
        self._unconfirmed: set[int] = set()
        self._inherited_versions: dict[int, dict[int, bool]] = {}
        self.repairs = 0  # entries that audits had to put right
        self.on_inheritance: Callable[[int, Inheritance], object] = lambda *_: None

    def entry_count(self, dpid: int) -> int:
        return len(self._switches[dpid].wanted)

    def has_meters(self, dpid: int) -> bool:
        return self._switches[dpid].highest_meter > 0

    def change(self, dpid: int, old: Sequence[Entry], new: Sequence[Entry], xid: int = 0) -> None:
        """Add before deleting, and each entry after those that it refers to."""
        switch, send = self._switches[dpid], partial(self._outbox.send, dpid)
        self._unconfirmed.add(dpid)
        for entry in new:
            before = switch.wanted.get(entry.key)
            if before != entry:
                self._record(switch, before, entry)
                send(messages.add(entry, xid, replacing=before is not None))
                if before is None and not isinstance(entry, Flow):
                    send(_ORDERING)
        staying = {entry.key for entry in new}
        for entry in reversed(old):
            # An ingress flow that a newer version has replaced is no longer this one's to delete.
            if entry.key not in staying and switch.wanted.get(entry.key) == entry:
                self._record(switch, entry, None)
                send(messages.delete(entry))

    def confirm(self, then: Callable[[], object]) -> Chore:
        """Call back once the switches have carried out all changes so far."""
        waiting, self._unconfirmed = self._unconfirmed & self._outbox.connected, set()

        def answered(dpid: int, _: object) -> None:
            waiting.remove(dpid)
            if not waiting:
                then()

        if not waiting:
            then()
        for count, dpid in enumerate(sorted(waiting), 1):
            self._outbox.ask(dpid, messages.barrier, partial(answered, dpid))
            if count % _BARRIERS_PER_STEP == 0:
                yield None

    def wants(self, dpid: int, cookie: int) -> bool:
        return cookie in self._switches[dpid].cookies

    def new_group_id(self) -> int:
        while (group_id := self._next_group) in self._groups_in_use:
            self._next_group = entries.OWN_GROUPS[(group_id + 1) % len(entries.OWN_GROUPS)]
        self._groups_in_use.add(group_id)
        return group_id

    def free_group_id(self, group_id: int) -> None:
        self._groups_in_use.discard(group_id)

    def free_meter_id(self, dpid: int) -> int:
        """From the top, where others are least likely to look; 0 if there is none."""
        switch = self._switches[dpid]
        ids = range(switch.highest_meter, 0, -1)
        return next(
            (n for n in ids if n not in switch.other_meters and ("meter", n) not in switch.wanted),
            0,
        )

    def is_listed(self, dpid: int) -> bool:
        return self._switches[dpid].listed_once

    def inherited_versions(self, label: int) -> Mapping[int, bool]:
        """Those of a channel that earlier runs left, and whether packets still enter each."""
        return self._inherited_versions.get(label, {})

    def disown(self) -> None:
        """Remove what was inherited and has not been taken over."""
        self._inherited_versions = {}
        for dpid, switch in self._switches.items():
            if switch.holds_inherited:
                switch.holds_inherited = False
                self.audit(dpid)

    def connect(self, dpid: int, then: Callable[[], object]) -> None:
        """Learn what the switch holds, and complete it."""
        switch = self._switches[dpid]

        def got_features(highest_meter: int | None) -> None:
            switch.highest_meter = min(highest_meter or 0, _HIGHEST_METER)

        self._outbox.ask(dpid, messages.meter_features, got_features)
        self.change(dpid, (), BASE_FLOWS)
        switch.written_while_listing = None
        self.audit(dpid, then)

    def audit(self, dpid: int, then: Callable[[], object] = lambda: None) -> None:
        """List the switch's entries; of ours, restore the missing and remove the stale."""
        switch = self._switches[dpid]
        if switch.written_while_listing is not None or dpid not in self._outbox.connected:
            return
        switch.written_while_listing = set()
        listing: dict[str, Any] = {}

        def got(part: str, body: Any) -> None:
            listing[part] = body
            if len(listing) == 3:
                written, switch.written_while_listing = switch.written_while_listing, None
                if listing["flows"] is not None and written is not None:
                    groups, meters = listing["groups"] or (), listing["meters"] or ()
                    self._reconcile(dpid, listing["flows"], groups, meters, written)
                then()

        own_flows = partial(messages.list_flows, cookie=entries.OWN_COOKIE, mask=entries.OWN_MASK)
        self._outbox.send(dpid, _ORDERING)
        self._outbox.ask(dpid, own_flows, partial(got, "flows"))
        self._outbox.ask(dpid, messages.list_groups, partial(got, "groups"))
        self._outbox.ask(dpid, messages.list_meters, partial(got, "meters"))

    def _record(self, switch: _Switch, before: Entry | None, entry: Entry | None) -> None:
        written = switch.written_while_listing
        if before:
            del switch.wanted[before.key]
        if entry:
            switch.wanted[entry.key] = entry
        for changed, update in ((before, switch.cookies.discard), (entry, switch.cookies.add)):
            if isinstance(changed, Flow):
                update(messages.cookie(changed))
            if changed and written is not None:
                written.add(messages.cookie(changed) if isinstance(changed, Flow) else changed.key)

    def _reconcile(
        self,
        dpid: int,
        listed_flows: Sequence[ListedFlow],
        listed_groups: Sequence[Group],
        listed_meters: Sequence[Meter],
        written: set[Any],
    ) -> None:
        switch = self._switches[dpid]
        flows = {f.cookie: f for f in listed_flows if entries.kind_of(f.cookie) < entries.UNICAST}
        groups = [group for group in listed_groups if group.id in entries.OWN_GROUPS]
        held: dict[tuple, Entry] = {group.key: group for group in groups}
        held |= {meter.key: meter for meter in listed_meters}
        stale_flows = [f for c, f in flows.items() if c not in switch.cookies and c not in written]
        stale_groups = [g for g in groups if g.key not in switch.wanted and g.key not in written]
        if not switch.listed_once:
            switch.listed_once = True
            switch.other_meters = {meter.id for meter in listed_meters}
            self._inherit(dpid, stale_flows, stale_groups)
        repairs = []
        for entry in sorted(switch.wanted.values(), key=_dependency_order):
            if isinstance(entry, Flow):
                intact = messages.cookie(entry) in flows or messages.cookie(entry) in written
            else:
                intact = entry.key in written or held.get(entry.key) == entry
            if not intact:
                repairs.append(messages.add(entry, 0, replacing=entry.key in held) + _ORDERING)
        if not switch.holds_inherited:
            repairs += [messages.delete_flows(flow.cookie) for flow in stale_flows]
            stale_groups.sort(key=_dependency_order, reverse=True)
            repairs += [_ORDERING + messages.delete(group) for group in stale_groups]
            for meter in switch.our_old_meters:
                repairs.append(messages.delete(Meter(meter, 0, 0)))
            switch.other_meters -= switch.our_old_meters
            switch.our_old_meters = set()
        self.repairs += len(repairs)
        for repair in repairs:
            self._outbox.send(dpid, repair)

    def _inherit(self, dpid: int, flows: list[ListedFlow], groups: list[Group]) -> None:
        switch = self._switches[dpid]
        trees = [flow for flow in flows if entries.kind_of(flow.cookie) != entries.BASE]
        self._groups_in_use.update(group.id for group in groups)
        switch.our_old_meters = {flow.meter for flow in trees if flow.meter}
        for flow in trees:
            versions = self._inherited_versions.setdefault(entries.label_of(flow.cookie), {})
            is_ingress, number = divmod(entries.kind_of(flow.cookie), entries.INGRESS)
            versions[number] = bool(is_ingress) or versions.get(number, False)
        if trees:
            switch.holds_inherited = True
            self.on_inheritance(dpid, Inheritance(trees, groups))


def _dependency_order(entry: Entry) -> int:
    if isinstance(entry, Group):
        return any(kind == entries.GROUP for bucket in entry.buckets for kind, _ in bucket.actions)
    return 2 if isinstance(entry, Flow) else 0
