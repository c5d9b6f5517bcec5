"""Messages on their way to the switches, and the answers that they wait for."""

from collections.abc import Callable
from typing import Any

from layercast.model.clock import Clock
from layercast.openflow import messages

ANSWER_TIMEOUT_S = 5.0

Answer = Callable[[Any], object]  # is given None if the switch refuses, is gone or stays silent


class Outbox:
    def __init__(self, clock: Clock) -> None:
        self.connected: set[int] = set()
        self._clock = clock
        self._queued: dict[int, list[bytes]] = {}
        self._waiting: dict[int, tuple[int, float, Answer]] = {}  # by xid, oldest first
        self._last_xid = 0
        clock.every(1.0, self._give_up)

    def new_xid(self) -> int:
        self._last_xid = self._last_xid % 0xFFFFFFFF + 1
        return self._last_xid

    def send(self, dpid: int, message: bytes) -> None:
        if dpid in self.connected:
            self._queued.setdefault(dpid, []).append(message)

    def emit(self, dpid: int, ports: list[int], frame: bytes) -> None:
        if ports:
            self.send(dpid, messages.packet_out(ports, frame))

    def ask(self, dpid: int, request: Callable[[int], bytes], then: Answer) -> None:
        xid = self.new_xid()
        self._waiting[xid] = dpid, self._clock.now, then
        self.send(dpid, request(xid))

    def answer(self, dpid: int, xid: int, body: Any) -> bool:
        if xid not in self._waiting or self._waiting[xid][0] != dpid:
            return False
        self._waiting.pop(xid)[2](body)
        return True

    def disconnect(self, dpid: int) -> None:
        self.connected.discard(dpid)
        self._queued.pop(dpid, None)
        for xid in [xid for xid, waiting in self._waiting.items() if waiting[0] == dpid]:
            self.answer(dpid, xid, None)

    def take(self) -> dict[int, bytes]:
        """All that is queued, as one write per switch."""
        queued, self._queued = self._queued, {}
        return {dpid: b"".join(listed) for dpid, listed in queued.items()}

    def _give_up(self) -> None:
        for xid, (dpid, asked_at, _) in list(self._waiting.items()):
            if self._clock.now - asked_at > ANSWER_TIMEOUT_S or dpid not in self.connected:
                self.answer(dpid, xid, None)
