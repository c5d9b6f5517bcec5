"""The IGMP and MLD querier, which asks the hosts what they have joined."""

from collections.abc import Callable
from functools import partial

from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire.membership import ROBUSTNESS, query

PROMPT_RESPONSE_S = 0.5  # the response time of all queries but the periodic ones
_ALL_GROUPS = ("0.0.0.0", "::")


class Querier:
    """Sends general and group-specific queries out of the host ports."""

    def __init__(
        self, discovery: Discovery, outbox: Outbox, clock: Clock, interval_s: float
    ) -> None:
        self._discovery, self._outbox, self._clock = discovery, outbox, clock
        self._interval_s = interval_s
        self._started: set[int] = set()  # the switches that have periodic queries

    @property
    def membership_interval_s(self) -> float:
        """How long a report stays valid (RFC 3376, section 8.4)."""
        return ROBUSTNESS * self._interval_s + self._response_s

    @property
    def _response_s(self) -> float:
        return min(10.0, self._interval_s / 3)

    def set_interval(self, interval_s: float) -> None:
        self._interval_s = interval_s

    def start(self, dpid: int, before_each_round: Callable[[list[PortId]], object]) -> None:
        """Send a switch's two startup queries, and from then on a general query every interval.

        `before_each_round` is called with the switch's ports, whenever the switch is connected.
        """
        self._query_switch(dpid, PROMPT_RESPONSE_S)
        if dpid not in self._started:
            self._started.add(dpid)
            spread = 0.5 + len(self._started) * 0.618 % 0.5  # so that switches take turns
            first_round = partial(self._round, dpid, before_each_round)
            self._clock.after(self._interval_s * spread, first_round)
        self._clock.after(PROMPT_RESPONSE_S, partial(self._query_switch, dpid, PROMPT_RESPONSE_S))

    def query_port(self, port: PortId) -> None:
        """Ask the hosts on one port to report all their groups promptly."""
        for all_groups in _ALL_GROUPS:
            self.query_group(port, all_groups)

    def query_group(self, port: PortId, group: str) -> None:
        """Ask the hosts on one port to report promptly if they are members of the group."""
        frame = query(group, PROMPT_RESPONSE_S, self._interval_s)
        self._outbox.send_frame(port.dpid, [port.number], frame)

    def _round(self, dpid: int, before_each_round: Callable[[list[PortId]], object]) -> None:
        self._clock.after(self._interval_s, partial(self._round, dpid, before_each_round))
        if dpid in self._outbox.connected:
            before_each_round(self._discovery.ports(dpid))
            self._query_switch(dpid, self._response_s)

    def _query_switch(self, dpid: int, response_s: float) -> None:
        ports = self._discovery.host_ports(dpid)
        for all_groups in _ALL_GROUPS:
            self._outbox.send_frame(dpid, ports, query(all_groups, response_s, self._interval_s))
