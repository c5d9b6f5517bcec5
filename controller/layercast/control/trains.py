"""Measuring a link with packet trains, where nothing else gives its capacity."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from math import inf

from layercast.control.discovery import Discovery
from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire.lldp import Probe, build_probe
from layercast.wire.train import FRAME_BYTES, MEASURABLE_BPS, TRAIN_PACKETS, train_rate_bps

MAX_TRAINS = 9
MAX_DISTURBED = 12
TRAIN_TIMEOUT_S = 2.5
RETRY_S = 5.0


class Trains:
    """One train at a time, and only in a direction that carries no stream."""

    def __init__(
        self,
        discovery: Discovery,
        outbox: Outbox,
        clock: Clock,
        key: bytes,
        is_unknown: Callable[[PortId], bool],
        is_idle: Callable[[PortId], bool],
    ) -> None:
        self._discovery, self._outbox, self._clock, self._key = discovery, outbox, clock, key
        self._is_unknown, self._is_idle = is_unknown, is_idle
        self._queue: deque[PortId] = deque()
        self._running: Probe | None = None
        self._arrivals: list[float] = []
        self._readings: list[float] = []
        self._disturbed = 0

    def measure(self, at: PortId) -> None:
        self._queue.append(at)
        if len(self._queue) == 1:
            self._start()

    def heard(self, probe: Probe, arrived_at: float) -> None:
        if self._running and probe[:3] == self._running[:3]:
            self._arrivals.append(arrived_at)
            if probe.position == TRAIN_PACKETS:
                self._finish(self._running)

    def _start(self) -> None:
        while self._queue:
            at = self._queue[0]
            state = self._discovery.port(at)
            if state and state.trunk and self._is_unknown(at):
                if self._is_idle(at) and state.trunk.working:
                    break
                self._clock.after(RETRY_S, partial(self.measure, at))
            self._queue.popleft()
            self._readings, self._disturbed = [], 0
        else:
            return
        self._running, self._arrivals = Probe(*at, self._clock.now), []
        for position in range(1, TRAIN_PACKETS + 1):
            frame = build_probe(self._running._replace(position=position), self._key, FRAME_BYTES)
            self._outbox.emit(at[0], [at[1]], frame)
        self._clock.after(TRAIN_TIMEOUT_S, partial(self._finish, self._running))

    def _finish(self, train: Probe) -> None:
        if train is not self._running:
            return
        self._running = None
        if _was_disturbed(self._arrivals) and self._disturbed < MAX_DISTURBED:
            self._disturbed += 1
            self._clock.after(0.05, self._start)
            return
        self._readings.append(train_rate_bps(self._arrivals))
        if (rate_bps := settled_rate_bps(self._readings)) is not None:
            at = self._queue.popleft()
            self._readings, self._disturbed = [], 0
            if rate_bps:
                rounded_bps = float(f"{rate_bps:.3g}") if rate_bps <= MEASURABLE_BPS else inf
                self._discovery.measured(at, rounded_bps)
        self._start()


def settled_rate_bps(readings: Sequence[float]) -> float | None:
    """The link's rate by its trains so far, or None while it takes another."""
    ordered = sorted(readings)
    is_slow = 0 < readings[0] < 6e6  # such a train is long enough to be trusted alone
    agree = len(ordered) >= 3 and ordered[-1] <= 1.02 * ordered[0]
    if not (is_slow or agree or len(ordered) >= MAX_TRAINS):
        return None
    # The lower quartile: a controller that starts to read late sees a train squeezed, so most
    # wrong readings are too high.
    return ordered[len(ordered) // 4]


def _was_disturbed(arrivals: Sequence[float]) -> bool:
    """If the controller or the switch stalls, packets pile up and then seem to arrive at once."""
    timed = arrivals[len(arrivals) // 4 :]
    gaps = [later - earlier for earlier, later in pairwise(timed)]
    return len(gaps) > 10 and max(gaps) > 0.2 * sum(gaps)
