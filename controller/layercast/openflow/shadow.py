"""The controller's copy of what one switch should hold, and its comparison with the real table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from layercast.openflow import entries, messages
from layercast.openflow.entries import Entry, Flow, Group, ListedFlow, Meter
from layercast.openflow.features import GroupFeatures, MeterFeatures
from layercast.openflow.ports import SwitchPorts

_HIGHEST_METER_ID = 0xFFFF


class Listing(NamedTuple):
    """A switch's entries, as it has reported them."""

    flows: Sequence[ListedFlow]  # only the flow entries with Layercast's cookie
    groups: Sequence[Group]
    meters: Sequence[Meter]


class StaleEntries(NamedTuple):
    """The entries that an earlier run of the controller has left on a switch."""

    flows: Sequence[ListedFlow]  # the trees' flow entries
    groups: Sequence[Group]
    flooding: Sequence[ListedFlow]
    notes: Sequence[ListedFlow]
    filters: Sequence[ListedFlow]  # those of the ports' settings, and of standby sources


class ShadowTable:
    """The flow, group and meter entries that Layercast wants on one switch."""

    def __init__(self) -> None:
        self.has_been_listed = False
        self.change_count = 0
        self.group_features, self.meter_features = GroupFeatures(), MeterFeatures()
        self._wanted: dict[Hashable, Entry] = {}  # by key
        self._ports = SwitchPorts()
        self._unadapted: dict[Hashable, Entry] = {}  # those that the ports' settings have altered
        self._cookies: set[int] = set()
        self._foreign_meter_ids: set[int] = set()  # all the meters that the first listing showed
        # These are the meters that stale entries use, or that this run has written.
        self._own_meter_ids: set[int] = set()
        self._keeps_stale_trees = self._keeps_stale_flooding = False
        # An audit's listing may not show the keys and cookies that were written while it ran.
        self._written_during_audit: set[Hashable] | None = None

    def __len__(self) -> int:
        return len(self._wanted)

    @property
    def is_being_audited(self) -> bool:
        return self._written_during_audit is not None

    def wants_flow(self, cookie: int) -> bool:
        return cookie in self._cookies

    def unused_meter_ids(self) -> Iterator[int]:
        """Yield the unused meter ids from the highest, since other programs count from 1."""
        for meter_id in range(min(self.meter_features.highest_id, _HIGHEST_METER_ID), 0, -1):
            if meter_id not in self._foreign_meter_ids and ("meter", meter_id) not in self._wanted:
                yield meter_id

    def change(self, old: Sequence[Entry], new: Sequence[Entry], xid: int) -> list[bytes]:
        """Replace `old` by `new`, and return the messages that do the same on the switch.

        Both lists have each entry after those that it refers to. Additions precede deletions,
        and a barrier keeps a group or meter from being deleted while anything still leads to it.
        """
        outgoing, staying = [], set()
        for given in new:
            staying.add(key := given.key)
            before, entry = self._wanted.get(key), self._ports.adapted(given)
            if before != entry:
                if before:
                    self._forget(before)
                self._remember(entry)
                if entry is not given and entry != given:
                    self._unadapted[key] = given
                outgoing.append(messages.add(entry, xid, replacing=before is not None))
                if before is None and not isinstance(entry, Flow):
                    outgoing.append(messages.ORDERING_BARRIER)
        needs_barrier = bool(outgoing)
        for entry in (self._ports.adapted(e) for e in reversed(old) if e.key not in staying):
            # An entry that a newer tree version has replaced is no longer the caller's to delete.
            if self._wanted.get(entry.key) == entry:
                self._forget(entry)
                if needs_barrier and not isinstance(entry, Flow):
                    outgoing.append(messages.ORDERING_BARRIER)
                outgoing.append(messages.delete(entry))
                needs_barrier |= isinstance(entry, Group)
        return outgoing

    def adapt_to(self, ports: SwitchPorts) -> list[bytes]:
        """Take the ports' new settings, and return the messages that adapt the entries to them."""
        self._ports = ports
        return self.change((), list((self._wanted | self._unadapted).values()), 0)

    def start_audit(self) -> None:
        self._written_during_audit = set()

    def end_audit(self) -> None:
        self._written_during_audit = None

    def keep_stale_entries(self, listing: Listing) -> StaleEntries:
        """Read the switch's first listing. Its stale entries are kept until they are released."""
        self.has_been_listed = True
        flows, groups = self._unwanted(listing)
        trees = [flow for flow in flows if entries.is_of_a_tree(flow.cookie)]
        flooding = [flow for flow in flows if entries.kind_of(flow.cookie) == entries.FLOODING]
        self._foreign_meter_ids = {meter.id for meter in listing.meters}
        self._own_meter_ids |= {flow.meter for flow in flows if flow.meter}
        self._keeps_stale_trees, self._keeps_stale_flooding = bool(trees), bool(flooding)
        notes = [flow for flow in flows if entries.kind_of(flow.cookie) in entries.NOTES]
        filters = [flow for flow in flows if entries.kind_of(flow.cookie) in entries.FILTERS]
        return StaleEntries(trees, groups, flooding, notes, filters)

    def release_stale_flooding(self) -> None:
        self._keeps_stale_flooding = False

    def release_stale_trees(self) -> bool:
        """Let the next audit delete the stale trees. Return whether there are any."""
        kept, self._keeps_stale_trees = self._keeps_stale_trees, False
        return kept

    def corrections(self, listing: Listing) -> list[bytes]:
        """Return a message for each entry that the listing shows to be missing or unwanted."""
        outgoing = self._restorations(listing)
        if not (self._keeps_stale_trees or self._keeps_stale_flooding):
            flows, groups = self._unwanted(listing)
            groups.sort(key=_dependency_order, reverse=True)
            outgoing += [messages.delete_flows(flow.cookie) for flow in flows]
            outgoing += [messages.ORDERING_BARRIER + messages.delete(group) for group in groups]
            outgoing += [
                messages.ORDERING_BARRIER + messages.delete(meter)
                for meter in listing.meters
                if meter.id in self._own_meter_ids and not self._is_wanted_or_written(meter)
            ]
            self._foreign_meter_ids -= self._own_meter_ids
        return outgoing

    def _restorations(self, listing: Listing) -> list[bytes]:
        written = self._written_during_audit or set()
        lost_cookies = self._cookies.difference(written, (flow.cookie for flow in listing.flows))
        held: dict[Hashable, Entry] = {group.key: group for group in listing.groups}
        held |= {meter.key: meter for meter in listing.meters}
        missing = [
            entry
            for key, entry in self._wanted.items()
            if (
                lost_cookies and messages.cookie(entry) in lost_cookies
                if isinstance(entry, Flow)
                else key not in written and held.get(key) != entry
            )
        ]
        return [
            messages.add(entry, 0, replacing=entry.key in held) + messages.ORDERING_BARRIER
            for entry in sorted(missing, key=_dependency_order)
        ]

    def _unwanted(self, listing: Listing) -> tuple[list[ListedFlow], list[Group]]:
        """Return Layercast's own listed flows and groups that this run has not asked for."""
        written = self._written_during_audit or set()
        flows = {
            flow.cookie: flow
            for flow in listing.flows
            if flow.cookie not in self._cookies
            and flow.cookie not in written
            and entries.kind_of(flow.cookie) not in entries.SELF_EXPIRING
        }
        groups = [
            group
            for group in listing.groups
            if group.id in entries.OWN_GROUPS and not self._is_wanted_or_written(group)
        ]
        return list(flows.values()), groups

    def _is_wanted_or_written(self, entry: Group | Meter) -> bool:
        return entry.key in self._wanted or entry.key in (self._written_during_audit or ())

    def _remember(self, entry: Entry) -> None:
        self._wanted[entry.key] = entry
        if isinstance(entry, Flow):
            self._cookies.add(messages.cookie(entry))
        elif isinstance(entry, Meter):
            self._own_meter_ids.add(entry.id)
        self._note_write(entry)

    def _forget(self, entry: Entry) -> None:
        del self._wanted[entry.key]
        self._unadapted.pop(entry.key, None)
        if isinstance(entry, Flow):
            self._cookies.discard(messages.cookie(entry))
        self._note_write(entry)

    def _note_write(self, entry: Entry) -> None:
        self.change_count += 1
        if self._written_during_audit is not None:
            mark = messages.cookie(entry) if isinstance(entry, Flow) else entry.key
            self._written_during_audit.add(mark)


def _dependency_order(entry: Entry) -> int:
    """Rank meters and plain groups first, then groups that refer to groups, and flows last."""
    if isinstance(entry, Group):
        return any(kind == entries.GROUP for bucket in entry.buckets for kind, _ in bucket.actions)
    return 2 if isinstance(entry, Flow) else 0
