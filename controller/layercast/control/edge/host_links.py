"""Measuring the delay of the links to hosts, where a session's delay bound depends on it.

A host passes no probe on, so each direction counts for half of the round trip of an ARP request or
a neighbour solicitation.
"""

from collections.abc import Callable, Iterable

from layercast.control.edge.host_table import HostTable
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock, Task
from layercast.openflow.outbox import Outbox
from layercast.wire import neighbours
from layercast.wire.frames import Frame

PERIOD_S = 1.0
HOSTS_PER_STEP, STEP_S = 10, 0.1  # with many hosts the period grows, to keep to this rate
LOST_AFTER_S = 5.0  # a host is not asked again sooner, or a late answer would seem a quick one


class HostLinkDelays:
    """Times one host on each of the `ports`, and gives the delays to discovery."""

    def __init__(
        self,
        ports: Callable[[], Iterable[PortId]],
        hosts: HostTable,
        discovery: Discovery,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._ports, self._hosts, self._discovery = ports, hosts, discovery
        self._outbox, self._clock = outbox, clock
        self._asked: dict[PortId, tuple[str, float]] = {}  # for which address, and when
        self._period_s = PERIOD_S
        clock.start_task(self._ask_in_rounds())

    def receive(self, port: PortId, frame: Frame, arrived_at: float) -> None:
        """Look at a host's frame, which may be the answer."""
        address, asked_at = self._asked.get(port, ("", 0.0))
        if address == frame.source and neighbours.is_answer(frame):
            del self._asked[port]
            self._discovery.note_round_trip(port, arrived_at - asked_at, self._period_s)

    def _ask_in_rounds(self) -> Task:
        while True:
            ports = list(dict.fromkeys(self._ports()))
            self._period_s = PERIOD_S + len(ports) // HOSTS_PER_STEP * STEP_S
            for count, port in enumerate(ports, 1):
                self._ask(port)
                if count % HOSTS_PER_STEP == 0:
                    yield STEP_S
            yield PERIOD_S

    def _ask(self, port: PortId) -> None:
        hosts = [host for host in self._hosts.at(port) if host.addresses]
        is_awaited = port in self._asked and self._clock.now < self._asked[port][1] + LOST_AFTER_S
        if hosts and not is_awaited:
            host = max(hosts, key=lambda host: host.heard_at)
            self._asked[port] = host.address, self._clock.now
            for frame in neighbours.checks(host.address, host.mac):
                self._outbox.send_frame(port.dpid, [port.number], frame)
