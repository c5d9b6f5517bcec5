"""How a bridge of Open vSwitch is set up. Its database shows that, and OpenFlow does not."""

from enum import IntEnum
from math import inf
from typing import NamedTuple

from layercast.model.vlans import PortVlans


class Bonding(IntEnum):
    """Which of a bond's working members carry its frames."""

    NONE = 0  # The port is no bond.
    ACTIVE_BACKUP = 1  # The first one sends and receives.
    LACP_ACTIVE_BACKUP = 2  # All receive, and the first one sends.
    LACP_BY_SOURCE = 3  # All receive, and a frame's source MAC address chooses the one that sends.
    LACP_BY_FLOW = 4  # The same, but the frame's IP addresses and ports choose.


class BridgeInterface(NamedTuple):
    """A network device of a bridge. To OpenFlow, each is a port of its own."""

    name: str
    number: int = 0  # its OpenFlow port number, or 0 until the switch has chosen one
    mac: str = ""
    policing_bps: float = inf  # the limit on what it receives


class BridgePort(NamedTuple):
    """A port of a bridge. It is a bond if it has several interfaces."""

    name: str
    interfaces: tuple[BridgeInterface, ...]  # A bond's active member comes first.
    vlans: PortVlans = PortVlans()
    bonding: Bonding = Bonding.NONE
    shaping_bps: float = inf  # the limit on what each of its interfaces sends


class Bridge(NamedTuple):
    """A bridge's ports, and the settings that affect what its flow entries do."""

    ports: tuple[BridgePort, ...] = ()
    has_kernel_datapath: bool = False
    is_in_band: bool = False  # Hidden flow entries switch the controller's traffic.
    needs_in_band: bool = False  # That mode was chosen, as `attach` does, and is not the default.
    reserved: frozenset[str] = frozenset()  # the ports that those entries are kept from using
