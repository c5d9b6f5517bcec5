"""The first step of packet-in dispatch: parsing a frame, telling its kind, and rate limiting."""

from collections import deque

from layercast.control.edge.host_table import HostTable
from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.events import PacketIn, PortId
from layercast.control.packets import Packet, PacketKind, is_stream
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.switches import PortState
from layercast.model.clock import Clock
from layercast.openflow import entries
from layercast.openflow.flooding import has_flooded
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT
from layercast.wire.frames import Frame
from layercast.wire.lldp import BEACON, LOOP_TEST_MAC
from layercast.wire.membership import is_membership, parse_report

# A busy Open vSwitch sends a port's first packet-ins before its port status message. Such early
# packet-ins are kept for this long, and all ports together keep at most this many.
EARLY_S = 1.0
MAX_EARLY = 1024


class PacketClassifier:
    """Sorts packet-ins by kind, and discards those that the controller must not act on."""

    def __init__(
        self, discovery: Discovery, hosts: HostTable, limiter: RateLimiter, clock: Clock
    ) -> None:
        self.packet_count = 0
        self._discovery, self._hosts, self._limiter = discovery, hosts, limiter
        self._clock = clock
        # These streams have been seen within the last second, each with the port that it came by.
        self._recent_streams: set[tuple[PortId, int, str, str]] = set()
        clock.every(1.0, self._recent_streams.clear)
        self._early: deque[tuple[float, PacketIn]] = deque(maxlen=MAX_EARLY)  # with their times

    def classify(self, event: PacketIn) -> Packet | None:
        """Return the packet, or None if it is damaged, out of place, or over its port's limit.

        A packet-in from a port that is not known to be up is kept for `take_early`.
        """
        port = PortId(event.dpid, event.port)
        frame, state = frames.parse_frame(event.data), self._discovery.port_state(port)
        if frame is None:
            return None
        if state is None or not state.is_up:
            if not (state and state.trunk):  # Only a host's frames are worth keeping.
                self._early.append((self._clock.now, event))
            return None
        self.packet_count += 1
        is_copy = False
        if frame.ethertype == frames.LLDP or frame.ethertype == BEACON:
            kind = PacketKind.LOOP_TEST if frame.source_mac == LOOP_TEST_MAC else PacketKind.PROBE
            if not (state.trunk or self._limiter.admits(port, "lldp")):
                return None
        else:
            # A frame of a VLAN that its port does not carry has come before the port's entries.
            if not (
                self._is_from_a_host(frame, state) and state.description.vlans.carries(frame.vlan)
            ):
                return None
            kind, counted_as = _kind_of(frame)
            is_copy = has_flooded(event.cookie)
            if kind is PacketKind.DATA and is_stream(frame):
                is_copy = entries.kind_of(event.cookie) == entries.SHARED_TREE
                if self._is_repeated(port, frame):
                    if is_copy:
                        return None
                    counted_as = "stream"
            if (state.trunk or state.segment) and not self._starts_here(port, state, frame, kind):
                kind = PacketKind.TRANSIT
            if not self._limiter.admits(port, counted_as):
                return None
        arrived_at = event.arrived_at - self._clock.stalled_s
        return Packet(kind, port, frame, event.data, arrived_at, is_copy)

    def take_early(self, port: PortId) -> list[PacketIn]:
        """Remove and return the packet-ins that a port sent just before it was known to be up."""
        recent = [(at, event) for at, event in self._early if self._clock.now - at < EARLY_S]
        self._early.clear()
        self._early.extend((at, e) for at, e in recent if (e.dpid, e.port) != port)
        return [event for _, event in recent if (event.dpid, event.port) == port]

    def _is_repeated(self, port: PortId, frame: Frame) -> bool:
        """Note a stream's packet, and return whether it only follows another that has no tree."""
        count = len(self._recent_streams)
        self._recent_streams.add((port, frame.vlan, frame.source, frame.destination))
        return len(self._recent_streams) == count

    def _starts_here(self, port: PortId, state: PortState, frame: Frame, kind: PacketKind) -> bool:
        """Return whether a frame's sender is on this trunk or segment, and this port serves it."""
        if not self._discovery.serves_hosts(port):
            return False
        is_never_forwarded = (
            kind is not PacketKind.DATA or frame.destination_mac == frames.CONTROLLER_MAC
        )
        if is_never_forwarded or (state.segment and not state.segment.is_transit):
            return True
        host = self._hosts.with_mac(frame.source_mac, frame.vlan)
        return host is not None and host.port == port

    def _is_from_a_host(self, frame: Frame, state: PortState) -> bool:
        """Return False for our own frames, for an invalid source, and for a switch's kernel.

        The kernel under a software switch sends IPv6 housekeeping on each of the switch's ports. A
        port that has a real address, such as an internal port, is a host all the same.
        """
        if frame.source_mac == frames.CONTROLLER_MAC or frames.is_group_mac(frame.source_mac):
            return False
        mac = frame.source_mac.hex(":")
        if linked := (state.trunk and state.trunk.ends) or (state.segment and state.segment.ports):
            states = filter(None, map(self._discovery.port_state, linked))
            return all(mac != other.description.mac for other in states)
        if mac != state.description.mac or frame.ethertype != frames.IPV6:
            return True
        has_address = frame.source != "::" and not frame.source.startswith("fe80")
        return has_address or any(frames.is_routed_group(r.group) for r in parse_report(frame))


def _kind_of(frame: Frame) -> tuple[PacketKind, str]:
    """Return the kind of a host's frame, and the limit that it counts towards."""
    if is_membership(frame):
        return PacketKind.REPORT, "membership"
    return (PacketKind.HELLO, "agent") if _is_hello(frame) else (PacketKind.DATA, "other")


def _is_hello(frame: Frame) -> bool:
    datagram = frames.parse_udp(frame) if frame.destination == AGENT_GROUP else None
    return datagram is not None and datagram.destination_port == AGENT_PORT
