"""Finding out how much more a link can carry, while streams use it.

The switch sends *padding* beside the streams, and a counter shows how much gets through in all.
A timing probe goes with each batch. As in LEDBAT (RFC 6817), the padding stops whenever the probes
are late, before the link's queue overflows. Only a link that is already losing packets is ever
padded regardless, for one window.
"""

from collections import Counter
from collections.abc import Callable, Generator
from functools import partial
from math import ceil, inf
from statistics import fmean
from typing import NamedTuple

from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.control.packets import Packet
from layercast.model.clock import Clock
from layercast.openflow.counters import PortCounts, by_port, elapsed_s, port_request
from layercast.openflow.outbox import Outbox
from layercast.wire import lldp, neighbours
from layercast.wire.train import FRAME_BYTES

SHORTEST_TICK_S, LONGEST_TICK_S = 0.01, 0.05
_BITS_PER_TICK = 16_000  # On a slow link the ticks are longer, or the probes alone would fill it.
QUEUE_S = 0.015  # Padding stops while the probes take this much longer than the quickest one.
LAGGING_WINDOW_S = 2.0  # the shortest window, on a link whose counters move only twice a second
TIMING_POSITION = 0xFFFF  # This tells a timing probe from a train's packet.
_SMALLEST_FRAME_BYTES = 64
_FIRST_ANSWER_S = 0.3


class Window(NamedTuple):
    """What has happened on the link between two readings of its counter."""

    passed_bps: float  # padding and streams together
    padded_bps: float
    late_share: float  # of the ticks in the window's second half, when the latest answer was late


class PaddedLink(NamedTuple):
    """The link out of a port, as a trial needs to know it."""

    port: PortId
    far: PortId | None  # What gets through is counted here, or else at the port itself.
    is_segment: bool  # It leads through a foreign switch, which passes no link-local frames.
    vlan: int  # the one in which it is padded
    has_lagging_counters: bool
    rate_bps: float  # what it is expected to carry at least
    frames_sent: Counter[PortId]  # The trial adds its own frames to this.


class Timing:
    """Times a link by probes, which the far switch hands to the controller."""

    def __init__(self, send: Callable[[], object], known_s: float = inf) -> None:
        """`known_s` is the time that probes take when the queue is empty, if that is known."""
        self.known_s, self.least_s = known_s, inf
        self._send = send
        self._latest_sent_at, self._latest_s = -inf, inf

    def ask(self, now: float) -> bool:
        """Send a probe if one is due, and return whether it was."""
        self._send()
        return True

    def answered(self, sent_at: float, arrived_at: float) -> None:
        self._latest_sent_at, self._latest_s = sent_at, arrived_at - sent_at
        self.least_s = min(self.least_s, self._latest_s)

    @property
    def was_late(self) -> bool:
        """Whether the latest answer was late, or none has come yet."""
        return not self._latest_s <= self._limit_s < inf

    def is_overdue(self, now: float, tick_s: float) -> bool:
        """Return whether an answer is missing, which a queue or random loss may cause."""
        return now - self._latest_sent_at - 2 * tick_s > self._limit_s

    @property
    def _limit_s(self) -> float:
        return min(self.known_s, self.least_s) + QUEUE_S


class HostTiming(Timing):
    """Times a host's link by ARP. An answer does not name its request, so one is sent at a time."""

    def __init__(self, send: Callable[[], object]) -> None:
        super().__init__(send)
        self._asked_at: float | None = None

    def ask(self, now: float) -> bool:
        patience_s = _FIRST_ANSWER_S if self.least_s == inf else self.least_s + 4 * QUEUE_S
        if self._asked_at is not None and now - self._asked_at <= patience_s:
            return False
        self._asked_at = now
        return super().ask(now)

    def receive(self, packet: Packet) -> None:
        if self._asked_at is not None and neighbours.is_answer(packet.frame):
            self.answered(self._asked_at, packet.arrived_at)
            self._asked_at = None

    def is_overdue(self, now: float, tick_s: float) -> bool:
        return self._asked_at is not None and now - self._asked_at > self._limit_s


class Padding:
    """Pads the link out of one port, a window at a time."""

    def __init__(self, link: PaddedLink, timing: Timing, outbox: Outbox, clock: Clock) -> None:
        self.timing = timing
        self._link, self._outbox, self._clock = link, outbox, clock
        self._counts: tuple[PortCounts, float] | None = None  # with the time of their arrival
        self._owed_bytes, self._ticked_at = 0.0, clock.now

    def window(
        self, padding_bps: float, seconds: float, gives_way: bool = True
    ) -> Generator[float, None, Window | None]:
        """Pad for this long, and return the result. It is None if a counter could not be read.

        With `gives_way`, the padding pauses while the probes are late.
        """
        if self._link.has_lagging_counters:
            seconds = max(seconds, LAGGING_WINDOW_S)
        if self._counts is None:
            yield from self._pad_until_read(0.0, 0.0, gives_way)
        before = self._counts
        padded_bytes, were_late = yield from self._pad_until_read(padding_bps, seconds, gives_way)
        if before is None or self._counts is None:
            return None
        (old, started_at), (new, ended_at) = before, self._counts
        seconds = elapsed_s(old, new, ended_at - started_at)
        passed_bytes = (
            new.received_bytes - old.received_bytes
            if self._link.far
            else new.sent_bytes - old.sent_bytes
        )
        recent = were_late[len(were_late) // 2 :]
        return Window(8 * passed_bytes / seconds, 8 * padded_bytes / seconds, fmean(recent))

    def _pad_until_read(
        self, padding_bps: float, seconds: float, gives_way: bool
    ) -> Generator[float, None, tuple[int, list[bool]]]:
        """Return the bytes of padding, and for each tick whether the probes were late."""
        clock, counted = self._clock, self._link.far or self._link.port
        ports = self._outbox.ports[counted.dpid]
        answers: list[tuple[PortCounts, float] | None] = []

        def answered(body: list[PortCounts] | None) -> None:
            counts = by_port(ports, body or ()).get(counted.number)
            answers.append((counts, clock.now) if counts else None)

        tick_s = _BITS_PER_TICK / max(self._link.rate_bps, padding_bps, 1.0)
        tick_s = min(max(tick_s, SHORTEST_TICK_S), LONGEST_TICK_S)
        read_at = clock.now + seconds
        padded_bytes, were_late = 0, []
        while not answers:
            if clock.now >= read_at:
                self._outbox.ask(counted.dpid, port_request(ports, counted.number), answered)
                read_at = inf
            were_late.append(self.timing.was_late)
            may_be_queued = self.timing.was_late or self.timing.is_overdue(clock.now, tick_s)
            self._link.frames_sent[self._link.port] += self.timing.ask(clock.now)
            if not (gives_way and may_be_queued):
                padded_bytes += self._pad(padding_bps, min(clock.now - self._ticked_at, 2 * tick_s))
            self._ticked_at = clock.now
            yield tick_s
        self._counts = answers[0]
        return padded_bytes, were_late

    def _pad(self, padding_bps: float, seconds: float) -> int:
        """Send this time's worth of padding in one message, and return its size in bytes."""
        self._owed_bytes += padding_bps * seconds / 8
        if self._owed_bytes < _SMALLEST_FRAME_BYTES:
            return 0
        count = ceil(self._owed_bytes / FRAME_BYTES)
        frame = lldp.build_padding(int(self._owed_bytes / count), self._link.is_segment)
        port = self._link.port
        self._outbox.send_frame(port.dpid, [port.number] * count, frame, self._link.vlan)
        self._link.frames_sent[port] += count
        self._owed_bytes = 0.0
        return count * len(frame)


def time_host(host: Host, outbox: Outbox) -> HostTiming:
    frame = neighbours.timing_request(host.address, host.mac)
    dpid, number = host.port
    return HostTiming(partial(outbox.send_frame, dpid, [number], frame, host.vlan))
