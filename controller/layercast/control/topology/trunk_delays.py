"""Updating the trunks' delays from their probes, without mistaking a busy controller for a link.

A backlog at the controller or at a switch makes probes late too. So a delay rises only if one more
probe is late while echo requests, sent together with it, are not.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from math import inf

from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.trunks import Trunk
from layercast.model.clock import Clock, Task

CHECK_S = 0.25  # the time that a check allows for its echoes, and for a probe that is not late
TRUNKS_PER_STEP, CHECKS_PER_STEP = 50, 4


class TrunkDelays:
    """Updates all trunks' delays together once a period, since each change may cause a new plan."""

    def __init__(self, discovery: Discovery, keepalive: Keepalive, clock: Clock) -> None:
        self._discovery, self._keepalive = discovery, keepalive
        clock.start_task(self._update_in_rounds())

    def _update_in_rounds(self) -> Task:
        while True:
            yield self._discovery.period_s - CHECK_S
            trunks = []
            for count, trunk in enumerate(list(self._discovery.trunks.values()), 1):
                if not self._is_steady(trunk):
                    trunks.append(trunk)
                if count % (10 * TRUNKS_PER_STEP) == 0:
                    yield None
            # For each trunk, this has the lag of each end's control connection.
            lags_s: dict[Trunk, dict[int, float]] = defaultdict(dict)
            for count, trunk in enumerate(trunks, 1):
                if trunk.working and self._rise_s(trunk):
                    self._check(trunk, lags_s[trunk])
                    if len(lags_s) % CHECKS_PER_STEP == 0:
                        yield 0.01
                elif count % TRUNKS_PER_STEP == 0:
                    yield None
            yield CHECK_S
            yield from self._update(trunks, lags_s)

    def _check(self, trunk: Trunk, lags_s: dict[int, float]) -> None:
        for end in trunk.ends:
            self._discovery.probe(end)
            self._keepalive.measure_lag(end.dpid, partial(lags_s.__setitem__, end.dpid))

    def _update(self, trunks: Iterable[Trunk], lags_s: dict[Trunk, dict[int, float]]) -> Task:
        changes = 0
        for count, trunk in enumerate(trunks, 1):
            lag_s = sum(lags_s.get(trunk, {}).get(end.dpid, inf) for end in trunk.ends)
            if not 0 < self._rise_s(trunk) < 2 * lag_s:
                control_s = self._control_delay_s(trunk)
                if sum(
                    direction.delay.update(control_s) for direction in trunk.directions.values()
                ):
                    self._discovery.mark_changed(trunk)
                    changes += 1
            if changes == CHECKS_PER_STEP or count % TRUNKS_PER_STEP == 0:
                changes = 0
                yield None

    def _is_steady(self, trunk: Trunk) -> bool:
        control_s, (one, other) = self._control_delay_s(trunk), trunk.directions.values()
        return one.delay.is_steady(control_s) and other.delay.is_steady(control_s)

    def _rise_s(self, trunk: Trunk) -> float:
        control_s = self._control_delay_s(trunk)
        return max(direction.delay.rise_s(control_s) for direction in trunk.directions.values())

    def _control_delay_s(self, trunk: Trunk) -> float:
        """Return the least time that a probe spends on its way to one end and from the other."""
        switches, (near, far) = self._discovery.switches, trunk.ends
        return (
            switches[near.dpid].round_trips.least_s + switches[far.dpid].round_trips.least_s
        ) / 2
