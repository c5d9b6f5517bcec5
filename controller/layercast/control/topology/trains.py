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
FIRST_REPEAT_S, LAST_REPEAT_S = 4.0, 300.0  # the growing pause after finding no limit
SMALL_TRAINS = 3  # that must all be as slow as the large ones, to blame a packet-in limit
SMALL_SPEEDUP = 1.5
SLOW_BPS = 6e6  # below this rate a train takes long enough to be trusted alone


class PacketTrains:
    """Sends one train at a time, and only in a direction that `is_idle` says has no stream.

    A switch that limits its packet-ins spaces a train just as a slow link does. So a rate counts
    only if a train of small frames is faster, as it is on a link.
    """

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
        self._unverified_bps = 0.0  # set while trains of small frames check this result
        self._repeat_s: dict[PortId, float] = {}

    def measure(self, trunk: Trunk) -> None:
        """Measure both directions of a trunk, and give the results to discovery."""
        for end in trunk.ends:
            self._repeat_s.pop(end, None)
            self._clock.after(PAUSE_S, partial(self._enqueue, end))

    def receive_probe(self, probe: Probe, arrived_at: float) -> None:
        """Note the arrival of one of a train's packets."""
        if self._train and probe._replace(position=0) == self._train:
            self._arrivals.append(arrived_at)
            if probe.position == TRAIN_PACKETS:
                self._finish_train(self._train)

    def _enqueue(self, port: PortId) -> None:
        if port in self._queue:
            return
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
        self._readings_bps, self._disturbed, self._unverified_bps = [], 0, 0.0
        return self._queue.popleft()

    def _send_train(self, port: PortId) -> None:
        self._train, self._arrivals = Probe(port.dpid, port.number, self._clock.now), []
        frame_bytes = 0 if self._unverified_bps else FRAME_BYTES
        for position in range(1, TRAIN_PACKETS + 1):
            frame = build_probe(self._train._replace(position=position), self._key, frame_bytes)
            self._outbox.send_frame(port.dpid, [port.number], frame)
        self._clock.after(TRAIN_TIMEOUT_S, partial(self._finish_train, self._train))

    def _finish_train(self, train: Probe) -> None:
        if train is not self._train:
            return
        self._train = None
        if self._unverified_bps:
            self._verify()
        elif _was_disturbed(self._arrivals) and self._disturbed < MAX_DISTURBED:
            self._disturbed += 1
            self._clock.after(PAUSE_S, self._continue)
            return
        else:
            self._readings_bps.append(train_rate_bps(self._arrivals))
            rate_bps = settled_rate_bps(self._readings_bps)
            if rate_bps and rate_bps <= MEASURABLE_BPS:
                self._unverified_bps, self._readings_bps = float(f"{rate_bps:.3g}"), []
            elif rate_bps is not None:
                self._conclude(inf if rate_bps else None)
        self._continue()

    def _verify(self) -> None:
        """Judge a train of small frames, read as if they were large so as to compare the pace."""
        self._readings_bps.append(train_rate_bps(self._arrivals))
        if self._readings_bps[-1] > SMALL_SPEEDUP * self._unverified_bps:
            self._conclude(self._unverified_bps)
        elif len(self._readings_bps) == SMALL_TRAINS:
            self._conclude(inf, limits_packet_ins=True)

    def _conclude(self, rate_bps: float | None, limits_packet_ins: bool = False) -> None:
        """End a measurement, with None if the trains were lost. Repeat it if it found no limit."""
        port = self._dequeue()
        if rate_bps and (state := self._discovery.port_state(port)):
            state.limits_packet_ins = limits_packet_ins
            self._discovery.set_measured_rate(port, rate_bps)
        if rate_bps in (None, inf):  # a shaper may be added later, as Mininet does
            pause_s = self._repeat_s.get(port, FIRST_REPEAT_S)
            self._repeat_s[port] = min(2 * pause_s, LAST_REPEAT_S)
            self._clock.after(pause_s, partial(self._enqueue, port))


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
