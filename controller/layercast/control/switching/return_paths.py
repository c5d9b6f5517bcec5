"""Return paths, which carry what a receiver sends to its session's group back to the source.

Such packets are RTCP reports above all, without which some cameras stop sending. Each path is a
tree with the source as its only leaf, so no other receiver gets them, and a meter keeps it small.
"""

from collections import Counter
from dataclasses import dataclass

from layercast.control.context import Context
from layercast.control.edge.host_table import Host
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.multicast.tree_entries import Outlet, all_entries
from layercast.control.packets import Packet
from layercast.control.topology.network_map import NetworkMap
from layercast.model.names import Scoped
from layercast.openflow.layout import Ingress, TreeId, readdressing
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.planner.routing.tree import Tree

RECEIVER_BPS, GROUP_BPS = 32e3, 1024e3  # the most from one receiver, and from all of a group's
MAX_PATHS = 1024  # for one group. The controller itself carries the packets of further receivers.
IDLE_S = 300
FIRST_PACKETS = 16  # The controller passes on so many while a path is being installed.


@dataclass
class _Path:
    """The way back from one address of one receiver."""

    host: Host
    tree: Tree | None = None
    passed_on: int = 0


class ReturnPaths:
    """Installs a path when a receiver first sends to one of its session's groups."""

    def __init__(
        self,
        multicast: MulticastSubject,
        network_map: NetworkMap,
        router: BestEffortRouter,
        context: Context,
    ) -> None:
        self._sessions, self._live = multicast.sessions, multicast.live
        self._sources, self._map, self._router = multicast.sources, network_map, router
        self._installer, self._outbox = context.installer, context.outbox
        self._paths: dict[TreeId, _Path] = {}
        self._counts: Counter[Scoped] = Counter()  # by group
        self._marked: set[TreeId] = set()
        self._marked_hosts: set[Host] = set()

    def forward(self, host: Host, packet: Packet) -> bool:
        """Pass on a packet that has come before its path. Return False if it will get none."""
        group = Scoped(packet.frame.destination, packet.frame.vlan)
        tree_id = TreeId.of(group, packet.frame.source)
        if (target := self._target(host, tree_id)) is None:
            return False
        if (path := self._paths.get(tree_id)) is None and self._counts[group] < MAX_PATHS:
            path = self._paths[tree_id] = _Path(host)
            self._counts[group] += 1
            # The receivers' rates are halved whenever their number has doubled.
            is_halved = self._counts[group].bit_count() == 1
            self._marked.update(t for t in self._paths if is_halved and t.scoped_group == group)
            self._marked.add(tree_id)
        if path and (path.host is not host or path.passed_on >= FIRST_PACKETS):
            return False
        node, stream = target
        if port := self._map.port_of(node):
            rewriting = readdressing(stream) if stream else ()
            self._outbox.send_frame(port.dpid, [port.number], packet.data, rewriting=rewriting)
        if path:
            path.passed_on += 1
        return path is not None

    def mark_host(self, host: Host) -> None:
        """Note that a host may no longer be a receiver."""
        if self._paths:
            self._marked_hosts.add(host)

    def mark_all(self) -> None:
        """Note a change of the network, the sources, the streams or the policy."""
        self._marked.update(self._paths)

    def remove(self, tree_id: TreeId) -> None:
        if self._paths.pop(tree_id, None):
            self._counts -= Counter([tree_id.scoped_group])
            self._installer.remove(tree_id)

    def install(self) -> None:
        """Route the marked paths anew, and remove those that are no longer wanted."""
        if self._marked_hosts:
            self._marked.update(t for t, p in self._paths.items() if p.host in self._marked_hosts)
            self._marked_hosts = set()
        while self._marked:
            if path := self._paths.get(tree_id := self._marked.pop()):
                self._install(tree_id, path)

    def _install(self, tree_id: TreeId, path: _Path) -> None:
        root, target = self._map.node_at(path.host.port), self._target(path.host, tree_id)
        if root is None or target is None:
            self.remove(tree_id)
            return
        node, stream = target
        path.tree = self._router.follow(path.tree, root, [node], tree_id.vlan)
        outlets = {node: Outlet(is_direct=False, is_readdressed=True)} if stream else None
        ingress = Ingress(*path.host.port, idle_s=IDLE_S, rewritten_group=stream)
        share_bps = GROUP_BPS / 2 ** self._counts[tree_id.scoped_group].bit_length()
        entries = all_entries(self._map, path.tree, outlets)
        self._installer.install(tree_id, ingress, entries, min(RECEIVER_BPS, share_bps))

    def _target(self, host: Host, tree_id: TreeId) -> tuple[str, str] | None:
        """Return the source's node, and at an adaptive group the address that it listens at.

        Return None unless the host is a receiver on another port, and not one of the sources.
        """
        session = self._sessions.of_group(tree_id.scoped_group)
        state = self._live.get(session.name) if session else None
        receiver = state.receivers.get(host.key) if state else None
        if not (state and state.source and receiver) or receiver.member.node == state.source:
            return None
        if self._sources.origin_of(state.session, host.port, tree_id.source):
            return None
        is_adaptive = tree_id.group == state.session.addressing.adaptive_group
        stream = state.session.groups[min(receiver.layers, default=0)] if is_adaptive else ""
        return state.source, stream
