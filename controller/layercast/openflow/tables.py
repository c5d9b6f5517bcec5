"""Writing entries to the switches, and auditing that they still hold them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from layercast.model.clock import Task
from layercast.openflow import entries, messages
from layercast.openflow.entries import Entry, Flow, ListedFlow, Match, Meter
from layercast.openflow.features import GroupFeatures, MeterFeatures
from layercast.openflow.notes import meter_note, note
from layercast.openflow.outbox import PATIENT_TIMEOUT_S, Outbox
from layercast.openflow.pipeline import BASE_FLOWS
from layercast.openflow.port_notes import port_notes
from layercast.openflow.ports import SwitchPorts
from layercast.openflow.shadow import Listing, ShadowTable, StaleEntries

_BARRIERS_PER_STEP = 16


class SwitchReady(NamedTuple):
    """A switch that has connected has been given its base entries, and has been audited."""

    dpid: int


class StaleEntriesFound(NamedTuple):
    """A switch's first listing shows entries of an earlier run of the controller."""

    dpid: int
    stale: StaleEntries


class SwitchTables:
    """A shadow table for every switch, and the group ids, which are unique in the network."""

    def __init__(
        self, outbox: Outbox, post: Callable[[SwitchReady | StaleEntriesFound], object], seed: int
    ) -> None:
        """`seed` picks the first group id. It should be random, so as to miss an earlier run's."""
        self.corrections = 0  # entries that audits have restored or removed
        self.most_entries = 0  # that any one switch has ever held
        self.behind: set[int] = set()  # switches that have missed a change, until they have it
        self.catching_up: set[int] = set()  # switches that are back, until their tables are known
        self._outbox, self._post = outbox, post
        self._shadows: dict[int, ShadowTable] = defaultdict(ShadowTable)
        self._group_ids: set[int] = set()
        self._next_group_id = entries.OWN_GROUPS[seed % len(entries.OWN_GROUPS)]
        self._unconfirmed: set[int] = set()  # switches written to since the last `confirm`
        self._awaiting_first_listing: set[int] = set()
        self._notes: dict[tuple[int, int, Match], Flow] = {}  # by switch, kind and subject
        self._stale_versions: dict[int, dict[int, bool]] = {}  # by the tree's label

    @property
    def position(self) -> int:
        """The place in the outbox at which a change is made now."""
        return self._outbox.position

    def entry_count(self, dpid: int) -> int:
        return len(self._shadows[dpid])

    def has_been_listed(self, dpid: int) -> bool:
        return self._shadows[dpid].has_been_listed

    def group_features(self, dpid: int) -> GroupFeatures:
        return self._shadows[dpid].group_features

    def meter_features(self, dpid: int) -> MeterFeatures:
        return self._shadows[dpid].meter_features

    def wants_flow(self, dpid: int, cookie: int) -> bool:
        return self._shadows[dpid].wants_flow(cookie)

    def ports(self, dpid: int) -> SwitchPorts:
        return self._outbox.ports[dpid]

    def unused_meter_ids(self, dpid: int, at_most: int) -> list[int]:
        return list(islice(self._shadows[dpid].unused_meter_ids(), at_most))

    def new_group_id(self) -> int:
        while (group_id := self._next_group_id) in self._group_ids:
            self._next_group_id = entries.OWN_GROUPS[(group_id + 1) % len(entries.OWN_GROUPS)]
        self._group_ids.add(group_id)
        return group_id

    def free_group_id(self, group_id: int) -> None:
        self._group_ids.discard(group_id)

    # Writing.

    def change(self, dpid: int, old: Sequence[Entry], new: Sequence[Entry], xid: int = 0) -> None:
        """Replace the entries `old` by `new` on a switch. Only differences are sent."""
        self._send(dpid, self._shadows[dpid].change(old, new, xid))

    def set_ports(self, dpid: int, ports: SwitchPorts) -> None:
        """Have a switch apply these settings of its ports to every frame."""
        old, self._outbox.ports[dpid] = self._outbox.ports[dpid], ports
        before, after = ([*known.flows(), *port_notes(known.setups)] for known in (old, ports))
        self.change(dpid, before, after)
        self._send(dpid, self._shadows[dpid].adapt_to(ports))

    def _send(self, dpid: int, outgoing: list[bytes]) -> None:
        self._unconfirmed.add(dpid)
        if outgoing:
            self._outbox.send(dpid, *outgoing)
            self.most_entries = max(self.most_entries, self.entry_count(dpid))
            if dpid not in self._outbox.connected:
                self.behind.add(dpid)

    def set_note(self, dpid: int, kind: int, about: Match, value: float) -> None:
        """Store a number on a switch, for the next run of the controller. 0 removes the note."""
        old = self._notes.pop((dpid, kind, about), None)
        new = [note(kind, about, value)] if value else []
        if new:
            self._notes[dpid, kind, about] = new[0]
        if old or new:
            self.change(dpid, [old] if old else [], new)

    def confirm(self, then: Callable[[], object]) -> Task:
        """Send barriers, and call `then` once the switches have made all changes so far."""
        waiting, self._unconfirmed = self._unconfirmed & self._outbox.connected, set()

        def answered(dpid: int, answer: object) -> None:
            waiting.remove(dpid)
            if answer is None:
                self.behind.add(dpid)
            if not waiting:
                then()

        if not waiting:
            then()
        for count, dpid in enumerate(sorted(waiting), 1):
            self._outbox.ask(dpid, messages.barrier, partial(answered, dpid))
            if count % _BARRIERS_PER_STEP == 0:
                yield None

    # Connecting and auditing.

    def connect(self, dpid: int) -> None:
        """Ask a switch that has just connected for its features, give it its base flows, and audit.

        A switch that refuses to name its features is taken to have no groups, or no meters. One
        that is back may fail a change that builds on another that it has missed. So it is audited
        once more if it has been written to meanwhile.
        """
        shadow = self._shadows[dpid]

        def described(features: object) -> None:
            if isinstance(features, GroupFeatures):
                shadow.group_features = features
            elif isinstance(features, MeterFeatures):
                shadow.meter_features = features

        def audited() -> None:
            self._awaiting_first_listing.discard(dpid)
            self._post(SwitchReady(dpid))
            if dpid in self.catching_up and shadow.change_count > change_count:
                self.audit(dpid, partial(self.catching_up.discard, dpid))
            else:
                self.catching_up.discard(dpid)

        (self.catching_up if shadow.has_been_listed else self._awaiting_first_listing).add(dpid)
        for request in (messages.group_features, messages.meter_features):
            self._outbox.ask(dpid, request, described, PATIENT_TIMEOUT_S)
        self.change(dpid, (), BASE_FLOWS)
        change_count = shadow.change_count
        shadow.end_audit()
        self.audit(dpid, audited)

    def audit(self, dpid: int, then: Callable[[], object] = lambda: None) -> None:
        """List a switch's entries, restore the missing ones, and remove unwanted ones of ours."""
        shadow = self._shadows[dpid]
        if shadow.is_being_audited or dpid not in self._outbox.connected:
            return
        shadow.start_audit()
        answers: dict[str, Any] = {}

        def answered(part: str, body: Any) -> None:
            answers[part] = body
            if len(answers) < 3:
                return
            # A switch may lack groups or meters, but not flows.
            if answers["flows"] is not None and dpid in self._outbox.connected:
                groups, meters = answers["groups"] or (), answers["meters"] or ()
                self._reconcile(dpid, Listing(answers["flows"], groups, meters))
            shadow.end_audit()
            then()

        own_flows = partial(messages.list_flows, cookie=entries.OWN_COOKIE, mask=entries.OWN_MASK)
        self._outbox.send(dpid, messages.ORDERING_BARRIER)
        self._outbox.ask(dpid, own_flows, partial(answered, "flows"), PATIENT_TIMEOUT_S)
        self._outbox.ask(dpid, messages.list_groups, partial(answered, "groups"), PATIENT_TIMEOUT_S)
        self._outbox.ask(dpid, messages.list_meters, partial(answered, "meters"), PATIENT_TIMEOUT_S)

    def _reconcile(self, dpid: int, listing: Listing) -> None:
        shadow = self._shadows[dpid]
        if not shadow.has_been_listed:
            self._note_stale_entries(dpid, shadow.keep_stale_entries(listing))
        for message in shadow.corrections(listing):
            self.corrections += 1
            self._outbox.send(dpid, message)
        if dpid in self.behind:
            self._outbox.ask(dpid, messages.barrier, partial(self._caught_up, dpid))

    def _caught_up(self, dpid: int, answer: object) -> None:
        if answer is not None:
            self.behind.discard(dpid)

    # Stale entries, for a graceful restart.

    @property
    def awaits_first_listing(self) -> bool:
        """Whether a connected switch has yet to show if it holds stale trees."""
        return bool(self._awaiting_first_listing)

    def stale_versions(self, label: int) -> Mapping[int, bool]:
        """Return a tree's stale version numbers, each with whether packets still enter it."""
        return self._stale_versions.get(label, {})

    def delete_stale_flows(self, dpid: int, stale: Sequence[ListedFlow]) -> None:
        """Delete those of an earlier run's flow entries that this run has not written too."""
        for flow in stale:
            if not self.wants_flow(dpid, flow.cookie):
                self._outbox.send(dpid, messages.delete_flows(flow.cookie))

    def replace_stale_flooding(self, dpid: int, stale: Sequence[ListedFlow]) -> None:
        """Delete an earlier run's flooding entries, once this run has written its own."""
        self._shadows[dpid].release_stale_flooding()
        self.delete_stale_flows(dpid, stale)
        for meter_id in sorted({flow.meter for flow in stale} - {0}):
            removal = messages.delete(Meter(meter_id, 0, 0))
            self._outbox.send(dpid, messages.ORDERING_BARRIER, removal)

    def remove_stale_trees(self) -> None:
        self._stale_versions = {}
        for dpid, shadow in self._shadows.items():
            if shadow.release_stale_trees():
                self.audit(dpid)

    def _note_stale_entries(self, dpid: int, stale: StaleEntries) -> None:
        self._group_ids.update(group.id for group in stale.groups)
        # This run replaces the entries that use these meters. If it ended before it had deleted
        # the meters too, nothing else would show the next run that they are ours.
        for meter_id in sorted({flow.meter for flow in stale.flows} - {0}):
            self._outbox.send(dpid, messages.add(meter_note(meter_id), 0))
        for flow in stale.flows:
            versions = self._stale_versions.setdefault(entries.label_of(flow.cookie), {})
            is_entered, number = divmod(entries.kind_of(flow.cookie), entries.INGRESS)
            versions[number] = bool(is_entered) or versions.get(number, False)
        if stale.flows or stale.flooding or stale.notes:
            self._post(StaleEntriesFound(dpid, stale))
