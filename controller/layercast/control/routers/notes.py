"""Remembering the detected routers across a restart, since one may not speak for two minutes.

Each router is noted on its switch, in a flow entry that matches no packet.
"""

from collections import defaultdict

from layercast.control.changes import Post, StaleRouterFound
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.model.names import Scoped
from layercast.openflow import entries
from layercast.openflow.entries import Flow
from layercast.openflow.pipeline import DISCARD, IPV4, IPV6, MARK, in_vlan
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables


class RouterNotes:
    """Keeps the notes on the switches in step with the router table."""

    def __init__(self, routers: RouterTable, tables: SwitchTables, post: Post) -> None:
        self._routers, self._tables, self._post = routers, tables, post
        self._notes: dict[int, list[Flow]] = {}  # by switch

    def update(self) -> None:
        notes = defaultdict(list)
        for (port, vlan, is_ipv6), host in self._routers.detected():
            family, field = (IPV6, "ipv6_src") if is_ipv6 else (IPV4, "ipv4_src")
            address = self._routers.address_at(Interface(port, vlan, is_ipv6))
            sender = ("in_port", port.number), ("eth_src", host.mac), (field, address)
            match = (*sender, ("eth_dst", MARK), in_vlan(vlan), family)
            notes[port.dpid].append(Flow(DISCARD, match, (), entries.ROUTER_NOTE))
        for dpid in self._notes.keys() | notes.keys():
            self._tables.change(dpid, self._notes.get(dpid, ()), notes.get(dpid, ()))
        self._notes = dict(notes)

    def recall(self, dpid: int, stale: StaleEntries) -> None:
        """Post the routers that an earlier run has noted on this switch."""
        for match in (flow.match for flow in stale.router_notes):
            address = match.get("ipv4_src") or match["ipv6_src"]
            vlan = match.get("vlan_vid", 0) & ~entries.VLAN_PRESENT
            mac = bytes.fromhex(match["eth_src"].replace(":", ""))
            self._post(StaleRouterFound(PortId(dpid, match["in_port"]), mac, Scoped(address, vlan)))
