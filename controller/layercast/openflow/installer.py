"""Safe steps from the trees that are installed to the trees that are wanted.

Grafts and prunes edit a tree in place. A change that gives a switch another way in could lose or
double packets, so it installs a new version beside the old, waits for every switch to confirm,
flips the one ingress entry, and removes the old version once its packets have drained.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from layercast.model.clock import Chore, Clock
from layercast.openflow import messages
from layercast.openflow.entries import VERSIONS, Entry, Meter
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import Channel, Ingress, Layout, Stop
from layercast.openflow.tables import Tables

DRAIN_S = 2.0
RETRY_S = 3.0
METER_SLACK = 1.15
METER_BURST_S = 0.3
METER_LOWERING_S = 2.0  # how long a sender has to follow a lower rate
SWITCHES_PER_STEP = 8  # a whole version is written, and erased, between other events
_LEAST_BURST_KBITS = 200
_NOWHERE = Stop(0)

Changes = Mapping[int, Stop | None]  # by switch; None takes it off the tree


class _Version:
    def __init__(
        self, channel: Channel, number: int, ingress: Ingress, xid: int, tables: Tables
    ) -> None:
        self.channel, self.number, self.ingress, self.xid = channel, number, ingress, xid
        self.stops: dict[int, Stop] = {}
        self.entries: dict[int, list[Entry]] = {}
        self.group_ids: dict[Hashable, int] = defaultdict(tables.new_group_id)
        self.layout = Layout(channel, number, self.group_ids.__getitem__)
        self.unwritten: dict[int, None] = {}
        self.unconfirmed: dict[int, object] = {}  # by switch, a token of its latest barrier


@dataclass
class _Track:
    channel: Channel
    ingress: Ingress
    wanted: dict[int, Stop] = field(default_factory=dict)
    live: _Version | None = None
    coming: _Version | None = None
    last_number: int = 0
    retry: Callable[[], object] | None = None  # set while a move waits to be tried again
    obstacle: int | None = None  # the switch that it failed at
    entrance: list[Entry] = field(default_factory=list)  # the meter, if any, and the ingress flow
    entrance_dpid: int = 0
    rate_bps: float = 0.0
    metered_bps: float = 0.0


class Installer:
    def __init__(self, tables: Tables, outbox: Outbox, clock: Clock) -> None:
        self._tables, self._outbox, self._clock = tables, outbox, clock
        self._tracks: dict[Channel, _Track] = {}
        self._by_xid: dict[int, _Track] = {}
        self._draining: set[tuple[Channel, int]] = set()  # may outlive the channel's track
        self.moves = 0

    def all_live(self) -> bool:
        """Whether every channel's packets enter a version that this run has installed."""
        return all(track.live for track in self._tracks.values())

    def settled(self, channel: Channel) -> bool:
        track = self._tracks.get(channel)
        return track is None or not (track.coming or track.retry)

    def install(
        self, channel: Channel, ingress: Ingress, stops: Mapping[int, Stop], rate_bps: float = 0
    ) -> None:
        """Make the channel's whole tree this. With a rate, its sender is metered."""
        track = self._tracks.setdefault(channel, _Track(channel, ingress))
        track.ingress = ingress
        self._set_rate(track, rate_bps)
        self.edit(channel, dict.fromkeys(track.wanted) | dict(stops))

    def edit(self, channel: Channel, changes: Changes, cut_off: Collection[int] = ()) -> None:
        """Change some switches' parts. The work follows the size of the change.

        Switches that a failure has `cut_off` may be given another way in without a move.
        """
        track, settled = self._tracks[channel], self.settled(channel)
        live, coming = track.live, track.coming
        turning = _turning(track.wanted, changes).difference(cut_off if settled else ())
        steady = live and live.ingress == track.ingress and not turning
        in_place = steady and settled
        if live:
            edits = changes if in_place else _meanwhile(live, track.wanted, changes, bool(steady))
            self._write(live, edits)
            if live.ingress.dpid in edits:
                self._open_entrance(track)
        for dpid, stop in changes.items():
            if stop:
                track.wanted[dpid] = stop
            else:
                track.wanted.pop(dpid, None)
        if in_place:
            return
        if coming and coming.ingress == track.ingress:
            self._prepare(track, coming, changes)
        elif not track.retry or (track.obstacle and track.obstacle not in track.wanted):
            self._start_move(track)

    def narrows(self, channel: Channel, changes: Changes) -> bool:
        """Whether the changes take any port off the tree."""
        wanted = self._tracks[channel].wanted if channel in self._tracks else {}
        return any(
            stop is None
            or len(stop.trunks + stop.edges) < len(wanted[dpid].trunks + wanted[dpid].edges)
            for dpid, stop in changes.items()
            if dpid in wanted
        )

    def remove(self, channel: Channel) -> None:
        if track := self._tracks.pop(channel, None):
            self._tables.change(track.entrance_dpid, track.entrance, ())
            for version in (track.live, track.coming):
                self._erase(version)
            track.live = track.coming = track.retry = None

    def refused(self, dpid: int, xid: int) -> None:
        """A switch turned down one of a version's entries."""
        track = self._by_xid.get(xid)
        coming = track and track.live and track.coming
        if track and coming and coming.xid == xid and dpid in coming.stops:
            self._retry_later(track, RETRY_S, dpid)

    def _start_move(self, track: _Track) -> None:
        self._erase(track.coming)
        track.coming = track.retry = None
        inherited = self._tables.inherited_versions(track.channel.label)
        taken = {n for n in VERSIONS if (track.channel, n) in self._draining or inherited.get(n)}
        taken |= {track.live.number} if track.live else set()
        in_turn = (*VERSIONS[track.last_number :], *VERSIONS[: track.last_number])
        # Restarts in quick succession can leave every number on the switches.
        number = min(
            (n for n in in_turn if n not in taken), key=inherited.__contains__, default=None
        )
        if number is None:
            self._retry_later(track, DRAIN_S / 4)
            return
        track.last_number, xid = number, self._outbox.new_xid()
        track.coming = _Version(track.channel, number, track.ingress, xid, self._tables)
        self._by_xid[xid] = track
        self._prepare(track, track.coming, track.wanted)

    def _prepare(self, track: _Track, version: _Version, dpids: Iterable[int]) -> None:
        under_way = bool(version.unwritten)
        version.unwritten |= dict.fromkeys(dpids)
        if not under_way:
            self._clock.begin(self._preparing(track, version))

    def _preparing(self, track: _Track, version: _Version) -> Chore:
        while track.coming is version:
            batch = {d: track.wanted.get(d) for d in islice(version.unwritten, SWITCHES_PER_STEP)}
            for dpid in batch:
                del version.unwritten[dpid]
            for dpid in self._write(version, batch):
                if batch[dpid]:
                    token = version.unconfirmed[dpid] = object()
                    confirm = partial(self._confirmed, track, version, dpid, token)
                    self._outbox.ask(dpid, messages.barrier, confirm)
                else:  # it may have left the tree because it has died
                    version.unconfirmed.pop(dpid, None)
            if not version.unwritten:
                self._flip_if_ready(track, version)
                return
            yield None

    def _confirmed(
        self, track: _Track, version: _Version, dpid: int, token: object, answer: object
    ) -> None:
        if track.coming is not version or version.unconfirmed.get(dpid) is not token:
            return
        del version.unconfirmed[dpid]
        if answer is None and track.live and dpid in track.wanted:
            self._retry_later(track, RETRY_S, dpid)
        else:
            self._flip_if_ready(track, version)

    def _flip_if_ready(self, track: _Track, version: _Version) -> None:
        if version.unwritten or version.unconfirmed:
            return
        old, track.live, track.coming = track.live, version, None
        self._open_entrance(track)
        if old:
            self.moves += 1
            self._draining.add((track.channel, old.number))
            drain = partial(self._clock.after, DRAIN_S, partial(self._erase, old))
            self._outbox.ask(version.ingress.dpid, messages.barrier, lambda _: drain())

    def _retry_later(self, track: _Track, delay_s: float, obstacle: int | None = None) -> None:
        def retry() -> None:
            if track.retry is retry:
                self._start_move(track)

        self._erase(track.coming)
        track.coming, track.retry, track.obstacle = None, retry, obstacle
        self._clock.after(delay_s, retry)

    def _write(self, version: _Version, changes: Changes) -> list[int]:
        written = []
        for dpid, stop in changes.items():
            if stop != version.stops.get(dpid):
                new = version.layout.entries(stop, dpid == version.ingress.dpid) if stop else []
                old = version.entries.pop(dpid, [])
                version.stops.pop(dpid, None)
                if stop:
                    version.stops[dpid], version.entries[dpid] = stop, new
                self._tables.change(dpid, old, new, version.xid)
                written.append(dpid)
        return written

    def _erase(self, version: _Version | None) -> None:
        if version:
            self._by_xid.pop(version.xid, None)
            self._draining.add((version.channel, version.number))
            self._clock.begin(self._erasing(version))

    def _erasing(self, version: _Version) -> Chore:
        while self._write(version, dict.fromkeys(islice(version.stops, SWITCHES_PER_STEP))):
            if version.stops:
                yield None
        self._draining.remove((version.channel, version.number))
        for group_id in version.group_ids.values():
            self._tables.free_group_id(group_id)

    def _open_entrance(self, track: _Track) -> None:
        if not (version := track.live):
            return
        dpid = version.ingress.dpid
        stop = version.stops.get(dpid)
        if dpid != track.entrance_dpid:
            self._tables.change(track.entrance_dpid, track.entrance, ())
            track.entrance, track.entrance_dpid = [], dpid
        meter = None
        if track.metered_bps and stop and (stop.trunks or stop.edges):
            held = [entry.id for entry in track.entrance if isinstance(entry, Meter)]
            if meter_id := held[0] if held else self._tables.free_meter_id(dpid):
                kbps = min(int(track.metered_bps * METER_SLACK / 1e3) + 1, 2**32 - 1)
                meter = Meter(meter_id, kbps, max(int(kbps * METER_BURST_S), _LEAST_BURST_KBITS))
        flow = version.layout.ingress_flow(version.ingress, stop, meter)
        old, track.entrance = track.entrance, [meter, flow] if meter else [flow]
        self._tables.change(dpid, old, track.entrance, version.xid)

    def _set_rate(self, track: _Track, rate_bps: float) -> None:
        def lower() -> None:
            if track.rate_bps == rate_bps:
                track.metered_bps = rate_bps
                self._open_entrance(track)

        if rate_bps != track.rate_bps:
            track.rate_bps = rate_bps
            if rate_bps > track.metered_bps:
                lower()
            else:
                self._clock.after(METER_LOWERING_S, lower)


def _turning(stops: Mapping[int, Stop], changes: Changes) -> set[int]:
    """The switches that get another way in. With none, every receiver that stays keeps its path."""
    ways_in = (
        (d, stops.get(d, _NOWHERE).in_port, stop.in_port) for d, stop in changes.items() if stop
    )
    return {dpid for dpid, old, new in ways_in if old and new and old != new}


def _meanwhile(
    live: _Version, wanted: Mapping[int, Stop], changes: Changes, graft: bool
) -> Changes:
    """The old version carries on until the flip, but not to hosts that have left.

    With `graft`, it also gains the ports that the changes add, so a join need not wait for a move.
    """
    edits = {}
    for dpid, stop in changes.items():
        old, before, after = live.stops.get(dpid, _NOWHERE), wanted.get(dpid), stop or _NOWHERE
        new = old._replace(edges=tuple(port for port in old.edges if port in after.edges))
        if graft and (old.in_port or not before):
            before = before or _NOWHERE
            trunks = set(after.trunks).difference(before.trunks).union(new.trunks)
            edges = set(after.edges).difference(before.edges).union(new.edges)
            new = Stop(
                old.in_port or after.in_port, tuple(sorted(trunks)), tuple(sorted(edges)), *old[3:]
            )
        if new != old:
            edits[dpid] = new
    return edits
