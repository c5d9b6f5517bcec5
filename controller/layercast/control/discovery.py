"""Switches, ports, and the links that LLDP finds between them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from math import inf

from layercast.control.events import Port, PortId
from layercast.model.clock import Chore, Clock
from layercast.openflow import messages
from layercast.openflow.entries import LOCAL, MAX_PORT
from layercast.openflow.outbox import Outbox
from layercast.wire.lldp import Probe, build_probe

PROBE_PERIOD_S = 1.0
PROBES_PER_S = 150  # in a large network the period grows, to keep to this
MISSED_PROBES = 3
PROBES_FOR_A_DELAY = 8  # the first ones queue behind everything else that a new switch is sent
FRESH_S = 10.0
NEW_PORT_S = 5.0  # for this long a port may turn out to be a link, even if hosts were heard on it
FORGET_SILENT_S = 30.0
FLAP_MEMORY_S = 60.0
MAX_HOLD_DOWN_S = 30.0

log = logging.getLogger(__name__)


@dataclass
class PortState:
    port: Port
    up_since: float
    shaper_bps: float | None = None
    measured_bps: float | None = None  # inf: faster than a train can tell
    has_hosts: bool = False
    trunk: "Trunk | None" = None


@dataclass
class Switch:
    dpid: int
    bridge: str
    ports: dict[int, PortState] = field(default_factory=dict)
    round_trip_s: float = inf


@dataclass
class Trunk:
    """A link between two switches."""

    ends: tuple[PortId, PortId]
    heard_at: dict[PortId, float]  # by the end that sent
    working: bool = True
    transit_s: float = inf  # the fastest probe, with both control channels' share
    probes_heard: int = 0
    delay_s: float = 0.0
    failures: list[float] = field(default_factory=list)
    held_until: float = 0.0

    def other(self, end: PortId) -> PortId:
        return self.ends[end == self.ends[0]]


class Discovery:
    def __init__(self, outbox: Outbox, clock: Clock, key: bytes) -> None:
        self.switches: dict[int, Switch] = {}
        self.trunks: dict[tuple[PortId, PortId], Trunk] = {}
        self.changed: dict[int, None] = {}  # switches that the fabric has yet to look at again
        self.on_new_trunk: Callable[[Trunk], object] = lambda _: None
        self._outbox, self._clock, self._key = outbox, clock, key
        self._period_s = PROBE_PERIOD_S
        self._edge_turns: Iterator[PortId] = iter(())
        clock.every(0.5, self._probe_some_edges)
        clock.begin(self._follow_delays())

    def port(self, at: PortId) -> PortState | None:
        switch = self.switches.get(at[0])
        return switch.ports.get(at[1]) if switch else None

    def edge_ports(self, dpid: int) -> list[int]:
        return [n for n, s in self.switches[dpid].ports.items() if s.port.up and not s.trunk]

    def switch_up(self, dpid: int, ports: tuple[Port, ...]) -> None:
        bridge = next((port.name for port in ports if port.number == LOCAL), "")
        switch = self.switches.setdefault(dpid, Switch(dpid, bridge))
        listed = {port.number for port in ports}
        gone = [s.port._replace(up=False) for n, s in switch.ports.items() if n not in listed]
        for port in (*gone, *ports):
            self.port_changed(dpid, port)
        self.changed[dpid] = None

    def port_changed(self, dpid: int, port: Port) -> None:
        if port.number > MAX_PORT or dpid not in self.switches:
            return
        ports = self.switches[dpid].ports
        old = ports.get(port.number)
        state = ports.setdefault(port.number, PortState(port, self._clock.now))
        came_up = port.up and not (old and old.port.up)
        if not old or old.port != port:
            self.changed[dpid] = None
        state.port = port
        if came_up:
            state.up_since, state.has_hosts = self._clock.now, False
            self._probe((dpid, port.number))
            for delay_s in (0.3, 1.5):  # the far end may be a moment behind
                self._clock.after(delay_s, partial(self._probe_unless_known, (dpid, port.number)))
        elif state.trunk and not port.up:
            self._fail(state.trunk, "a port went down")

    def shaper_read(self, at: PortId, rate_bps: float | None) -> None:
        if (state := self.port(at)) and state.shaper_bps != rate_bps:
            state.shaper_bps = rate_bps
            self.changed[at[0]] = None

    def measured(self, at: PortId, rate_bps: float) -> None:
        if state := self.port(at):
            state.measured_bps = rate_bps
            self.changed[at[0]] = None

    def heard(self, at: PortId, probe: Probe, arrived_at: float) -> None:
        origin, now = (probe.dpid, probe.port), self._clock.now
        here, there = self.port(at), self.port(origin)
        fresh = -0.1 <= arrived_at - probe.sent_at <= FRESH_S
        if not (here and there and fresh) or origin == at:
            return
        if not (here.port.up and there.port.up) or probe.sent_at < there.up_since:
            return
        trunk = here.trunk
        if trunk is None or trunk is not there.trunk:
            settled = now - max(here.up_since, there.up_since) > NEW_PORT_S
            in_use = (s.has_hosts or (s.trunk and s.trunk.working) for s in (here, there))
            if settled and any(in_use):
                return  # a host has passed on a probe that it was sent
            trunk = self._add(origin, at)
        trunk.heard_at[origin] = now
        trunk.transit_s = min(trunk.transit_s, arrived_at - probe.sent_at)
        trunk.probes_heard += 1
        if not trunk.working:
            self._try_to_restore(trunk)

    def _add(self, origin: PortId, at: PortId) -> Trunk:
        trunk = Trunk(
            (min(origin, at), max(origin, at)), dict.fromkeys((origin, at), self._clock.now)
        )
        for end in trunk.ends:
            state = self.switches[end[0]].ports[end[1]]
            if state.trunk:
                self._forget(state.trunk)
            state.trunk, state.has_hosts = trunk, False
        self.trunks[trunk.ends] = trunk
        self._touch(trunk)
        self._period_s = max(PROBE_PERIOD_S, 2 * len(self.trunks) / PROBES_PER_S)
        spread = 0.2 + len(self.trunks) * 0.618 % 0.8  # so that probes do not come in bursts
        self._clock.after(self._period_s * spread, partial(self._watch, trunk))
        self._probe(at)
        self.on_new_trunk(trunk)
        return trunk

    def _forget(self, trunk: Trunk) -> None:
        del self.trunks[trunk.ends]
        self._touch(trunk)
        for dpid, number in trunk.ends:
            state = self.switches[dpid].ports[number]
            state.trunk = state.measured_bps = None

    def _watch(self, trunk: Trunk) -> None:
        if self.trunks.get(trunk.ends) is not trunk:
            return
        now = self._clock.now
        states = [self.switches[dpid].ports[number] for dpid, number in trunk.ends]
        silent_s = now - min(trunk.heard_at.values())
        if trunk.working and silent_s > MISSED_PROBES * self._period_s:
            self._fail(trunk, "it went silent")
        quiet_since = max(*trunk.heard_at.values(), *(state.up_since for state in states))
        connected = all(dpid in self._outbox.connected for dpid, _ in trunk.ends)
        plugged_in = connected and all(state.port.up for state in states)
        if plugged_in and now - quiet_since > FORGET_SILENT_S * self._period_s:
            self._forget(trunk)  # perhaps hosts are plugged in now
            return
        for end in trunk.ends:
            self._probe(end)
        # A full queue drops probes too, so try harder before giving a link up.
        overdue = trunk.working and silent_s > 1.5 * self._period_s
        self._clock.after(self._period_s / (8 if overdue else 1), partial(self._watch, trunk))

    def _fail(self, trunk: Trunk, cause: str) -> None:
        """From the third failure in a minute, each doubles the time that it is left unused."""
        now = self._clock.now
        if not trunk.working and max(trunk.heard_at.values()) <= trunk.failures[-1]:
            return  # the other end's news of the same failure
        trunk.failures = [at for at in trunk.failures[-8:] if now - at < FLAP_MEMORY_S] + [now]
        trunk.held_until = now + min(MAX_HOLD_DOWN_S, 2.0 ** (len(trunk.failures) - 2) - 1)
        if trunk.working:
            trunk.working = False
            self._touch(trunk)
            log.warning("link %s failed: %s", self._describe(trunk), cause)

    def _try_to_restore(self, trunk: Trunk) -> None:
        heard_both_ways = min(trunk.heard_at.values()) > trunk.failures[-1]
        recently = self._clock.now - min(trunk.heard_at.values()) < 2 * self._period_s
        if heard_both_ways and recently and self._clock.now >= trunk.held_until:
            trunk.working = True
            self._touch(trunk)
            log.info("link %s is back", self._describe(trunk))

    def _touch(self, trunk: Trunk) -> None:
        self.changed |= {dpid: None for dpid, _ in trunk.ends}

    def _describe(self, trunk: Trunk) -> str:
        return " - ".join(f"{self.switches[d].bridge or f'{d:016x}'}:{n}" for d, n in trunk.ends)

    def _follow_delays(self) -> Chore:
        """All links together and seldom, since a change may have the sessions planned again."""
        while True:
            yield self._period_s
            for count, trunk in enumerate(list(self.trunks.values()), 1):
                self._update_delay(trunk)
                if len(self.changed) >= 8 or count % 500 == 0:
                    yield None

    def _update_delay(self, trunk: Trunk) -> None:
        """A probe's time, less half of each switch's round trip. Only minima are free of queues."""
        control_s = sum(self.switches[dpid].round_trip_s for dpid, _ in trunk.ends) / 2
        delay_s = max(0.0, trunk.transit_s - control_s)
        moved = abs(delay_s - trunk.delay_s) > max(1e-3, 0.1 * trunk.delay_s)
        if moved and trunk.probes_heard >= PROBES_FOR_A_DELAY:
            trunk.delay_s = round(delay_s, 4) if delay_s > 1e-3 else 0.0
            self._touch(trunk)

    def time_round_trip(self, dpid: int) -> None:
        asked_at, switch = self._clock.now, self.switches[dpid]

        def answered(answer: object) -> None:
            if answer:
                switch.round_trip_s = min(switch.round_trip_s, self._clock.now - asked_at)

        self._outbox.ask(dpid, messages.barrier, answered)

    def _probe(self, at: PortId) -> None:
        if (state := self.port(at)) and state.port.up:
            self._outbox.emit(at[0], [at[1]], build_probe(Probe(*at, self._clock.now), self._key))

    def _probe_unless_known(self, at: PortId) -> None:
        state = self.port(at)
        if state and not (state.trunk and state.trunk.working):
            self._probe(at)

    def probe_all(self, dpid: int) -> None:
        for number, state in self.switches[dpid].ports.items():
            if not (state.trunk and state.trunk.working):
                state.up_since = self._clock.now
            self._probe((dpid, number))

    def _probe_some_edges(self) -> None:
        """Links can appear without any port coming up, so the other ports get a turn too."""
        for _ in range(20):
            at = next(self._edge_turns, None)
            if at is None:
                self._edge_turns = ((d, n) for d in list(self.switches) for n in self.edge_ports(d))
                return
            if (state := self.port(at)) and not state.has_hosts:
                self._probe_unless_known(at)
