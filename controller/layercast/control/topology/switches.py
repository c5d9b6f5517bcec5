"""The records that discovery keeps of each switch and port. Other parts only read them."""

from dataclasses import dataclass, field
from math import inf

from layercast.control.events import Port
from layercast.control.topology.trunks import Trunk


@dataclass
class PortState:
    """What is known about a port. One that is up and not part of a trunk is a host port."""

    description: Port
    up_since: float
    shaper_bps: float | None = None
    measured_bps: float | None = None  # inf if the link is too fast for a packet train to measure
    has_hosts: bool = False  # a host has been heard here since the port came up
    trunk: Trunk | None = None

    @property
    def is_up(self) -> bool:
        return self.description.up

    @property
    def has_working_trunk(self) -> bool:
        return self.trunk is not None and self.trunk.working


@dataclass
class Switch:
    """A switch that is connected, or has been."""

    dpid: int
    bridge: str  # its name in Open vSwitch; empty if it gives none
    ports: dict[int, PortState] = field(default_factory=dict)
    round_trip_s: float = inf  # the fastest seen on its control channel
