"""Installing the live plan: each substream of each session becomes one tree."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from layercast.control.changes import DetoursChanged, NetworkChanged, Post, TreesInstalled
from layercast.control.multicast import bursts, coded
from layercast.control.multicast.adaptive import StreamSelector
from layercast.control.multicast.failover import Detours
from layercast.control.multicast.sources import SourceLocator
from layercast.control.multicast.tree_entries import all_entries, entries_at, switch_above
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock, Task
from layercast.model.session import Session
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.layout import Ingress, TreeId
from layercast.openflow.versions import DRAIN_S, TreeEdits
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState, SubstreamId, TreeChange

REVIEW_S = 0.5


class _Edit(NamedTuple):
    """A change to some switches of one installed tree."""

    tree_id: TreeId
    entries: TreeEdits
    repaired: list[int]  # the switches that a local repair has re-parented


class SessionForwarding:
    """Hands the sessions' trees to the installer: as edits where possible, and otherwise whole."""

    def __init__(
        self,
        live: LivePlan,
        feeds: Feeds,
        sources: SourceLocator,
        network_map: NetworkMap,
        installer: TreeInstaller,
        detours: Detours,
        selector: StreamSelector,
        is_capped: Callable[[str], bool],
        is_measured: Callable[[Session], bool],
        post: Post,
        clock: Clock,
    ) -> None:
        self._live, self._sources, self._map = live, sources, network_map
        self._installer, self._detours, self._clock = installer, detours, clock
        self._is_measured = is_measured
        self._feeds, self._selector, self._is_capped, self._post = feeds, selector, is_capped, post
        # A new plan replaces a session's state object, which shows that it must be installed whole.
        self._installed: dict[str, SessionState] = {}
        self._is_review_due = False
        self._edited: set[str] = set()
        self._to_reinstall: set[str] = set()
        self._tree_ids: dict[str, set[TreeId]] = {}  # by session
        # A reload can give a group to another session, so each tree's owner is recorded.
        self._owners: dict[TreeId, str] = {}
        clock.start_task(self._review())

    def is_confirmed(self, name: str) -> bool:
        """Return whether the session's trees are settled, and no switch has missed a change."""
        return all(map(self._installer.is_confirmed, self._tree_ids.get(name, ())))

    def is_settled(self, name: str) -> bool:
        """Return whether none of the session's trees is being moved."""
        return all(map(self._installer.is_settled, self._tree_ids.get(name, ())))

    def source_tree_ids(self, state: SessionState, layer: int) -> list[TreeId]:
        """Return the trees on which the source sends a layer."""
        trees = state.trees.items()
        return [
            _tree_id(state, s) for s, tree in trees if s[0] == layer and tree.root == state.source
        ]

    def source_ingress(self, state: SessionState, layer: int) -> Ingress | None:
        """Return where and how a layer's packets enter, without the measuring of its rate."""
        ingress = self._ingress(state, state.source, layer)
        return ingress and ingress._replace(is_counted=False, rewritten_group="")

    def mark_edited(self, names: Iterable[str]) -> None:
        """Have `install` send what these sessions' trees have gained and lost."""
        self._edited.update(names)

    def reinstall(self, names: Iterable[str]) -> None:
        """Have these sessions' trees translated anew. Only differences will reach the switches."""
        self._to_reinstall.update(names)

    def review_soon(self) -> None:
        """Note that the links may have another spare capacity."""
        self._is_review_due = True

    def network_changed(self, change: NetworkChanged) -> None:
        """Reinstall the trees whose port numbers or detours may have changed."""
        self.review_soon()
        if change.renumbered:
            self.reinstall(self._live.names())
        elif not change.at_hosts_only:
            self.reinstall(s.session.name for s in self._live.states() if s.session.routing.protect)

    def install(self) -> None:
        """Install the sessions that have been marked since the last call."""
        if not (self._edited or self._to_reinstall):
            return
        names, to_reinstall = sorted(self._edited | self._to_reinstall), self._to_reinstall
        self._edited, self._to_reinstall = set(), set()
        edits: list[_Edit] = []
        whole = []
        for name in names:
            state = self._live.get(name)
            is_installed = self._installed.get(name) is state and name not in to_reinstall
            outlets = self._selector.update(name, state and self._feeds.extended(state))
            if state and is_installed and not state.session.routing.protect:
                edits += self._edits(state, outlets)
            else:
                whole.append(name)
        # Prunes go before grafts, so that no link carries both branches for a moment.
        if len(edits) > 1:
            edits.sort(key=lambda edit: not self._installer.would_prune(edit.tree_id, edit.entries))
        for tree_id, entries, repaired in edits:
            if tree_id in self._owners:
                self._installer.edit(tree_id, entries, repaired)
        for name in self._update_detours(whole):
            self._install_whole(name)
        self._post(TreesInstalled(names))

    def _update_detours(self, names: list[str]) -> list[str]:
        """Return these sessions, and any whose room on a detour they take or free."""
        affected = set(names)
        for name in names:
            state = self._live.get(name)
            affected |= self._detours.update(name, state and self._feeds.extended(state))
        return sorted(affected)

    def _edits(self, state: SessionState, changed_outlets: dict[int, set[str]]) -> Iterator[_Edit]:
        changes = state.take_tree_changes()
        for stream, nodes in changed_outlets.items():
            tree, change = state.trees[stream, 0], changes.setdefault((stream, 0), TreeChange())
            # A change on a shared segment can alter what the switch above it has to send.
            hosts = (node for node in nodes | change.nodes if self._map.dpid_of(node) is None)
            change.nodes.update(filter(None, [switch_above(self._map, tree, n) for n in hosts]))
        for substream, change in changes.items():
            outlets = self._selector.outlets(state.session.name, substream[0])
            entries = entries_at(self._map, state.trees[substream], sorted(change.nodes), outlets)
            dpids = map(self._map.dpid_of, change.reparented)
            repaired = [dpid for dpid in dpids if dpid is not None]
            yield _Edit(_tree_id(state, substream), entries, repaired)

    def _install_whole(self, name: str) -> None:
        """Install all of a session's trees, and remove those that it no longer has."""
        state, old_tree_ids = self._live.get(name), self._tree_ids.pop(name, set())
        if state:
            # The whole trees include the single changes, which are therefore dropped.
            state.take_tree_changes()
            state = self._feeds.extended(state)
            self._installed[name], self._tree_ids[name] = state, self._install_trees(state)
        else:
            self._installed.pop(name, None)
        for tree_id in sorted(old_tree_ids.difference(self._tree_ids.get(name, ()))):
            if self._owners.get(tree_id) == name:
                del self._owners[tree_id]
                if state and tree_id.udp_port:
                    self._clock.start_task(self._retire_substream(name, tree_id))
                else:
                    self._remove_if_unowned(tree_id)

    def _install_trees(self, state: SessionState) -> set[TreeId]:
        session, tree_ids = state.session, set()
        for substream, tree in state.trees.items():
            if (ingress := self._ingress(state, tree.root, layer := substream[0])) is None:
                continue
            tree_id = _tree_id(state, substream)
            if not self._is_capped(session.name):
                self._remove_if_unowned(tree_id)  # A retiring tree may lead to past members.
            entries = all_entries(self._map, tree, self._selector.outlets(session.name, layer))
            if session.routing.protect:
                entries = self._detours.protect(session.name, layer, tree, entries)
            self._installer.install(tree_id, ingress, entries, state.substream_rate_bps(substream))
            self._installer.set_burst(tree_id, bursts.burst_s(session, tree, self._live.loads))
            tree_ids.add(tree_id)
        if self._is_measured(session):
            # A stock sender may send more layers than are planned. An empty tree counts each one.
            for layer in range(len(state.layers), session.layer_count):
                if ingress := self._ingress(state, state.source, layer):
                    tree_ids.add(tree_id := _tree_id(state, (layer, 0)))
                    self._installer.install(tree_id, ingress, {})
        self._owners |= dict.fromkeys(tree_ids, session.name)
        return tree_ids

    def _ingress(self, state: SessionState, root: str | None, layer: int) -> Ingress | None:
        if (port := self._map.port_of(root)) is None:
            return None
        session = state.session
        return Ingress(
            *port,
            address=self._sources.address_of(session.name) if root == state.source else "",
            dscp=session.qos.dscp_of(layer),
            queue=session.qos.queue_of(layer),
            is_counted=session.may_be_measured,
            rewritten_group=session.addressing.adaptive_group,
        )

    def _review(self) -> Task:
        """Keep the default bursts and the detours in step with the links' spare capacity."""
        while True:
            yield REVIEW_S
            if self._is_review_due:
                self._is_review_due = False
                for name in [
                    n for n, s in self._installed.items() if bursts.depends_on_load(s.session)
                ]:
                    self._resize_bursts(name)
                    yield None
                for arc in self._detours.arcs():
                    if names := self._detours.review([arc]):
                        self._post(DetoursChanged(names))
                    yield None

    def _resize_bursts(self, name: str) -> None:
        if state := self._installed.get(name):
            for substream, tree in state.trees.items():
                if self._owners.get(tree_id := _tree_id(state, substream)) == name:
                    burst_s = bursts.burst_s(state.session, tree, self._live.loads)
                    self._installer.set_burst(tree_id, burst_s)

    def _retire_substream(self, name: str, tree_id: TreeId) -> Task:
        """Remove a substream's tree after its last packet. A capped sender still uses it."""
        was_capped = True
        while was_capped or self._is_capped(name):
            was_capped = self._is_capped(name)
            yield DRAIN_S / 2
        self._remove_if_unowned(tree_id)

    def _remove_if_unowned(self, tree_id: TreeId) -> None:
        if tree_id not in self._owners:
            self._installer.remove(tree_id)


def _tree_id(state: SessionState, substream: SubstreamId) -> TreeId:
    session, udp_port = state.session, coded.source_port(state, substream)
    return TreeId(session.groups[substream[0]], udp_port=udp_port, vlan=session.addressing.vlan)
