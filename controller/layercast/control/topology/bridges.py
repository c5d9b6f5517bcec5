"""A switch's ports as the controller sees them: OpenFlow's, combined with its database's.

A bond's members become one port. Every port gets its VLANs, and the rate limits that it is given.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import inf

from layercast.control.events import Port
from layercast.model.bridge import Bonding, Bridge, BridgeInterface, BridgePort
from layercast.model.vlans import PortVlans
from layercast.openflow.ports import PortSetup, SwitchPorts

_NAME_LENGTH = 15  # OpenFlow cuts a port's name off here.


@dataclass
class BridgeView:
    """What is known of one switch's ports. The database's last word holds while it is silent."""

    is_open_vswitch: bool = False
    is_readable: bool = False  # Whether the database is being followed now.
    bridge: Bridge | None = None
    interfaces: dict[int, Port] = field(default_factory=dict)  # as OpenFlow describes them
    shapers_bps: dict[int, float] = field(default_factory=dict)  # that this machine shows

    @property
    def is_in_band(self) -> bool:
        return self.bridge is not None and self.bridge.is_in_band

    def name_of(self, number: int) -> str:
        """Return the database's name for the port with this number, or "" if it has none."""
        named = (
            p
            for p in (self.bridge.ports if self.bridge else ())
            for i in p.interfaces
            if i.number == number
        )
        return next((port.name for port in named), "")

    def recall(self, setups: dict[int, PortSetup]) -> None:
        """Go by the settings that an earlier run has noted, until the database is read."""
        if self.bridge is None and setups:
            ports = (
                BridgePort("", tuple(BridgeInterface("", n) for n in members), vlans, bonding)
                for members, vlans, bonding in setups.values()
            )
            self.bridge = Bridge(tuple(ports))

    def ports(self) -> "Ports":
        """Return the switch's ports, with each bond in the place of its lowest member."""
        described, shapers_bps = dict(self.interfaces), dict(self.shapers_bps)
        setups: dict[int, PortSetup] = {}
        for port, members in self._configured():
            number = min(members)
            described[number] = _combined(port, [described.pop(n) for n in sorted(members)])
            shapers_bps[number] = min(port.shaping_bps, *(shapers_bps.pop(n, inf) for n in members))
            if port.bonding or port.vlans != PortVlans():
                setups[number] = PortSetup(members, port.vlans, port.bonding)
        is_open_vswitch = self.is_open_vswitch or self.bridge is not None
        switch_ports = SwitchPorts(
            is_open_vswitch,
            is_open_vswitch and not (self.bridge and self.bridge.has_kernel_datapath),
            setups,
            frozenset(described.keys() - setups.keys() if setups else ()),
        )
        return Ports(described, {n: r for n, r in shapers_bps.items() if r < inf}, switch_ports)

    def _configured(self) -> Iterator[tuple[BridgePort, tuple[int, ...]]]:
        """Yield each port of the database that the switch has, with its members' numbers."""
        by_name = {port.name: number for number, port in self.interfaces.items()}
        unclaimed = set(self.interfaces)
        for port in self.bridge.ports if self.bridge else ():
            # The database has a new interface before the switch does, but its number only after.
            numbers = (i.number or by_name.get(i.name[:_NAME_LENGTH], 0) for i in port.interfaces)
            if members := tuple(number for number in numbers if number in unclaimed):
                unclaimed.difference_update(members)
                yield port, members


@dataclass(frozen=True)
class Ports:
    """A switch's ports, as discovery and the flow tables need them."""

    described: dict[int, Port]
    shapers_bps: dict[int, float]
    switch_ports: SwitchPorts


def _combined(port: BridgePort, members: list[Port]) -> Port:
    """Return a port's description. A bond works while any of its members does.

    It is only as fast as its slowest member, since all streams may be hashed onto that one.
    """
    policing_bps = min(interface.policing_bps for interface in port.interfaces)
    first = members[0]._replace(vlans=port.vlans, policing_bps=policing_bps)
    if port.bonding is Bonding.NONE:
        return first
    working = [member for member in members if member.up and member.live]
    return first._replace(
        name=port.name or first.name,
        up=bool(working),
        live=bool(working),
        is_out_of_sight=False,
        speed_bps=_slowest_bps(working or members),
    )


def _slowest_bps(members: Iterable[Port]) -> float:
    return min((member.speed_bps for member in members if member.speed_bps), default=0.0)
