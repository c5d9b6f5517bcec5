"""What all agents share: the exchange of messages with the controller, and the event loop."""

import selectors
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf

from layercast.hosts.sockets import sending_socket
from layercast.wire import agent as wire
from layercast.wire.agent import Announcement, Hello
from layercast.wire.train import TRAIN_MARK

PATIENCE_S = 3.0
_TIMESTAMP = 35  # SO_TIMESTAMPNS: when the kernel got the packet, however late it is read
_TIMESPEC = struct.Struct("@ll")


class Agent:
    """The base of an agent, which sends hellos and follows the controller's announcements.

    An agent that is given a `fixed` announcement works without a controller.
    """

    def __init__(self, hello: Hello, interface: int, fixed: Announcement | None = None) -> None:
        self.hello, self.interface = hello, interface
        self.announcement: Announcement | None = None
        self.finished = False
        self.error = ""
        self.shortest_turn_s = 0.0  # of the event loop
        # When the sockets were last looked at. A wait for packets is judged by this, since those
        # that came while the process was stalled are still unread.
        self.heard_until = 0.0
        self._fixed = fixed
        self._selector = selectors.SelectSelector()  # the only one that waits less than 1 ms
        self._next_hello = inf
        self._key_requests = 0
        if not fixed:
            self._control = sending_socket(wire.AGENT_GROUP, interface, loop=False)
            self._control.setblocking(False)
            self._control.setsockopt(socket.SOL_SOCKET, _TIMESTAMP, 1)
            self._control.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
            self.watch(self._control, self._read_control)
            self._next_hello = 0.0

    def announced(self, announcement: Announcement) -> None:
        """Act on an announcement that differs from the last one."""
        raise NotImplementedError

    def work(self, now: float) -> float:
        """Do what is due, and return when to be called again."""
        raise NotImplementedError

    def train_packet(self, position: int, arrived_at: float) -> None:
        """Note a packet of a train. Only receivers ask for trains."""

    def key_requested(self) -> None:
        """Note that a receiver waits for a key frame. Only senders are told."""

    def watch(self, sock: socket.socket, on_readable: Callable[[], object]) -> None:
        self._selector.register(sock, selectors.EVENT_READ, on_readable)

    def close(self, sock: socket.socket) -> None:
        self._selector.unregister(sock)
        sock.close()

    def send_hello(self, hello: Hello) -> None:
        """Send this hello now, and repeat it from now on. A request is made only once."""
        self.hello = hello.lasting()
        if not self._fixed:
            with suppress(OSError):  # the link may be down for a while
                self._control.sendto(wire.encode(hello), (wire.AGENT_GROUP, wire.AGENT_PORT))
            period_s = (
                wire.HELLO_PERIODS_S[hello.role] if self.announcement else wire.FIRST_HELLOS_S
            )
            self._next_hello = time.monotonic() + period_s

    def run(self, seconds: float = inf) -> None:
        """Run until the time is up, the work is finished, or a signal comes."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "finished", True))
        started = time.monotonic()
        warn_at = started + PATIENCE_S
        if self._fixed:
            self._accept(self._fixed)
        while not self.finished and (now := time.monotonic()) < started + seconds:
            if now >= self._next_hello:
                self.send_hello(self.hello)
            if now >= warn_at and not self.announcement:
                warn_at = inf
                print(f"layercast: still waiting: {self.waiting_for()}", file=sys.stderr)
            due = min(self.work(now), self._next_hello, started + seconds, now + 0.1)
            if self.shortest_turn_s:
                time.sleep(max(0.0, now + self.shortest_turn_s - time.monotonic()))
            readable = self._selector.select(max(0.0, due - time.monotonic()))
            self.heard_until = time.monotonic()
            for key, _ in readable:
                if key.fileobj.fileno() >= 0:  # type: ignore[union-attr]
                    key.data()

    def waiting_for(self) -> str:
        return self.error or "no controller has answered"

    def _read_control(self) -> None:
        with suppress(BlockingIOError):
            while True:
                payload, extras, _, sender = self._control.recvmsg(65536, 64)
                if sender != ("0.0.0.0", wire.AGENT_PORT):
                    continue
                if payload.startswith(TRAIN_MARK) and len(payload) > len(TRAIN_MARK):
                    seconds, nanoseconds = _TIMESPEC.unpack_from(extras[0][2])
                    self.train_packet(payload[len(TRAIN_MARK)], seconds + nanoseconds / 1e9)
                elif announcement := wire.parse_announcement(payload):
                    self._accept(announcement)

    def _accept(self, announcement: Announcement) -> None:
        # The error may come from a controller that has only just started, so carry on as before.
        self.error = announcement.error
        if announcement.error:
            return
        if self._key_requests != announcement.key_requests:
            self._key_requests = announcement.key_requests
            self.key_requested()
        if (announcement := announcement._replace(key_requests=0)) != self.announcement:
            self.announced(announcement)
            self.announcement = announcement
