"""Steering trees away from switches that cannot be programmed, without harming a stream.

Such a switch keeps refusing entries, or has lost its control connection. It still forwards what it
has entries for. So only its idle links are withheld from the planner, and only those that the
network can do without.
"""

from collections.abc import Callable

from layercast.control.changes import Post, RefusingSwitchesChanged, TrunkUsesChanged
from layercast.control.events import PortId
from layercast.control.recovery.audit import Auditor
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.network_map import NetworkMap
from layercast.control.topology.trunks import Trunk, Use
from layercast.model.clock import Clock
from layercast.model.disjoint_sets import DisjointSets
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables

REVIEW_S = 0.5
# The time for which a switch is avoided doubles while it keeps refusing.
FIRST_AVOIDANCE_S, LONGEST_AVOIDANCE_S = 15.0, 600.0


class Avoidance:
    """Decides how freely trees may use the trunks of switches that are refusing or disconnected."""

    def __init__(
        self,
        discovery: Discovery,
        network_map: NetworkMap,
        auditor: Auditor,
        installer: TreeInstaller,
        tables: SwitchTables,
        unicast_ports: Callable[[], set[PortId]],
        drained: Callable[[], set[Trunk]],
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        """`drained` returns the trunks that an operator has taken out of use."""
        self._drained = drained
        self.refusing: dict[int, str] = {}  # the switches that are avoided, each with its cause
        self._discovery, self._map, self._auditor = discovery, network_map, auditor
        self._installer, self._outbox, self._clock = installer, outbox, clock
        self._tables, self._unicast_ports, self._post = tables, unicast_ports, post
        # For each switch, this has the end and the length of the latest time that it was avoided.
        self._periods: dict[int, tuple[float, float]] = {}
        self._restricted: dict[Trunk, Use] = {}
        clock.every(REVIEW_S, self.review)

    def review(self) -> None:
        self._update_refusing()
        disconnected = self._discovery.switches.keys() - self._outbox.connected
        troubled = disconnected.union(self._tables.catching_up, self.refusing)
        drained = self._drained()
        uses = self._uses(troubled, drained) if troubled else {}
        uses |= dict.fromkeys(drained, Use.DRAINED)
        if uses != self._restricted:
            self._post(TrunkUsesChanged(dict.fromkeys(self._restricted, Use.FREE) | uses))
        self._restricted = uses

    def _update_refusing(self) -> None:
        now, refusing = self._clock.now, {}
        for dpid, refusal in self._auditor.recent_refusals().items():
            if refusal.is_repeated:
                ends_at, length_s = self._periods.get(dpid, (0.0, 0.0))
                if dpid not in self.refusing:
                    is_relapse = now - ends_at < LONGEST_AVOIDANCE_S
                    length_s = max(FIRST_AVOIDANCE_S, 2 * length_s * is_relapse)
                    length_s = min(length_s, LONGEST_AVOIDANCE_S)
                self._periods[dpid] = refusal.at + length_s, length_s
                refusing[dpid] = refusal.cause
        kept = {
            dpid: cause for dpid, cause in self.refusing.items() if now < self._periods[dpid][0]
        }
        refusing = kept | refusing
        if refusing.keys() != self.refusing.keys():
            self._post(RefusingSwitchesChanged())
        self.refusing = refusing

    def _uses(self, troubled: set[int], drained: set[Trunk]) -> dict[Trunk, Use]:
        """Return the use of each working trunk at these switches, as in Kruskal's algorithm."""
        busy, regions = self._busy_ports(troubled), DisjointSets()
        affected, idle = [], []
        for trunk in self._discovery.trunks.values():
            near, far = trunk.ends
            is_affected = near.dpid in troubled or far.dpid in troubled
            if trunk.working and is_affected:
                affected.append(trunk)
            if trunk.working and trunk not in drained and self._map.narrower_direction_bps(trunk):
                if is_affected and busy.isdisjoint(trunk.ends):
                    idle.append(trunk)
                else:
                    regions.join(near.dpid, far.dpid)
        uses = {
            trunk: Use.LAST_RESORT
            for trunk in affected
            if any(end.dpid in self.refusing for end in trunk.ends)
        }
        for trunk in sorted(idle, key=lambda trunk: (trunk.use is Use.WITHHELD, trunk.ends)):
            if not regions.join(*(end.dpid for end in trunk.ends)):
                uses[trunk] = Use.WITHHELD
        return uses

    def _busy_ports(self, dpids: set[int]) -> set[PortId]:
        """Return the ports by which working streams and unicast paths cross these switches."""
        busy = self._unicast_ports()
        for version in self._installer.live_versions():
            for dpid in (version.forwarding.keys() & dpids) - version.refused_by:
                entry = version.forwarding[dpid]
                busy.update(PortId(dpid, port) for port in (entry.in_port, *entry.trunk_ports))
        return busy
