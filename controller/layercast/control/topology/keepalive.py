"""Echo requests, which time each control connection and find one that has died."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from layercast.control.topology.delays import SAMPLES_FOR_A_DELAY
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock, Task
from layercast.openflow import messages
from layercast.openflow.outbox import Outbox

ECHO_PERIOD_S = 1.0
ECHOES_PER_S = 75  # In a large network the period grows, so that this rate is kept.
MISSED_ECHOES = 5


@dataclass(eq=False, slots=True)
class _Connection:
    """One control connection. A switch that connects again gets a new one."""

    unanswered: int = 0


class Keepalive:
    """Sends every switch echo requests, and hangs up on one that has stopped answering."""

    def __init__(self, discovery: Discovery, outbox: Outbox, clock: Clock) -> None:
        self._discovery, self._outbox, self._clock = discovery, outbox, clock
        self._connections: dict[int, _Connection] = {}

    def start(self, dpid: int) -> None:
        connection = self._connections[dpid] = _Connection()
        self._echo(dpid, connection)

    def heard(self, dpid: int) -> None:
        """Count any reply as a sign of life, since a busy switch answers an echo only late."""
        if connection := self._connections.get(dpid):
            connection.unanswered = 0

    def measure_lag(self, dpid: int, then: Callable[[float], object]) -> None:
        """Send an echo, and call `then` with the time by which it exceeds the best round trip."""
        round_trips, asked_at = self._discovery.switches[dpid].round_trips, self._clock.now

        def answered(answer: object) -> None:
            if answer:
                round_trip_s = self._clock.now - asked_at
                round_trips.add(round_trip_s, self._clock.now, self._period_s)
                then(round_trip_s - round_trips.least_s)

        self._outbox.ask(dpid, messages.echo, answered)

    def out_of_contact(self) -> list[int]:
        """Return the switches that are not connected, or have left an echo unanswered for long."""
        return [
            dpid
            for dpid, connection in self._connections.items()
            if dpid not in self._outbox.connected or connection.unanswered > 1
        ]

    @property
    def _period_s(self) -> float:
        return max(ECHO_PERIOD_S, len(self._outbox.connected) / ECHOES_PER_S)

    def _echo(self, dpid: int, connection: _Connection) -> None:
        if self._connections[dpid] is not connection or dpid not in self._outbox.connected:
            return
        if connection.unanswered >= MISSED_ECHOES:
            self._outbox.hang_up(dpid)
            return
        self.measure_lag(dpid, lambda _: None)
        connection.unanswered += 1
        if connection.unanswered > 1:
            self._clock.start_task(self._echo_once_caught_up(dpid, connection))
        elif len(self._discovery.switches[dpid].round_trips) < SAMPLES_FOR_A_DELAY:
            self._clock.after(self._period_s / 5, partial(self._echo, dpid, connection))
        else:
            # Each switch has a slightly different period, so that their echoes drift apart.
            pause_s = self._period_s * (0.9 + dpid * 0.618 % 0.1)
            self._clock.around(pause_s, partial(self._echo, dpid, connection))

    def _echo_once_caught_up(self, dpid: int, connection: _Connection) -> Task:
        """Send the next echo from a task, which unlike a timer waits until all input is read."""
        yield ECHO_PERIOD_S
        self._echo(dpid, connection)
