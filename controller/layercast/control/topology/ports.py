"""Keeping discovery and the flow tables in step with the switches' ports and their settings."""

from collections import defaultdict
from collections.abc import Mapping

from layercast.control import changes
from layercast.control.events import DatabaseRead, Port, PortChanged, PortId, ShaperRead, SwitchUp
from layercast.control.topology.bridges import BridgeView
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.network_map import NetworkMap
from layercast.openflow.port_notes import noted_setups
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables


class PortTracker:
    """Takes all news of a switch's ports, and posts what it means for the hosts and the paths."""

    def __init__(
        self,
        discovery: Discovery,
        network_map: NetworkMap,
        tables: SwitchTables,
        post: changes.Post,
    ) -> None:
        self.views: dict[int, BridgeView] = defaultdict(BridgeView)  # by switch
        self._discovery, self._map, self._tables, self._post = discovery, network_map, tables, post
        self._host_ports: tuple[str, ...] = ()

    def switch_up(self, event: SwitchUp) -> None:
        dpid, view = event.dpid, self.views[event.dpid]
        view.is_open_vswitch = event.is_open_vswitch
        view.interfaces = {port.number: port for port in event.ports if not port.deleted}
        ports = view.ports()
        self._discovery.switch_up(dpid, tuple(ports.described.values()))
        self._tables.set_ports(dpid, ports.switch_ports)
        self._set_shapers(dpid, ports.shapers_bps)
        self._mark_host_ports(dpid)
        for port in self._discovery.lost_ports(dpid):
            self._post(changes.PortLost(port))

    def port_changed(self, event: PortChanged) -> None:
        interfaces, number = self.views[event.dpid].interfaces, event.port.number
        if event.port.deleted:
            interfaces.pop(number, None)
        else:
            interfaces[number] = event.port
        self._update(event.dpid)

    def shaper_read(self, event: ShaperRead) -> None:
        view = self.views[event.dpid]
        if view.shapers_bps.get(event.port) != event.rate_bps:
            view.shapers_bps.pop(event.port, None)
            if event.rate_bps is not None:
                view.shapers_bps[event.port] = event.rate_bps
            self._set_shapers(event.dpid, view.ports().shapers_bps)

    def database_read(self, event: DatabaseRead) -> None:
        view = self.views[event.dpid]
        view.is_readable, view.bridge = bool(event.bridge), event.bridge or view.bridge
        if event.dpid in self._discovery.switches:
            self._update(event.dpid)
            self._post(changes.BridgeChanged(event.dpid))

    def recall(self, dpid: int, stale: StaleEntries) -> None:
        """Keep the settings that an earlier run has noted, unless the database has been read."""
        self.views[dpid].recall(noted_setups(stale.notes))
        self._update(dpid)
        self._tables.delete_stale_flows(dpid, stale.filters)

    def set_host_ports(self, patterns: tuple[str, ...]) -> None:
        self._host_ports = patterns
        for dpid in self._discovery.switches:
            self._mark_host_ports(dpid)

    def _update(self, dpid: int) -> None:
        if dpid not in self._discovery.switches:
            return
        ports, before = self.views[dpid].ports(), self._tables.ports(dpid)
        known = {n: state.description for n, state in self._discovery.switches[dpid].ports.items()}
        gone = (port for n, port in known.items() if not (n in ports.described or port.deleted))
        for port in (
            *(p._replace(up=False, deleted=True) for p in gone),
            *ports.described.values(),
        ):
            if port != known.get(port.number):
                self._describe(dpid, port)
        self._set_shapers(dpid, ports.shapers_bps)
        self._mark_host_ports(dpid)
        if ports.switch_ports != before:
            self._tables.set_ports(dpid, ports.switch_ports)
        old, new = before.setups, ports.switch_ports.setups
        for number in sorted(known.keys() & ports.described.keys()):
            if old.get(number) != new.get(number):
                self._post(changes.PortReconfigured(PortId(dpid, number)))

    def _describe(self, dpid: int, description: Port) -> None:
        is_up = self._discovery.port_changed(dpid, description)
        port = PortId(dpid, description.number)
        if self._discovery.port_state(port):
            self._post(changes.PortOpened(port) if is_up else changes.PortLost(port))

    def _set_shapers(self, dpid: int, rates_bps: Mapping[int, float]) -> None:
        for port in self._discovery.ports(dpid) if dpid in self._discovery.switches else ():
            self._discovery.set_shaper_rate(port, rates_bps.get(port.number))

    def _mark_host_ports(self, dpid: int) -> None:
        host_only = set(self._map.ports_matching(self._host_ports, dpid))
        for port in self._discovery.ports(dpid):
            self._discovery.set_host_only(port, port in host_only)
