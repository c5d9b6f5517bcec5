"""The layer rates of a stock sender, which are measured since it cannot be told any.

A session whose policy fixes no rates, and whose source runs no agent, is planned as if the measured
rates were its `layer_rates`.
"""

from collections.abc import Iterable

from layercast.control.changes import Post, SessionAsSentChanged
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.traffic.streams import SILENCE_S, Stream, StreamRates
from layercast.model.clock import Clock
from layercast.model.session import Session
from layercast.openflow import entries
from layercast.openflow.layout import TreeId, group_and_source
from layercast.openflow.notes import read_notes
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables

FIRST_MEASUREMENT_S = 2.5  # The first sample covers only part of its second, and two more follow.
MARGIN = 1.02  # above the peak, so that the jitter of a steady stream changes nothing
WORTHWHILE_FALL = 0.1


class StockRates:
    """Gives each such session its layers' peak rates, and notes them on the source's switch."""

    def __init__(
        self,
        sessions: SessionTable,
        agents: AgentTable,
        sources: SourceLocator,
        streams: StreamRates,
        tables: SwitchTables,
        post: Post,
        clock: Clock,
    ) -> None:
        self._sessions, self._agents, self._sources = sessions, agents, sources
        self._streams, self._tables, self._post, self._clock = streams, tables, post, clock
        self._noted: dict[str, tuple[int, list[TreeId]]] = {}  # by session, with the switch
        self._agent_heard_at: dict[str, float] = {}  # by session

    def applies_to(self, session: Session) -> bool:
        """Return whether neither the policy nor the controller decides what the source sends."""
        port = self._sources.port_of(session.name)
        return session.may_be_measured and not self._agents.senders_at(session.name, port)

    def entrances(self) -> set[int]:
        """Return the switches at which the streams of the measured sessions enter."""
        return {dpid for dpid, _ in self._noted.values()}

    def review(self, dpid: int, tree_ids: Iterable[TreeId]) -> None:
        """Take the new samples of the trees that enter at a switch."""
        found = (self._sessions.of_group(t.scoped_group) for t in tree_ids if not t.source)
        for name, session in {s.name: s for s in found if s and s.may_be_measured}.items():
            port, now = self._sources.port_of(name), self._clock.now
            if not self.applies_to(session):
                self._agent_heard_at[name] = now
            # The last samples of an agent that has ended are not a stock sender's.
            if port and port.dpid == dpid and now > self._agent_heard_at.get(name, 0.0) + SILENCE_S:
                self._measure(session, dpid)

    def recall(self, dpid: int, stale: StaleEntries) -> None:
        """Start from the rates that an earlier run has noted on this switch."""
        notes = read_notes(entries.RATE_NOTE, stale.notes)
        noted = {group_and_source(flow.match): float(rate_bps) for rate_bps, flow in notes}
        for group, source in noted:
            if (
                not source
                and (session := self._sessions.of_group(group))
                and self.applies_to(session)
            ):
                self._set(
                    session, dpid, tuple(noted.get((g, ""), 0.0) for g in session.scoped_groups)
                )

    def forget(self, name: str) -> None:
        """Leave a session's rates to the planner again."""
        self._note(name, 0, {})
        if (session := self._sessions.named(name)) and session.rates.is_measured:
            self._post(SessionAsSentChanged(self._sessions.set_measured(name, ())))

    def forget_outdated(self) -> None:
        """Remove the notes of the sessions that have been closed, or given rates by the policy."""
        for name in list(self._noted):
            session = self._sessions.named(name)
            if not (session and session.rates.is_measured and self._sessions.is_open(name)):
                self._note(name, 0, {})

    def _measure(self, session: Session, dpid: int) -> None:
        streams = [self._streams.at(dpid, tree_id) for tree_id in _tree_ids(session)]
        # A sender that pauses as a whole is likely to come back at the same rates.
        if any(stream and stream.flowing_s >= FIRST_MEASUREMENT_S for stream in streams):
            rates_bps = tuple(map(_planned_bps, streams, self._sessions.measured_bps(session)))
            if any(rates_bps):
                self._set(session, dpid, rates_bps)

    def _set(self, session: Session, dpid: int, rates_bps: tuple[float, ...]) -> None:
        self._note(session.name, dpid, dict(zip(_tree_ids(session), rates_bps, strict=True)))
        if rates_bps != self._sessions.measured_bps(session):
            self._post(SessionAsSentChanged(self._sessions.set_measured(session.name, rates_bps)))

    def _note(self, name: str, dpid: int, rates_bps: dict[TreeId, float]) -> None:
        old_dpid, old = self._noted.pop(name, (dpid, []))
        for tree_id in old:
            if old_dpid != dpid or tree_id not in rates_bps:
                self._tables.set_note(old_dpid, entries.RATE_NOTE, tree_id.match(), 0)
        for tree_id, rate_bps in rates_bps.items():
            self._tables.set_note(dpid, entries.RATE_NOTE, tree_id.match(), rate_bps)
        if rates_bps:
            self._noted[name] = dpid, list(rates_bps)


def _planned_bps(stream: Stream | None, present_bps: float) -> float:
    """Return the rate to plan a layer at, or 0 if it is not being sent."""
    if stream is None:
        return present_bps
    if stream.has_stopped or not (present_bps or stream.flowing_s >= FIRST_MEASUREMENT_S):
        return 0.0
    peak_bps = stream.estimate.peak_bps
    has_fallen = (
        stream.estimate.has_seen_all_peaks and peak_bps < (1 - WORTHWHILE_FALL) * present_bps
    )
    return (
        float(f"{MARGIN * peak_bps:.3g}") if peak_bps > present_bps or has_fallen else present_bps
    )


def _tree_ids(session: Session) -> list[TreeId]:
    return [TreeId.of(group) for group in session.scoped_groups]
