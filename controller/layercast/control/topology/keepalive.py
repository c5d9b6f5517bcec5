"""Echo requests, which time each switch's control channel and find a connection that has died."""

from dataclasses import dataclass
from functools import partial

from layercast.control.topology.delays import SAMPLES_FOR_A_DELAY
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock
from layercast.openflow import messages
from layercast.openflow.outbox import Outbox

ECHO_PERIOD_S = 1.0
ECHOES_PER_S = 75  # in a large network the period grows, to keep to this rate
MISSED_ECHOES = 5


@dataclass(eq=False, slots=True)
class _Connection:
    """One control connection. A switch that connects again gets a new one."""

    unanswered: int = 0


class Keepalive:
    """Sends every switch echo requests, and reports those that have stopped answering."""

    def __init__(self, discovery: Discovery, outbox: Outbox, clock: Clock) -> None:
        self._discovery, self._outbox, self._clock = discovery, outbox, clock
        self._connections: dict[int, _Connection] = {}
        self._dead: list[int] = []

    def start(self, dpid: int) -> None:
        connection = self._connections[dpid] = _Connection()
        self._echo(dpid, connection)

    def heard(self, dpid: int) -> None:
        """Note any reply. A switch that works through a backlog answers an echo only after it."""
        if connection := self._connections.get(dpid):
            connection.unanswered = 0

    def take_dead(self) -> list[int]:
        """Return the switches whose connection has been found dead since the last call."""
        dead, self._dead = self._dead, []
        return dead

    def _echo(self, dpid: int, connection: _Connection) -> None:
        if self._connections[dpid] is not connection or dpid not in self._outbox.connected:
            return
        if connection.unanswered >= MISSED_ECHOES:
            self._dead.append(dpid)
            return
        period_s = max(ECHO_PERIOD_S, len(self._outbox.connected) / ECHOES_PER_S)
        round_trips, asked_at = self._discovery.switches[dpid].round_trips, self._clock.now

        def answered(answer: object) -> None:
            if answer:
                round_trips.add(self._clock.now - asked_at, self._clock.now, period_s)

        self._outbox.ask(dpid, messages.echo, answered)
        if connection.unanswered:
            pause_s = ECHO_PERIOD_S
        elif len(round_trips) < SAMPLES_FOR_A_DELAY:
            pause_s = period_s / 5
        else:
            pause_s = period_s * (0.9 + dpid * 0.618 % 0.1)  # so that the switches drift apart
        connection.unanswered += 1
        self._clock.after(pause_s, partial(self._echo, dpid, connection))
