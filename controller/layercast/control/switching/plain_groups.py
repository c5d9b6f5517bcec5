"""Plain groups, which belong to no session: ordinary multicast, on one tree for each sender."""

from collections import Counter

from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.tree_entries import all_entries
from layercast.control.packets import Packet
from layercast.control.topology.network_map import NetworkMap
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.model.units import MEGABIT
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import Ingress, TreeId
from layercast.openflow.outbox import Outbox
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.planner.routing.tree import Tree

IDLE_S = 60  # a sender that is silent for this long is forgotten
MAX_SENDERS_PER_PORT, MAX_SENDERS_PER_ROUTER = 256, 4096
# Each sender is assumed to send this rate, when a later tree chooses between equal paths.
ASSUMED_BPS = MEGABIT


class PlainGroups:
    """Routes each sender of a plain group to its members and the routers, without meters."""

    def __init__(
        self,
        sessions: SessionTable,
        membership: GroupMembership,
        routers: RouterTable,
        network_map: NetworkMap,
        router: BestEffortRouter,
        installer: TreeInstaller,
        outbox: Outbox,
    ) -> None:
        self._sessions, self._membership, self._map = sessions, membership, network_map
        self._router, self._installer, self._outbox = router, installer, outbox
        self._routers = routers
        self._senders: dict[Scoped, dict[str, PortId]] = {}  # by group and source address
        self._trees: dict[TreeId, Tree] = {}
        self._sender_counts: Counter[PortId] = Counter()
        self._marked: set[Scoped] = set()  # the groups to route again

    def senders_of(self, group: Scoped) -> list[str]:
        return sorted(self._senders.get(group, ()))

    def uses(self, arc: Arc) -> bool:
        return any(tree.parent.get(arc.head) == arc for tree in self._trees.values())

    def forward(self, packet: Packet) -> bool:
        """Deliver a packet that has come before its tree. Return False if it will get no tree."""
        group, source = Scoped(packet.frame.destination, packet.frame.vlan), packet.frame.source
        if not self.add_sender(packet.port, group, source):
            return False
        for port in self._member_ports(_tree_id(group, source)):
            self._outbox.send_frame(port.dpid, [port.number], packet.data)
        return True

    def add_sender(self, port: PortId, group: Scoped, source: str) -> bool:
        """Give a sender a tree, unless the group is a session's or the port has too many."""
        if self._sessions.of_group(group):
            return False
        if self._senders.get(group, {}).get(source) == port:
            return True
        is_router = self._routers.is_router_port(Interface(port, group.vlan, group.is_ipv6))
        if self._sender_counts[port] >= (
            MAX_SENDERS_PER_ROUTER if is_router else MAX_SENDERS_PER_PORT
        ):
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
            if tree := self._trees.pop(_tree_id(group, source), None):
                self._router.assume(tree.arcs(), -ASSUMED_BPS)
            self._installer.remove(_tree_id(group, source))

    def remove_senders_at(self, port: PortId) -> None:
        """Forget the senders on a port. Their next packets show where they are."""
        if self._sender_counts[port]:
            for group, senders in list(self._senders.items()):
                for source in [source for source, at in senders.items() if at == port]:
                    self.remove_sender(group, source)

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

    def install(self) -> None:
        """Route and install the trees of the groups that have changed."""
        marked, self._marked = self._marked, set()
        for group in sorted(marked):
            for source, port in list(self._senders.get(group, {}).items()):
                if root := self._map.node_at(port):
                    tree = self._route(_tree_id(group, source), root)
                    ingress = Ingress(port.dpid, port.number, idle_s=IDLE_S)
                    entries = all_entries(self._map, tree)
                    self._installer.install(_tree_id(group, source), ingress, entries)
                else:
                    self.remove_sender(group, source)

    def _route(self, tree_id: TreeId, root: str) -> Tree:
        """Prune and graft a sender's tree to its members. A broken tree is built anew."""
        network, tree = self._map.network, self._trees.get(tree_id)
        if tree:
            self._router.assume(tree.arcs(), -ASSUMED_BPS)
        if tree is None or tree.root != root or not all(map(network.capacity_bps, tree.arcs())):
            tree = self._trees[tree_id] = Tree(network, root)
        tree.network = network
        members = list(filter(None, map(self._map.node_at, self._member_ports(tree_id))))
        tree.prune_all(set(members))
        for node in members:
            tree.graft(self._router.branch(tree, node, lambda a: network.capacity_bps(a) > 0) or ())
        self._router.assume(tree.arcs(), ASSUMED_BPS)
        return tree

    def _member_ports(self, tree_id: TreeId) -> list[PortId]:
        group, subscribes = tree_id.scoped_group, self._membership.port_subscribes
        ports = {
            p for p in self._membership.ports_of(group) if subscribes(p, group, tree_id.source)
        }
        sender = self._senders[group][tree_id.source]
        return sorted(ports.union(self._routers.ports(group.vlan, group.is_ipv6)) - {sender})


def _tree_id(group: Scoped, source: str) -> TreeId:
    return TreeId(group.address, source, vlan=group.vlan)
