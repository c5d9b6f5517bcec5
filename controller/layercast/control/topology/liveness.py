"""Probing each trunk, and deciding whether one that has stopped passing probes has failed.

A missing probe proves nothing: it may be stuck in a full queue, or a switch may have lost its
control connection. So a trunk fails only on evidence that packets went in and none came out.
"""

from collections.abc import Callable, Generator
from functools import partial

from layercast.control.events import PortId
from layercast.control.topology.delays import SAMPLES_FOR_A_DELAY
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.trunks import Trunk
from layercast.model.clock import Clock, Task
from layercast.openflow import counters
from layercast.openflow.counters import Counter, Reading
from layercast.openflow.outbox import Outbox

OVERDUE_S = 0.4  # A trunk is examined if a probe takes longer than this.
EXTRA_PROBES, EXTRA_PROBE_S = 8, 0.2
TURNS_FROM_S = 5.0  # With a longer period than this, a trunk's two directions are probed by turns.
STREAM_WATCH_S = 1.2  # longer than a switch takes to update a flow entry's counter
# A growing counter keeps a trunk up for about a minute. After that, the packets may be another's.
MAX_VOUCHED_ROUNDS = 30
# A silent trunk's ports are taken for host ports again after this many periods.
PERIODS_TO_FORGET = 30

# Returns the counters, at their sources' switches, of the streams that leave a switch by a port
# for this far end.
SourceCounters = Callable[[int, int, PortId], list[Counter]]


class TrunkMonitor:
    """Probes both directions of every trunk once a period, and examines those that go quiet."""

    def __init__(
        self, discovery: Discovery, outbox: Outbox, clock: Clock, source_counters: SourceCounters
    ) -> None:
        self._discovery, self._outbox, self._clock = discovery, outbox, clock
        self._source_counters = source_counters
        self._examined: set[PortId] = set()  # by the end that sends

    def watch(self, trunk: Trunk) -> None:
        # The golden ratio spreads the probes, so that they do not come in bursts.
        spread = len(self._discovery.trunks) * 0.618 % 1
        self._clock.after(
            self._discovery.period_s * spread / 5, partial(self._probe, trunk, spread)
        )

    def _probe(self, trunk: Trunk, spread: float) -> None:
        if not self._exists(trunk):
            return
        if not trunk.working and self._is_unplugged(trunk):
            self._discovery.forget(trunk)  # Hosts may be plugged into these ports now.
            return
        takes_turns = (
            self._discovery.period_s > TURNS_FROM_S and trunk.rounds >= SAMPLES_FOR_A_DELAY
        )
        for origin in (
            [trunk.ends[trunk.rounds % 2]] if takes_turns and trunk.working else trunk.ends
        ):
            self._discovery.probe(origin)
            trunk.directions[origin].is_awaited = True
        self._clock.around(OVERDUE_S, partial(self._examine_if_overdue, trunk))
        probes = (len(direction.delay.probes) for direction in trunk.directions.values())
        if trunk.working and trunk.rounds < SAMPLES_FOR_A_DELAY > min(probes):
            periods = 0.2  # A new trunk is probed faster until its delays are known.
        else:
            periods, spread = 1 + spread, 0.0
        trunk.rounds += 1
        self._clock.around(periods * self._discovery.period_s, partial(self._probe, trunk, spread))

    def _is_unplugged(self, trunk: Trunk) -> bool:
        """Count a silent period, and return whether both ports have been up and silent for long."""
        states = map(self._discovery.port_state, trunk.ends)
        is_in_sight = all(end.dpid in self._outbox.connected for end in trunk.ends)
        is_quiet = all(direction.is_awaited for direction in trunk.directions.values())
        if is_quiet and is_in_sight and all(state and state.is_up for state in states):
            trunk.quiet_periods += 1
        else:
            trunk.quiet_periods = 0
        return trunk.quiet_periods > PERIODS_TO_FORGET

    def _examine_if_overdue(self, trunk: Trunk) -> None:
        for origin in trunk.ends:
            if self._is_overdue(trunk, origin) and origin not in self._examined:
                self._examined.add(origin)
                self._clock.start_task(self._examine(trunk, origin))

    def _examine(self, trunk: Trunk, origin: PortId) -> Task:
        """Watch one direction until a probe comes through, or the trunk has failed."""
        far, vouched_rounds = trunk.far_end(origin), 0
        received = counters.port_received(*far)
        in_contact = counters.responds(origin.dpid), counters.responds(far.dpid)
        while self._is_overdue(trunk, origin) and far.dpid in self._outbox.connected:
            before = yield from counters.read(self._outbox, [received, *in_contact])
            if in_contact[0] in before:
                yield from self._send_extra_probes(trunk, origin)
                was_crossed = False
            else:
                was_crossed = yield from self._watch_streams(origin, far)
            if not self._is_overdue(trunk, origin):
                break
            after = yield from counters.read(self._outbox, [received, *in_contact])
            was_probed = in_contact[0] in before and in_contact[0] in after
            if not (in_contact[1] in before and in_contact[1] in after):
                continue
            if _has_grown(received, before, after):
                vouched_rounds += was_probed
                has_failed = vouched_rounds > MAX_VOUCHED_ROUNDS
            else:
                has_failed = was_probed or (was_crossed and received in after)
            if has_failed and self._is_overdue(trunk, origin):
                self._discovery.fail(trunk, "it went silent")
        self._examined.remove(origin)

    def _send_extra_probes(self, trunk: Trunk, origin: PortId) -> Task:
        for _ in range(EXTRA_PROBES):
            if self._is_overdue(trunk, origin):
                self._discovery.probe(origin)
                yield EXTRA_PROBE_S

    def _watch_streams(self, origin: PortId, far: PortId) -> Generator[float, None, bool]:
        """Return whether a stream is flowing towards a port whose switch is out of contact."""
        yield STREAM_WATCH_S
        source_counters = self._source_counters(*origin, far)
        before = yield from counters.read(self._outbox, source_counters)
        yield STREAM_WATCH_S
        after = yield from counters.read(self._outbox, source_counters)
        still_crossing = set(self._source_counters(*origin, far)).intersection(source_counters)
        return any(_has_grown(counter, before, after) for counter in still_crossing)

    def _is_overdue(self, trunk: Trunk, origin: PortId) -> bool:
        return trunk.directions[origin].is_awaited and trunk.working and self._exists(trunk)

    def _exists(self, trunk: Trunk) -> bool:
        return self._discovery.trunks.get(trunk.ends) is trunk


def _has_grown(counter: Counter, before: Reading, after: Reading) -> bool:
    return counter in before and after.get(counter, 0) > before[counter]
