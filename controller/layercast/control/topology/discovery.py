"""Topology discovery: the switches and their ports, and the trunks that LLDP finds between them."""

import logging
from collections.abc import Iterator
from functools import partial

from layercast.control.events import Port, PortId
from layercast.control.topology.switches import PortState, Switch
from layercast.control.topology.trunks import Trunk
from layercast.model.clock import Clock, Task
from layercast.openflow import messages
from layercast.openflow.entries import LOCAL, MAX_PORT
from layercast.openflow.outbox import Outbox
from layercast.wire.lldp import Probe, build_probe

PROBE_PERIOD_S = 1.0
PROBES_PER_S = 150  # in a large network the period grows, to keep to this rate
MISSED_PROBES = 3  # after this many periods of silence a trunk has failed,
PERIODS_TO_FORGET = 30  # and after this many its ports are taken for host ports again
PROBE_LIFETIME_S = 10.0
NEW_PORT_S = 5.0  # for this long a port may turn out to be a trunk, even if hosts were heard on it
HOST_PORTS_PER_ROUND = 20

log = logging.getLogger(__name__)


class Discovery:
    """Tracks every switch and port, and probes the ports with signed LLDP frames."""

    def __init__(self, outbox: Outbox, clock: Clock, key: bytes) -> None:
        self.switches: dict[int, Switch] = {}
        self.trunks: dict[tuple[PortId, PortId], Trunk] = {}  # by their ends
        self._outbox, self._clock, self._key = outbox, clock, key
        self._changed: dict[int, None] = {}  # switches, in order
        self._period_s = PROBE_PERIOD_S
        self._host_ports_to_probe: Iterator[PortId] = iter(())
        clock.every(0.5, self._probe_some_host_ports)
        clock.start_task(self._update_delays())

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    def take_changes(self) -> list[Switch]:
        """Return the switches whose ports or trunks have changed since the last call."""
        changed, self._changed = self._changed, {}
        return [self.switches[dpid] for dpid in changed]

    def port_state(self, port: PortId) -> PortState | None:
        switch = self.switches.get(port.dpid)
        return switch.ports.get(port.number) if switch else None

    def ports(self, dpid: int) -> list[PortId]:
        return [PortId(dpid, number) for number in self.switches[dpid].ports]

    def host_ports(self, dpid: int) -> list[int]:
        """Return the numbers of the switch's ports that are up and do not lead to a switch."""
        ports = self.switches[dpid].ports
        return [number for number, state in ports.items() if state.is_up and not state.trunk]

    # News of switches and ports.

    def switch_up(self, dpid: int, ports: tuple[Port, ...]) -> list[PortId]:
        """Record a switch that has connected. Return its ports that are down or gone."""
        bridge = next((port.name for port in ports if port.number == LOCAL), "")
        switch = self.switches.setdefault(dpid, Switch(dpid, bridge))
        listed = {port.number for port in ports}
        for number, state in switch.ports.items():
            if number not in listed:
                self.port_changed(dpid, state.description._replace(up=False))
        for port in ports:
            self.port_changed(dpid, port)
        self._changed[dpid] = None
        return [PortId(dpid, number) for number, state in switch.ports.items() if not state.is_up]

    def switch_ready(self, dpid: int) -> None:
        """Probe all ports of a switch that now has the flow entries to hand probes back."""
        self.time_round_trip(dpid)
        for number, state in self.switches[dpid].ports.items():
            if not state.has_working_trunk:
                state.up_since = self._clock.now
            self._probe(PortId(dpid, number))

    def port_changed(self, dpid: int, description: Port) -> None:
        """Record a port's new description. Probe a port that comes up, and fail a lost trunk."""
        if description.number > MAX_PORT or dpid not in self.switches:
            return
        port, now = PortId(dpid, description.number), self._clock.now
        ports = self.switches[dpid].ports
        old = ports[port.number].description if port.number in ports else None
        state = ports.setdefault(port.number, PortState(description, now))
        state.description = description
        if description != old:
            self._changed[dpid] = None
        if description.up and not (old and old.up):
            state.up_since, state.has_hosts = now, False
            self._probe(port)
            for delay_s in (0.3, 1.5):  # the far end may come up a moment later
                self._clock.after(delay_s, partial(self._probe_unless_trunk, port))
        elif state.trunk and not description.up:
            self._fail(state.trunk, "a port went down")

    def set_shaper_rate(self, port: PortId, rate_bps: float | None) -> None:
        if (state := self.port_state(port)) and state.shaper_bps != rate_bps:
            state.shaper_bps = rate_bps
            self._changed[port.dpid] = None

    def set_measured_rate(self, port: PortId, rate_bps: float) -> None:
        if state := self.port_state(port):
            state.measured_bps = rate_bps
            self._changed[port.dpid] = None

    def note_host(self, port: PortId) -> None:
        """Record that a host is behind the port, so that no replayed probe can make it a trunk."""
        self._state(port).has_hosts = True

    def time_round_trip(self, dpid: int) -> None:
        """Time a barrier on the switch's control channel, for the estimate of its links' delays."""
        asked_at, switch = self._clock.now, self.switches[dpid]

        def answered(answer: object) -> None:
            if answer:
                switch.round_trip_s = min(switch.round_trip_s, self._clock.now - asked_at)

        self._outbox.ask(dpid, messages.barrier, answered)

    # Trunks.

    def receive_probe(self, port: PortId, probe: Probe, arrived_at: float) -> Trunk | None:
        """Handle one of our probes that has arrived at `port`. Return the trunk if it is new."""
        origin, now = PortId(probe.dpid, probe.port), self._clock.now
        here, there = self.port_state(port), self.port_state(origin)
        is_fresh = -0.1 <= arrived_at - probe.sent_at <= PROBE_LIFETIME_S
        if not (here and there and is_fresh) or origin == port:
            return None
        if not (here.is_up and there.is_up) or probe.sent_at < there.up_since:
            return None
        trunk, new_trunk = here.trunk, None
        if trunk is None or trunk is not there.trunk:
            are_old = now - max(here.up_since, there.up_since) > NEW_PORT_S
            if are_old and any(end.has_hosts or end.has_working_trunk for end in (here, there)):
                return None  # a host has passed on a probe that it was sent
            trunk = new_trunk = self._add_trunk(origin, port)
        trunk.note_probe(origin, arrived_at - probe.sent_at, now)
        if trunk.restore(now, self._period_s):
            self._mark_changed(trunk)
            log.info("link %s is back", self._describe(trunk))
        return new_trunk

    def _add_trunk(self, origin: PortId, port: PortId) -> Trunk:
        trunk = Trunk(origin, port, self._clock.now)
        for state in map(self._state, trunk.ends):
            if state.trunk:
                self._forget(state.trunk)
            state.trunk, state.has_hosts = trunk, False
        self.trunks[trunk.ends] = trunk
        self._mark_changed(trunk)
        self._period_s = max(PROBE_PERIOD_S, 2 * len(self.trunks) / PROBES_PER_S)
        spread = 0.2 + len(self.trunks) * 0.618 % 0.8  # so that probes do not come in bursts
        self._clock.after(self._period_s * spread, partial(self._check, trunk))
        self._probe(port)
        return trunk

    def _check(self, trunk: Trunk) -> None:
        """Fail or forget a trunk that is silent, probe it again, and schedule the next check."""
        if self.trunks.get(trunk.ends) is not trunk:
            return
        now, period_s = self._clock.now, self._period_s
        silent_s = now - trunk.heard_both_ways_at
        if trunk.working and silent_s > MISSED_PROBES * period_s:
            self._fail(trunk, "it went silent")
        states = [self._state(end) for end in trunk.ends]
        quiet_since = max(trunk.last_heard_at, *(state.up_since for state in states))
        is_connected = all(end.dpid in self._outbox.connected for end in trunk.ends)
        is_plugged_in = is_connected and all(state.is_up for state in states)
        if is_plugged_in and now - quiet_since > PERIODS_TO_FORGET * period_s:
            self._forget(trunk)  # perhaps hosts are plugged in now
            return
        for end in trunk.ends:
            self._probe(end)
        # A full queue drops probes too, so probe more often before giving a trunk up.
        is_overdue = trunk.working and silent_s > 1.5 * period_s
        self._clock.after(period_s / 8 if is_overdue else period_s, partial(self._check, trunk))

    def _fail(self, trunk: Trunk, cause: str) -> None:
        if trunk.fail(self._clock.now):
            self._mark_changed(trunk)
            log.warning("link %s failed: %s", self._describe(trunk), cause)

    def _forget(self, trunk: Trunk) -> None:
        del self.trunks[trunk.ends]
        self._mark_changed(trunk)
        for state in map(self._state, trunk.ends):
            state.trunk = state.measured_bps = None

    def _update_delays(self) -> Task:
        """Update all delays together once a period, since each change may cause a new plan."""
        while True:
            yield self._period_s
            for count, trunk in enumerate(list(self.trunks.values()), 1):
                round_trips_s = (self.switches[end.dpid].round_trip_s for end in trunk.ends)
                if trunk.update_delay(sum(round_trips_s) / 2):
                    self._mark_changed(trunk)
                if len(self._changed) >= 8 or count % 500 == 0:
                    yield None

    def _mark_changed(self, trunk: Trunk) -> None:
        self._changed |= {end.dpid: None for end in trunk.ends}

    def _describe(self, trunk: Trunk) -> str:
        ends = ((self.switches[dpid].bridge or f"{dpid:016x}", n) for dpid, n in trunk.ends)
        return " - ".join(f"{switch}:{number}" for switch, number in ends)

    def _state(self, port: PortId) -> PortState:
        return self.switches[port.dpid].ports[port.number]

    # Probes.

    def _probe(self, port: PortId) -> None:
        if self._state(port).is_up:
            frame = build_probe(Probe(port.dpid, port.number, self._clock.now), self._key)
            self._outbox.send_frame(port.dpid, [port.number], frame)

    def _probe_unless_trunk(self, port: PortId) -> None:
        if not self._state(port).has_working_trunk:
            self._probe(port)

    def _probe_some_host_ports(self) -> None:
        """Probe the host ports in turn, since a trunk can appear without any port coming up."""
        for _ in range(HOST_PORTS_PER_ROUND):
            port = next(self._host_ports_to_probe, None)
            if port is None:
                self._host_ports_to_probe = (
                    PortId(dpid, number)
                    for dpid in list(self.switches)
                    for number in self.host_ports(dpid)
                )
                return
            if not self._state(port).has_hosts:
                self._probe_unless_trunk(port)
