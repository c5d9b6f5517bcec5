"""Messages on their way to the switches, and the requests that await a reply."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from layercast.model.clock import Clock
from layercast.openflow import messages
from layercast.openflow.entries import OUTPUT, Action
from layercast.openflow.pipeline import MAX_BUCKETS
from layercast.openflow.ports import SwitchPorts
from layercast.wire.frames import tagged

LAST_XID = 0x7FFF_FFFF  # Higher transaction ids are left to other apps on the same connection.
ANSWER_TIMEOUT_S = 5.0
PROMPT_ANSWER_S = 1.0
PATIENT_TIMEOUT_S = 120.0  # This timeout applies where silence must not be taken for an answer.

# Is called with the reply, or with None if the switch refuses, disconnects or stays silent.
OnAnswer = Callable[[Any], object]


class _Request(NamedTuple):
    """A request that a switch has yet to answer."""

    dpid: int
    position: int
    deadline: float
    on_answer: OnAnswer


class Outbox:
    """Queues messages for each connected switch, and matches replies to requests by their id."""

    def __init__(self, clock: Clock) -> None:
        self.connected: set[int] = set()
        self.position = 0  # the number of requests so far, by which they can be put in order
        self.message_count = self.table_change_count = 0  # of all that have been queued
        self.ports: dict[int, SwitchPorts] = defaultdict(SwitchPorts)  # by switch
        self._clock = clock
        self._reservations: dict[int, frozenset[str]] = {}
        self._queued: dict[int, list[bytes]] = {}
        self._waiting: dict[int, _Request] = {}  # by xid
        self._answered_up_to: dict[int, int] = {}  # each switch's last answered position
        self._hung_up: list[int] = []
        self._last_xid = 0
        clock.every(1.0, self._time_out_requests)

    def new_xid(self) -> int:
        self._last_xid = self._last_xid % LAST_XID + 1
        return self._last_xid

    def send(self, dpid: int, *outgoing: bytes) -> None:
        """Queue messages. They are dropped if the switch is not connected."""
        if dpid in self.connected:
            self._queued.setdefault(dpid, []).extend(outgoing)
            for message in outgoing:
                self.message_count += 1
                self.table_change_count += message[1] in messages.TABLE_CHANGES

    def send_frame(
        self,
        dpid: int,
        ports: list[int],
        frame: bytes,
        vlan: int = 0,
        rewriting: Sequence[Action] = (),
    ) -> None:
        """Queue a packet-out that sends the frame out of these ports, in the VLAN."""
        for start in range(0, len(ports), MAX_BUCKETS):
            outputs = [(OUTPUT, port) for port in ports[start : start + MAX_BUCKETS]]
            actions = self.ports[dpid].with_exits([*rewriting, *outputs])
            self.send(dpid, messages.packet_out(actions, tagged(frame, vlan)))

    def reserve_ports(self, dpid: int, names: frozenset[str]) -> None:
        """Queue a change of a bridge's database, which keeps in-band control off these ports."""
        self._reservations[dpid] = names

    def take_reservations(self) -> dict[int, frozenset[str]]:
        reservations, self._reservations = self._reservations, {}
        return reservations

    def ask(
        self,
        dpid: int,
        request: Callable[[int], bytes],
        on_answer: OnAnswer,
        timeout_s: float = ANSWER_TIMEOUT_S,
    ) -> None:
        """Queue the message that `request` builds for a new xid, and await its reply."""
        xid = self.new_xid()
        self.position += 1
        self._waiting[xid] = _Request(dpid, self.position, self._clock.now + timeout_s, on_answer)
        self.send(dpid, request(xid))

    def if_in_contact(self, dpid: int, action: Callable[[], object]) -> None:
        """Call `action` if the switch answers a barrier promptly.

        All that the switch had sent before the answer has then arrived. So a host that has not been
        heard was really silent, and its packets were not merely held up.
        """
        deadline = self._clock.now + PROMPT_ANSWER_S

        def answered(answer: object) -> None:
            if answer and self._clock.now <= deadline:
                action()

        if dpid in self.connected:
            self.ask(dpid, messages.barrier, answered)

    def answer(self, dpid: int, xid: int, body: Any) -> bool:
        """Hand a reply to whoever asked for it. Return whether anyone had."""
        if xid not in self._waiting or self._waiting[xid].dpid != dpid:
            return False
        request = self._waiting.pop(xid)
        if body is not None:
            self._answered_up_to[dpid] = request.position
        request.on_answer(body)
        return True

    def has_read_past(self, dpid: int, position: int) -> bool:
        """Return whether the switch has answered a request that was made after this position."""
        return self._answered_up_to.get(dpid, 0) > position

    def connect(self, dpid: int) -> None:
        """Start a new connection. Whatever was pending on an earlier one is given up."""
        self.disconnect(dpid)
        self.connected.add(dpid)

    def disconnect(self, dpid: int) -> None:
        """Drop the switch's queued messages, and answer its open requests with None."""
        self.connected.discard(dpid)
        self._queued.pop(dpid, None)
        for xid in [xid for xid, request in self._waiting.items() if request.dpid == dpid]:
            self.answer(dpid, xid, None)

    def hang_up(self, dpid: int) -> None:
        """Disconnect a switch that has stopped answering, and have its connection closed."""
        self.disconnect(dpid)
        self._hung_up.append(dpid)

    def take_hung_up(self) -> list[int]:
        """Return the switches whose connections have yet to be closed."""
        hung_up, self._hung_up = self._hung_up, []
        return hung_up

    def take(self) -> dict[int, bytes]:
        """Return all that is queued, as one write per switch."""
        queued, self._queued = self._queued, {}
        return {dpid: b"".join(listed) for dpid, listed in queued.items()}

    def _time_out_requests(self) -> None:
        for xid, (dpid, _, deadline, _) in list(self._waiting.items()):
            if self._clock.now > deadline or dpid not in self.connected:
                self.answer(dpid, xid, None)
