"""The records that discovery keeps of each switch and port. Other parts only read them."""

from dataclasses import dataclass, field

from layercast.control.events import Port
from layercast.control.topology.delays import DelayEstimate, RecentTimes
from layercast.control.topology.trunks import Trunk


@dataclass
class PortState:
    """What is known about a port. One that is up and not part of a trunk is a host port."""

    description: Port
    up_since: float
    place: int | None  # its number, or that of the deleted port that it replaces; None if replaced
    has_been_live: bool = False
    declared_host: str | None = None  # the host of the topology file whose address was heard here
    shaper_bps: float | None = None
    measured_bps: float | None = None  # inf if the link is too fast for a packet train to measure
    limits_packet_ins: bool = False  # a packet train has timed the far switch, not the link
    has_hosts: bool = False  # a host has been heard here since the port came up
    host_delay: DelayEstimate | None = None  # of each direction, once a host here has been timed
    trunk: Trunk | None = None

    @property
    def is_up(self) -> bool:
        """Whether the port is up, and has not lost `OFPPS_LIVE`, as when its BFD session fails."""
        return self.description.up and (self.description.live or not self.has_been_live)

    @property
    def has_working_trunk(self) -> bool:
        return self.trunk is not None and self.trunk.working


@dataclass
class Switch:
    """A switch that is connected, or has been."""

    dpid: int
    bridge: str  # its name in Open vSwitch; empty if it gives none
    ports: dict[int, PortState] = field(default_factory=dict)
    round_trips: RecentTimes = field(default_factory=RecentTimes)  # on its control channel
