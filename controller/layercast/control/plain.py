"""Groups outside every session: ordinary multicast, on one tree per sender."""

from math import inf

from layercast.control.events import PortId
from layercast.control.site import Site
from layercast.control.stops import all_stops
from layercast.model.network import Arc
from layercast.openflow.pipeline import Channel, Ingress
from layercast.routing.branch import cheapest_branch
from layercast.routing.tree import Tree

IDLE_S = 60  # a sender that is silent this long is forgotten
MAX_CHANNELS_PER_PORT = 256


class PlainGroups:
    def __init__(self, site: Site) -> None:
        self.senders: dict[str, dict[str, PortId]] = {}  # group -> source -> where it enters
        self.changed: set[str] = set()  # groups
        self._site = site
        self._trees: dict[Channel, Tree] = {}
        self._channels_at: dict[PortId, int] = {}

    def heard(self, at: PortId, group: str, source: str) -> bool:
        """Returns whether the sender has a tree, or is about to."""
        if self.senders.get(group, {}).get(source) == at:
            return True
        if self._channels_at.get(at, 0) >= MAX_CHANNELS_PER_PORT:
            return False
        self.forget(group, source)
        self.senders.setdefault(group, {})[source] = at
        self._channels_at[at] = self._channels_at.get(at, 0) + 1
        self.changed.add(group)
        return True

    def uses(self, arc: Arc) -> bool:
        return any(tree.parent.get(arc.head) == arc for tree in self._trees.values())

    def deliver(self, at: PortId, group: str, source: str, data: bytes) -> None:
        """Pass on a packet that came before its tree."""
        for member in sorted(self._site.membership.ports_of.get(group, ())):
            if member != at and self._site.membership.port_wants(member, group, source):
                self._site.outbox.emit(member[0], [member[1]], data)

    def forget(self, group: str, source: str | None = None) -> None:
        senders = self.senders.get(group, {})
        for address in [known for known in senders if source in (None, known)]:
            self._channels_at[senders.pop(address)] -= 1
            self._trees.pop(Channel(group, address), None)
            self._site.installer.remove(Channel(group, address))
        if not senders:
            self.senders.pop(group, None)

    def sync(self) -> None:
        changed, self.changed = self.changed, set()
        for group in sorted(changed):
            for source, at in list(self.senders.get(group, {}).items()):
                if at in self._site.fabric.node_at:
                    self._route(Channel(group, source), at)
                else:
                    self.forget(group, source)

    def _route(self, channel: Channel, at: PortId) -> None:
        fabric, membership = self._site.fabric, self._site.membership
        network, root = fabric.network, fabric.node_at[at]
        tree = self._trees.get(channel)
        if tree is None or tree.root != root or not all(map(network.capacity_bps, tree.arcs())):
            tree = self._trees[channel] = Tree(network, root)
        tree.network = network
        members = [
            fabric.node_at[port]
            for port in sorted(membership.ports_of.get(channel.group, ()))
            if port in fabric.node_at and membership.port_wants(port, channel.group, channel.source)
        ]
        tree.prune_all(set(members))
        for node in members:
            branch = cheapest_branch(tree, node, inf, lambda arc: network.capacity_bps(arc) > 0)
            if branch:
                tree.graft(branch.path)
        self._site.installer.install(channel, Ingress(*at, idle_s=IDLE_S), all_stops(fabric, tree))
