"""One session's plan in force, as trees that joins and leaves edit in place."""

from collections.abc import Callable, Iterable, Iterator
from math import inf

from layercast.model.network import Arc, Network, Path
from layercast.model.plan import Isolation, Layer, Receiver, SessionPlan
from layercast.model.session import Member
from layercast.model.units import fits
from layercast.routing.branch import bypass, cheapest_branch
from layercast.routing.tree import Tree

StrandId = tuple[int, int]  # layer, strand
HasRoom = Callable[[Arc, float], bool]  # may this much more go on the arc?

NOT_YET_PLANNED = Isolation(inf)
QUICKEST_REPAIR_S = 0.002


class Delivery:
    """Keeps `loads_bps`, which all sessions share, in step with its trees."""

    def __init__(self, network: Network, plan: SessionPlan, loads_bps: dict[Arc, float]) -> None:
        self.plan = plan  # as adopted: the rates and strands still hold, the arcs and receivers not
        self.session, self.rates_bps = plan.session, plan.rates_bps
        self.receivers: dict[str, Receiver] = {}
        self.trees: dict[StrandId, Tree] = {}
        self.touched: dict[StrandId, set[str]] = {}  # nodes whose arcs changed since last taken
        self.touched_hosts: set[str] = set()  # likewise, receivers
        self.turned: dict[StrandId, set[str]] = {}  # nodes that `mend` safely gave another way in
        self._loads_bps = loads_bps
        self._hosts_at: dict[str, set[str]] = {}
        self._snapshot: SessionPlan | None = None
        for k, layer in enumerate(plan.layers):
            for index, strand in enumerate(layer.strands):
                self.trees[k, index] = Tree(network, strand.root, strand.arcs)
                self._book((k, index), strand.arcs, +1)
        for receiver in plan.receivers:
            self.record(receiver)

    def close(self) -> None:
        for strand, tree in self.trees.items():
            self._book(strand, tree.arcs(), -1)

    def mark_installed(self) -> None:
        self.touched.clear()
        self.turned.clear()

    def strand_rate_bps(self, strand: StrandId) -> float:
        return self.plan.layers[strand[0]].strands[strand[1]].rate_bps

    def is_taken(self, layer: int) -> bool:
        """Whether anyone gets the layer, if only by sharing the source's port."""
        if any(tree.parent for _, tree in self._trees_of(layer)):
            return True
        beside_source = self._hosts_at.get(self.plan.source or "", ())
        return any(layer in self.receivers[host].layers for host in beside_source)

    def strands_on(self, arc: Arc) -> list[StrandId]:
        return [strand for strand, tree in self.trees.items() if tree.parent.get(arc.head) == arc]

    def load_bps(self, arc: Arc) -> float:
        return sum(map(self.strand_rate_bps, self.strands_on(arc)))

    def ends_at(self, node: str) -> bool:
        """Whether the source, a receiver or possibly a relay is there."""
        return node in self._hosts_at or node == self.plan.source or self.session.coded

    def record(self, receiver: Receiver) -> None:
        member = receiver.member
        self.receivers[member.host] = receiver
        self.touched_hosts.add(member.host)
        self._hosts_at.setdefault(member.node, set()).add(member.host)
        self._snapshot = None

    def forget(self, host: str) -> None:
        self.release(host, self.receivers[host].layers)
        node, self._snapshot = self.receivers.pop(host).member.node, None
        self._hosts_at[node].remove(host)
        if not self._hosts_at[node]:
            del self._hosts_at[node]

    def graft(self, member: Member, layer: int, has_room: HasRoom) -> bool:
        """Give the member a layer. The strands from the source are enough to decode any layer."""
        for strand, tree in self._trees_of(layer):
            if tree.root != self.plan.source:
                continue
            if member.node in tree and fits(tree.delay_s[member.node], member.max_delay_s):
                continue
            rate_bps = self.strand_rate_bps(strand)
            branch = cheapest_branch(
                tree,
                member.node,
                member.max_delay_s,
                lambda arc: has_room(arc, rate_bps) or tree.parent.get(arc.head) == arc,  # noqa: B023
            )
            if branch is None:
                self._prune(member.node, layer)
                return False
            self._extend(strand, branch.path)
        receiver = self.receivers[member.host]
        self.record(receiver._replace(layers=tuple(sorted((*receiver.layers, layer)))))
        return True

    def release(self, host: str, layers: Iterable[int]) -> None:
        receiver = self.receivers[host]
        if not (lost := set(layers).intersection(receiver.layers)):
            return
        self.record(receiver._replace(layers=tuple(k for k in receiver.layers if k not in lost)))
        for layer in lost:
            self._prune(receiver.member.node, layer)

    def mend(self, strand: StrandId, lost: Arc, has_room: HasRoom) -> bool:
        """Hang all that is beyond a lost arc on a new branch, if there is one with room.

        Only the nodes on that branch get another way in. Nothing reaches them by the old one, so
        their switches can be `turned` in any order. The exception is a branch that starts so far
        behind that it would bring packets which crossed the arc before it was lost.
        """
        tree, rate_bps = self.trees[strand], self.strand_rate_bps(strand)
        path = bypass(tree, lost, lambda arc: has_room(arc, rate_bps))
        if not path:
            return False
        turned = self.turned.setdefault(strand, set())
        nodes = {arc.head for arc in path if arc.head in tree}
        behind_s = tree.delay_s[path[0].tail] - tree.delay_s[lost.tail]
        if behind_s <= QUICKEST_REPAIR_S and turned.isdisjoint(nodes):
            turned |= nodes
        else:
            turned.clear()
        self._extend(strand, path)
        return True

    def cut(self, strand: StrandId, arc: Arc) -> list[str]:
        """Take a strand off an arc. Returns the hosts that lose its layer."""
        removed = self.trees[strand].cut(arc)
        self._book(strand, removed, -1)
        hosts = [host for gone in removed for host in sorted(self._hosts_at.get(gone.head, ()))]
        for host in hosts:
            self.release(host, (strand[0],))
        return hosts

    def snapshot(self) -> SessionPlan:
        if self._snapshot is None:
            layers = tuple(
                Layer(
                    layer.rate_bps,
                    tuple(
                        strand._replace(arcs=tuple(self.trees[k, index].arcs()))
                        for index, strand in enumerate(layer.strands)
                    ),
                    generation=layer.generation,
                )
                for k, layer in enumerate(self.plan.layers)
            )
            plan, receivers = self.plan, tuple(self.receivers.values())
            self._snapshot = SessionPlan(
                plan.session, plan.source, layers, receivers, plan.coding, plan.notes
            )
        return self._snapshot

    def _trees_of(self, layer: int) -> Iterator[tuple[StrandId, Tree]]:
        for index in range(len(self.plan.layers[layer].strands)):
            yield (layer, index), self.trees[layer, index]

    def _extend(self, strand: StrandId, path: Path) -> None:
        tree = self.trees[strand]
        self._book(strand, [arc for arc in path if tree.parent.get(arc.head) != arc], +1)
        replaced = tree.graft(path)
        dead_ends = [arc for old in replaced for arc in tree.prune(old.tail)]
        self._book(strand, replaced + dead_ends, -1)

    def _prune(self, node: str, layer: int) -> None:
        if not any(layer in self.receivers[host].layers for host in self._hosts_at.get(node, ())):
            for strand, tree in self._trees_of(layer):
                self._book(strand, tree.prune(node), -1)

    def _book(self, strand: StrandId, arcs: Iterable[Arc], sign: int) -> None:
        change_bps, loads = sign * self.strand_rate_bps(strand), self._loads_bps
        touched = self.touched.setdefault(strand, set())
        self._snapshot = None
        for arc in arcs:
            loads[arc] = loads.get(arc, 0.0) + change_bps
            if loads[arc] < 1e-3:  # nothing but rounding is left
                del loads[arc]
            touched.add(arc.tail)
            touched.add(arc.head)
