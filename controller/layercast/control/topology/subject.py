"""The subject topology: the control connections, the ports, and the links between them."""

from collections.abc import Callable

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.events import (
    Answered,
    DatabaseRead,
    PortChanged,
    PortId,
    Refused,
    ShaperRead,
    SwitchDown,
    SwitchUp,
)
from layercast.control.packets import Packet, PacketKind
from layercast.control.queue import ChangeQueue
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.liveness import TrunkMonitor
from layercast.control.topology.network_map import NetworkMap
from layercast.control.topology.ports import PortTracker
from layercast.control.topology.segments import Segments
from layercast.control.topology.trains import PacketTrains
from layercast.control.topology.trunk_delays import TrunkDelays
from layercast.control.topology.trunks import Trunk
from layercast.model.network import Topology
from layercast.openflow.entries import CAPACITY_NOTE
from layercast.openflow.notes import read_notes
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import StaleEntriesFound, SwitchReady
from layercast.wire import frames
from layercast.wire.lldp import parse_probe


class TopologySubject:
    """Turns the switches' events and probes into changes of ports, trunks and the network."""

    def __init__(
        self, context: Context, declared: Topology, is_idle: Callable[[PortId], bool] | None
    ) -> None:
        """Packet trains measure a link while `is_idle` allows it. With None, they measure none."""
        post, outbox, clock, key = context.post, context.outbox, context.clock, context.key
        self._post, self._outbox, self._tables, self._key = post, outbox, context.tables, key
        self.declared = declared
        self.discovery = discovery = Discovery(context.tables, post, outbox, clock, key)
        self.network_map = network_map = NetworkMap(discovery, declared)
        self.ports = PortTracker(discovery, network_map, context.tables, post)
        self.keepalive = keepalive = Keepalive(discovery, outbox, clock)
        self.segments = Segments(discovery, keepalive, post, outbox, clock)
        self._delays = TrunkDelays(discovery, keepalive, clock)
        self._monitor = TrunkMonitor(discovery, outbox, clock, context.installer.source_counters)
        self._trains = is_idle and PacketTrains(discovery, network_map, outbox, clock, key, is_idle)
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        on(Packet, self._receive)
        on(Answered, lambda c: self.keepalive.heard(c.dpid))
        on(Answered, lambda c: self._outbox.answer(c.dpid, c.xid, c.body))
        on(Refused, self._refused)
        on(SwitchUp, self._connect)
        on(SwitchReady, lambda c: self.discovery.switch_ready(c.dpid))
        on(SwitchDown, lambda c: self._outbox.disconnect(c.dpid))
        on(SwitchDown, lambda _: self._post(changes.StatusChanged()))
        on(PortChanged, self.ports.port_changed)
        on(ShaperRead, self.ports.shaper_read)
        on(DatabaseRead, self.ports.database_read)
        on(StaleEntriesFound, lambda c: self.ports.recall(c.dpid, c.stale))
        on(StaleEntriesFound, lambda c: self._recall_capacities(c.dpid, c.stale))
        on(changes.CapacityMeasured, lambda c: self.discovery.set_measured_rate(*c))
        on(changes.HostHeard, lambda c: self.network_map.note_address(c.host.port, c.address))
        on(changes.HostMoved, lambda c: self.segments.suspect(c.new.port, c.new.vlan))
        on(changes.HostTimed, lambda c: self.discovery.note_round_trip(*c))
        on(changes.TrunkFound, lambda c: self._monitor.watch(c.trunk))
        on(changes.TrunkUsesChanged, self._set_uses)
        on(changes.PolicyChanged, lambda c: self.ports.set_host_ports(c.policy.host_ports))
        on(changes.TrunkFound, lambda c: self._send_trains(c.trunk))

    def update_network(self) -> None:
        """Map the switches that have changed since the last call, and post what is different."""
        change = self.network_map.update(self.discovery.take_changed_switches())
        self._post(change)
        for arc in change.failed_links():
            self._post(changes.LinkFailed(arc))

    def _receive(self, packet: Packet) -> None:
        port, frame, arrived_at = packet.port, packet.frame, packet.arrived_at
        if packet.is_from_host:
            self.segments.found_host(port)
        elif packet.kind is PacketKind.LOOP_TEST:
            self.segments.suspect(port, frame.vlan)
        elif packet.kind is PacketKind.PROBE and (probe := parse_probe(frame.payload, self._key)):
            if probe.position:
                if self._trains:
                    self._trains.receive_probe(probe, arrived_at)
            elif self.discovery.is_current(port, probe, arrived_at):
                origin, is_lldp = PortId(probe.dpid, probe.port), frame.ethertype == frames.LLDP
                if self.segments.is_trunk(origin, port, is_lldp, frame.vlan):
                    self.discovery.receive_probe(port, probe, arrived_at)
            else:
                self.discovery.repeat_if_stale(port, probe, arrived_at)

    def _connect(self, event: SwitchUp) -> None:
        dpid, is_known = event.dpid, event.dpid in self.discovery.switches
        self._outbox.connect(dpid)
        self._tables.connect(dpid)
        self.ports.switch_up(event)
        self.keepalive.start(dpid)
        if is_known:
            self._post(changes.SwitchReturned(dpid))

    def _refused(self, refusal: Refused) -> None:
        was_request = self._outbox.answer(refusal.dpid, refusal.xid, None)
        if not was_request:
            self._post(changes.EntryRefused(*refusal))

    def _recall_capacities(self, dpid: int, stale: StaleEntries) -> None:
        for rate_bps, flow in read_notes(CAPACITY_NOTE, stale.notes):
            self.discovery.set_measured_rate(PortId(dpid, flow.match["in_port"]), float(rate_bps))

    def _set_uses(self, change: changes.TrunkUsesChanged) -> None:
        for trunk, use in change.uses.items():
            self.discovery.set_use(trunk, use)

    def _send_trains(self, trunk: Trunk) -> None:
        """Measure a trunk, unless a train would time a control connection that shares the links."""
        bridges = (self.ports.views[end.dpid].bridge for end in trunk.ends)
        if self._trains and not any(bridge and bridge.needs_in_band for bridge in bridges):
            self._trains.measure(trunk)
