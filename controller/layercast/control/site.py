"""What every part of the controller shares: the time, the way out, and the network as now known."""

from collections import Counter

from layercast.control.discovery import Discovery
from layercast.control.events import PortId
from layercast.control.fabric import Fabric
from layercast.control.membership import Membership
from layercast.control.stations import Stations
from layercast.model.clock import Clock
from layercast.model.network import Topology
from layercast.openflow.entries import OWN_GROUPS
from layercast.openflow.installer import Installer
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import Tables


class Site:
    def __init__(self, topology: Topology, key: bytes, now: float, query_interval_s: float) -> None:
        self.topology = topology
        self.counters: Counter[str] = Counter()
        self.revision = 0  # rises whenever the status may have changed
        self.clock = Clock(now)
        self.outbox = Outbox(self.clock)
        self.tables = Tables(self.outbox, OWN_GROUPS[int.from_bytes(key[:3], "big")])
        self.installer = Installer(self.tables, self.outbox, self.clock)
        self.discovery = Discovery(self.outbox, self.clock, key)
        self.fabric = Fabric(self.discovery, topology)
        self.stations = Stations()
        self.membership = Membership(self.discovery, self.outbox, self.clock, query_interval_s)

    def flood(self, frame: bytes, except_at: PortId | None = None, only: int | None = None) -> None:
        """To every host port, straight from the controller: nothing crosses a link, or can loop."""
        for dpid in self.outbox.connected if only is None else (only,):
            ports = [n for n in self.discovery.edge_ports(dpid) if (dpid, n) != except_at]
            self.outbox.emit(dpid, ports, frame)
