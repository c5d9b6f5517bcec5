"""Flooding in the switches, on a spanning tree of the trunks.

A change closes ports first, and opens others only when the switches have confirmed that, so that no
frame can loop in between. A test every second finds loops that appear without a port coming up.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from math import inf

from layercast.control.changes import FloodingChanged, Post
from layercast.control.events import PortId
from layercast.control.packets import Packet
from layercast.control.switching.in_band import InBandControl
from layercast.control.switching.spanning_tree import SpanningTree
from layercast.control.topology.subject import TopologySubject
from layercast.control.topology.switches import PortState
from layercast.control.topology.trunks import Trunk, Use
from layercast.model.clock import Clock, Task, Until
from layercast.model.vlans import ALL_VLANS
from layercast.openflow import messages
from layercast.openflow.flooding import Duties, Duty, FloodTables, Role
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import in_vlan
from layercast.openflow.shadow import StaleEntries
from layercast.wire.lldp import LOOP_TEST

# Changes within this time share one update, and the repair of the streams goes first.
DAMPING_S = 0.02
CONFIRM_S = 0.5
# An earlier run's flooding is left alone for at most this long while links are rediscovered.
MAX_HOLD_S = 20.0
LOOP_TEST_PERIOD_S = 1.0
VLANS_PER_LOOP_TEST = 16
# Above this many frames a second between two addresses, the controller gets no copies.
HEAVY_PACKETS = 50
_SWITCHES_PER_STEP = 16


class Flooder:
    """Chooses the flooding tree, and from it the role of every port."""

    def __init__(
        self,
        topology: TopologySubject,
        tables: FloodTables,
        in_band: InBandControl,
        post: Post,
        outbox: Outbox,
        clock: Clock,
        vlans: Callable[[], Iterable[int]],
    ) -> None:
        """`vlans` returns the VLANs that are in use."""
        self._discovery, self._map = topology.discovery, topology.network_map
        self._keepalive, self._in_band, self._post = topology.keepalive, in_band, post
        self._tables, self._outbox, self._clock, self._vlans = tables, outbox, clock, vlans
        self._tree = SpanningTree((), self._discovery.vlans_of)
        self._marked: set[int] = set()  # switches whose roles may have changed
        self._is_tree_stale = self._is_updating = False
        # An earlier run knew that these ports lead to other ports of ours.
        self._inherited: set[PortId] = set()
        self._hold_until = 0.0
        self._out_of_contact: set[int] = set()  # as of the last update
        # The loop tests start at one switch of each island. These were connected when they were
        # chosen.
        self._tested: set[int] | None = None
        self._test_starts: dict[int, list[int]] = {}  # by VLAN
        self._vlans_to_test: list[int] = []
        self._flooded: Counter[tuple] = Counter()
        clock.every(LOOP_TEST_PERIOD_S, self._test_for_loops)

    @property
    def is_settled(self) -> bool:
        return not (self._is_updating or self._discovery.probations)

    def mark(self, dpids: Iterable[int], trunks_changed: bool = False) -> None:
        """Note that something has changed at these switches."""
        self._marked.update(dpids)
        self._is_tree_stale |= trunks_changed
        if self._marked and not self._is_updating:
            self._is_updating = True
            self._clock.start_task(self._update())

    def adopt(self, dpid: int, stale: StaleEntries) -> None:
        """Keep an earlier run's flooding entries until this run has rediscovered their links."""
        if stale.flooding:
            self._tables.adopt(dpid, stale)
            linked = Role.TREE, Role.DESIGNATED, Role.BLOCKED, Role.SHUT
            duties = self._tables.duties(dpid).items()
            self._inherited.update(PortId(dpid, n) for n, duty in duties if duty.role in linked)
            self._hold_until = self._clock.now + MAX_HOLD_S

    def note_flooded(self, packet: Packet) -> None:
        """Count a flooded frame, and have the switch stop copying a heavy stream of them to us."""
        frame = packet.frame
        macs = ("eth_src", frame.source_mac), ("eth_dst", frame.destination_mac)
        match = (*macs, in_vlan(frame.vlan), ("eth_type", frame.ethertype))
        self._flooded[packet.port, match] += 1
        if (
            self._flooded[packet.port, match] == HEAVY_PACKETS
            and self._tables.role(*packet.port) is Role.EDGE
        ):
            self._tables.flood_quietly(*packet.port, match, 1)

    def _update(self) -> Task:
        try:
            while self._marked:
                yield DAMPING_S
                if self._is_holding():
                    continue
                self._out_of_contact = set(self._keepalive.out_of_contact())
                if self._is_tree_stale:
                    self._choose_tree()
                wanted, self._marked = {d: self._duties(d) for d in sorted(self._marked)}, set()
                yield from self._close(wanted)
                yield from self._open(wanted)
        finally:
            self._is_updating = False

    def _is_holding(self) -> bool:
        states = {port: self._discovery.port_state(port) for port in self._inherited}
        self._inherited = {
            port for port, s in states.items() if s and s.is_up and not (s.trunk or s.segment)
        }
        return bool(self._inherited) and self._clock.now < self._hold_until

    def _choose_tree(self) -> None:
        """Choose the widest trunks (Kruskal), and drained ones last.

        A switch that is out of contact is not changed.
        """
        out_of_contact, network = self._out_of_contact, self._map.network

        def rank(trunk: Trunk) -> tuple:
            near, far = trunk.ends
            is_current = self._tables.role(*near) is self._tables.role(*far) is Role.TREE
            if near.dpid in out_of_contact or far.dpid in out_of_contact:
                return 0 if is_current else 2, 0.0, False, trunk.ends
            if is_current and self._in_band.touches(trunk):
                return 0, 1.0, False, trunk.ends  # The hidden entries would not follow a move.
            arc = self._map.arc_from(near)
            capacity_bps = network.links[arc].capacity_bps if arc else inf
            return 3 if trunk.use is Use.DRAINED else 1, -capacity_bps, not is_current, trunk.ends

        working = sorted((t for t in self._discovery.trunks.values() if t.working), key=rank)
        old, self._tree = self._tree, SpanningTree(working, self._discovery.vlans_of)
        self._is_tree_stale, self._tested = False, None
        self._marked.update(
            end.dpid for end, _ in old.vlans_at.items() ^ self._tree.vlans_at.items()
        )

    def _close(self, duties: dict[int, Duties]) -> Task:
        """Stop the ports that may no longer forward, and wait until the switches have done so."""
        unconfirmed: set[int] = set()
        for count, (dpid, wanted) in enumerate(duties.items(), 1):
            present = self._tables.duties(dpid)
            closed = {
                number: between
                for number, duty in present.items()
                if number in wanted and (between := _on_the_way(duty, wanted[number])) != duty
            }
            if closed:
                self._tables.set_duties(dpid, {**present, **closed})
                if dpid in self._outbox.connected:
                    unconfirmed.add(dpid)
                    self._outbox.ask(dpid, messages.barrier, partial(_discard, unconfirmed, dpid))
            if count % _SWITCHES_PER_STEP == 0:
                yield None
        yield Until(lambda: not unconfirmed, CONFIRM_S)

    def _open(self, duties: dict[int, Duties]) -> Task:
        for count, (dpid, wanted) in enumerate(duties.items(), 1):
            if self._discovery.switches[dpid].is_ready and dpid not in self._marked:
                if wanted != self._tables.duties(dpid):
                    self._post(FloodingChanged(dpid))
                self._tables.set_duties(dpid, wanted)
                self._in_band.reserve_ports(dpid)
            if count % _SWITCHES_PER_STEP == 0:
                yield None

    def _duties(self, dpid: int) -> Duties:
        duties = {}
        for number, state in self._discovery.switches[dpid].ports.items():
            role = self._role(port := PortId(dpid, number), state)
            blocked_vlans = ALL_VLANS ^ self._tree.vlans_at[port] if role is Role.TREE else 0
            duties[number] = Duty(role, blocked_vlans)
        return duties

    def _role(self, port: PortId, state: PortState) -> Role:
        if not state.is_up:
            return Role.LISTENING
        if trunk := state.trunk:
            if not trunk.working:
                return Role.LISTENING
            if port in self._tree.vlans_at:
                return Role.TREE
            # Hosts on a spare trunk must hear floods too, or they would never be found. That would
            # make a loop if the far switch is out of contact and still floods from this trunk.
            far = trunk.far_end(port)
            is_far_closed = (
                far.dpid not in self._out_of_contact or not self._tables.role(*far).forwards
            )
            is_safe = is_far_closed and not self._in_band.touches(trunk)
            return Role.DESIGNATED if port == trunk.ends[0] and is_safe else Role.BLOCKED
        if state.segment and port not in state.segment.active:
            return Role.SHUT
        is_trusted = state.is_host_only or self._tables.role(*port) is Role.EDGE
        return Role.LISTENING if state.is_on_probation and not is_trusted else Role.EDGE

    def _test_for_loops(self) -> None:
        """Flood one frame in each VLAN. If it comes back at an edge port, there is a loop."""
        self._flooded.clear()
        if self._tested != self._outbox.connected:
            self._tested, self._test_starts = set(self._outbox.connected), {}
        if not self._vlans_to_test:
            self._vlans_to_test = sorted(set(self._vlans()) - {0}, reverse=True)
        vlans = [0, *self._vlans_to_test[-VLANS_PER_LOOP_TEST:]]
        del self._vlans_to_test[-VLANS_PER_LOOP_TEST:]
        for vlan in vlans:
            if vlan not in self._test_starts:
                self._test_starts[vlan] = self._tree.one_of_each_island(self._tested, vlan)
            for dpid in self._test_starts[vlan]:
                self._tables.send_frame(dpid, LOOP_TEST, vlan)


def _on_the_way(present: Duty, wanted: Duty) -> Duty:
    """Return the duty with which a port forwards only what both of these let it."""
    if not present.role.forwards:
        return present
    if not wanted.role.forwards:
        return Duty(Role.BLOCKED) if wanted.role.is_sent_floods else wanted
    return Duty(present.role, present.blocked_vlans | wanted.blocked_vlans)


def _discard(unconfirmed: set[int], dpid: int, answer: object) -> None:
    if answer:
        unconfirmed.discard(dpid)
