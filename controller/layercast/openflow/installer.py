"""Safe steps from the trees that are installed to the trees that are wanted.

Grafts and prunes edit a tree in place. A change that gives a switch another way in could lose or
double packets, so it installs a new version beside the old, waits for every switch to confirm,
flips the one ingress entry, and removes the old version once its packets have drained.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

from layercast.model.clock import Clock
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
_LEAST_BURST_KBITS = 200


class _Version:
    def __init__(
        self, channel: Channel, number: int, ingress: Ingress, xid: int, tables: Tables
    ) -> None:
        self.number, self.ingress, self.xid = number, ingress, xid
        self.stops: dict[int, Stop] = {}
        self.entries: dict[int, list[Entry]] = {}
        self.group_ids: dict[Hashable, int] = {}
        self.layout = Layout(channel, number, self._group_id)
        self.unconfirmed = 0
        self._tables = tables

    def _group_id(self, role: Hashable) -> int:
        if role not in self.group_ids:
            self.group_ids[role] = self._tables.new_group_id()
        return self.group_ids[role]


@dataclass
class _Track:
    channel: Channel
    ingress: Ingress
    wanted: dict[int, Stop] = field(default_factory=dict)
    live: _Version | None = None
    coming: _Version | None = None
    last_number: int = 0
    waiting_to_retry: bool = False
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

    def all_settled(self) -> bool:
        return all(map(self.settled, self._tracks))

    def settled(self, channel: Channel) -> bool:
        track = self._tracks.get(channel)
        return track is None or not (track.coming or track.waiting_to_retry)

    def install(
        self, channel: Channel, ingress: Ingress, stops: Mapping[int, Stop], rate_bps: float = 0
    ) -> None:
        """Make the channel's whole tree this. With a rate, its sender is metered."""
        track = self._tracks.get(channel) or self._tracks.setdefault(
            channel, _Track(channel, ingress)
        )
        track.ingress = ingress
        self._set_rate(track, rate_bps)
        self.edit(channel, dict.fromkeys(track.wanted) | dict(stops))

    def edit(self, channel: Channel, changes: Mapping[int, Stop | None]) -> None:
        """Change some switches' parts. The work follows the size of the change."""
        track = self._tracks[channel]
        for dpid, stop in changes.items():
            if stop:
                track.wanted[dpid] = stop
            else:
                track.wanted.pop(dpid, None)
        live, coming = track.live, track.coming
        if live and self.settled(channel) and not _moves(live, track.ingress, changes):
            self._write(live, changes)
            if track.ingress.dpid in changes:
                self._open_entrance(track)
            return
        if live:
            self._write(live, _departures(live, changes))
        if coming and coming.ingress == track.ingress:
            self._prepare(track, coming, changes)
        elif not track.waiting_to_retry:
            self._start_move(track)

    def narrows(self, channel: Channel, changes: Mapping[int, Stop | None]) -> bool:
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
                self._erase(track, version)
            track.live = track.coming = None

    def refused(self, xid: int) -> None:
        """A switch turned down one of a version's entries."""
        track = self._by_xid.get(xid)
        if track and track.live and track.coming and track.coming.xid == xid:
            self._abandon(track)

    def _start_move(self, track: _Track) -> None:
        self._erase(track, track.coming)
        track.coming = None
        taken = {n for n in VERSIONS if (track.channel, n) in self._draining}
        taken |= self._tables.inherited_versions(track.channel.label)
        in_turn = (*VERSIONS[track.last_number :], *VERSIONS[: track.last_number])
        free = [
            n for n in in_turn if n not in taken and not (track.live and n == track.live.number)
        ]
        if not free:
            self._retry_later(track, DRAIN_S / 4)
            return
        track.last_number, xid = free[0], self._outbox.new_xid()
        track.coming = _Version(track.channel, free[0], track.ingress, xid, self._tables)
        self._by_xid[xid] = track
        self._prepare(track, track.coming, track.wanted)

    def _prepare(
        self, track: _Track, version: _Version, changes: Mapping[int, Stop | None]
    ) -> None:
        for dpid in self._write(version, changes):
            version.unconfirmed += 1
            self._outbox.ask(dpid, messages.barrier, partial(self._confirmed, track, version))
        if not version.unconfirmed:
            self._flip(track, version)

    def _confirmed(self, track: _Track, version: _Version, answer: object) -> None:
        version.unconfirmed -= 1
        if track.coming is not version:
            return
        if answer is None and track.live:
            self._abandon(track)
        elif not version.unconfirmed:
            self._flip(track, version)

    def _flip(self, track: _Track, version: _Version) -> None:
        old, track.live, track.coming = track.live, version, None
        self._open_entrance(track)
        if old:
            self.moves += 1
            self._draining.add((track.channel, old.number))
            drain = partial(self._clock.after, DRAIN_S, partial(self._erase, track, old))
            self._outbox.ask(version.ingress.dpid, messages.barrier, lambda _: drain())

    def _abandon(self, track: _Track) -> None:
        self._erase(track, track.coming)
        track.coming = None
        self._retry_later(track, RETRY_S)

    def _retry_later(self, track: _Track, delay_s: float) -> None:
        def retry() -> None:
            track.waiting_to_retry = False
            if self._tracks.get(track.channel) is track:
                self._start_move(track)

        track.waiting_to_retry = True
        self._clock.after(delay_s, retry)

    def _write(self, version: _Version, changes: Mapping[int, Stop | None]) -> list[int]:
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

    def _erase(self, track: _Track, version: _Version | None) -> None:
        if version:
            self._write(version, dict.fromkeys(version.stops))
            self._draining.discard((track.channel, version.number))
            self._by_xid.pop(version.xid, None)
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


def _moves(version: _Version, ingress: Ingress, changes: Mapping[int, Stop | None]) -> bool:
    """If no switch that stays gets another way in, every receiver that stays keeps its path."""
    for dpid, stop in changes.items():
        old = version.stops.get(dpid)
        if stop and old and stop.in_port and old.in_port and stop.in_port != old.in_port:
            return True
    return ingress != version.ingress


def _departures(version: _Version, changes: Mapping[int, Stop | None]) -> dict[int, Stop]:
    """The old version carries on until the flip, but not to hosts that have left."""
    return {
        dpid: old._replace(edges=tuple(port for port in old.edges if stop and port in stop.edges))
        for dpid, stop in changes.items()
        if (old := version.stops.get(dpid))
    }
