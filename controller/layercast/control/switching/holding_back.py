"""Sharing what the sessions leave of each link between the plain groups, and holding back the rest.

The groups' members share it by max-min fairness, and the routers get what the members leave. A
group is limited only on the links where the groups together do not fit.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from layercast.control.topology.network_map import NetworkMap
from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.openflow.layout import TreeId
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.rates.maxmin import Claim, max_min_rates, max_min_shares
from layercast.planner.routing.tree import Tree

Limits = Mapping[Arc, float]


class GroupStream(NamedTuple):
    """One sender's stream to a plain group, with its measured rate."""

    tree: Tree
    arcs: tuple[Arc, ...]  # parents first
    rate_bps: float
    members: tuple[str, ...]  # The tree's other leaves are routers.


class GroupBudget:
    """Keeps the load that the plain groups offer to each arc, and the limits that make it fit."""

    def __init__(
        self, loads: LinkLoads, feeds: Feeds, network_map: NetworkMap, tables: SwitchTables
    ) -> None:
        self.streams: dict[TreeId, GroupStream] = {}  # only those with a noticeable rate
        self.limits: dict[TreeId, Limits] = {}
        self._planned, self._feeds, self._map, self._tables = loads, feeds, network_map, tables
        self._users: dict[Arc, dict[TreeId, float]] = {}  # with the rate at the sender
        self._overfull: set[Arc] = set()
        self._marked: set[Arc] = set()

    @property
    def is_marked(self) -> bool:
        """Whether `update` has anything to look at."""
        return bool(self._marked)

    def rates_bps(self, tree_id: TreeId) -> dict[Arc, float]:
        """Return the rate that a stream puts on each of its arcs."""
        stream, limits = self.streams[tree_id], self.limits.get(tree_id, {})
        at_node_bps = {stream.tree.root: stream.rate_bps}
        for arc in stream.arcs:
            at_node_bps[arc.head] = min(at_node_bps[arc.tail], limits.get(arc, stream.rate_bps))
        return {arc: at_node_bps[arc.head] for arc in stream.arcs}

    def load_bps(self, arc: Arc) -> float:
        """Return the rate that all plain groups together put on the arc."""
        users = self._users.get(arc, {})
        return sum(self.rates_bps(t)[arc] if t in self.limits else users[t] for t in users)

    def spare_bps(self, arc: Arc) -> float:
        """Return the usable capacity that all traffic leaves on the arc."""
        return max(0.0, self._left_by_others_bps(arc) - self.load_bps(arc))

    def is_shared(self, arcs: Iterable[Arc]) -> bool:
        """Return whether any of the arcs carries a session, or has a share for plain groups."""
        shares_bps = self._planned.cross_shares.plain_bps
        return any(a in self._planned or self._feeds.uses(a) or a in shares_bps for a in arcs)

    def set_stream(self, tree_id: TreeId, stream: GroupStream | None) -> None:
        if old := self.streams.pop(tree_id, None):
            self._marked.update(old.arcs)
            for arc in old.arcs:
                del self._users[arc][tree_id]
                if not self._users[arc]:
                    del self._users[arc]
        if stream and stream.rate_bps:
            self.streams[tree_id] = stream
            self._marked.update(stream.arcs)
            for arc in stream.arcs:
                self._users.setdefault(arc, {})[tree_id] = stream.rate_bps

    def mark(self, arcs: Collection[Arc]) -> None:
        """Note that these arcs may have another capacity, or other traffic."""
        if self._users:
            self._marked |= self._users.keys() & arcs

    def mark_all(self) -> None:
        self._marked.update(self._users)

    def update(self) -> set[TreeId]:
        """Work out the limits anew if that is needed, and return the trees whose limits change."""
        marked, self._marked = self._marked, set()
        overfull = set(filter(self._is_overfull, marked))
        if not overfull and self._overfull.isdisjoint(marked):
            return set()
        self._overfull = self._overfull - marked | overfull
        old, self.limits = self.limits, self._fair_limits()
        return {t for t in old.keys() | self.limits.keys() if old.get(t) != self.limits.get(t)}

    def _fair_limits(self) -> dict[TreeId, Limits]:
        room_bps = {arc: max(0.0, self._left_by_others_bps(arc)) for arc in self._overfull}
        tree_ids = sorted({tree_id for arc in room_bps for tree_id in self._users[arc]})
        members = [c for t in tree_ids for c in self._claims(t, self.streams[t].members)]
        granted_bps = max_min_rates(members, room_bps.__getitem__)
        claims = [c._replace(demand_bps=r) for c, r in zip(members, granted_bps, strict=True)]
        for tree_id in tree_ids:
            tree, _, _, nodes = self.streams[tree_id]
            leaves = {node for node, below in tree.children.items() if not below}
            claims += self._claims(tree_id, leaves.difference(nodes))
        least_bps = granted_bps + [0.0] * (len(claims) - len(members))
        shares = max_min_shares(claims, room_bps.__getitem__, least_bps)
        limits = {tree_id: self._limits(tree_id, shares[tree_id]) for tree_id in tree_ids}
        return {tree_id: limited for tree_id, limited in limits.items() if limited}

    def _claims(self, tree_id: TreeId, nodes: Iterable[str]) -> list[Claim]:
        """Return a claim for each different way over overfull arcs to these nodes."""
        tree, _, rate_bps, _ = self.streams[tree_id]
        routes = {tuple(filter(self._overfull.__contains__, tree.path_to(n))) for n in nodes}
        return [
            Claim(tree_id, dict.fromkeys(route, 1.0), rate_bps) for route in sorted(routes) if route
        ]

    def _limits(self, tree_id: TreeId, shares_bps: Mapping[Arc, float]) -> Limits:
        """Return the shares that are under the rate which reaches their arcs."""
        stream, limits = self.streams[tree_id], {}
        at_node_bps = {stream.tree.root: stream.rate_bps}
        for arc in stream.arcs:
            rate_bps = at_node_bps[arc.tail]
            if not fits(rate_bps, shares_bps.get(arc, rate_bps)):
                rate_bps = limits[arc] = shares_bps[arc]
            at_node_bps[arc.head] = rate_bps
        return limits

    def _is_overfull(self, arc: Arc) -> bool:
        if arc not in self._users or (dpid := self._map.dpid_of(arc.tail)) is None:
            return False  # Only a switch can hold a stream back.
        # A switch without meters can only stop a group, so it does that only to protect a session.
        if not (self._tables.meter_features(dpid).highest_id or arc in self._planned):
            return False
        planned, offered_bps = self._planned, sum(self._users[arc].values())
        if arc in planned or arc in planned.cross_shares.unicast_bps or self._feeds.uses(arc):
            return not fits(offered_bps, self._left_by_others_bps(arc))
        # Groups that are alone on a link may use its headroom, as on a plain switch.
        return not fits(offered_bps, planned.network.capacity_bps(arc))

    def _left_by_others_bps(self, arc: Arc) -> float:
        planned = self._planned
        limit_bps = planned.limit_bps(arc) + planned.cross_shares.plain_bps.get(arc, 0.0)
        return limit_bps - planned.load_bps(arc) - self._feeds.load_bps(arc)
