"""Routing repair packets to the receivers that lose packets, and to no others.

A layer's repair packets go to its group from a UDP port of their own. So they take a tree of their
own, which the switches keep while the controller is down.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from math import inf
from typing import NamedTuple

from layercast.control.changes import Post, RepairNeedsChanged, RepairRouted
from layercast.control.multicast.agents import Agent
from layercast.control.multicast.tree_entries import all_entries
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock, Task, Until
from layercast.model.network import Arc
from layercast.model.session import Member, Session
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import Ingress, TreeId
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.repair_trees import RepairTree, repair_trees
from layercast.planner.live.session_state import SessionState
from layercast.planner.loss_repair import repair_share
from layercast.wire.repair import REPAIR_PORT, burst_bits

HOLD_S = 15.0  # A host's loss is believed for so long, unless it reports a higher one.
REVIEW_S = 1.0
INSTALLING_S = 0.05  # the longest wait for the switches, before the agents are told
# The wait for a layer's first repair tree is longer, since without it repair reaches everyone.
FIRST_INSTALLING_S = 2.0


class _Need(NamedTuple):
    """One host's share of lost packets, which is 0 if it has only had a single gap."""

    loss: float
    until: float


class LossRepair:
    """Keeps a repair tree for each layer of which some receiver has lately lost packets."""

    def __init__(
        self,
        live: LivePlan,
        feeds: Feeds,
        network_map: NetworkMap,
        installer: TreeInstaller,
        ingress_of: Callable[[SessionState, int], Ingress | None],
        post: Post,
        clock: Clock,
    ) -> None:
        self._live, self._feeds, self._map, self._installer = live, feeds, network_map, installer
        self._ingress_of, self._post, self._clock = ingress_of, post, clock
        self._needs: dict[str, dict[str, _Need]] = defaultdict(dict)  # by session, and by host
        self._shares: dict[str, float] = {}  # by session, what the plan keeps for repair
        self._trees: dict[str, dict[TreeId, RepairTree]] = {}  # by session
        self._announced: dict[str, list[RepairTree]] = {}  # by session
        self._loads = LinkLoads(live.loads.network, headroom=0.0)
        self._emptied_at: dict[TreeId, float] = {}
        self._marked: set[str] = set()
        clock.every(REVIEW_S, self._review)

    def loads_bps(self) -> dict[Arc, float]:
        return {arc: self._loads.load_bps(arc) for arc in self._loads}

    def losses(self, name: str) -> dict[str, float]:
        """Return by host the share of a session's packets that its agent has lately lost."""
        return {host: need.loss for host, need in self._needs.get(name, {}).items() if need.loss}

    def rates_bps(self, name: str, host: str | None = None) -> tuple[float, ...]:
        """Return each layer's repair rate: the sender's, or that which reaches one host."""
        trees = self._announced.get(name, ())
        rates_bps = {t.layer: t.rate_bps for t in trees if host is None or host in t.hosts}
        return tuple(rates_bps.get(k, 0.0) for k in range(max(rates_bps, default=-1) + 1))

    def applied(self, session: Session, member: Member) -> Member:
        """Return the member with the share that the plan is to keep for it, if it keeps losing."""
        need = self._needs.get(session.name, {}).get(member.host)
        if need and need.loss and is_repaired(session, member) and not session.rates.fixed_bps:
            return member._replace(repair_share=self._shares[session.name])
        return member

    def hear(self, agent: Agent) -> None:
        """Take a receiver's hello."""
        if agent.hello.needs_repair:
            name, host, now = agent.hello.session, agent.host.key, self._clock.now
            old, loss = self._needs[name].get(host), agent.hello.loss
            if old is None or loss >= old.loss or now >= old.until - 2 * REVIEW_S:
                self._needs[name][host] = _Need(loss, now + HOLD_S)
                if old is None or loss != old.loss:
                    self._needs_changed(name, [host])

    def mark(self, names: Iterable[str]) -> None:
        """Note that these sessions' trees have changed."""
        self._marked.update(name for name in names if name in self._needs)

    def install(self) -> None:
        """Route the repair of the marked sessions anew."""
        names, self._marked = sorted(self._marked), set()
        for name in names:
            old = self._trees.pop(name, {})
            for _, tree, rate_bps, _ in old.values():
                self._loads.add(tree.arcs(), -rate_bps)
            if (state := self._live.get(name)) and (trees := self._install_trees(state)):
                self._trees[name] = trees
            for tree_id in sorted(old.keys() - {t for k in self._trees.values() for t in k}):
                # Without a tree, the last repair packets would take the layer's own to everyone.
                self._installer.empty(tree_id)
                self._emptied_at[tree_id] = self._clock.now
            if _offers(self._trees.get(name, {}).values()) != _offers(old.values()):
                self._clock.start_task(self._announce(name))

    def _install_trees(self, state: SessionState) -> dict[TreeId, RepairTree]:
        session, trees = state.session, {}
        losses = {
            host: need.loss
            for host, need in self._needs.get(session.name, {}).items()
            if host in state.receivers and is_repaired(session, state.receivers[host].member)
        }
        for repair in repair_trees(state, losses, self._spare_bps):
            layer, tree, rate_bps, _ = repair
            if ingress := self._ingress_of(state, layer):
                tree_id = repair_tree_id(session, layer)
                self._installer.install(tree_id, ingress, all_entries(self._map, tree), rate_bps)
                self._installer.set_burst(tree_id, burst_bits(state.rates_bps[layer]) / rate_bps)
                self._loads.add(tree.arcs(), rate_bps)
                self._emptied_at.pop(tree_id, None)
                trees[tree_id] = repair
        return trees

    def _spare_bps(self, arc: Arc) -> float:
        """Return what is left of an arc. Repair may use the headroom, since it is seldom sent."""
        planned = self._live.loads
        if (capacity_bps := planned.network.capacity_bps(arc)) == inf:
            return inf
        taken_bps = planned.load_bps(arc) + planned.cross_shares.total_bps(arc)
        return capacity_bps - taken_bps - self._feeds.load_bps(arc) - self._loads.load_bps(arc)

    def _announce(self, name: str) -> Task:
        is_settled = self._installer.is_settled
        yield Until(lambda: all(map(is_settled, self._trees.get(name, ()))), INSTALLING_S)
        yield Until(lambda: all(map(is_settled, self._unannounced(name))), FIRST_INSTALLING_S)
        old, new = self._announced.pop(name, []), list(self._trees.get(name, {}).values())
        if new:
            self._announced[name] = new
        self._post(RepairRouted(name, {host for tree in (*old, *new) for host in tree.hosts}))

    def _unannounced(self, name: str) -> list[TreeId]:
        layers = {tree.layer for tree in self._announced.get(name, ())}
        return [key for key, tree in self._trees.get(name, {}).items() if tree.layer not in layers]

    def _needs_changed(self, name: str, hosts: list[str]) -> None:
        """Have the plan follow these hosts, and all the lossy ones if their share has changed."""
        losses = self.losses(name)
        if (share := repair_share(losses.values())) != self._shares.get(name):
            hosts = [*hosts, *losses]
        self._shares[name] = share
        self._marked.add(name)
        if hosts:
            self._post(RepairNeedsChanged(name, hosts))

    def _review(self) -> None:
        now = self._clock.now
        for name, needs in list(self._needs.items()):
            ended = [host for host, need in needs.items() if now >= need.until]
            for host in ended:
                del needs[host]
            self._needs_changed(name, ended)
            if not needs:
                del self._needs[name], self._shares[name]
        for tree_id in [t for t, at in self._emptied_at.items() if now >= at + REVIEW_S]:
            del self._emptied_at[tree_id]
            self._installer.remove(tree_id)


def repair_tree_id(session: Session, layer: int) -> TreeId:
    return TreeId(session.groups[layer], "", REPAIR_PORT, session.addressing.vlan)


def is_repaired(session: Session, member: Member) -> bool:
    """Return False for a member that accepts loss, whose links are overloaded on purpose."""
    return bool(session.audience.latency_s and not member.loss_tolerance)


def _offers(trees: Iterable[RepairTree]) -> Mapping[int, object]:
    return {tree.layer: (tree.rate_bps, tree.hosts) for tree in trees}
