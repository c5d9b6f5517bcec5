"""Topology discovery: the switches and their ports, and the trunks that LLDP finds between them."""

import logging
from collections.abc import Iterator
from functools import partial
from math import inf

from layercast.control.events import Port, PortId
from layercast.control.topology.delays import DelayEstimate
from layercast.control.topology.switches import PortState, Switch
from layercast.control.topology.trunks import Trunk, Use
from layercast.model.clock import Clock
from layercast.openflow.entries import LOCAL, MAX_PORT
from layercast.openflow.outbox import Outbox
from layercast.wire.lldp import Probe, build_probe

PROBE_PERIOD_S = 1.0
PROBES_PER_S = 150  # in a large network the period grows, to keep to this rate
PROBE_LIFETIME_S = 10.0
QUEUED_PROBE_LIFETIME_S = 60.0  # on a trunk that is working, whose queue may be that long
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
        self.period_s = PROBE_PERIOD_S  # between the probes of a trunk
        self._host_ports_to_probe: Iterator[PortId] = iter(())
        clock.every(0.5, self._probe_some_host_ports)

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
                self.port_changed(dpid, state.description._replace(up=False, deleted=True))
        for port in ports:
            self.port_changed(dpid, port)
        self._changed[dpid] = None
        return [PortId(dpid, number) for number, state in switch.ports.items() if not state.is_up]

    def switch_ready(self, dpid: int) -> None:
        """Probe all ports of a switch that now has the flow entries to hand probes back."""
        for number, state in self.switches[dpid].ports.items():
            if not state.has_working_trunk:
                state.up_since = self._clock.now
            self.probe(PortId(dpid, number))

    def port_changed(self, dpid: int, description: Port) -> bool:
        """Record a port's new description, and return whether the port is up.

        A port that comes up is probed, and the trunk of one that goes down has failed.
        """
        if description.number > MAX_PORT or dpid not in self.switches:
            return False
        port, now = PortId(dpid, description.number), self._clock.now
        state = self.port_state(port)
        if state is None or (state.description.deleted and not description.deleted):
            state, was_up = self._add_port(port, description), False
        else:
            was_up = state.is_up
        if description != state.description:
            self._changed[dpid] = None
        state.description = description
        state.has_been_live |= description.live
        if state.is_up and not was_up:
            state.up_since, state.has_hosts = now, False
            state.declared_host = state.host_delay = None
            self.probe(port)
            for delay_s in (0.3, 1.5):  # the far end may come up a moment later
                self._clock.after(delay_s, partial(self._probe_unless_trunk, port))
        elif state.trunk and not state.is_up:
            cause = "a port is no longer live" if description.up else "a port went down"
            self.fail(state.trunk, cause)
        return state.is_up

    def _add_port(self, port: PortId, description: Port) -> PortState:
        """Record a new port. It takes the place of a deleted one of the same name."""
        ports = self.switches[port.dpid].ports
        state = ports.setdefault(port.number, PortState(description, self._clock.now, port.number))
        state.has_been_live = False
        for old in ports.values():
            if (
                old is not state
                and old.description.deleted
                and old.description.name == description.name
            ):
                state.place, old.place = old.place or state.place, None
                if old.trunk and all(self._state(e).description.deleted for e in old.trunk.ends):
                    self.forget(old.trunk)
        if state.place is None:  # its number is in use again, but its old place has been given away
            state.place = 1 + max(other.place or 0 for other in ports.values())
        self._changed[port.dpid] = None
        return state

    def set_shaper_rate(self, port: PortId, rate_bps: float | None) -> None:
        if (state := self.port_state(port)) and state.shaper_bps != rate_bps:
            state.shaper_bps = rate_bps
            self._changed[port.dpid] = None

    def set_measured_rate(self, port: PortId, rate_bps: float) -> None:
        if (state := self.port_state(port)) and state.measured_bps != rate_bps:
            state.measured_bps = rate_bps
            self._changed[port.dpid] = None

    def measured_rates(self) -> dict[PortId, float]:
        """Return the limits that packet trains have found."""
        states = ((end, self._state(end)) for ends in self.trunks for end in ends)
        return {end: s.measured_bps for end, s in states if s.measured_bps and s.measured_bps < inf}

    def set_declared_host(self, port: PortId, host: str | None) -> None:
        self._state(port).declared_host = host
        self._changed[port.dpid] = None

    def note_host(self, port: PortId) -> None:
        """Record that a host is behind the port, so that no replayed probe can make it a trunk."""
        self._state(port).has_hosts = True

    def note_round_trip(self, port: PortId, seconds: float, period_s: float) -> None:
        """Record the time from the controller to a host on the port, and back."""
        state, round_trips = self._state(port), self.switches[port.dpid].round_trips
        state.host_delay = delay = state.host_delay or DelayEstimate()
        delay.probes.add(seconds / 2, self._clock.now, period_s)
        if delay.update(round_trips.lowest()[0] / 2):
            self._changed[port.dpid] = None

    # Trunks.

    def receive_probe(self, port: PortId, probe: Probe, arrived_at: float) -> Trunk | None:
        """Handle one of our probes that has arrived at `port`. Return the trunk if it is new."""
        origin, now = PortId(probe.dpid, probe.port), self._clock.now
        here, there = self.port_state(port), self.port_state(origin)
        if not (here and there) or origin == port:
            return None
        is_known = here.has_working_trunk and here.trunk is there.trunk
        lifetime_s = QUEUED_PROBE_LIFETIME_S if is_known else PROBE_LIFETIME_S
        if not -0.1 <= arrived_at - probe.sent_at <= lifetime_s:
            return None
        if not (here.is_up and there.is_up) or probe.sent_at < there.up_since:
            return None
        trunk, new_trunk = here.trunk, None
        if trunk is None or trunk is not there.trunk:
            are_old = now - max(here.up_since, there.up_since) > NEW_PORT_S
            if are_old and any(end.has_hosts or end.has_working_trunk for end in (here, there)):
                return None  # a host has passed on a probe that it was sent
            trunk = new_trunk = self._add_trunk(origin, port)
        trunk.note_probe(origin, arrived_at - probe.sent_at, now, self.period_s)
        if trunk.restore(now, self.period_s):
            self.mark_changed(trunk)
            log.info("link %s is back", self._describe(trunk))
        return new_trunk

    def _add_trunk(self, origin: PortId, port: PortId) -> Trunk:
        trunk = Trunk(origin, port, self._clock.now)
        for state in map(self._state, trunk.ends):
            if state.trunk:
                self.forget(state.trunk)
            state.trunk, state.has_hosts = trunk, False
        self.trunks[trunk.ends] = trunk
        self.mark_changed(trunk)
        self.period_s = max(PROBE_PERIOD_S, 2 * len(self.trunks) / PROBES_PER_S)
        self.probe(port)
        return trunk

    def set_use(self, trunk: Trunk, use: Use) -> None:
        if trunk.use is not use:
            trunk.use = use
            self.mark_changed(trunk)

    def fail(self, trunk: Trunk, cause: str) -> None:
        if trunk.fail(self._clock.now):
            self.mark_changed(trunk)
            log.warning("link %s failed: %s", self._describe(trunk), cause)

    def forget(self, trunk: Trunk) -> None:
        """Take a trunk's ports for host ports again."""
        del self.trunks[trunk.ends]
        self.mark_changed(trunk)
        for state in map(self._state, trunk.ends):
            state.trunk = state.measured_bps = None

    def mark_changed(self, trunk: Trunk) -> None:
        self._changed |= {end.dpid: None for end in trunk.ends}

    def _describe(self, trunk: Trunk) -> str:
        ends = ((self.switches[dpid].bridge or f"{dpid:016x}", n) for dpid, n in trunk.ends)
        return " - ".join(f"{switch}:{number}" for switch, number in ends)

    def _state(self, port: PortId) -> PortState:
        return self.switches[port.dpid].ports[port.number]

    # Probes.

    def probe(self, port: PortId) -> None:
        if self._state(port).is_up:
            frame = build_probe(Probe(port.dpid, port.number, self._clock.now), self._key)
            self._outbox.send_frame(port.dpid, [port.number], frame)

    def _probe_unless_trunk(self, port: PortId) -> None:
        if not self._state(port).has_working_trunk:
            self.probe(port)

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
