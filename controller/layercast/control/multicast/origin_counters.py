"""Reading several times a second whether a session's packets arrive at each of its origins."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import Origin
from layercast.model.clock import Clock
from layercast.model.names import Scoped
from layercast.openflow import entries, messages
from layercast.openflow.counters import FLOW_LAG_S, MeterCounts
from layercast.openflow.entries import ListedFlow
from layercast.openflow.layout import group_and_source
from layercast.openflow.outbox import Outbox

SILENCE_S = 0.7  # A stream has stopped when a meter has counted nothing for this long.

_REQUESTS = (
    messages.list_ingress_flows,
    partial(messages.list_flows_of_kind, kind=entries.STANDBY),
    messages.meter_statistics,
)

_Place = tuple[str, PortId, str]  # a session, and the port and address that its packets come from


@dataclass
class Activity:
    """What the counters have shown of one origin, since it was first watched."""

    watched_from: float
    read_at: float = -inf
    _packets: float = inf
    _grown_at: float = -inf
    _steady_from: float = inf
    _silence_s: float = SILENCE_S

    @property
    def has_stopped(self) -> bool:
        return self.read_at - max(self._grown_at, self.watched_from) >= self._silence_s

    @property
    def steady_s(self) -> float:
        """For how long the origin has been sending without a pause."""
        return self._grown_at - self._steady_from

    def is_alive(self, now: float) -> bool:
        return now - self._grown_at < self._silence_s

    def is_unread(self, now: float) -> bool:
        """Return whether the origin's switch has not answered for as long as a stop takes."""
        return now - max(self.read_at, self.watched_from) >= SILENCE_S

    def add_reading(self, packets: int, is_lagging: bool, now: float) -> None:
        silence_s = SILENCE_S + FLOW_LAG_S * is_lagging
        # A meter's count cannot be compared with a flow entry's.
        if packets > self._packets and silence_s == self._silence_s:
            if not self.is_alive(now):
                self._steady_from = now
            self._grown_at = now
        self._packets, self.read_at, self._silence_s = packets, now, silence_s


class OriginCounters:
    """Reads the entries at which the sessions' packets enter a switch, or are dropped."""

    def __init__(self, sessions: SessionTable, outbox: Outbox, clock: Clock) -> None:
        self._sessions, self._outbox, self._clock = sessions, outbox, clock
        self._being_read: set[int] = set()
        # Reading a match is slow, so each switch's entries are known by their cookies.
        self._rules: dict[int, dict[int, tuple[Scoped, int, str, int]]] = {}

    def read(self, activities: Mapping[tuple[str, Origin], Activity]) -> None:
        """Ask for the counters of these sessions' origins, and add each answer to its activity."""
        by_switch: dict[int, dict[_Place, Activity]] = defaultdict(dict)
        for (name, origin), activity in activities.items():
            by_switch[origin.port.dpid][name, origin.port, origin.address] = activity
        for dpid in by_switch.keys() & self._outbox.connected - self._being_read:
            self._read_switch(dpid, by_switch[dpid])

    def _read_switch(self, dpid: int, activities: Mapping[_Place, Activity]) -> None:
        answers: list[Any] = []

        def answered(body: Any) -> None:
            answers.append(body)
            if len(answers) == len(_REQUESTS):
                self._being_read.remove(dpid)
                ingress, standby, meters = answers
                if ingress is not None and standby is not None:
                    self._take(dpid, [*ingress, *standby], meters or (), activities)

        self._being_read.add(dpid)
        for request in _REQUESTS:
            self._outbox.ask(dpid, request, answered)

    def _take(
        self,
        dpid: int,
        flows: Sequence[ListedFlow],
        meters: Sequence[MeterCounts],
        activities: Mapping[_Place, Activity],
    ) -> None:
        """Add up each origin's packets. A meter's count is up to date, so it is preferred."""
        by_meter, old = {meter.id: meter.packets for meter in meters}, self._rules.get(dpid, {})
        rules = self._rules[dpid] = {f.cookie: old.get(f.cookie) or _rule_of(f) for f in flows}
        metered: dict[_Place, set[int]] = defaultdict(set)  # A tree's versions may share a meter.
        matched: dict[_Place, int] = defaultdict(int)
        for flow in flows:
            group, number, address, meter_id = rules[flow.cookie]
            if session := self._sessions.of_group(group):
                place = session.name, PortId(dpid, number), address
                matched[place] += flow.packet_count
                if meter_id in by_meter:
                    metered[place].add(meter_id)
        for place, activity in activities.items():
            packets = sum(by_meter[meter_id] for meter_id in metered[place]) or matched[place]
            activity.add_reading(packets, not metered[place], self._clock.now)


def _rule_of(flow: ListedFlow) -> tuple[Scoped, int, str, int]:
    """Return an entry's group, port, source address and meter."""
    match, meter_id, _ = flow.read_rule()
    group, source = group_and_source(match)
    return group, match.get("in_port", 0), source, meter_id
