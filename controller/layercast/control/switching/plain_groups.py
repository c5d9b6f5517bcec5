"""Plain groups, which belong to no session: ordinary multicast, on one tree for each sender."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from layercast.control.changes import CrossTrafficChanged, PlainLoadsChanged
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.tree_entries import all_entries
from layercast.control.packets import Packet
from layercast.control.switching.holding_back import GroupBudget, GroupStream
from layercast.control.topology.network_map import NetworkMap
from layercast.control.traffic.streams import Stream, StreamRates
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.model.plan import CrossTraffic
from layercast.model.units import MEGABIT
from layercast.openflow.layout import ForwardingEntry, Ingress, TreeId
from layercast.openflow.policing import Limit
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.planner.routing.tree import Tree

IDLE_S = 60  # a sender that is silent for this long is forgotten
# Each sender is assumed to send this rate, when a later tree chooses between equal paths.
ASSUMED_BPS = MEGABIT
# A new stream is held back only after this long. By then a new plan may have made room for it.
GRACE_S = 0.4


class PlainGroups:
    """Routes each sender of a plain group to its members and the routers, within its budget."""

    def __init__(
        self,
        sessions: SessionTable,
        edge: EdgeSubject,
        network_map: NetworkMap,
        router: BestEffortRouter,
        budget: GroupBudget,
        streams: StreamRates,
        context: Context,
    ) -> None:
        self._budget, self._streams = budget, streams
        self._post, self._clock = context.post, context.clock
        self._sessions, self._membership, self._map = sessions, edge.membership, network_map
        self._router, self._installer, self._outbox = router, context.installer, context.outbox
        self._routers, self._limits = edge.routers, edge.limits
        self._senders: dict[Scoped, dict[str, PortId]] = {}  # by group and source address
        self._trees: dict[TreeId, Tree] = {}
        self._rates_bps: dict[TreeId, float] = {}  # those that the budget is to count with
        self._sender_counts: Counter[PortId] = Counter()
        self._routed: set[TreeId] = set()  # These trees have yet to be installed.
        self._marked: set[Scoped] = set()  # the groups to route again

    def senders_of(self, group: Scoped) -> list[str]:
        return sorted(self._senders.get(group, ()))

    def uses(self, arc: Arc) -> bool:
        return any(tree.parent.get(arc.head) == arc for tree in self._trees.values())

    def entrances(self) -> set[int]:
        """Return the switches at which the streams enter that anyone is being sent."""
        sent = (tree_id for tree_id, tree in self._trees.items() if tree.parent)
        return {self._senders[tree_id.scoped_group][tree_id.source].dpid for tree_id in sent}

    def stream_of(self, tree_id: TreeId) -> Stream | None:
        port = self._senders.get(tree_id.scoped_group, {}).get(tree_id.source)
        return self._streams.at(port.dpid, tree_id) if port else None

    def flows(self) -> Iterator[CrossTraffic]:
        """Yield the streams that members take, which compete with the sessions. Routers do not."""
        for tree_id, tree in sorted(self._trees.items()):
            if (rate_bps := self._estimate_bps(tree_id)) and (members := self._members_on(tree_id)):
                yield CrossTraffic(tuple(map(tree.path_to, members)), rate_bps, is_unicast=False)

    def rate_changed(self, tree_id: TreeId) -> None:
        """Note that a sender's rate has changed, for the planner now and for the budget soon."""
        if tree_id in self._trees:
            if self._budget.is_shared(self._trees[tree_id].arcs()):
                self._post(CrossTrafficChanged())
            grace_s = 0.0 if self._rates_bps.get(tree_id) else GRACE_S
            self._clock.after(grace_s, partial(self._count_new_rate, tree_id))

    def forward(self, packet: Packet) -> bool:
        """Deliver a packet that has come before its tree. Return False if it will get no tree."""
        group, source = Scoped(packet.frame.destination, packet.frame.vlan), packet.frame.source
        if not self.add_sender(packet.port, group, source):
            return False
        if not packet.is_copy:
            for port in self._member_ports(TreeId.of(group, source)):
                self._outbox.send_frame(port.dpid, [port.number], packet.data)
        return True

    def add_sender(self, port: PortId, group: Scoped, source: str) -> bool:
        """Give a sender a tree, unless the group is a session's or the port has too many."""
        if self._sessions.of_group(group):
            return False
        if self._senders.get(group, {}).get(source) == port:
            return True
        count, make_way = self._sender_counts[port], partial(self._remove_silent_senders, port)
        if not self._limits.has_room(port, "senders_per_port", count, make_way):
            return False
        self.remove_sender(group, source)
        self._senders.setdefault(group, {})[source] = port
        self._sender_counts[port] += 1
        self._marked.add(group)
        return True

    def remove_sender(self, group: Scoped, source: str) -> None:
        if source in self._senders.get(group, ()):
            self._sender_counts[self._senders[group].pop(source)] -= 1
            if not self._senders[group]:
                del self._senders[group]
            if tree := self._trees.pop(TreeId.of(group, source), None):
                self._router.assume(tree.arcs(), -ASSUMED_BPS)
            self._rates_bps.pop(TreeId.of(group, source), None)
            self._set_stream(TreeId.of(group, source), None)
            self._installer.remove(TreeId.of(group, source))

    def remove_senders_at(self, port: PortId) -> None:
        """Forget the senders on a port. Their next packets show where they are."""
        for tree_id in self._senders_at(port):
            self.remove_sender(tree_id.scoped_group, tree_id.source)

    def _remove_silent_senders(self, port: PortId) -> bool:
        """Forget the senders on a port that have paused, and return whether any had."""
        silent = [t for t in self._senders_at(port) if (s := self.stream_of(t)) and s.silent_s]
        for tree_id in silent:
            self.remove_sender(tree_id.scoped_group, tree_id.source)
        return bool(silent)

    def _senders_at(self, port: PortId) -> list[TreeId]:
        groups = self._senders.items() if self._sender_counts[port] else ()
        return [TreeId.of(g, s) for g, senders in groups for s, at in senders.items() if at == port]

    def mark_all(self) -> None:
        """Note a change of the routers or the trunks, which every tree may depend on."""
        self._marked.update(self._senders)

    def policy_changed(self) -> None:
        """Remove the trees of the groups that now belong to a session."""
        for group in list(filter(self._sessions.of_group, self._senders)):
            for source in list(self._senders[group]):
                self.remove_sender(group, source)

    def mark_group(self, group: Scoped) -> None:
        """Note that the members of a group have changed."""
        if group in self._senders:
            self._marked.add(group)

    def route(self) -> None:
        """Route the groups that have changed."""
        if not self._marked:
            return
        marked, self._marked = self._marked, set()
        for group in sorted(marked):
            for source, port in list(self._senders.get(group, {}).items()):
                if root := self._map.node_at(port):
                    self._routed.add(tree_id := TreeId.of(group, source))
                    self._route(tree_id, root)
                    self._rates_bps.setdefault(tree_id, self._estimate_bps(tree_id))
                    self._count(tree_id)
                else:
                    self.remove_sender(group, source)

    def route_afresh(self) -> None:
        """Forget the trees that were routed on a network that was only partly discovered."""
        for tree_id in self._routed.intersection(self._trees):
            self._router.assume(self._trees.pop(tree_id).arcs(), -ASSUMED_BPS)
        self.mark_all()

    def install(self) -> None:
        """Install the trees that have been routed, and those whose limits have to change."""
        if not (self._routed or self._budget.is_marked):
            return
        if limited := self._budget.update():
            self._post(PlainLoadsChanged())
        routed, self._routed = self._routed, set()
        for tree_id in sorted(routed.union(limited).intersection(self._trees)):
            port = self._senders[tree_id.scoped_group][tree_id.source]
            self._installer.install(tree_id, Ingress(*port, idle_s=IDLE_S), self._entries(tree_id))

    def _entries(self, tree_id: TreeId) -> dict[int, ForwardingEntry]:
        entries = all_entries(self._map, self._trees[tree_id])
        for arc, rate_bps in sorted(self._budget.limits.get(tree_id, {}).items()):
            dpid, number = self._map.tail_port(arc)
            limits = (*entries[dpid].limits, Limit(number, int(rate_bps / 1e3)))
            entries[dpid] = entries[dpid]._replace(limits=limits)
        return entries

    def _count_new_rate(self, tree_id: TreeId) -> None:
        if tree_id in self._trees:
            self._rates_bps[tree_id] = self._estimate_bps(tree_id)
            self._count(tree_id)

    def _count(self, tree_id: TreeId) -> None:
        """Enter a tree in the budget, as it is now."""
        tree, rate_bps = self._trees[tree_id], self._rates_bps[tree_id]
        members = self._members_on(tree_id) if rate_bps else ()
        self._set_stream(tree_id, GroupStream(tree, tuple(tree.arcs()), rate_bps, members))

    def _set_stream(self, tree_id: TreeId, stream: GroupStream | None) -> None:
        before = self._budget.streams.get(tree_id)
        self._budget.set_stream(tree_id, stream)
        if before == (after := self._budget.streams.get(tree_id)):
            return
        self._post(PlainLoadsChanged())
        old, new = (set(s.arcs if s else ()) for s in (before, after))
        old_members, new_members = (set(s.members if s else ()) for s in (before, after))
        if (old, old_members) != (new, new_members) and self._budget.is_shared(old | new):
            self._post(CrossTrafficChanged(is_urgent=not new_members <= old_members))

    def _estimate_bps(self, tree_id: TreeId) -> float:
        stream = self.stream_of(tree_id)
        return stream.estimate.rate_bps if stream else 0.0

    def _members_on(self, tree_id: TreeId) -> tuple[str, ...]:
        """Return the tree's nodes that have joined its group."""
        tree, nodes = self._trees[tree_id], map(self._map.node_at, self._subscribers(tree_id))
        return tuple(sorted(node for node in nodes if node and node in tree.parent))

    def _subscribers(self, tree_id: TreeId) -> set[PortId]:
        group, subscribes = tree_id.scoped_group, self._membership.port_subscribes
        return {p for p in self._membership.ports_of(group) if subscribes(p, group, tree_id.source)}

    def _route(self, tree_id: TreeId, root: str) -> None:
        """Prune and graft a sender's tree to its members."""
        if tree := self._trees.get(tree_id):
            self._router.assume(tree.arcs(), -ASSUMED_BPS)
        members = list(filter(None, map(self._map.node_at, self._member_ports(tree_id))))
        tree = self._trees[tree_id] = self._router.follow(tree, root, members, tree_id.vlan)
        self._router.assume(tree.arcs(), ASSUMED_BPS)

    def _member_ports(self, tree_id: TreeId) -> list[PortId]:
        group = tree_id.scoped_group
        ports = self._subscribers(tree_id).union(self._routers.ports(group.vlan, group.is_ipv6))
        return sorted(ports - {self._senders[group][tree_id.source]})
