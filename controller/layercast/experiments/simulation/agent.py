"""What the models of `layercast send`, `receive` and `relay` share."""

from itertools import count
from math import inf

from layercast.experiments.simulation.host import Host
from layercast.wire import agent as wire
from layercast.wire.agent import Announcement, Hello
from layercast.wire.train import TRAIN_MARK

_FIRST_PORT = 33_000


class Agent:
    """Exchanges the real hellos and announcements with the controller."""

    def __init__(self, host: Host, hello: Hello) -> None:
        self.host, self.agenda, self.hello = host, host.agenda, hello
        self.is_running = True
        self._port = next(port for port in count(_FIRST_PORT) if port not in host.listeners)
        self._heard = b""  # the latest announcement
        self._said: tuple[Hello, bytes] | None = None  # the latest hello, with its frame
        self._next_hello_at = inf
        host.listeners[self._port] = self._hear
        self.agenda.after(0, self.send_hello, hello)

    def announced(self, announcement: Announcement) -> None:
        """Act on an announcement that differs from the last one."""
        raise NotImplementedError

    def train_packet(self, position: int) -> None:
        """Note a packet of a train. Only receivers ask for trains."""

    def stop(self) -> None:
        self.is_running = False
        del self.host.listeners[self._port]

    def send_hello(self, hello: Hello) -> None:
        """Send this hello now, and repeat it from now on."""
        if not self.is_running:
            return
        if self._said is None or self._said[0] is not hello:
            ports = self._port, wire.AGENT_PORT
            self._said = hello, self.host.datagram(wire.AGENT_GROUP, *ports, wire.encode(hello))
            self.hello = hello if hello == hello.lasting() else hello.lasting()
        self.host.send(self._said[1])
        period_s = wire.HELLO_PERIODS_S[hello.role] if self._heard else wire.FIRST_HELLOS_S
        self._next_hello_at = self.agenda.now + period_s
        self.agenda.at(self._next_hello_at, self._repeat_hello)

    def _repeat_hello(self) -> None:
        if self.agenda.now >= self._next_hello_at:
            self.send_hello(self.hello)

    def _hear(self, payload: bytes) -> None:
        if payload.startswith(TRAIN_MARK):
            self.train_packet(payload[len(TRAIN_MARK)])
        elif payload != self._heard:
            announcement = wire.parse_announcement(payload)
            if announcement and not announcement.error:
                self._heard = payload
                self.announced(announcement)
