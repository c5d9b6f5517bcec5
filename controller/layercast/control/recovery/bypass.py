"""Serving the hosts that wait for a move which a switch out of contact is holding up.

A move needs every switch of the tree, so it can take as long as one stays away. A host that the
live version does not reach meanwhile has nothing to lose. So its branch of the wanted tree is
written into the live version. Each mark keeps one incoming port at a switch, so no packet can loop.
"""

from collections.abc import Collection, Mapping

from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.model.clock import Clock
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import ForwardingEntry

REVIEW_S = 0.25

_Entries = Mapping[int, ForwardingEntry]
_OFF_THE_TREE = ForwardingEntry(in_port=0)


class Bypass:
    """Edits the live versions of the trees whose moves are held up."""

    def __init__(
        self, installer: TreeInstaller, discovery: Discovery, keepalive: Keepalive, clock: Clock
    ) -> None:
        self._installer, self._discovery, self._keepalive = installer, discovery, keepalive
        clock.every(REVIEW_S, self._review)

    def _review(self) -> None:
        moving = list(self._installer.moving())
        absent = set(self._keepalive.out_of_contact()) if moving else set()
        for live, wanted in moving:
            if absent.isdisjoint(wanted):
                continue
            entries = dict(live.forwarding)
            for dpid, entry in sorted(wanted.items()):
                if ports := entry.host_ports + entry.readdressed_ports:
                    entries |= self._branch(entries, wanted, live.ingress.dpid, dpid, ports, absent)
            if edits := {d: e for d, e in entries.items() if e != live.forwarding.get(d)}:
                self._installer.edit_live_version(live.tree_id, edits)

    def _branch(
        self,
        live: _Entries,
        wanted: _Entries,
        root: int,
        dpid: int,
        ports: Collection[int],
        absent: set[int],
    ) -> dict[int, ForwardingEntry]:
        """Return the edits that bring packets to these ports, unless an absent switch needs one."""
        edits: dict[int, ForwardingEntry] = {}
        while True:
            old, new = live.get(dpid, _OFF_THE_TREE), wanted[dpid]
            is_reached = self._is_reached(live, root, dpid)
            entry = old
            if not is_reached and old.in_port != new.in_port:
                entry = old.without([new.in_port])._replace(
                    in_port=new.in_port, is_border=new.is_border, merge_points=()
                )
            entry = entry.grafted(_OFF_THE_TREE, new.only(ports))
            if dpid in absent and entry != old:
                return {}
            edits[dpid] = entry
            if is_reached:
                return edits
            if (above := self._port_above(wanted, dpid)) is None or above.dpid in edits:
                return {}
            dpid, ports = above.dpid, [above.number]

    def _is_reached(self, entries: _Entries, root: int, dpid: int) -> bool:
        """Return whether a version's packets get from the source's switch to this one."""
        for _ in entries:
            if dpid == root or (above := self._port_above(entries, dpid)) is None:
                break
            dpid = above.dpid
        return dpid == root

    def _port_above(self, entries: _Entries, dpid: int) -> PortId | None:
        """Return the port that sends a switch the version's packets, over a link that works."""
        here = PortId(dpid, entries.get(dpid, _OFF_THE_TREE).in_port)
        if (state := self._discovery.port_state(here)) is None:
            return None
        ends = state.segment.active if state.segment else ()
        if state.trunk and state.trunk.working:
            ends = state.trunk.ends
        senders = (e for e in ends if e.number in entries.get(e.dpid, _OFF_THE_TREE).out_ports)
        return next((end for end in senders if end != here), None)
