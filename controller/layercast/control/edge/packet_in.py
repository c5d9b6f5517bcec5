"""The first step of packet-in dispatch: parsing a frame, telling its kind, and rate limiting."""

from enum import Enum, auto
from typing import NamedTuple

from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.events import PacketIn, PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.switches import PortState
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT
from layercast.wire.frames import Frame
from layercast.wire.membership import is_membership


class Kind(Enum):
    """The kinds of packet that the controller handles."""

    REPORT = auto()  # IGMP or MLD from a host
    HELLO = auto()  # from an agent on a host
    DATA = auto()  # anything else from a host that matched no flow entry
    LLDP = auto()
    TRANSIT = auto()  # unicast from another switch, whose path is not yet installed here


class Packet(NamedTuple):
    """A packet-in that has been parsed and accepted."""

    kind: Kind
    port: PortId
    frame: Frame
    data: bytes  # the whole frame
    arrived_at: float


class PacketClassifier:
    """Sorts packet-ins by kind, and discards those that the controller must not act on."""

    def __init__(self, discovery: Discovery, limiter: RateLimiter) -> None:
        self.packet_count = 0
        self._discovery, self._limiter = discovery, limiter

    def classify(self, event: PacketIn) -> Packet | None:
        """Return the packet, or None if it is damaged, out of place, or over its port's limit."""
        port = PortId(event.dpid, event.port)
        frame, state = frames.parse_frame(event.data), self._discovery.port_state(port)
        if frame is None or state is None or not state.is_up:
            return None
        self.packet_count += 1
        if frame.ethertype == frames.LLDP:
            kind, is_accepted = Kind.LLDP, bool(state.trunk) or self._limiter.admits(port, "lldp")
        elif state.trunk:
            is_unicast = not frames.is_group_mac(frame.destination_mac)
            kind, is_accepted = Kind.TRANSIT, is_unicast and self._limiter.admits(port, "other")
        elif not _is_from_a_host(frame, state):
            return None
        elif is_membership(frame):
            kind, is_accepted = Kind.REPORT, self._limiter.admits(port, "membership")
        elif _is_hello(frame):
            kind, is_accepted = Kind.HELLO, self._limiter.admits(port, "agent")
        else:
            kind, is_accepted = Kind.DATA, self._limiter.admits(port, "other")
        return Packet(kind, port, frame, event.data, event.arrived_at) if is_accepted else None


def _is_from_a_host(frame: Frame, state: PortState) -> bool:
    """Return False for our own frames, for the switch's own kernel, and for an invalid source."""
    mac = frame.source_mac
    is_ours = mac == frames.CONTROLLER_MAC or mac.hex(":") == state.description.mac
    return not (is_ours or frames.is_group_mac(mac))


def _is_hello(frame: Frame) -> bool:
    datagram = frames.parse_udp(frame) if frame.destination == AGENT_GROUP else None
    return datagram is not None and datagram.destination_port == AGENT_PORT
