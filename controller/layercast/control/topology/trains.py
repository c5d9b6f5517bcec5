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

MAX_TRAINS = 9  # the most trains that count towards one measurement
MAX_DISTURBED = 20  # the most disturbed trains that one measurement may set aside
MAX_UNEVENNESS = 0.1  # A packet may be off an even pace by this fraction of the train's duration.
TRAIN_TIMEOUT_S = 2.5
PAUSE_S = 0.05  # the pause before the first train, and after a disturbed one
RETRY_S = 5.0  # the pause if the trunk is busy or down
FIRST_REPEAT_S, LAST_REPEAT_S = 4.0, 300.0  # the growing pause after an inconclusive measurement
# A packet-in limit is blamed if this many trains of small frames are all as slow as large ones.
SMALL_TRAINS = 3
SMALL_SPEEDUP = 1.5
LONG_TRAIN_PACKETS = 100  # a switch's socket buffer holds little more
FAST_BPS = 25e6  # above this rate a disturbed train is followed by long ones
SLOW_BPS = 6e6  # below this rate a train takes long enough to be trusted alone


class PacketTrains:
    """Sends one train at a time, and only in a direction that `is_idle` says has no stream.

    A switch that limits its packet-ins spaces a train just as a slow link does. So a rate counts
    only if a train of small frames is faster, as it is on a link.

    A busy machine bunches a train's packets. If it disturbs every train, their rate is used only
    provisionally, until a later measurement gives a better one.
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
        self._queue: deque[PortId] = deque()  # The first port in the queue is being measured.
        self._train: Probe | None = None  # the train that is on its way
        self._train_packets = TRAIN_PACKETS
        self._arrivals: list[float] = []
        self._readings_bps: list[float] = []
        self._disturbed_bps: list[float] = []
        self._provisional: set[PortId] = set()
        self._unverified_bps = 0.0  # the result that trains of small frames are checking, or 0
        self._small_trains = 0
        self._repeat_s: dict[PortId, float] = {}

    def measure(self, trunk: Trunk) -> None:
        """Measure both directions of a trunk, and give the results to discovery."""
        for end in trunk.ends:
            self._repeat_s.pop(end, None)
            self._provisional.discard(end)
            self._clock.after(PAUSE_S, partial(self._enqueue, end))

    def receive_probe(self, probe: Probe, arrived_at: float) -> None:
        """Note the arrival of one of a train's packets."""
        if self._train and probe._replace(position=0) == self._train:
            self._arrivals.append(arrived_at)
            if probe.position == self._train_packets:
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
            if state and state.trunk and self._needs_measuring(port):
                if self._is_idle(port) and state.has_working_trunk:
                    self._send_train(port)
                    return
                self._clock.after(RETRY_S, partial(self._enqueue, port))
            self._dequeue()

    def _needs_measuring(self, port: PortId) -> bool:
        source = self._map.capacity_source(port)
        return source == "port" or (source == "measured" and port in self._provisional)

    def _dequeue(self) -> PortId:
        self._readings_bps, self._disturbed_bps = [], []
        self._unverified_bps, self._small_trains = 0.0, 0
        return self._queue.popleft()

    def _send_train(self, port: PortId) -> None:
        self._train, self._arrivals = Probe(port.dpid, port.number, self._clock.now), []
        frame_bytes = 0 if self._unverified_bps else FRAME_BYTES
        is_fast = self._disturbed_bps and _lower_quartile(self._disturbed_bps) > FAST_BPS
        self._train_packets = LONG_TRAIN_PACKETS if is_fast else TRAIN_PACKETS
        for position in range(1, self._train_packets + 1):
            frame = build_probe(self._train._replace(position=position), self._key, frame_bytes)
            self._outbox.send_frame(port.dpid, [port.number], frame)
        self._clock.after(TRAIN_TIMEOUT_S, partial(self._finish_train, self._train))

    def _finish_train(self, train: Probe) -> None:
        if train is not self._train:
            return
        self._train = None
        if self._unverified_bps:
            self._verify()
        elif _was_disturbed(self._arrivals):
            self._disturbed_bps.append(train_rate_bps(self._arrivals))
            if len(self._disturbed_bps) < MAX_DISTURBED:
                self._clock.after(PAUSE_S, self._continue)
                return
            self._settle(_lower_quartile(self._readings_bps or self._disturbed_bps))
        else:
            self._readings_bps.append(train_rate_bps(self._arrivals))
            if (rate_bps := settled_rate_bps(self._readings_bps)) is not None:
                self._settle(rate_bps)
        self._continue()

    def _settle(self, rate_bps: float) -> None:
        if 0 < rate_bps <= MEASURABLE_BPS:
            self._unverified_bps = float(f"{rate_bps:.3g}")
        else:
            self._conclude(inf if rate_bps else None)

    def _verify(self) -> None:
        """Judge a train of small frames by its pace, which is faster only if a link limits it."""
        self._small_trains += 1
        if train_rate_bps(self._arrivals) > SMALL_SPEEDUP * self._unverified_bps:
            self._conclude(self._unverified_bps)
        elif self._small_trains == SMALL_TRAINS:
            self._conclude(inf, limits_packet_ins=True)

    def _conclude(self, rate_bps: float | None, limits_packet_ins: bool = False) -> None:
        """End a measurement, and repeat it later if it was inconclusive. None means lost trains."""
        is_provisional = not self._readings_bps
        port = self._dequeue()
        if not self._needs_measuring(port):
            return  # A shaper or a loss has shown the capacity in the meantime.
        if rate_bps == inf and port in self._provisional:
            # A train that the controller reads all at once shows no limit, so the one found earlier
            # stays.
            rate_bps = None
        if rate_bps and (state := self._discovery.port_state(port)):
            state.limits_packet_ins = limits_packet_ins
            self._discovery.set_measured_rate(port, rate_bps)
            if is_provisional and rate_bps < inf:
                self._provisional.add(port)
            else:
                self._provisional.discard(port)
        # A link without a limit is measured again too, since Mininet adds its shapers late.
        if is_provisional or rate_bps in (None, inf):
            pause_s = self._repeat_s.get(port, FIRST_REPEAT_S)
            self._repeat_s[port] = min(2 * pause_s, LAST_REPEAT_S)
            self._clock.after(pause_s, partial(self._enqueue, port))


def settled_rate_bps(readings: Sequence[float]) -> float | None:
    """Return a link's rate from its trains' readings so far, or None if another is needed."""
    is_slow = 0 < readings[0] < SLOW_BPS
    agree = len(readings) >= 3 and max(readings) <= 1.02 * min(readings)
    return _lower_quartile(readings) if is_slow or agree or len(readings) >= MAX_TRAINS else None


def _lower_quartile(readings: Sequence[float]) -> float:
    # A controller that reads late sees a train squeezed, so most wrong readings are too high.
    return sorted(readings)[len(readings) // 4]


def _was_disturbed(arrivals: Sequence[float]) -> bool:
    """Return whether stalls of the controller or the switch have spaced the train unevenly."""
    timed, rate_bps = arrivals[len(arrivals) // 4 :], train_rate_bps(arrivals)
    gaps = [later - earlier for earlier, later in pairwise(timed)]
    if len(gaps) <= 10:
        return False
    if rate_bps < SLOW_BPS:
        return max(gaps) > 0.2 * sum(gaps)
    lags_s = [at - n * 8 * FRAME_BYTES / rate_bps for n, at in enumerate(timed)]
    return max(lags_s) - min(lags_s) > MAX_UNEVENNESS * sum(gaps)
