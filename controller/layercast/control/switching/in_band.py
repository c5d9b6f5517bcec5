"""Keeping in-band control from making a loop.

An in-band bridge has hidden flow entries, which switch the controller's ARP and TCP as a plain
switch would, whatever the roles of its ports. So nothing is flooded to it over a spare link, and no
unicast path uses one. Where the other side floods all the same, the port is *reserved* in the
bridge's database, which keeps the hidden entries off it and leaves it open to the trees.
"""

import logging

from layercast.control.events import PortId
from layercast.control.topology.subject import TopologySubject
from layercast.control.topology.switches import PortState
from layercast.control.topology.trunks import Trunk
from layercast.openflow.flooding import FloodTables, Role
from layercast.openflow.outbox import Outbox

log = logging.getLogger(__name__)


class InBandControl:
    """Knows which switches are in-band, and has their ports reserved."""

    def __init__(self, topology: TopologySubject, flooding: FloodTables, outbox: Outbox) -> None:
        self._discovery, self._views = topology.discovery, topology.ports.views
        self._flooding, self._outbox = flooding, outbox

    def touches(self, trunk: Trunk) -> bool:
        return any(self._views[end.dpid].is_in_band for end in trunk.ends)

    def may_carry_unicast(self, port: PortId) -> bool:
        """Return False for a spare link at an in-band switch, which may drop or misdirect it."""
        trunk = self._discovery.switches[port.dpid].ports[port.number].trunk
        return not (trunk and self.touches(trunk)) or self._flooding.role(*port) is Role.TREE

    def reserve_ports(self, dpid: int) -> None:
        """Have a switch's reservations follow the roles that its ports now have."""
        view = self._views[dpid]
        if not (view.bridge and view.is_readable):
            return
        wanted = frozenset(
            name
            for number, state in self._discovery.switches[dpid].ports.items()
            if view.is_in_band
            and (name := view.name_of(number))
            and self._is_reserved(PortId(dpid, number), state, name in view.bridge.reserved)
        )
        if wanted != view.bridge.reserved:
            log.info(
                "switch %016x has these reserved ports: %s",
                dpid,
                ", ".join(sorted(wanted)) or "none",
            )
            self._outbox.reserve_ports(dpid, wanted)

    def _is_reserved(self, port: PortId, state: PortState, was_reserved: bool) -> bool:
        role = self._flooding.role(*port)
        if role is Role.LISTENING:
            return was_reserved  # A link that comes back, or a switch that restarts, is then safe.
        if role is Role.BLOCKED and state.trunk:
            ends = state.trunk.ends
            return port == ends[1] and self._views[ends[0].dpid].is_in_band
        return role is Role.SHUT
