"""Flooding of broadcasts, link-local multicast and unknown unicast.

The controller sends each frame straight to the host ports of every switch. No flooded frame crosses
a trunk, so none can loop.
"""

from layercast.control.edge.host_table import HostTable
from layercast.control.edge.packet_in import Packet
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock
from layercast.openflow.outbox import Outbox
from layercast.wire import frames

ECHO_S = 0.5  # a flooded frame that comes back within this time has crossed an undiscovered link
FRESH_OWNER_S = 0.5  # an ARP request goes only to its address's owner, if heard this recently


class Flooder:
    """Sends frames to all host ports, and recognises those that come back."""

    def __init__(
        self, discovery: Discovery, hosts: HostTable, outbox: Outbox, clock: Clock
    ) -> None:
        self._discovery, self._hosts, self._outbox, self._clock = discovery, hosts, outbox, clock
        self._recent: dict[int, tuple[PortId, float]] = {}  # by hash: where and when it came in
        clock.every(1.0, self._forget_old_frames)

    def flood(self, packet: Packet) -> None:
        """Send a host's frame to all other host ports."""
        frame, now = packet.frame, self._clock.now
        self._recent[hash(packet.data)] = packet.port, now
        is_question = frame.ethertype == frames.ARP and frame.source != frame.destination
        owner = self._hosts.with_address(frame.destination) if is_question else None
        if owner and now - owner.heard_at < FRESH_OWNER_S and owner.port != packet.port:
            self._outbox.send_frame(owner.port.dpid, [owner.port.number], packet.data)
        else:
            for dpid in self._outbox.connected:
                ports = [n for n in self._discovery.host_ports(dpid) if (dpid, n) != packet.port]
                self._outbox.send_frame(dpid, ports, packet.data)

    def is_echo(self, packet: Packet) -> bool:
        """Return whether the frame has just been flooded from another port."""
        origin, flooded_at = self._recent.get(hash(packet.data), (packet.port, 0.0))
        return origin != packet.port and self._clock.now - flooded_at < ECHO_S

    def _forget_old_frames(self) -> None:
        recent = self._clock.now - ECHO_S
        self._recent = {key: (port, at) for key, (port, at) in self._recent.items() if at > recent}
