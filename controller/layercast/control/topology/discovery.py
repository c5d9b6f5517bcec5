"""Topology discovery: the switches and their ports, and the trunks that LLDP finds between them."""

from collections.abc import Iterable, Iterator
from math import inf

from layercast.control.changes import Post, ProbationEnded, TrunkFound, TrunkRestored
from layercast.control.events import Port, PortId
from layercast.control.topology.delays import DelayEstimate
from layercast.control.topology.switches import PortState, Segment, Switch
from layercast.control.topology.trunks import Trunk, Use
from layercast.model.clock import Clock
from layercast.model.vlans import PortVlans
from layercast.openflow import entries
from layercast.openflow.entries import LOCAL, MAX_PORT
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables
from layercast.wire.lldp import Probe, build_beacon, build_probe

PROBE_PERIOD_S = 1.0
PROBES_PER_S = 150  # In a large network the period grows, so that this rate is kept.
PROBE_LIFETIME_S = 10.0
# A working trunk's probes stay valid for longer, since its queue may hold them that long.
QUEUED_PROBE_LIFETIME_S = 60.0
PROBATION_S = 0.4  # A port that has come up is probed for this long before it floods.


class Discovery:
    """Tracks every switch and port, and probes the ports with signed LLDP frames."""

    def __init__(
        self, tables: SwitchTables, post: Post, outbox: Outbox, clock: Clock, key: bytes
    ) -> None:
        self.switches: dict[int, Switch] = {}
        self.trunks: dict[tuple[PortId, PortId], Trunk] = {}  # by their ends
        self.limited_ports: set[PortId] = set()  # A measurement has found a limit on their links.
        self._tables = tables
        self._post, self._outbox, self._clock, self._key = post, outbox, clock, key
        self._changed: dict[int, None] = {}  # the switches that have changed, in order
        self.period_s = PROBE_PERIOD_S  # the time between two probes of a trunk
        self.probations = 0  # the number of probations under way

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    def take_changed_switches(self) -> list[Switch]:
        """Return the switches whose ports or trunks have changed since the last call."""
        changed, self._changed = self._changed, {}
        return [self.switches[dpid] for dpid in changed]

    def port_state(self, port: PortId) -> PortState | None:
        switch = self.switches.get(port.dpid)
        return switch.ports.get(port.number) if switch else None

    def ports(self, dpid: int) -> list[PortId]:
        return [PortId(dpid, number) for number in self.switches[dpid].ports]

    def vlans_of(self, port: PortId) -> PortVlans:
        return self._state(port).description.vlans

    def host_ports(self, dpid: int) -> list[int]:
        """Return the numbers of the ports by which this switch would reach hosts.

        One end of each trunk is among them, since a trunk may turn out to be a shared segment.
        """
        ports = self.switches[dpid].ports
        return [
            n for n, state in ports.items() if state.is_up and self.serves_hosts(PortId(dpid, n))
        ]

    def serves_hosts(self, port: PortId) -> bool:
        """Return whether this port is the one that talks to the hosts on its link or segment."""
        state = self._state(port)
        if state.segment:
            return state.segment.appointed == port
        return not (state.trunk and state.trunk.working) or state.trunk.ends[0] == port

    def lost_ports(self, dpid: int) -> Iterator[PortId]:
        """Yield the switch's ports that are down or gone."""
        return (port for port in self.ports(dpid) if not self._state(port).is_up)

    # News of switches and ports.

    def switch_up(self, dpid: int, ports: tuple[Port, ...]) -> None:
        """Record a switch that has connected."""
        bridge = next((port.name for port in ports if port.number == LOCAL), "")
        switch = self.switches.setdefault(dpid, Switch(dpid, bridge))
        listed = {port.number for port in ports}
        for number, state in switch.ports.items():
            if number not in listed:
                self.port_changed(dpid, state.description._replace(up=False, deleted=True))
        for port in ports:
            self.port_changed(dpid, port)
        self._changed[dpid] = None

    def switch_ready(self, dpid: int) -> None:
        """Probe all ports of a switch that now has the flow entries to hand probes back."""
        self.switches[dpid].is_ready = True
        for state in self.switches[dpid].ports.values():
            if not state.has_working_trunk:
                state.up_since = self._clock.now
        self._post(ProbationEnded(dpid))
        self._start_probation(self.ports(dpid))

    def port_changed(self, dpid: int, description: Port) -> bool:
        """Record a port's new description, and return whether the port is up.

        A port that comes up is probed, and the trunk of one that goes down has failed.
        """
        port, now = PortId(dpid, description.number), self._clock.now
        state = self.port_state(port)
        is_local_in_use = port.number == LOCAL and (state is not None or description.up)
        if dpid not in self.switches or (port.number > MAX_PORT and not is_local_in_use):
            return False
        if state is None or (state.description.deleted and not description.deleted):
            state, was_up = self._add_port(port, description), False
        else:
            was_up = state.is_up
        if description != state.description:
            self._changed[dpid] = None
            if state.trunk:
                self.mark_changed(state.trunk)
        state.description = description
        state.has_been_live |= description.live
        if state.is_up and not was_up:
            state.up_since, state.is_on_probation = now, True
            state.declared_host = state.host_delay = None
            if self.switches[dpid].is_ready:
                self._start_probation([port])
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
        # The port's number is in use again, but its old place has gone to another port.
        if state.place is None:
            state.place = 1 + max(other.place or 0 for other in ports.values())
        self._changed[port.dpid] = None
        return state

    def set_shaper_rate(self, port: PortId, rate_bps: float | None) -> None:
        if (state := self.port_state(port)) and state.shaper_bps != rate_bps:
            state.shaper_bps = rate_bps
            self.set_measured_rate(port, None)
            self._changed[port.dpid] = None

    def set_measured_rate(self, port: PortId, rate_bps: float | None) -> None:
        """Record what the link out of a port carries, and note it on the switch for a later run."""
        if (state := self.port_state(port)) and state.measured_bps != rate_bps:
            state.measured_bps = rate_bps
            self._changed[port.dpid] = None
            limit_bps = rate_bps if rate_bps and rate_bps < inf else 0.0
            (self.limited_ports.add if limit_bps else self.limited_ports.discard)(port)
            about = (("in_port", port.number),)
            self._tables.set_note(port.dpid, entries.CAPACITY_NOTE, about, limit_bps)

    def set_declared_host(self, port: PortId, host: str | None) -> None:
        self._state(port).declared_host = host
        self._changed[port.dpid] = None

    def set_host_only(self, port: PortId, is_host_only: bool) -> None:
        """Set whether the port leads only to hosts. Such a port sends and accepts no probes."""
        state = self._state(port)
        if state.is_host_only != is_host_only:
            state.is_host_only = is_host_only
            self._post(ProbationEnded(port.dpid))
            if state.trunk:
                self.forget(state.trunk)

    def set_segment(self, port: PortId, segment: Segment | None) -> None:
        state = self._state(port)
        if state.trunk and segment:
            self.forget(state.trunk)
        if state.segment != segment:
            state.segment = segment
            self._changed[port.dpid] = None

    def note_round_trip(self, port: PortId, seconds: float, period_s: float) -> None:
        """Record the time from the controller to a host on the port, and back."""
        state, round_trips = self._state(port), self.switches[port.dpid].round_trips
        state.host_delay = delay = state.host_delay or DelayEstimate()
        delay.probes.add(seconds / 2, self._clock.now, period_s)
        if delay.update(round_trips.least_s / 2):
            self._changed[port.dpid] = None

    # Trunks.

    def is_current(self, port: PortId, probe: Probe, arrived_at: float) -> bool:
        """Return whether a probe is recent, and was sent since its port last came up."""
        origin = PortId(probe.dpid, probe.port)
        here, there = self.port_state(port), self.port_state(origin)
        if not (here and there) or origin == port or here.is_host_only or there.is_host_only:
            return False
        is_known = (here.has_working_trunk and here.trunk is there.trunk) or here.segment
        lifetime_s = QUEUED_PROBE_LIFETIME_S if is_known else PROBE_LIFETIME_S
        is_fresh = -0.1 <= arrived_at - probe.sent_at <= lifetime_s
        return is_fresh and here.is_up and there.is_up and probe.sent_at >= there.up_since

    def repeat_if_stale(self, port: PortId, probe: Probe, arrived_at: float) -> None:
        """Probe an unknown link again, if the probe that showed it has waited too long to count."""
        if arrived_at - probe.sent_at > PROBE_LIFETIME_S and not self._state(port).trunk:
            self.probe(port)

    def receive_probe(self, port: PortId, probe: Probe, arrived_at: float) -> None:
        """Handle LLDP between two ports that lead only to each other."""
        origin, now = PortId(probe.dpid, probe.port), self._clock.now
        trunk = self._state(port).trunk
        if trunk is None or trunk is not self._state(origin).trunk:
            trunk = self._add_trunk(origin, port)
        trunk.note_probe(origin, arrived_at - probe.sent_at, now, self.period_s)
        if trunk.restore(now, self.period_s):
            self.mark_changed(trunk)
            self._post(TrunkRestored(trunk))

    def _add_trunk(self, origin: PortId, port: PortId) -> Trunk:
        trunk = Trunk(origin, port, self._clock.now)
        for state in map(self._state, trunk.ends):
            if state.trunk:
                self.forget(state.trunk)
            state.trunk = trunk
        self.trunks[trunk.ends] = trunk
        self.mark_changed(trunk)
        self.period_s = max(PROBE_PERIOD_S, 2 * len(self.trunks) / PROBES_PER_S)
        self.probe(port)
        self._post(TrunkFound(trunk))
        return trunk

    def set_use(self, trunk: Trunk, use: Use) -> None:
        if trunk.use is not use:
            trunk.use = use
            self.mark_changed(trunk)

    def fail(self, trunk: Trunk, cause: str) -> None:
        if trunk.fail(self._clock.now):
            trunk.cause = cause
            self.mark_changed(trunk)

    def forget(self, trunk: Trunk) -> None:
        """Forget a trunk, so that its two ports count as host ports again."""
        del self.trunks[trunk.ends]
        self.mark_changed(trunk)
        for end in trunk.ends:
            self._state(end).trunk = None
            self.set_measured_rate(end, None)

    def mark_changed(self, trunk: Trunk) -> None:
        self._changed |= {end.dpid: None for end in trunk.ends}

    def _state(self, port: PortId) -> PortState:
        return self.switches[port.dpid].ports[port.number]

    # Probes.

    def probe(self, port: PortId) -> None:
        """Send LLDP, which finds a trunk."""
        if self._may_probe(port):
            frame = build_probe(Probe(port.dpid, port.number, self._clock.now), self._key)
            self._outbox.send_frame(port.dpid, [port.number], frame)

    def explore(self, port: PortId, vlans: Iterable[int] = ()) -> None:
        """Send LLDP, and a beacon in each VLAN, to find all our ports that this port leads to."""
        self.probe(port)
        if self._may_probe(port) and not self._state(port).has_working_trunk:
            frame = build_beacon(Probe(port.dpid, port.number, self._clock.now), self._key)
            for vlan in vlans or [self.vlans_of(port).default_vlan]:
                self._outbox.send_frame(port.dpid, [port.number], frame, vlan)

    def _may_probe(self, port: PortId) -> bool:
        return self._state(port).is_up and not self._state(port).is_host_only

    def _start_probation(self, ports: list[PortId]) -> None:
        started_at = self._clock.now

        def explore_again() -> None:  # The far end may come up a moment later than this one.
            for port in ports:
                if not self._state(port).has_working_trunk:
                    self.explore(port)

        def admit() -> None:
            self.probations -= 1
            for port in ports:
                if self._state(port).up_since <= started_at and port.dpid in self._outbox.connected:
                    self._state(port).is_on_probation = False
                    self._post(ProbationEnded(port.dpid))

        for port in ports:
            self.explore(port)
        self._clock.after(PROBATION_S / 2, explore_again)
        self._clock.after(PROBATION_S, admit)
        self.probations += 1
