"""Remembering the detected routers across a restart, since one may not speak for two minutes.

Each router is noted on its switch (see `openflow/notes`).
"""

from collections import defaultdict

from layercast.control.changes import Post, StaleRouterFound
from layercast.control.edge.router_table import RouterTable
from layercast.control.events import PortId
from layercast.model.names import Scoped
from layercast.openflow import entries
from layercast.openflow.entries import Flow, Match
from layercast.openflow.notes import note, read_notes
from layercast.openflow.pipeline import IPV4, IPV6, in_vlan
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables

_VERSION = "ip_dscp"  # This field of a note holds the version of the router's queries.


class RouterNotes:
    """Keeps the notes on the switches in step with the router table."""

    def __init__(self, routers: RouterTable, tables: SwitchTables, post: Post) -> None:
        self._routers, self._tables, self._post = routers, tables, post
        self._notes: dict[int, list[Flow]] = {}  # by switch

    def update(self) -> None:
        notes = defaultdict(list)
        for interface, host in self._routers.detected():
            port, vlan, is_ipv6 = interface
            family, field = (IPV6, "ipv6_src") if is_ipv6 else (IPV4, "ipv4_src")
            address = self._routers.address_at(interface)
            about: Match = ("in_port", port.number), (field, address), in_vlan(vlan), family
            if query := self._routers.latest_query(interface):
                about += ((_VERSION, query.version),)
            notes[port.dpid].append(note(entries.ROUTER_NOTE, about, int.from_bytes(host.mac)))
        for dpid in self._notes.keys() | notes.keys():
            self._tables.change(dpid, self._notes.get(dpid, ()), notes.get(dpid, ()))
        self._notes = dict(notes)

    def recall(self, dpid: int, stale: StaleEntries) -> None:
        """Post the routers that an earlier run has noted on this switch."""
        for mac, flow in read_notes(entries.ROUTER_NOTE, stale.notes):
            address = flow.match.get("ipv4_src") or flow.match["ipv6_src"]
            vlan = flow.match.get("vlan_vid", 0) & ~entries.VLAN_PRESENT
            port = PortId(dpid, flow.match["in_port"])
            version = flow.match.get(_VERSION, 0)
            self._post(StaleRouterFound(port, mac.to_bytes(6), Scoped(address, vlan), version))
