"""Who has joined which group, host by host, and the querier that keeps this fresh."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from layercast.control.discovery import Discovery
from layercast.control.events import PortId
from layercast.control.stations import Station
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire.frames import is_routed_group
from layercast.wire.membership import ROBUSTNESS, Change, Record, query

MAX_GROUPS_PER_PORT = 1024
MAX_SOURCES = 64  # per host and group; beyond it, the host is taken to want every source
PROMPT_ANSWER_S = 0.5


@dataclass(slots=True)
class Interest:
    """One host's filter for one group: RFC 3376, section 6.2, with both kinds of timer."""

    included: dict[str, float] = field(default_factory=dict)  # source -> expiry
    excluded: frozenset[str] | None = None  # None in include mode
    expires: float = 0.0  # of exclude mode
    suppressible: bool = False

    def __bool__(self) -> bool:
        return bool(self.included) or self.excluded is not None

    def wants(self, source: str) -> bool:
        """An empty `source` stands for a sender whose address is not known."""
        if not source or source in self.included:
            return bool(self)
        return self.excluded is not None and source not in self.excluded

    def apply(self, change: Change, sources: tuple[str, ...], expires: float) -> None:
        """Section 6.4. Each host is tracked alone, so its word counts at once, without queries."""
        if change in (Change.IS_EXCLUDE, Change.TO_EXCLUDE):
            self.included, self.excluded, self.expires = {}, frozenset(sources), expires
        elif change == Change.TO_INCLUDE:
            self.included, self.excluded = dict.fromkeys(sources, expires), None
        elif change == Change.BLOCK:
            self.included = {s: at for s, at in self.included.items() if s not in sources}
            if self.excluded is not None:
                self.excluded = self.excluded.union(sources)
        else:
            self.included |= dict.fromkeys(sources, expires)
        if len(self.included) + len(self.excluded or ()) > MAX_SOURCES:
            self.included, self.excluded, self.expires = {}, frozenset(), expires

    def expire(self, now: float) -> None:
        if self.included:
            self.included = {source: at for source, at in self.included.items() if at > now}
        if self.expires <= now:
            self.excluded = None


class Membership:
    def __init__(
        self, discovery: Discovery, outbox: Outbox, clock: Clock, interval_s: float
    ) -> None:
        self.interval_s = interval_s
        self.on_port: dict[PortId, dict[str, dict[Station, Interest]]] = {}
        self.ports_of: dict[str, set[PortId]] = {}
        self.on_change: Callable[[str, Station], object] = lambda *_: None
        self._discovery, self._outbox, self._clock = discovery, outbox, clock
        self._queried: set[int] = set()

    @property
    def _answer_s(self) -> float:
        return min(10.0, self.interval_s / 3)

    def wants(self, station: Station, group: str, source: str) -> bool:
        groups = self.on_port.get(station.at, {})
        if not (hosts := groups.get(group)):
            return False
        if own := hosts.get(station):
            return own.wants(source)
        # An older host may have joined too, and kept silent because a neighbour answered first.
        is_older = any(
            station in listed and listed[station].suppressible for listed in groups.values()
        )
        return is_older and any(interest.suppressible for interest in hosts.values())

    def port_wants(self, at: PortId, group: str, source: str) -> bool:
        return any(i.wants(source) for i in self.on_port.get(at, {}).get(group, {}).values())

    def has_joined(self, station: Station) -> bool:
        return any(station in hosts for hosts in self.on_port.get(station.at, {}).values())

    def report(self, station: Station, records: Iterable[Record]) -> bool:
        """Returns whether it said anything new."""
        groups, changed = self.on_port.setdefault(station.at, {}), False
        expires = self._clock.now + ROBUSTNESS * self.interval_s + self._answer_s
        for change, group, sources, suppressible in records:
            if group not in groups and (
                len(groups) >= MAX_GROUPS_PER_PORT or not is_routed_group(group)
            ):
                continue
            hosts = groups.setdefault(group, {})
            interest = hosts.setdefault(station, Interest())
            before = set(interest.included), interest.excluded
            interest.apply(change, sources, expires)
            interest.suppressible = suppressible
            if suppressible and interest:
                for neighbour in hosts.values():  # who heard this report, and so sends none
                    if neighbour.suppressible:
                        neighbour.expires = expires
            self._tidy(station.at, group, station)
            if before != (interest.included.keys(), interest.excluded):
                changed = True
                self.on_change(group, station)
                if not interest and suppressible:
                    self._doubt(station.at, [group], lambda _, other: other.suppressible)
                elif not interest and group not in groups:
                    self._send(station.at[0], [station.at[1]], group, PROMPT_ANSWER_S)
        return changed

    def start_querying(self, dpid: int) -> None:
        self.ask_everyone(dpid)
        if dpid not in self._queried:
            self._queried.add(dpid)
            spread = 0.5 + len(self._queried) * 0.618 % 0.5
            self._clock.after(self.interval_s * spread, partial(self._round, dpid))

    def ask_everyone(
        self, dpid: int, ports: list[int] | None = None, within_s: float = PROMPT_ANSWER_S
    ) -> None:
        for everything in ("0.0.0.0", "::"):
            self._send(dpid, ports or self._discovery.edge_ports(dpid), everything, within_s)

    def doubt(self, station: Station) -> None:
        """The host may have moved away: it must answer soon to stay a member here."""
        self._doubt(
            station.at, list(self.on_port.get(station.at, ())), lambda host, _: host is station
        )

    def forget(self, station: Station) -> None:
        for group, hosts in list(self.on_port.get(station.at, {}).items()):
            if station in hosts:
                hosts[station] = Interest()
                self._tidy(station.at, group, station)
                self.on_change(group, station)

    def _doubt(
        self, at: PortId, groups: list[str], which: Callable[[Station, Interest], bool]
    ) -> None:
        deadline = self._clock.now + (ROBUSTNESS + 1) * PROMPT_ANSWER_S
        for group in groups:
            for host, interest in self.on_port[at].get(group, {}).items():
                if which(host, interest):
                    interest.expires = min(interest.expires, deadline)
                    interest.included = dict.fromkeys(interest.included, deadline)
            ask = partial(self._send, at[0], [at[1]], group, PROMPT_ANSWER_S)
            ask()
            self._clock.after(PROMPT_ANSWER_S, ask)
        self._clock.after(deadline - self._clock.now + 0.01, partial(self._expire, at))

    def _round(self, dpid: int) -> None:
        self._clock.after(self.interval_s, partial(self._round, dpid))
        if dpid in self._outbox.connected:
            for number in self._discovery.switches[dpid].ports:
                self._expire((dpid, number))
            self.ask_everyone(dpid, within_s=self._answer_s)

    def _expire(self, at: PortId) -> None:
        for group, hosts in list(self.on_port.get(at, {}).items()):
            for station, interest in list(hosts.items()):
                before = len(interest.included), interest.excluded
                interest.expire(self._clock.now)
                if before != (len(interest.included), interest.excluded):
                    self._tidy(at, group, station)
                    self.on_change(group, station)

    def _tidy(self, at: PortId, group: str, station: Station) -> None:
        hosts = self.on_port[at][group]
        if not hosts[station]:
            del hosts[station]
        ports = self.ports_of.setdefault(group, set())
        ports.add(at)
        if not hosts:
            del self.on_port[at][group]
            ports.remove(at)
        if not ports:
            del self.ports_of[group]

    def _send(self, dpid: int, ports: list[int], group: str, within_s: float) -> None:
        self._outbox.emit(dpid, ports, query(group, within_s, self.interval_s))
