"""A packet-in once it has been parsed, and the kinds into which the controller sorts them."""

from enum import Enum, auto
from typing import NamedTuple

from layercast.control.events import PortId
from layercast.wire import frames
from layercast.wire.frames import Frame


class PacketKind(Enum):
    """The kinds of packet that the controller handles."""

    REPORT = auto()  # IGMP or MLD from a host or router
    HELLO = auto()  # from an agent on a host
    DATA = auto()  # Any other packet from a host, which has matched no tree or path.
    PROBE = auto()  # LLDP or a beacon
    LOOP_TEST = auto()  # a broadcast of ours that has come back
    TRANSIT = auto()  # Any other packet on a link between switches. Its sender may be far away.


class Packet(NamedTuple):
    """A packet-in that has been parsed and accepted."""

    kind: PacketKind
    port: PortId
    frame: Frame
    data: bytes  # the whole frame
    arrived_at: float  # This time is on the controller's clock, which leaves out its stalls.
    is_copy: bool = False  # The switch has also flooded the frame, or sent it down a shared tree.

    @property
    def is_from_host(self) -> bool:
        """Whether the packet's sender is on the port at which the packet has arrived."""
        return self.kind in (PacketKind.REPORT, PacketKind.HELLO, PacketKind.DATA)


def is_stream(frame: Frame) -> bool:
    """Return whether the frame is multicast of the kind that trees carry, and is never flooded."""
    return frame.ethertype != frames.ARP and frames.is_routed_group(frame.destination)
