"""One session's part of the live plan, as trees that joins and leaves edit in place."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from layercast.model.network import Arc, Network, Path
from layercast.model.plan import IsolatedRate, Layer, Receiver, SessionPlan
from layercast.model.session import Member, mixed_nodes
from layercast.model.units import fits
from layercast.planner.live.link_loads import CapacityTest, LinkLoads
from layercast.planner.routing.branch import cheapest_branch, repair_path
from layercast.planner.routing.least_cost import least_cost_tree
from layercast.planner.routing.tree import Tree

SubstreamId = tuple[int, int]  # the layer's index, and the substream's index within that layer

# A repair takes at least this long. A new branch that lags the failed link by less cannot deliver
# a packet that has already crossed that link.
QUICKEST_REPAIR_S = 0.002


@dataclass(slots=True)
class TreeChange:
    """What has happened to one tree since it was last installed."""

    nodes: set[str] = field(default_factory=set)  # the nodes that have gained or lost an arc
    # A local repair has re-parented these nodes, which need no move.
    reparented: set[str] = field(default_factory=set)


class SessionState:
    """A session's receivers and its tree for each substream.

    Every arc that a tree gains or loses is entered in the `LinkLoads` that all sessions share.
    """

    def __init__(self, plan: SessionPlan, loads: LinkLoads) -> None:
        self.session, self.source, self.rates_bps = plan.session, plan.source, plan.rates_bps
        # These are the layers as they were adopted. Their rates still hold, but `trees` has the
        # arcs.
        self.layers = plan.layers
        self.receivers: dict[str, Receiver] = {}  # by host
        self.trees: dict[SubstreamId, Tree] = {}
        self._coding, self._notes = plan.coding, plan.notes
        self._loads = loads
        self._hosts_at: dict[str, set[str]] = {}  # by node
        self._doubled: dict[str, list[tuple[int, Arc]]] = {}  # by node, the streams that go twice
        self._tree_changes: dict[SubstreamId, TreeChange] = defaultdict(TreeChange)
        self._changed_hosts: set[str] = set()
        self._snapshot: SessionPlan | None = None
        self._least_cost: Tree | None = None  # to every node, once a blind session has needed it
        network = loads.network.in_vlan(plan.session.addressing.vlan)
        for k, layer in enumerate(plan.layers):
            for index, substream in enumerate(layer.substreams):
                self.trees[k, index] = Tree(network, substream.root, substream.arcs)
                self._account((k, index), substream.arcs, +1)
        self._trees_by_layer = [
            [item for item in self.trees.items() if item[0][0] == k]
            for k in range(len(self.layers))
        ]
        for receiver in plan.receivers:
            self.set_receiver(receiver)

    # Questions.

    @property
    def has_adjustable_rates(self) -> bool:
        """Whether a new plan can make the base layer slower."""
        return not self.session.rates.fixed_bps

    def substream_rate_bps(self, substream: SubstreamId) -> float:
        layer, index = substream
        return self.layers[layer].substreams[index].rate_bps

    def substreams_on(self, arc: Arc) -> list[SubstreamId]:
        return [key for key, tree in self.trees.items() if tree.parent.get(arc.head) == arc]

    def load_bps(self, arc: Arc) -> float:
        """Return the rate that this session puts on the arc."""
        again = (self.rates_bps[k] for k, last in self._doubled.get(arc.head, ()) if last == arc)
        return sum(map(self.substream_rate_bps, self.substreams_on(arc))) + sum(again)

    def arcs(self, layer: int | None = None) -> list[Arc]:
        """Return the arcs of one layer's trees, or of all. An arc appears once for each tree."""
        trees = (tree for (k, _), tree in self.trees.items() if layer in (None, k))
        return [arc for tree in trees for arc in tree.arcs()]

    def has_receivers(self, layer: int) -> bool:
        """Return whether anyone gets the layer, if only by sharing the source's port."""
        if any(tree.parent for _, tree in self._trees_by_layer[layer]):
            return True
        return self._is_received_at(self.source or "", layer)

    def is_requested_at(self, node: str, layer: int) -> bool:
        hosts = self._hosts_at.get(node, ())
        return any(layer in self.receivers[host].member.requested for host in hosts)

    def has_host_at(self, node: str) -> bool:
        """Return whether the source or a receiver is at the node."""
        return node in self._hosts_at or node == self.source

    def snapshot(self) -> SessionPlan:
        """Return the present state as a frozen plan, which is reused until the next change."""
        if self._snapshot is None:
            layers = tuple(self._present_layer(k) for k in range(len(self.layers)))
            receivers = tuple(self.receivers.values())
            self._snapshot = SessionPlan(
                self.session, self.source, layers, receivers, self._coding, self._notes
            )
        return self._snapshot

    def copy_for(self, loads: LinkLoads) -> "SessionState":
        """Return a copy that enters in `loads` only what its trees gain beyond these."""
        copy = SessionState(self.snapshot(), loads)
        copy.close()
        return copy

    def take_tree_changes(self) -> dict[SubstreamId, TreeChange]:
        """Return what has happened to each tree since the last call."""
        changes, self._tree_changes = self._tree_changes, defaultdict(TreeChange)
        return changes

    def take_changed_hosts(self) -> set[str]:
        """Return the receivers whose layers or settings may have changed since the last call."""
        hosts, self._changed_hosts = self._changed_hosts, set()
        return hosts

    # Changes.

    def set_network(self, network: Network) -> None:
        self._least_cost = None
        for tree in self.trees.values():
            tree.network = network.in_vlan(self.session.addressing.vlan)

    def set_notes(self, plan: SessionPlan) -> None:
        """Take over the notes and the coding report of a newer plan for the same trees."""
        self._coding, self._notes = plan.coding, plan.notes

    def set_receiver(self, receiver: Receiver) -> None:
        """Add or replace a receiver's record, without touching the trees."""
        member = receiver.member
        self.receivers[member.host] = receiver
        self._changed_hosts.add(member.host)
        self._hosts_at.setdefault(member.node, set()).add(member.host)
        self._snapshot = None
        if self.session.addressing.adaptive_group:
            self._count_doubled(member.node)

    def set_isolated_rate(self, host: str, isolated: IsolatedRate) -> None:
        self.set_receiver(self.receivers[host]._replace(isolated=isolated))

    def remove_receiver(self, host: str) -> None:
        """Prune the host's branches, and forget the host."""
        self.prune(host, self.receivers[host].layers)
        member = self.receivers.pop(host).member
        self._snapshot = None
        self._hosts_at[member.node].remove(host)
        if not self._hosts_at[member.node]:
            del self._hosts_at[member.node]

    def graft(self, member: Member, layer: int, has_capacity: CapacityTest) -> bool:
        """Extend a layer's trees to the member (LVMSR, section 5.1). Return whether that worked.

        Only the substreams that start at the source are extended, since they suffice to decode.
        """
        if self._would_double(member, layer):
            last = self.trees[layer, 0].parent.get(member.node)
            if last and not has_capacity(last, self.rates_bps[layer]):
                return False
        for substream, tree in self._trees_by_layer[layer]:
            if tree.root == self.source and not self._reach(substream, member, has_capacity):
                self._prune_if_unused(member.node, layer)
                return False
        receiver = self.receivers[member.host]
        self.set_receiver(receiver._replace(layers=tuple(sorted((*receiver.layers, layer)))))
        return True

    def prune(self, host: str, layers: Iterable[int]) -> None:
        """Take these layers from a receiver, with the branches that no one else needs."""
        receiver = self.receivers[host]
        if not (lost := set(layers).intersection(receiver.layers)):
            return
        kept = tuple(layer for layer in receiver.layers if layer not in lost)
        self.set_receiver(receiver._replace(layers=kept))
        for layer in lost:
            self._prune_if_unused(receiver.member.node, layer)

    def repair_locally(
        self, substream: SubstreamId, failed: Arc, has_capacity: CapacityTest
    ) -> bool:
        """Reattach the subtree below a failed arc by one new branch. Return whether there is one.

        The nodes on that branch are re-parented. The failed arc delivers nothing, so their switches
        can be edited in place and in any order. That is not safe if the branch lags far behind the
        failed arc, or if a node is re-parented twice; the tree then gets a new version.
        """
        tree, rate_bps = self.trees[substream], self.substream_rate_bps(substream)
        path = repair_path(tree, failed, lambda arc: has_capacity(arc, rate_bps))
        if not path:
            return False
        reparented = self._tree_changes[substream].reparented
        nodes = {arc.head for arc in path if arc.head in tree}
        lag_s = tree.delay_s[path[0].tail] - tree.delay_s[failed.tail]
        if lag_s <= QUICKEST_REPAIR_S and reparented.isdisjoint(nodes):
            reparented |= nodes
        else:
            reparented.clear()
        self._add_path(substream, path)
        return True

    def cut(self, substream: SubstreamId, arc: Arc) -> list[str]:
        """Take a substream off an arc and all below it. Return the hosts that lose its layer."""
        removed = self.trees[substream].cut(arc)
        self._account(substream, removed, -1)
        hosts = [host for gone in removed for host in sorted(self._hosts_at.get(gone.head, ()))]
        layer, _ = substream
        for host in hosts:
            self.prune(host, (layer,))
        return hosts

    def close(self) -> None:
        """Take the session's load off all links, before this state is dropped."""
        self._account_all(-1)

    def reopen(self) -> None:
        """Undo `close`."""
        self._account_all(+1)

    def _account_all(self, sign: int) -> None:
        for substream, tree in self.trees.items():
            self._account(substream, tree.arcs(), sign)
        for doubled in self._doubled.values():
            for k, arc in doubled:
                self._loads.add([arc], sign * self.rates_bps[k])

    def _holders(self, node: str, layer: int) -> list[Member]:
        receivers = (self.receivers[host] for host in self._hosts_at.get(node, ()))
        return [receiver.member for receiver in receivers if layer in receiver.layers]

    def _would_double(self, member: Member, layer: int) -> bool:
        """Return whether the member's port so far gets the stream only at the other address."""
        if not self.session.addressing.adaptive_group:
            return False
        kinds = {holder.is_adaptive for holder in self._holders(member.node, layer)}
        return kinds == {not member.is_adaptive}

    def _count_doubled(self, node: str) -> None:
        """Enter the load of each stream that the node gets at both of its addresses."""
        for k, arc in self._doubled.pop(node, ()):
            self._loads.add([arc], -self.rates_bps[k])
        for (k, _), tree in self.trees.items():
            if node in tree.parent and mixed_nodes(self._holders(node, k)):
                self._doubled.setdefault(node, []).append((k, tree.parent[node]))
                self._loads.add([tree.parent[node]], self.rates_bps[k])

    def _is_received_at(self, node: str, layer: int) -> bool:
        return any(layer in self.receivers[host].layers for host in self._hosts_at.get(node, ()))

    def _present_layer(self, k: int) -> Layer:
        layer = self.layers[k]
        substreams = tuple(
            substream._replace(arcs=tuple(self.trees[k, index].arcs()))
            for index, substream in enumerate(layer.substreams)
        )
        nodes = {node for node, listed in self._doubled.items() if k in dict(listed)}
        doubled = tuple(arc for arc in substreams[0].arcs if arc.head in nodes) if nodes else ()
        return Layer(layer.rate_bps, substreams, generation=layer.generation, doubled=doubled)

    def _reach(self, substream: SubstreamId, member: Member, has_capacity: CapacityTest) -> bool:
        """Make one tree reach the member within its delay bound. Return whether it does."""
        tree = self.trees[substream]
        if self.session.is_blind:
            return self._reach_blindly(substream, member.node)
        if member.node in tree and fits(tree.delay_s[member.node], member.max_delay_s):
            return True
        rate_bps = self.substream_rate_bps(substream)

        def is_usable(arc: Arc) -> bool:
            return has_capacity(arc, rate_bps) or tree.parent.get(arc.head) == arc

        branch = cheapest_branch(tree, member.node, member.max_delay_s, is_usable)
        if branch:
            self._add_path(substream, branch.path)
        return branch is not None

    def _reach_blindly(self, substream: SubstreamId, node: str) -> bool:
        """Go back along the node's least-cost path until it meets the tree, as a PIM join does."""
        tree = self.trees[substream]
        self._least_cost = self._least_cost or least_cost_tree(tree.network, tree.root)
        if node not in tree and node in self._least_cost:
            path = self._least_cost.path_to(node)
            start = max(index for index, arc in enumerate(path) if arc.tail in tree)
            self._add_path(substream, path[start:])
        return node in tree

    def _add_path(self, substream: SubstreamId, path: Path) -> None:
        tree = self.trees[substream]
        self._account(substream, [arc for arc in path if tree.parent.get(arc.head) != arc], +1)
        replaced = tree.graft(path)
        dead_ends = [arc for old in replaced for arc in tree.prune(old.tail)]
        self._account(substream, replaced + dead_ends, -1)

    def _prune_if_unused(self, node: str, layer: int) -> None:
        if not self._is_received_at(node, layer):
            for substream, tree in self._trees_by_layer[layer]:
                self._account(substream, tree.prune(node), -1)

    def _account(self, substream: SubstreamId, arcs: Iterable[Arc], sign: int) -> None:
        """Record that a tree has gained (+1) or lost (-1) these arcs."""
        if not (arcs := tuple(arcs)):
            return
        self._loads.add(arcs, sign * self.substream_rate_bps(substream))
        nodes = self._tree_changes[substream].nodes
        for arc in arcs:
            nodes.add(arc.tail)
            nodes.add(arc.head)
        self._snapshot = None
