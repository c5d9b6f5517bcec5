"""One direction of a link: its delay, its random loss, and its shaper's priority queues."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf, isclose

from layercast.experiments.simulation.headers import Header

BUCKET_BITS = 8 * 15_000  # This much passes a shaper at once, as in the lab.
_ROUNDING_BITS = 1e-3
_CLOSE = 1e-7  # A share that changes by less than this is not passed on.


class Queue:
    """One queue of a shaper. It holds back what it cannot pass, and drops that once it is full."""

    def __init__(self) -> None:
        self.passed_share = 1.0  # of what is offered, and above 1 while the queue drains
        self.dropped_share = 0.0
        self._excess_bps = -inf  # of what is offered, over the rate that is left to this queue
        self._limit_bits = self._as_of = 0.0
        self._held_bits = 0.0  # of the streams
        self._backlog_bits: float = -BUCKET_BITS  # ahead of a frame; below 0 there are tokens

    def serve(self, offered_bps: float, rate_bps: float, limit_bits: float, now: float) -> float:
        """Take the rates that apply from now on. Return when the queue will be full or empty."""
        self._advance(now)
        self._excess_bps, self._limit_bits = offered_bps - rate_bps, limit_bits
        self._held_bits *= offered_bps > 0
        self.passed_share, self.dropped_share = 1.0, 0.0
        if self._excess_bps > _CLOSE * rate_bps:
            self.passed_share = rate_bps / offered_bps
            if (room_bits := BUCKET_BITS + limit_bits - self._held_bits) > _ROUNDING_BITS:
                return now + room_bits / self._excess_bps
            self.dropped_share = 1 - self.passed_share
        elif self._held_bits > _ROUNDING_BITS and self._excess_bps < 0:
            self.passed_share = rate_bps / offered_bps
            return now - self._held_bits / self._excess_bps
        return inf

    def add_frame(self, bits: int, now: float) -> tuple[float, bool]:
        """Return how many bits a frame waits for, and whether the queue has room for it."""
        self._advance(now)
        ahead_bits = self._backlog_bits
        if fits := ahead_bits + bits <= self._limit_bits:
            self._backlog_bits += bits
        return max(0.0, ahead_bits), fits

    def _advance(self, now: float) -> None:
        if now > self._as_of:
            growth_bits, self._as_of = self._excess_bps * (now - self._as_of), now
            most_bits = self._limit_bits
            self._backlog_bits = min(max(self._backlog_bits + growth_bits, -BUCKET_BITS), most_bits)
            self._held_bits = min(max(self._held_bits + growth_bits, 0.0), BUCKET_BITS + most_bits)


@dataclass
class Shaper:
    """A token bucket that serves its queues in strict priority, the first queue first."""

    rate_bps: float
    queue_s: float  # the length of each queue, at that rate
    least_queue_bytes: float = 0
    is_in_port: bool = True  # The port's own counter then leaves out what is dropped.
    priority_of: Callable[[Header], int] = lambda _: 0
    queues: Sequence[Queue] = field(default_factory=lambda: [Queue()])
    overflows: int = 0  # the single frames that have found their queue full

    def serve(self, offered_bps: Sequence[float], now: float) -> tuple[bool, float]:
        """Take each queue's load. Return whether a share has changed, and when one next will."""
        left_bps, has_changed, next_at = self.rate_bps, False, inf
        limit_bits = max(self.queue_s * self.rate_bps, 8 * self.least_queue_bytes)
        for queue, load_bps in zip(self.queues, offered_bps, strict=True):
            passed, dropped = queue.passed_share, queue.dropped_share
            next_at = min(next_at, queue.serve(load_bps, left_bps, limit_bits, now))
            has_changed |= not (
                isclose(passed, queue.passed_share, abs_tol=_CLOSE)
                and isclose(dropped, queue.dropped_share, abs_tol=_CLOSE)
            )
            left_bps = max(0.0, left_bps - load_bps * queue.passed_share)
        return has_changed, next_at

    def add_frame(self, header: Header, frame_bytes: int, now: float) -> tuple[float, bool]:
        """Return how long a single frame waits, and whether its queue has room for it."""
        ahead_bits, fits = self.queues[self.priority_of(header)].add_frame(8 * frame_bytes, now)
        self.overflows += not fits
        return ahead_bits / self.rate_bps, fits


@dataclass(eq=False)
class Link:
    """One direction of a link. Without a shaper, its capacity is unlimited."""

    delay_s: float = 0.0
    lost_share: float = 0.0  # of the packets, at random
    shaper: Shaper | None = None
