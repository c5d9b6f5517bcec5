"""Measuring the delay of the links to hosts, where a session's delay bound depends on it.

A host passes no probe on, so each direction counts for half of the round trip of an ARP request or
a neighbour solicitation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from layercast.control.changes import HostTimed, Post
from layercast.control.edge.host_table import HostTable
from layercast.control.events import PortId
from layercast.control.packets import Packet
from layercast.control.topology.delays import LEAST_DELAY_S
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock, Task
from layercast.openflow.outbox import Outbox
from layercast.planner.live.plan import LivePlan
from layercast.wire import neighbours

PERIOD_S = 1.0
HOSTS_PER_STEP, STEP_S = 10, 0.1  # With many hosts the period grows, so that this rate is kept.
# A host that has not answered is not asked again sooner, or its late answer would seem quick.
LOST_AFTER_S = 5.0


@dataclass
class _Question:
    """A request to a host that has yet to be answered."""

    address: str
    asked_at: float
    lag_s: float = 0.0  # the extra delay of the control connection at that time


class HostLinkDelays:
    """Times one host on each port where a bound applies, and the file declares no delay."""

    def __init__(
        self,
        live: LivePlan,
        hosts: HostTable,
        network_map: NetworkMap,
        keepalive: Keepalive,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._live, self._hosts, self._map, self._post = live, hosts, network_map, post
        self._keepalive, self._outbox, self._clock = keepalive, outbox, clock
        self._asked: dict[PortId, _Question] = {}
        self._period_s = PERIOD_S
        clock.start_task(self._ask_in_rounds())

    def receive(self, packet: Packet) -> None:
        """Look at a host's packet, which may answer the request that times its link."""
        port, frame = packet.port, packet.frame
        question = self._asked.get(port)
        if question and question.address == frame.source and neighbours.is_answer(frame):
            del self._asked[port]
            round_trip_s = packet.arrived_at - question.asked_at
            if question.lag_s < max(LEAST_DELAY_S, round_trip_s / 4):
                self._post(HostTimed(port, round_trip_s, self._period_s))

    def _ask_in_rounds(self) -> Task:
        while True:
            ports = list(dict.fromkeys(self._ports_to_time()))
            self._period_s = PERIOD_S + len(ports) // HOSTS_PER_STEP * STEP_S
            for count, port in enumerate(ports, 1):
                self._ask(port)
                if count % HOSTS_PER_STEP == 0:
                    yield STEP_S
            yield PERIOD_S

    def _ports_to_time(self) -> Iterator[PortId]:
        for state in (s for s in self._live.states() if s.session.has_delay_bound):
            nodes = state.source, *(receiver.member.node for receiver in state.receivers.values())
            ports = filter(None, map(self._map.port_of, nodes))
            yield from (port for port in ports if not self._map.has_declared_delay(port))

    def _ask(self, port: PortId) -> None:
        hosts = [host for host in self._hosts.at(port) if host.addresses]
        earlier = self._asked.get(port)
        if hosts and not (earlier and self._clock.now < earlier.asked_at + LOST_AFTER_S):
            host = max(hosts, key=lambda host: host.heard_at)
            question = self._asked[port] = _Question(host.address, self._clock.now)
            self._keepalive.measure_lag(port.dpid, partial(setattr, question, "lag_s"))
            for frame in neighbours.checks(host.address, host.mac):
                self._outbox.send_frame(port.dpid, [port.number], frame, host.vlan)
