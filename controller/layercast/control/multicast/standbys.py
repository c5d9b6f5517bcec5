"""Standby sources: following a session's stream to whichever of its origins it really comes from.

A packet from a listed source that no tree accepts shows a *standby* origin. From then on that
origin's packets are dropped and counted, and the counters of all the session's origins are watched.
A standby takes over when the stream in use has stopped, or when it is preferred and has been
steady for a while. The old origin is blocked before the new one is let in, so the two never mix.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from layercast.control.changes import OriginsChanged
from layercast.control.context import Context
from layercast.control.events import PortId
from layercast.control.multicast.origin_counters import Activity, OriginCounters
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import Origin, SourceLocator
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Task, Until
from layercast.model.session import Session
from layercast.openflow import entries, messages, pipeline
from layercast.openflow.entries import Flow
from layercast.openflow.layout import TreeId

POLL_S = 0.1
STEADY_S = 3.0  # A preferred source takes its stream back once it has sent for this long.
FORGET_S = 30.0  # A silent standby is watched for this long. Its next packet shows it again.
CONFIRM_S = 0.2  # the longest wait for a switch to confirm that it has blocked an origin
GUARD_S = 0.05  # for the switch's cache to follow, and for the last packets to arrive
MAX_STANDBYS = 16


@dataclass
class _Watch:
    """One open session that has standbys."""

    activities: dict[Origin, Activity] = field(default_factory=dict)
    blocked: dict[Origin, list[Flow]] = field(default_factory=dict)
    is_switching: bool = False


class Standbys:
    """Keeps each session's standby origins, and decides when one of them takes over."""

    def __init__(
        self,
        sessions: SessionTable,
        sources: SourceLocator,
        discovery: Discovery,
        is_due: Callable[[Session], bool],
        context: Context,
    ) -> None:
        """A session's stream counts as stopped only while it `is_due` to flow."""
        self._sessions, self._sources, self._discovery = sessions, sources, discovery
        self._post, self._outbox, self._clock = context.post, context.outbox, context.clock
        self._is_due, self._tables = is_due, context.tables
        self._counters = OriginCounters(sessions, context.outbox, context.clock)
        # A line-up's channels share their origins. Each has the time at which it was last alive.
        self._origins: dict[str, dict[Origin, float]] = {}  # by the policy's entry
        self._watches: dict[str, _Watch] = {}  # by session
        self._is_running = False

    def ports_of(self, line_up: Session) -> set[PortId]:
        return {origin.port for origin in self._origins.get(line_up.name, ())}

    def note(self, session: Session, port: PortId, address: str) -> None:
        """Look at a packet to one of the session's groups that no tree has accepted."""
        entry, origin = (
            self._sessions.entry_of(session),
            self._sources.origin_of(session, port, address),
        )
        in_use = self._sources.origin(session if self._sessions.is_open(session.name) else entry)
        if origin and in_use and origin != in_use:
            self._add(entry, [origin, in_use])

    def port_lost(self, port: PortId) -> None:
        for origins in self._origins.values():
            for origin in [origin for origin in origins if origin.port == port]:
                del origins[origin]

    def _add(self, entry: Session, origins: Iterable[Origin]) -> None:
        known = self._origins.setdefault(entry.name, {})
        for origin in origins:
            if origin not in known and len(known) <= MAX_STANDBYS:
                known[origin] = self._clock.now
                self._post(OriginsChanged(entry))
        if not self._is_running:
            self._is_running = True
            self._clock.start_task(self._watch())

    def _watch(self) -> Task:
        while self._origins or self._watches:
            self._forget_outdated()
            watched = [
                s for s in self._sessions if self._sessions.entry_of(s).name in self._origins
            ]
            for name in self._watches.keys() - {session.name for session in watched}:
                self._block(self._watches.pop(name), None, ())
            for session in watched:
                self._review(session, self._watches.setdefault(session.name, _Watch()))
            self._counters.read(
                {(name, o): a for name, w in self._watches.items() for o, a in w.activities.items()}
            )
            yield POLL_S
        self._is_running = False

    def _forget_outdated(self) -> None:
        """Forget the origins that the policy no longer lists, and the long silent ones."""
        entries_by_name = {entry.name: entry for entry in self._sessions.policy.sessions}
        for name, origins in list(self._origins.items()):
            entry = entries_by_name.get(name)
            kept = {
                origin: alive_at
                for origin, alive_at in origins.items()
                if entry
                and origin.source in entry.sources
                # The entries that drop a line-up's closed channels would hide a returning origin.
                and (entry.addressing.channels or self._clock.now - alive_at < FORGET_S)
            }
            if entry and kept and kept.keys() != {self._sources.origin(entry)}:
                self._origins[name] = kept
            else:
                del self._origins[name]

    def _review(self, session: Session, watch: _Watch) -> None:
        if watch.is_switching or (in_use := self._sources.origin(session)) is None:
            return
        origins, now = self._origins[self._sessions.entry_of(session).name], self._clock.now
        standbys = [origin for origin in origins if origin != in_use]
        self._block(watch, session, standbys)
        known = watch.activities
        watch.activities = {o: known.get(o) or Activity(now) for o in (in_use, *standbys)}
        own, alive = (
            watch.activities[in_use],
            [o for o in standbys if watch.activities[o].is_alive(now)],
        )
        origins |= dict.fromkeys(alive, now)
        if own.is_alive(now):
            self._sources.choose(session, in_use)
        if not self._is_due(session):
            watch.activities[in_use] = Activity(now)
        elif not (own.has_stopped or (own.is_unread(now) and self._is_cut_off(in_use.port.dpid))):
            rank = self._sources.rank(session, in_use)
            alive = [
                origin
                for origin in alive
                if watch.activities[origin].steady_s >= STEADY_S
                and self._sources.rank(session, origin) < rank
            ]
        if alive and self._is_due(session):
            best = min(alive, key=lambda origin: self._sources.rank(session, origin))
            self._clock.start_task(self._switch(session, watch, in_use, best))

    def _switch(self, session: Session, watch: _Watch, old: Origin, new: Origin) -> Task:
        entry, answers = self._sessions.entry_of(session), list[object]()
        watch.is_switching = True
        self._add(entry, [old])
        self._block(watch, session, [old, *watch.blocked])
        self._outbox.ask(old.port.dpid, messages.barrier, answers.append)
        yield Until(lambda: bool(answers), CONFIRM_S)
        yield GUARD_S
        watch.is_switching = False
        if self._watches.get(session.name) is watch and new in self._origins.get(entry.name, ()):
            self._sources.choose(entry, new)
            self._sources.choose(session, new)
            self._block(watch, session, [origin for origin in watch.blocked if origin != new])
            watch.activities |= {origin: Activity(self._clock.now) for origin in (old, new)}

    def _block(self, watch: _Watch, session: Session | None, origins: Iterable[Origin]) -> None:
        """Have the switches drop the session's packets from these origins, and from no others."""
        wanted = {origin: _dropping_flows(session, origin) for origin in origins if session}
        for origin in wanted | watch.blocked:
            if (old := watch.blocked.get(origin, [])) != (new := wanted.get(origin, [])):
                self._tables.change(origin.port.dpid, old, new)
        watch.blocked = wanted

    def _is_cut_off(self, dpid: int) -> bool:
        """Return whether a switch has had links to others, and all of them have failed."""
        trunks = [s.trunk for s in self._discovery.switches[dpid].ports.values() if s.trunk]
        return bool(trunks) and not any(trunk.working for trunk in trunks)


def _dropping_flows(session: Session, origin: Origin) -> list[Flow]:
    at = "in_port", origin.port.number
    matches = (TreeId.of(group).match(origin.address) for group in session.scoped_groups)
    return [Flow(pipeline.STANDBY, (at, *match), (), entries.STANDBY) for match in matches]
