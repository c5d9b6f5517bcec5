"""The model's switches, cables and hosts, and the way of a single frame through them.

Single frames are those that the controller and the hosts exchange. Streams are in `traffic`.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from random import Random
from typing import TYPE_CHECKING

from layercast.control.events import PortId
from layercast.experiments.simulation import decoding
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.decoding import of
from layercast.experiments.simulation.headers import Header, header_of, rewritten
from layercast.experiments.simulation.links import Link
from layercast.experiments.simulation.pipeline import Copy
from layercast.experiments.simulation.switch import Switch
from layercast.model.network import Arc, Topology
from layercast.openflow.pipeline import MARK
from layercast.wire import frames
from layercast.wire.lldp import BEACON

if TYPE_CHECKING:
    from layercast.experiments.simulation.host import Host

MOST_HOPS = 100_000  # of all copies of one frame, which ends a storm
_PADDING = frames.CONTROLLER_MAC + BEACON.to_bytes(2)  # its source and type
_MARK = MARK.to_bytes(6)[:2].hex(":")

Hops = Iterator[int]  # counts the links that the copies of one frame have crossed


class Fabric:
    """Knows what is plugged in where, and carries frames from port to port."""

    def __init__(
        self, topology: Topology, dpids: Mapping[str, int], agenda: Agenda, random: Random
    ) -> None:
        self.agenda, self._random = agenda, random
        self.switches = {dpid: Switch(dpid, agenda) for dpid in dpids.values()}
        self.port_of: dict[Arc, PortId] = {  # that each arc leaves a switch by
            arc: PortId(dpids[arc.tail], number)
            for arc, number in topology.ports.items()
            if arc.tail in dpids
        }
        self.peers = {
            at: self.port_of[arc.reverse] for arc, at in self.port_of.items() if arc.head in dpids
        }
        self.links: dict[PortId, Link] = defaultdict(Link)  # out of each port
        self.uplinks: dict[PortId, Link] = defaultdict(Link)  # from the hosts into each port
        self.hosts: dict[PortId, list[Host]] = defaultdict(list)
        # This is called with the switch's id, the port, the frame and the entry's cookie.
        self.on_packet_in: Callable[[int, int, bytes, int], object] = lambda *_: None
        for dpid, number in self.port_of.values():
            self.switches[dpid].ports_up[number] = True

    def link_of(self, arc: Arc) -> Link:
        if arc in self.port_of:
            return self.links[self.port_of[arc]]
        return self.uplinks[self.port_of[arc.reverse]]

    # What a frame meets on its way.

    def passes(self, at: PortId) -> bool:
        return self.switches[at[0]].ports_up[at[1]]

    def entrances(self, host: "Host", header: Header) -> Sequence[PortId]:
        """Return the ports at which a host's frame arrives."""
        return [host.at] if self.passes(host.at) else []

    def beyond(self, at: PortId, header: Header) -> Sequence[PortId]:
        """Return the ports at which a frame arrives that leaves by this one."""
        return [self.peers[at]] if at in self.peers else []

    def hosts_at(self, at: PortId) -> Sequence["Host"]:
        return self.hosts.get(at, ())

    def accepting(self, at: PortId, header: Header) -> list["Host"]:
        """Return the hosts whose network cards accept a frame that leaves by this port."""
        if at in self.peers or (to := header["eth_dst"]).startswith(_MARK):
            return []
        is_for_all = int(to[1], 16) & 1
        return [
            host
            for host in self.hosts_at(at)
            if (is_for_all or to == host.mac)
            and host.tag == header.vlan
            and host.mac != header["eth_src"]
        ]

    def drops_in_port(self, at: PortId) -> bool:
        """Return whether the port's own counter leaves out what its link loses."""
        shaper = self.links[at].shaper
        return at not in self.peers or bool(shaper and shaper.is_in_port)

    # Carrying frames.

    def send(self, host: "Host", frame: bytes) -> None:
        """Carry a host's untagged frame to its switch."""
        header = header_of(frame := frames.tagged(frame, host.tag))
        link, hops = self.uplinks[host.at], count()
        wait_s, _ = self._enqueue(link, frame, header)
        for at in self.entrances(host, header):
            self._after(link.delay_s + wait_s, self._enter, at, frame, header, hops, 1)

    def packet_out(self, dpid: int, message: bytes) -> None:
        end = 24 + struct.unpack_from("!H", message, 16)[0]
        actions, frame = decoding.actions(message[24:end]), message[end:]
        header = header_of(frame)
        if len(actions) == 1 and actions[0].type == of.OFPAT_OUTPUT:
            self._leave(PortId(dpid, actions[0].port), frame, header, count())
            return
        for port, changed, _ in self.switches[dpid].packet_out(actions, header):
            self._leave(PortId(dpid, port), frame, changed, count())

    def punt(self, dpid: int, copy: Copy, frame: bytes, cookie: int) -> None:
        self.on_packet_in(dpid, copy.in_port, rewritten(frame, copy.header), cookie)

    def _leave(self, at: PortId, frame: bytes, header: Header, hops: Hops) -> None:
        """Send a frame out of a port.

        The controller tests a link with padding and ARP, so only those can be lost. Any other
        frame arrives even through a full queue, where no counter shows it.
        """
        if not self.passes(at) or self._is_storm(next(hops)):
            return
        link = self.links[at]
        wait_s, fits = self._enqueue(link, frame, header)
        is_arp = header["eth_type"] == frames.ARP
        if is_arp and link.lost_share and self._random.random() < link.lost_share:
            return
        is_padding = frame[6:14] == _PADDING
        passed = fits * (1 - link.lost_share) if is_padding else fits
        sent = 1 if passed == 1 or not self.drops_in_port(at) else passed
        self.switches[at[0]].sent[at[1]].add(sent, len(frame))
        delay_s = link.delay_s + wait_s
        for far in self.beyond(at, header):
            if is_padding:
                self.switches[far[0]].received[far[1]].add(passed, len(frame))
            else:
                self._after(delay_s, self._enter, far, frame, header, hops, passed)
        if not is_padding:
            for host in self.accepting(at, header):
                self._after(delay_s, host.hear, rewritten(frame, header), header)

    def _enter(self, at: PortId, frame: bytes, header: Header, hops: Hops, counted: float) -> None:
        dpid, number = at
        switch = self.switches[dpid]
        switch.received[number].add(counted, len(frame))
        for flow, copies in switch.look_up(number, header):
            flow.count.add(counted, len(frame))
            if flow.meter:
                switch.meters[flow.meter].entered.add(counted, len(frame))
            for copy in copies:
                if copy.port == of.OFPP_CONTROLLER:
                    self.punt(dpid, copy, frame, flow.cookie)
                else:
                    self._leave(PortId(dpid, copy.port), frame, copy.header, hops)

    def _enqueue(self, link: Link, frame: bytes, header: Header) -> tuple[float, bool]:
        if link.shaper is None:
            return 0.0, True
        return link.shaper.add_frame(header, len(frame), self.agenda.now)

    def _after(self, delay_s: float, action: Callable[..., object], *arguments: object) -> None:
        if delay_s:
            self.agenda.after(delay_s, action, *arguments)
        else:
            action(*arguments)

    def _is_storm(self, hop_count: int) -> bool:
        return hop_count >= MOST_HOPS
