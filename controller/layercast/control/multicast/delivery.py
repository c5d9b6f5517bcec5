"""Comparing the installed trees with the switches' counters, to find where packets go missing.

A large network has too many counters to read, so its trees are watched a part at a time.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import islice, pairwise
from operator import is_
from typing import NamedTuple

from layercast.control.changes import GroupsSilent, Post, StatusChanged
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock, Task
from layercast.model.names import Scoped
from layercast.openflow import counters
from layercast.openflow.counters import Counter, Reading
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import TreeId
from layercast.openflow.outbox import Outbox
from layercast.openflow.versions import TreeVersion

READ_PERIOD_S = 2.0
READINGS = 8  # A comparison spans at most this many readings.
RECENT_READINGS = 3  # It needs at least this many.
STATIONS = 32  # At one time, this many sources are watched, and this many other switches.
HOST_PORTS_PER_STATION = 4
SWITCHES_PER_PERIOD = 500  # a larger network is read less often
STRAY_SHOWN_S = 5.0
_LEAST_MISSING = 10  # packets


class Place(Enum):
    """Where on a tree packets can go missing."""

    SOURCE = auto()  # No packets arrive at the source's port.
    METER = auto()
    LINK = auto()  # between two switches
    HOST_PORT = auto()


class Fault(NamedTuple):
    """A place at which a tree's packets are missing now."""

    place: Place
    tree_id: TreeId
    port: PortId  # the source's port, or the one by which the packets should leave
    lost_share: float


class _Station(NamedTuple):
    """One switch on one tree, at which the tree's packets are counted."""

    version: TreeVersion
    dpid: int


@dataclass
class _Comparison:
    """The packets that enter a place and those that leave it, each a signed sum of counters."""

    fault: Fault  # the fault that would be reported
    stations: list[_Station]
    entering: dict[Counter, int]
    leaving: dict[Counter, int]
    # These are the entries that are counted. If one is replaced, the counts start anew.
    basis: list[object]
    totals: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=READINGS))
    earlier_share: float = 0.0  # the share that was missing before the counts started anew

    def add(self, reading: Reading) -> None:
        if reading.keys() >= self.entering.keys() | self.leaving.keys():
            entered, left = (
                sum(sign * reading[counter] for counter, sign in terms.items())
                for terms in (self.entering, self.leaving)
            )
            if self.totals and (entered < self.totals[-1][0] or left < self.totals[-1][1]):
                self.totals.clear()  # a counter has been reset
            self.totals.append((entered, left))
        else:
            self.totals.clear()

    def lost_share(self) -> float:
        """Return the share of the recent packets that are missing, or 0 if that is not certain."""
        if len(self.totals) < RECENT_READINGS:
            return self.earlier_share if self.totals else 0.0
        steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(self.totals)]
        entered, left = map(sum, zip(*steps[1 - RECENT_READINGS :], strict=True))
        if self.fault.place is Place.SOURCE:
            return float(not entered)
        # Switches bring their counters up to date at different moments, up to a second apart.
        lag = 0 if self.fault.place is Place.METER else max(steps)[0] / READ_PERIOD_S
        is_certain = sum(into - out for into, out in steps) > lag + _LEAST_MISSING
        return 1 - left / entered if is_certain and left < 0.99 * entered else 0.0


class _Rota:
    """Takes the stations in turns: a few are watched for some readings, and then the next few."""

    def __init__(self, stations: Callable[[], Iterator[_Station]]) -> None:
        self._stations, self._rest = stations, stations()
        self._turn: list[_Station] = []
        self._readings_left = 0

    def turn(self) -> list[_Station]:
        if self._readings_left:
            self._readings_left -= 1
            return self._turn
        self._turn = list(islice(self._rest, STATIONS))
        if not self._turn:
            self._rest = self._stations()
            self._turn = list(islice(self._rest, STATIONS))
        if len(self._turn) == STATIONS:
            self._readings_left = READINGS // 2
        elif self._turn and self._turn[0] != next(self._stations(), None):
            # The round has several turns, of which this many readings are left.
            self._readings_left = READINGS // 2
        return self._turn


class DeliveryMonitor:
    """Reads the counters along the sessions' trees, and keeps the `faults` that they show."""

    def __init__(
        self,
        tree_ids: Callable[[], list[TreeId]],
        installer: TreeInstaller,
        discovery: Discovery,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self.faults: list[Fault] = []
        self.meter_drop_count = 0
        self._tree_ids, self._installer, self._discovery = tree_ids, installer, discovery
        self._post, self._outbox, self._clock = post, outbox, clock
        self._comparisons: dict[tuple, _Comparison] = {}
        self._meter_drops: Reading = {}
        self._strays: dict[Scoped, tuple[PortId, str, float]] = {}  # by group
        clock.start_task(self._watch())

    def note_stray(self, group: Scoped, port: PortId, source: str) -> None:
        """Record a packet to a session's group that no tree has accepted."""
        self._strays[group] = port, source, self._clock.now

    def stray_sender(self, group: Scoped) -> tuple[PortId, str] | None:
        """Return the port and address of a host whose recent packets to the group no tree took."""
        if group in self._strays and self._clock.now - self._strays[group][2] < STRAY_SHOWN_S:
            return self._strays[group][:2]
        return None

    def _watch(self) -> Task:
        rotas = _Rota(self._sources), _Rota(self._other_stations)
        while True:
            yield READ_PERIOD_S * (1 + len(self._discovery.switches) // SWITCHES_PER_PERIOD)
            suspects = [s for c in self._comparisons.values() if c.lost_share() for s in c.stations]
            stations = [*suspects[:STATIONS], *(s for rota in rotas for s in rota.turn())]
            self._renew_comparisons(filter(self._is_live, dict.fromkeys(stations)))
            yield None
            compared = self._comparisons.values()
            asked = (counter for c in compared for counter in (*c.entering, *c.leaving))
            reading = yield from counters.read(self._outbox, asked)
            for comparison in compared:
                comparison.add(reading)
            shares = ((c, c.lost_share()) for c in compared if all(map(self._is_live, c.stations)))
            self._set_faults([c.fault._replace(lost_share=share) for c, share in shares if share])
            self._count_meter_drops(reading)

    def _set_faults(self, faults: list[Fault]) -> None:
        if len(faults) != len(self.faults):
            self._post(StatusChanged())
        self.faults = faults
        if silent := {f.tree_id.scoped_group for f in faults if f.place is Place.SOURCE}:
            self._post(GroupsSilent(silent))

    def _count_meter_drops(self, reading: Reading) -> None:
        for counter, drops in reading.items():
            if counter == counters.meter_drops(counter.dpid, counter.key):
                known = self._meter_drops.get(counter, 0)
                self.meter_drop_count += drops - known if drops >= known else drops
                self._meter_drops[counter] = drops

    def _sources(self) -> Iterator[_Station]:
        for version in filter(None, map(self._installer.live_version, self._tree_ids())):
            if self._is_live(station := _Station(version, version.ingress.dpid)):
                yield station

    def _other_stations(self) -> Iterator[_Station]:
        for version, source_dpid in self._sources():
            yield from (_Station(version, d) for d in list(version.forwarding) if d != source_dpid)

    def _is_live(self, station: _Station) -> bool:
        version, entry = station.version, station.version.forwarding.get(station.dpid)
        is_live = self._installer.live_version(version.tree_id) is version
        return is_live and entry is not None and bool(entry.out_ports)

    def _renew_comparisons(self, stations: Iterator[_Station]) -> None:
        """Compare these stations from now on, keeping the earlier readings that still apply."""
        renewed: dict[tuple, _Comparison] = {}
        for new in (comparison for s in stations for comparison in self._comparisons_at(s)):
            place, tree_id, port, _ = new.fault
            key = (place, port) if place is Place.HOST_PORT else (place, port, tree_id)
            # A port's counter includes every tree that leaves by it.
            if (shared := renewed.setdefault(key, new)) is not new:
                shared.entering |= new.entering
                shared.basis += new.basis
                shared.stations += new.stations
        for key, new in renewed.items():
            if (old := self._comparisons.get(key)) is None:
                continue
            has_same_counters = (old.entering, old.leaving) == (new.entering, new.leaving)
            if has_same_counters and all(map(is_, old.basis, new.basis)):
                new.totals, new.earlier_share = old.totals, old.earlier_share
            elif len(old.totals) >= RECENT_READINGS:
                new.earlier_share = old.lost_share()
        self._comparisons = renewed

    def _comparisons_at(self, station: _Station) -> Iterator[_Comparison]:
        version, dpid = station
        entry = version.forwarding[dpid]
        here, arrived = PortId(dpid, entry.in_port), {version.counter_at(dpid): 1}

        def comparison(
            place: Place, port: PortId, entering: Reading, leaving: Reading, *basis: object
        ) -> _Comparison:
            fault = Fault(place, version.tree_id, port, 0.0)
            return _Comparison(fault, [station], entering, leaving, [*basis])

        state = self._discovery.port_state(here)
        if dpid == version.ingress.dpid:
            yield comparison(Place.SOURCE, here, arrived, arrived)
            if (passed := _passed_on(station)) != arrived:
                yield comparison(Place.METER, here, arrived, passed)
        elif state and state.trunk:
            above = state.trunk.far_end(here)
            if self._is_live(parent := _Station(version, above.dpid)):
                basis = entry, version.forwarding[above.dpid]
                yield comparison(Place.LINK, above, _passed_on(parent), arrived, *basis)
        ports = entry.host_ports + entry.readdressed_ports
        turn = int(self._clock.now / (4 * READINGS * READ_PERIOD_S))
        first = turn * HOST_PORTS_PER_STATION % max(1, len(ports))
        for number in (ports[first:] + ports[:first])[:HOST_PORTS_PER_STATION]:
            sent = {counters.port_sent(dpid, number): 1}
            yield comparison(
                Place.HOST_PORT, PortId(dpid, number), _passed_on(station), sent, entry
            )


def _passed_on(station: _Station) -> dict[Counter, int]:
    """Return the sum that counts what a switch copies to each outgoing port."""
    version, dpid = station
    terms = {version.counter_at(dpid): 1}
    if dpid == version.ingress.dpid and version.ingress_flow and version.ingress_flow.meter:
        terms[counters.meter_drops(dpid, version.ingress_flow.meter)] = -1
    return terms
