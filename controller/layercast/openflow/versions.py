"""Versions of a tree. Two versions of one tree can be installed side by side during a move.

A version's number is part of the mark that its packets carry between switches.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import islice

from layercast.model.clock import Clock, Task
from layercast.openflow import counters, messages, policing
from layercast.openflow.entries import VERSIONS, Entry, Flow, Meter
from layercast.openflow.features import GroupFeatures
from layercast.openflow.layout import ForwardingEntry, Ingress, Layout, TreeId
from layercast.openflow.outbox import Outbox
from layercast.openflow.policing import Limit
from layercast.openflow.tables import SwitchTables

DRAIN_S = 2.0  # how long a replaced version stays, for the packets that are still on their way
# A whole version is written or erased in steps of this size, so that events are served between.
SWITCHES_PER_STEP = 8

TreeEdits = Mapping[int, ForwardingEntry | None]  # by switch; None takes the switch off the tree
VersionsBySwitch = dict[int, dict["TreeVersion", None]]  # the versions that each has entries of


class TreeVersion:
    """One version of a tree, and the table entries that it has on the switches.

    All its messages carry the same transaction id, by which a switch's error is traced back to it.
    """

    def __init__(
        self,
        tree_id: TreeId,
        number: int,
        ingress: Ingress,
        xid: int,
        tables: SwitchTables,
        by_switch: VersionsBySwitch,
    ) -> None:
        self.tree_id, self.number, self.ingress, self.xid = tree_id, number, ingress, xid
        self.label = tree_id.label
        self.forwarding: dict[int, ForwardingEntry] = {}  # by switch, as written so far
        self.ingress_flow: Flow | None = None  # set once packets enter this version
        self.refused_by: set[int] = set()  # switches that lack their entries
        self.written_at: dict[int, int] = {}  # by switch, the outbox's position at the last write
        self.is_live = False  # Whether the tree's packets enter this version now.
        self._tables, self._by_switch = tables, by_switch
        self._is_open = False  # Whether the version's borders let packets in.
        self._edited: set[int] = set()  # switches whose entries have changed since first written
        self._features: dict[int, GroupFeatures] = {}
        self._table_entries: dict[int, list[Entry]] = {}
        self._group_ids: dict[Hashable, int] = defaultdict(tables.new_group_id)
        self.layout = Layout(tree_id, number, ingress, self._group_ids.__getitem__)

    def features_at(self, dpid: int) -> GroupFeatures:
        """Return the features that the switch's present entries were laid out for."""
        return self._features.get(dpid, GroupFeatures())

    def counter_at(self, dpid: int) -> counters.Counter:
        """Return the counter of the packets that reach a switch of this live version."""
        if dpid == self.ingress.dpid and self.ingress_flow:
            flow = self.ingress_flow
        else:
            flow = self.layout.arrival_flow(self.forwarding[dpid], self.features_at(dpid))
        return counters.flow_matches(dpid, messages.cookie(self._tables.ports(dpid).adapted(flow)))

    def note_refusal(self, dpid: int) -> None:
        """Record that a switch lacks this version, unless it may have refused only a later edit."""
        if dpid not in self._edited and dpid != self.ingress.dpid:
            self.refused_by.add(dpid)

    def write(self, edits: TreeEdits) -> list[int]:
        """Send the edits to the switches. Return the switches whose entries really differ."""
        written = []
        for dpid, forwarding in edits.items():
            if forwarding == (present := self.forwarding.get(dpid)):
                continue
            if forwarding and present and present.limits:
                self._stop_stages_that_change(dpid, present, forwarding)
            old, new = self._table_entries.pop(dpid, []), []
            if forwarding:
                features = self._features[dpid] = self._tables.group_features(dpid)
                new = self.layout.entries(forwarding, dpid == self.ingress.dpid, features)
                if forwarding.limits:
                    new[:0] = self._stage_entries(dpid, forwarding, old)
                if self._is_open and self._is_border(dpid, forwarding):
                    new.append(self.layout.arrival_flow(forwarding, features))
                self.forwarding[dpid], self._table_entries[dpid] = forwarding, new
                self.written_at[dpid] = self._tables.position
                self._by_switch[dpid][self] = None
                if old:
                    self._edited.add(dpid)
            else:
                del self.forwarding[dpid], self._features[dpid], self.written_at[dpid]
                del self._by_switch[dpid][self]
                self._edited.discard(dpid)
                self.refused_by.discard(dpid)
            self._tables.change(dpid, old, new, self.xid)
            written.append(dpid)
        return written

    def _stop_stages_that_change(
        self, dpid: int, old: ForwardingEntry, new: ForwardingEntry
    ) -> None:
        """Send limited ports nothing while they change stages, so that no packet comes twice."""
        limited = {port for port, _ in (*old.limits, *new.limits)}.intersection(old.out_ports)
        stopped = old._replace(limits=tuple(Limit(port, 0) for port in sorted(limited)))
        if new != stopped and policing.port_order(old.limits) != policing.port_order(new.limits):
            self.write({dpid: stopped})

    def _stage_entries(self, dpid: int, entry: ForwardingEntry, old: list[Entry]) -> list[Entry]:
        held = sorted(meter.id for meter in old if isinstance(meter, Meter))
        meter_ids = held + self._tables.unused_meter_ids(dpid, policing.MAX_STAGES - len(held))
        stages = policing.stages(entry.limits, meter_ids, self._tables.meter_features(dpid).bursts)
        return self.layout.stage_entries(entry, stages)

    def borders(self) -> list[int]:
        """Return the switches at which the tree comes in from a shared segment."""
        return [dpid for dpid, entry in self.forwarding.items() if self._is_border(dpid, entry)]

    def open_borders(self) -> None:
        """Let packets from shared segments into this version, in place of the one before."""
        self._is_open = True
        for dpid in self.borders():
            flow = self.layout.arrival_flow(self.forwarding[dpid], self._features[dpid])
            self._table_entries[dpid].append(flow)
            self._tables.change(dpid, (), [flow], self.xid)

    def close_borders(self) -> None:
        """Stop taking packets in from shared segments, since the next version now takes them."""
        for dpid in self.borders():
            self._tables.change(dpid, [self._table_entries[dpid].pop()], ())
        self._is_open = False

    def _is_border(self, dpid: int, forwarding: ForwardingEntry) -> bool:
        return forwarding.is_border and dpid != self.ingress.dpid

    def erase(self) -> Task:
        """Remove the version from the switches, a few in each step, and free its group ids."""
        while self.write(dict.fromkeys(islice(self.forwarding, SWITCHES_PER_STEP))):
            if self.forwarding:
                yield None
        for group_id in self._group_ids.values():
            self._tables.free_group_id(group_id)


class VersionPool:
    """Creates and retires the versions of all trees.

    A number is not used again while its entries may be on a switch, even if its tree has been
    removed and installed anew in the meantime.
    """

    def __init__(self, tables: SwitchTables, outbox: Outbox, clock: Clock) -> None:
        self.replacements = 0  # how often a live version has been replaced by a newer one
        self.by_switch: VersionsBySwitch = defaultdict(dict)
        self._tables, self._outbox, self._clock = tables, outbox, clock
        self._tree_id_by_xid: dict[int, TreeId] = {}
        self._retiring: set[tuple[TreeId, int]] = set()
        self._draining: dict[TreeId, list[TreeVersion]] = {}
        # These are the numbers of the withdrawn versions, by tree and ingress switch.
        self._withdrawn: dict[tuple[TreeId, int], int] = {}

    def tree_id_of(self, xid: int) -> TreeId | None:
        """Return the tree of the version whose messages carry this transaction id."""
        return self._tree_id_by_xid.get(xid)

    def draining(self, tree_id: TreeId) -> Sequence[TreeVersion]:
        """Return the tree's replaced versions, which packets may still be on their way down."""
        return self._draining.get(tree_id, ())

    def create(
        self, tree_id: TreeId, ingress: Ingress, after: int, live: TreeVersion | None
    ) -> TreeVersion | None:
        """Return a version with the next free number after `after`, or None if none is free."""
        stale = self._tables.stale_versions(tree_id.label)
        taken = {n for n in VERSIONS if (tree_id, n) in self._retiring or stale.get(n)}
        if live:
            taken.add(live.number)
        if withdrawn := self._withdrawn.get((tree_id, ingress.dpid)):
            taken.add(withdrawn)
        free = (n for n in (*VERSIONS[after:], *VERSIONS[:after]) if n not in taken)
        # Restarts in quick succession can leave every number on the switches. A stale number that
        # no packets enter any more is then used again.
        number = min(free, key=stale.__contains__, default=None)
        if number is None:
            return None
        xid = self._outbox.new_xid()
        self._tree_id_by_xid[xid] = tree_id
        return TreeVersion(tree_id, number, ingress, xid, self._tables, self.by_switch)

    def drain(self, version: TreeVersion, successor: TreeVersion) -> None:
        """Erase a replaced version `DRAIN_S` after its successor's entry points are confirmed."""
        self.replacements += 1
        self._retiring.add((version.tree_id, version.number))
        self._draining.setdefault(version.tree_id, []).append(version)
        erase_later = partial(self._clock.after, DRAIN_S, partial(self._end_drain, version))
        self._when_confirmed([successor.ingress.dpid, *successor.borders()], erase_later)

    def withdraw(self, version: TreeVersion) -> None:
        """Erase a live version now, but keep its number until the ingress switch has confirmed."""
        key = version.tree_id, version.ingress.dpid
        # If an earlier withdrawal is unconfirmed, the switch has not heard of this version either.
        if key not in self._withdrawn:
            self._withdrawn[key] = version.number
            self._when_confirmed([version.ingress.dpid], partial(self._withdrawn.pop, key))
        self.erase(version)

    def erase(self, version: TreeVersion) -> None:
        """Start to remove a version from the switches now."""
        self._tree_id_by_xid.pop(version.xid, None)
        self._retiring.add((version.tree_id, version.number))
        self._clock.start_task(self._erase_and_free(version))

    def _end_drain(self, version: TreeVersion) -> None:
        self._draining[version.tree_id].remove(version)
        if not self._draining[version.tree_id]:
            del self._draining[version.tree_id]
        self.erase(version)

    def _erase_and_free(self, version: TreeVersion) -> Task:
        yield from version.erase()
        self._retiring.remove((version.tree_id, version.number))

    def _when_confirmed(self, dpids: Sequence[int], then: Callable[[], object]) -> None:
        """Call `then` once each of these switches has answered a barrier, however long that takes.

        A switch that is out of contact may still send packets down an old version.
        """

        def answered(answer: object) -> None:
            if not answer:
                self._clock.after(DRAIN_S, partial(self._when_confirmed, dpids, then))
            elif dpids[1:]:
                self._when_confirmed(dpids[1:], then)
            else:
                then()

        self._outbox.ask(dpids[0], messages.barrier, answered)
