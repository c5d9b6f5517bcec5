"""Shared trees, which carry a plain group from a sender that does not have its own tree yet.

A sender's first packets would otherwise pass through the controller, where they could be lost, and
be overtaken by later ones. A group's shared tree is the part of the flooding tree that leads to its
members, so it works from any port and cannot loop. Its entries also copy each packet to the
controller, which then gives the sender a tree of its own.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Task
from layercast.model.names import Scoped
from layercast.openflow import entries, pipeline
from layercast.openflow.entries import OUTPUT, Flow
from layercast.openflow.layout import TreeId

# A shared tree has an entry on every switch. Beyond this many in all, further groups get none.
MAX_ENTRIES = 50_000
MAX_OUTPUTS = 2 * pipeline.MAX_BUCKETS  # in one entry
_UNNAMED_SOURCE = "0.0.0.0"
_SWITCHES_PER_STEP = 32


class SharedTrees:
    """Keeps a shared tree for each plain group that has members, in the background."""

    def __init__(
        self, sessions: SessionTable, edge: EdgeSubject, discovery: Discovery, context: Context
    ) -> None:
        self._sessions, self._membership, self._routers = sessions, edge.membership, edge.routers
        self._discovery, self._flooding = discovery, context.flood_tables
        self._tables, self._clock = context.tables, context.clock
        self._flows: dict[Scoped, dict[int, list[Flow]]] = {}  # by group and switch
        self._entry_count = 0
        self._marked: dict[Scoped, None] = {}
        self.is_updating = False

    def mark(self, groups: Iterable[Scoped]) -> None:
        """Note that the members of these groups have changed."""
        for group in groups:
            if group in self._flows or not self._sessions.of_group(group):
                self._marked[group] = None
        if self._marked and not self.is_updating:
            self.is_updating = True
            self._clock.start_task(self._update())

    def mark_all(self) -> None:
        """Note a change of the flooding tree, the routers or the policy."""
        self.mark([*self._flows, *self._membership.groups()])

    def _update(self) -> Task:
        while self._marked:
            yield None
            del self._marked[group := next(iter(self._marked))]
            old, new = self._flows.pop(group, {}), self._wanted(group)
            self._entry_count -= sum(map(len, old.values()))
            if new and self._entry_count < MAX_ENTRIES:
                self._flows[group] = new
                self._entry_count += sum(map(len, new.values()))
            else:
                new = {}
            # The switches nearest to the members come first, so that no packet meets a dead end.
            changed = (dpid for dpid in new | old if old.get(dpid) != new.get(dpid))
            for count, dpid in enumerate(changed, 1):
                self._tables.change(dpid, old.get(dpid, ()), new.get(dpid, ()))
                if count % _SWITCHES_PER_STEP == 0:
                    yield None
        self.is_updating = False

    def _wanted(self, group: Scoped) -> dict[int, list[Flow]]:
        """Return each switch's entries: one for every source that a member names, and the rest."""
        joined = self._membership.ports_of(group)
        if self._sessions.of_group(group) or not joined:
            return {}
        filters = (f for port in joined for f in self._membership.members_at(port, group).values())
        named = {source for f in filters for source in (*f.included, *(f.excluded or ()))}
        flows: dict[int, list[Flow]] = defaultdict(list)
        routers = self._routers.ports(group.vlan, group.is_ipv6)
        for source in ("", *sorted(named)):
            wants = self._membership.port_subscribes
            members = [port for port in joined if wants(port, group, source or _UNNAMED_SOURCE)]
            priority = pipeline.NAMED_SOURCE if source else pipeline.ANY_SOURCE
            match = TreeId.of(group, source).match()
            outputs = self._outputs({*members, *routers}, group.vlan)
            if any(len(numbers) > MAX_OUTPUTS for numbers in outputs.values()):
                return {}
            # An excluded source needs an entry wherever the one for all others would take it.
            for dpid in outputs | dict.fromkeys(flows):
                actions = ((OUTPUT, number) for number in sorted(outputs.get(dpid, ())))
                copying = *pipeline.TO_CONTROLLER, *actions
                flows[dpid].append(Flow(priority, match, copying, entries.SHARED_TREE))
        return dict(flows)

    def _outputs(self, members: Collection[PortId], vlan: int) -> dict[int, set[int]]:
        """Return by switch the ports of the flooding tree that lead to any of these ports."""
        outputs: dict[int, set[int]] = {}
        above: dict[int, PortId] = {}  # the port from which the search has reached each switch
        for root in sorted(members):
            reached = [] if root.dpid in outputs else [root.dpid]
            outputs.setdefault(root.dpid, set())
            for dpid in reached:
                for near, far in self._links(dpid, vlan):
                    if far.dpid not in outputs:
                        outputs[far.dpid], above[far.dpid] = {far.number}, near
                        reached.append(far.dpid)
        for member in members:
            port: PortId | None = member
            while port:
                outputs[port.dpid].add(port.number)
                port = above.pop(port.dpid, None)
        return outputs

    def _links(self, dpid: int, vlan: int) -> Iterator[tuple[PortId, PortId]]:
        """Yield both ends of each link or segment over which the switch exchanges floods."""
        for number, state in self._discovery.switches[dpid].ports.items():
            ends = state.trunk.ends if state.trunk else state.segment and state.segment.active
            near, vlans = PortId(dpid, number), state.description.vlans
            for far in ends or ():
                crosses = vlans.arrival_at(self._discovery.vlans_of(far), vlan) == vlan
                if crosses and all(self._flooding.floods_from(*end, vlan) for end in (near, far)):
                    yield near, far
