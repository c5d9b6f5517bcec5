"""The events that the controller handles. The app makes them from the switches' messages."""

from math import inf
from typing import Any, NamedTuple

from layercast.model.bridge import Bridge
from layercast.model.vlans import PortVlans


class PortId(NamedTuple):
    """A port in the network: its switch's datapath id, and its number on that switch."""

    dpid: int
    number: int


class Port(NamedTuple):
    """A switch's description of one of its ports."""

    number: int
    name: str = ""
    mac: str = ""
    up: bool = True
    speed_bps: float = 0.0  # 0 if the speed is unknown
    live: bool = False  # the bit OFPPS_LIVE, which some switches never set
    deleted: bool = False
    is_out_of_sight: bool = False  # The switch cannot see the port, which counts as up.
    is_virtual: bool = False  # The port claims a speed that is no evidence, and so has none here.
    vlans: PortVlans = PortVlans()  # This and the next come from the switch's database.
    policing_bps: float = inf  # the limit on what the port receives

    @property
    def has_lagging_counters(self) -> bool:
        """Whether it may be a tunnel or a patch port, whose counters lag as a flow entry's do."""
        return not (self.speed_bps or self.is_virtual)


class SwitchUp(NamedTuple):
    """A switch has connected. The name of its LOCAL port is the name of the bridge."""

    dpid: int
    ports: tuple[Port, ...]
    is_open_vswitch: bool = False


class SwitchDown(NamedTuple):
    """A switch's connection has closed."""

    dpid: int


class PortChanged(NamedTuple):
    """A port has been added, changed or deleted. A deleted port is also down."""

    dpid: int
    port: Port


class PacketIn(NamedTuple):
    """A switch has handed a frame to the controller."""

    dpid: int
    port: int
    data: bytes
    arrived_at: float
    cookie: int = 0  # of the flow entry that has sent it


class Answered(NamedTuple):
    """A switch has replied. The body is True for a barrier or an echo, or else what it reports."""

    dpid: int
    xid: int
    body: Any


class Refused(NamedTuple):
    """A switch has answered a message with an error."""

    dpid: int
    xid: int
    cause: str


class FlowRemoved(NamedTuple):
    """A flow entry is gone from a switch."""

    dpid: int
    cookie: int
    match: dict[str, Any]
    idle: bool  # The entry has timed out, and was not deleted.


class ShaperRead(NamedTuple):
    """The rate of the traffic shaper on a port has been read. It is None if there is no shaper."""

    dpid: int
    port: int
    rate_bps: float | None


class DatabaseRead(NamedTuple):
    """A switch's database has shown its bridge. With None, it can no longer be read."""

    dpid: int
    bridge: Bridge | None


Event = (
    SwitchUp | SwitchDown | PortChanged | PacketIn | Answered | Refused | FlowRemoved | ShaperRead
    | DatabaseRead
)  # fmt: skip
