"""Measuring a trunk's capacity with packet trains, where nothing else gives it."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from math import inf

from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.network_map import NetworkMap
from layercast.control.topology.trunks import Trunk
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire.lldp import Probe, build_probe
from layercast.wire.train import FRAME_BYTES, MEASURABLE_BPS, TRAIN_PACKETS, train_rate_bps

MAX_TRAINS = 9  # that count towards one measurement
MAX_DISTURBED = 12  # trains that may be discarded in one measurement
TRAIN_TIMEOUT_S = 2.5
PAUSE_S = 0.05  # before the first train, and after a disturbed one
RETRY_S = 5.0  # if the trunk is busy or down
SLOW_BPS = 6e6  # below this rate a train takes long enough to be trusted alone


class PacketTrains:
    """Sends one train at a time, and only in a direction that `is_idle` says has no stream."""

    def __init__(
        self,
        discovery: Discovery,
        network_map: NetworkMap,
        outbox: Outbox,
        clock: Clock,
        key: bytes,
        is_idle: Callable[[PortId], bool],
    ) -> None:
        self._discovery, self._map, self._is_idle = discovery, network_map, is_idle
        self._outbox, self._clock, self._key = outbox, clock, key
        self._queue: deque[PortId] = deque()  # the first is being measured
        self._train: Probe | None = None  # the one on its way
        self._arrivals: list[float] = []
        self._readings_bps: list[float] = []
        self._disturbed = 0

    def measure(self, trunk: Trunk) -> None:
        """Measure both directions of a trunk, and give the results to discovery."""
        for end in trunk.ends:
            self._clock.after(PAUSE_S, partial(self._enqueue, end))

    def receive_probe(self, probe: Probe, arrived_at: float) -> None:
        """Note the arrival of one of a train's packets."""
        if self._train and probe._replace(position=0) == self._train:
            self._arrivals.append(arrived_at)
            if probe.position == TRAIN_PACKETS:
                self._finish_train(self._train)

    def _enqueue(self, port: PortId) -> None:
        self._queue.append(port)
        if len(self._queue) == 1:
            self._continue()

    def _continue(self) -> None:
        """Send a train from the first port in the queue that needs one and can have one now."""
        while self._queue:
            port = self._queue[0]
            state = self._discovery.port_state(port)
            if state and state.trunk and self._map.knows_only_port_speed(port):
                if self._is_idle(port) and state.has_working_trunk:
                    self._send_train(port)
                    return
                self._clock.after(RETRY_S, partial(self._enqueue, port))
            self._dequeue()

    def _dequeue(self) -> PortId:
        self._readings_bps, self._disturbed = [], 0
        return self._queue.popleft()

    def _send_train(self, port: PortId) -> None:
        self._train, self._arrivals = Probe(port.dpid, port.number, self._clock.now), []
        for position in range(1, TRAIN_PACKETS + 1):
            frame = build_probe(self._train._replace(position=position), self._key, FRAME_BYTES)
            self._outbox.send_frame(port.dpid, [port.number], frame)
        self._clock.after(TRAIN_TIMEOUT_S, partial(self._finish_train, self._train))

    def _finish_train(self, train: Probe) -> None:
        if train is not self._train:
            return
        self._train = None
        if _was_disturbed(self._arrivals) and self._disturbed < MAX_DISTURBED:
            self._disturbed += 1
            self._clock.after(PAUSE_S, self._continue)
            return
        self._readings_bps.append(train_rate_bps(self._arrivals))
        if (rate_bps := settled_rate_bps(self._readings_bps)) is not None:
            port = self._dequeue()
            if rate_bps:
                rounded_bps = float(f"{rate_bps:.3g}") if rate_bps <= MEASURABLE_BPS else inf
                self._discovery.set_measured_rate(port, rounded_bps)
        self._continue()


def settled_rate_bps(readings: Sequence[float]) -> float | None:
    """Return a link's rate from its trains' readings so far, or None if another is needed."""
    ordered = sorted(readings)
    is_slow = 0 < readings[0] < SLOW_BPS
    agree = len(ordered) >= 3 and ordered[-1] <= 1.02 * ordered[0]
    if not (is_slow or agree or len(ordered) >= MAX_TRAINS):
        return None
    # The lower quartile counts. A controller that starts to read late sees a train squeezed, so
    # most wrong readings are too high.
    return ordered[len(ordered) // 4]


def _was_disturbed(arrivals: Sequence[float]) -> bool:
    """Return whether a stall of the controller or the switch has left a long gap in the train."""
    timed = arrivals[len(arrivals) // 4 :]
    gaps = [later - earlier for earlier, later in pairwise(timed)]
    return len(gaps) > 10 and max(gaps) > 0.2 * sum(gaps)
