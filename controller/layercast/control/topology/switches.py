"""The records that discovery keeps of each switch and port. Other parts only read them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from layercast.control.events import Port, PortId
from layercast.control.topology.delays import DelayEstimate, RecentTimes
from layercast.control.topology.trunks import Trunk
from layercast.openflow.entries import LOCAL


@dataclass(frozen=True)
class Segment:
    """A hub or foreign network that several of our ports lead to, and that is not just a trunk.

    Of its ports, only the `active` ones forward. The first of those is *appointed* to serve the
    segment's hosts. There are several only if the segment is all that connects their switches.
    """

    ports: frozenset[PortId]
    active: tuple[PortId, ...]

    @property
    def appointed(self) -> PortId:
        return self.active[0]

    @property
    def is_transit(self) -> bool:
        return len(self.active) > 1


@dataclass
class PortState:
    """What is known about a port."""

    description: Port
    up_since: float
    # A port's place is its number, or that of the deleted port which it replaces. It is None once
    # the port has been replaced itself.
    place: int | None
    has_been_live: bool = False
    declared_host: str | None = None  # the host of the topology file whose address was heard here
    shaper_bps: float | None = None
    measured_bps: float | None = None  # inf if the link is too fast to measure
    limits_packet_ins: bool = False  # a packet train has timed the far switch, not the link
    # It is not yet known whether the port leads to another of our ports.
    is_on_probation: bool = True
    is_host_only: bool = False  # by the policy
    host_delay: DelayEstimate | None = None  # one way, once a host on the port has been timed
    trunk: Trunk | None = None
    segment: Segment | None = None

    @property
    def is_up(self) -> bool:
        """Whether the port is up, and has not lost `OFPPS_LIVE`, as when its BFD session fails."""
        port = self.description
        return port.up and (port.live or port.is_out_of_sight or not self.has_been_live)

    @property
    def has_working_trunk(self) -> bool:
        return self.trunk is not None and self.trunk.working


@dataclass
class Switch:
    """A switch that is connected, or has been."""

    dpid: int
    bridge: str  # its name in Open vSwitch, or "" if it gives none
    ports: dict[int, PortState] = field(default_factory=dict)
    round_trips: RecentTimes = field(default_factory=RecentTimes)  # of the control connection
    is_ready: bool = False  # The switch has the flow entries that hand probes back.


def matches(patterns: Iterable[str], switch_name: str, port: Port) -> bool:
    """Return whether a pattern such as "s1:eth*" or "*:3" names the port."""
    names = f"{switch_name}:{port.name}", f"{switch_name}:{port_label(port.number)}"
    return any(fnmatchcase(name, pattern) for pattern in patterns for name in names)


def port_label(number: int) -> str:
    return "local" if number == LOCAL else str(number)
