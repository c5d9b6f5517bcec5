"""Installing each tree, and changing it without losing or duplicating a packet.

A graft or a prune edits the live version of the tree in place. A change that gives a switch another
incoming port cannot be made safely in place, so it moves the tree to a new version (see `move`).
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from layercast.model.clock import Clock
from layercast.openflow.counters import Counter
from layercast.openflow.ingress import IngressRule
from layercast.openflow.layout import ForwardingEntry, Ingress, TreeId
from layercast.openflow.move import State, TreeMover
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables
from layercast.openflow.versions import TreeEdits, TreeVersion, VersionPool

_OFF_THE_TREE = ForwardingEntry(in_port=0)


@dataclass
class _Tree:
    """A tree as it should be, and the two parts that put it on the switches."""

    ingress: Ingress
    wanted: dict[int, ForwardingEntry]  # by switch
    rule: IngressRule
    mover: TreeMover


class TreeInstaller:
    """Keeps the switches' entries for every tree in step with what is wanted."""

    def __init__(self, tables: SwitchTables, outbox: Outbox, clock: Clock) -> None:
        self._tables, self._outbox, self._clock = tables, outbox, clock
        self._pool = VersionPool(tables, outbox, clock)
        self._trees: dict[TreeId, _Tree] = {}
        self._moving: set[TreeId] = set()  # Some of these may have settled since.

    @property
    def moves(self) -> int:
        """The number of moves that have been completed."""
        return self._pool.replacements

    def all_live(self) -> bool:
        """Return whether every tree's packets enter a version that this run has installed."""
        return all(tree.mover.live for tree in self._trees.values())

    def is_settled(self, tree_id: TreeId) -> bool:
        """Return whether the tree has no move under way."""
        tree = self._trees.get(tree_id)
        return tree is None or tree.mover.state is State.IDLE

    def is_confirmed(self, tree_id: TreeId) -> bool:
        """Return whether the tree is settled, and none of its switches has missed a change."""
        tree = self._trees.get(tree_id)
        has_missed = tree is not None and any(dpid in tree.wanted for dpid in self._tables.behind)
        return self.is_settled(tree_id) and not has_missed

    def has_missed_changes(self, dpid: int) -> bool:
        """Return whether a switch's entries may be other than those last written to it."""
        return dpid in self._tables.behind

    def live_versions(self) -> list[TreeVersion]:
        return [tree.mover.live for tree in self._trees.values() if tree.mover.live]

    def live_versions_at(self, dpid: int) -> list[TreeVersion]:
        """Return the live versions that have entries on a switch."""
        return [version for version in self._pool.by_switch[dpid] if version.is_live]

    def sends_to(self, dpid: int, port: int) -> bool:
        """Return whether any version of a tree, even a replaced one, leaves a switch by a port."""
        return any(port in v.forwarding[dpid].out_ports for v in self._pool.by_switch[dpid])

    def moving(self) -> Iterator[tuple[TreeVersion, Mapping[int, ForwardingEntry]]]:
        """Yield the live version and the wanted entries of each tree that is being moved."""
        self._moving = {tree_id for tree_id in self._moving if not self.is_settled(tree_id)}
        for tree in map(self._trees.__getitem__, sorted(self._moving)):
            if (live := tree.mover.live) and live.ingress == tree.ingress:
                yield live, tree.wanted

    def source_counters(self, dpid: int, port: int, far: tuple[int, int]) -> list[Counter]:
        """Return the counters, at their sources, of the trees that leave a switch by this port.

        The switch is out of contact, and may never have got a recent tree. If streams also cross
        the trunk the other way, such a tree is left out, since its absence would not show a
        failure.
        """
        crossing = {
            end: [
                v
                for v in self.live_versions()
                if end[1] in v.forwarding.get(end[0], _OFF_THE_TREE).trunk_ports
            ]
            for end in ((dpid, port), far)
        }
        return [
            version.counter_at(version.ingress.dpid)
            for version in crossing[dpid, port]
            if not crossing[far] or self._outbox.has_read_past(dpid, version.written_at[dpid])
        ]

    def set_burst(self, tree_id: TreeId, burst_s: float) -> None:
        """Set the burst size of an installed tree's meter, as a time at the meter's rate."""
        self._trees[tree_id].rule.set_burst(burst_s)

    def install(
        self,
        tree_id: TreeId,
        ingress: Ingress,
        forwarding: Mapping[int, ForwardingEntry],
        rate_bps: float = 0,
    ) -> None:
        """Set a whole tree, by switch. With a rate, its sender is metered."""
        tree = self._trees.get(tree_id) or self._add_tree(tree_id, ingress)
        tree.ingress = ingress
        tree.rule.set_rate(rate_bps)
        self.edit(tree_id, dict.fromkeys(tree.wanted) | dict(forwarding))

    def edit(self, tree_id: TreeId, edits: TreeEdits, repaired: Collection[int] = ()) -> None:
        """Change the tree at some switches, in time proportional to their number.

        The `repaired` switches may get another incoming port without a move: a failed link has cut
        them off, so no packet can reach them twice.
        """
        tree, is_settled = self._trees[tree_id], self.is_settled(tree_id)
        live = tree.mover.live
        reparented = _reparented(tree.wanted, edits)
        if is_settled:
            reparented.difference_update(repaired)
        keeps_paths = live is not None and live.ingress == tree.ingress and not reparented
        in_place = keeps_paths and is_settled
        if live:
            live_edits = edits
            if not in_place:
                live_edits = _edits_during_move(live.forwarding, tree.wanted, edits, keeps_paths)
            live.write(live_edits)
            if live.ingress.dpid in live_edits:
                tree.rule.point_at(live)
        for draining in self._pool.draining(tree_id):
            draining.write(_edits_while_draining(draining.forwarding, edits))
        for dpid, forwarding in edits.items():
            if forwarding:
                tree.wanted[dpid] = forwarding
            else:
                tree.wanted.pop(dpid, None)
        if not in_place:
            self._moving.add(tree_id)
            tree.mover.follow(tree.ingress, edits)

    def edit_live_version(self, tree_id: TreeId, edits: TreeEdits) -> None:
        """Change the version that packets enter, while a move to the wanted tree is held up."""
        tree = self._trees[tree_id]
        if live := tree.mover.live:
            live.write(edits)
            tree.rule.point_at(live)

    def would_prune(self, tree_id: TreeId, edits: TreeEdits) -> bool:
        """Return whether the edits leave any switch of the tree with fewer outgoing ports."""
        wanted = self._trees[tree_id].wanted if tree_id in self._trees else {}
        return any(
            forwarding is None or len(forwarding.out_ports) < len(wanted[dpid].out_ports)
            for dpid, forwarding in edits.items()
            if dpid in wanted
        )

    def empty(self, tree_id: TreeId) -> None:
        """Have the tree drop its packets where they enter."""
        self.edit(tree_id, dict.fromkeys(self._trees[tree_id].wanted))

    def remove(self, tree_id: TreeId) -> None:
        if tree := self._trees.pop(tree_id, None):
            tree.rule.remove()
            tree.mover.remove()

    def refused(self, dpid: int, xid: int) -> None:
        """Tell the tree concerned, if any, that a switch has refused the message with this id."""
        tree_id = self._pool.tree_id_of(xid)
        if tree_id and (tree := self._trees.get(tree_id)):
            tree.mover.refused(dpid, xid)

    def forget_refusals(self, dpid: int) -> None:
        """Record that a switch which had refused entries now holds them."""
        for version in self.live_versions():
            version.refused_by.discard(dpid)

    def _add_tree(self, tree_id: TreeId, ingress: Ingress) -> _Tree:
        wanted: dict[int, ForwardingEntry] = {}
        rule = IngressRule(self._tables, self._clock)
        mover = TreeMover(tree_id, wanted, rule, self._pool, self._outbox, self._clock)
        tree = self._trees[tree_id] = _Tree(ingress, wanted, rule, mover)
        return tree


def _reparented(wanted: Mapping[int, ForwardingEntry], edits: TreeEdits) -> set[int]:
    """Return the switches that stay on the tree, but get another incoming port."""
    return {
        dpid
        for dpid, new in edits.items()
        if new and new.in_port and wanted.get(dpid, _OFF_THE_TREE).in_port not in (0, new.in_port)
    }


def _edits_during_move(
    live: Mapping[int, ForwardingEntry],
    wanted: Mapping[int, ForwardingEntry],
    edits: TreeEdits,
    may_graft: bool,
) -> TreeEdits:
    """Return the part of the edits that the live version can take while a move is under way.

    The live version stops sending to hosts that have left. With `may_graft` it also gains the ports
    that the edits add to the wanted tree, so that a join need not wait for the move.
    """
    live_edits = {}
    for dpid, edit in edits.items():
        old, after = live.get(dpid, _OFF_THE_TREE), edit or _OFF_THE_TREE
        new = old.pruned_to(after)
        if may_graft and (old.in_port or dpid not in wanted):
            new = new.grafted(wanted.get(dpid, _OFF_THE_TREE), after)
        if new != old:
            live_edits[dpid] = new
    return live_edits


def _edits_while_draining(draining: Mapping[int, ForwardingEntry], edits: TreeEdits) -> TreeEdits:
    """Return the part of the edits that a replaced version must take for its last packets."""
    return {
        dpid: draining[dpid].while_draining(edit or _OFF_THE_TREE)
        for dpid, edit in edits.items()
        if dpid in draining
    }
