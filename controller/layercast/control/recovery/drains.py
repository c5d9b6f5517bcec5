"""Draining a link or a switch: moving its traffic away, and saying when it is safe to unplug.

A drained trunk is shown to the planner as failed. Since it still works, the trees leave it by a new
plan and an ordinary move, which loses no packet. A trunk stays in use while the network cannot do
without it, or while a viewer would otherwise get nothing.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from layercast.control.changes import StatusChanged
from layercast.control.context import Context
from layercast.control.events import PortId
from layercast.control.switching.spanning_tree import SpanningTree
from layercast.control.switching.subject import SwitchingSubject
from layercast.control.topology.subject import TopologySubject
from layercast.control.topology.trunks import Trunk, Use
from layercast.model import status
from layercast.model.drain import Drain
from layercast.model.errors import InputError, NotFound
from layercast.model.session import Member
from layercast.model.warnings import listed
from layercast.planner.job import Result
from layercast.planner.live.plan import LivePlan

REVIEW_S = 0.5
RETRY_S = 30.0  # after a drain has been put off


class _Harm(NamedTuple):
    """The reason for which a drain has been put off."""

    viewers: list[str]
    found_at: float


class Drains:
    """Chooses the trunks that the drains take out of use, and reports how far each has come."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        switching: SwitchingSubject,
        live: LivePlan,
        name_of: Callable[[Member], str],
        is_deferring: Callable[[], bool],
    ) -> None:
        self._discovery, self._map = topology.discovery, topology.network_map
        self._installer, self._flooding = context.installer, context.flood_tables
        self._post, self._clock = context.post, context.clock
        self._unicast, self._live = switching.unicast, live
        self._name_of, self._is_deferring = name_of, is_deferring
        self._drains: tuple[Drain, ...] = ()
        self._harms: dict[Drain, _Harm] = {}
        self._drained: set[Trunk] = set()
        self._chosen_for: object = None  # the network and the drains that `_drained` follows from
        self._shown: list[status.Drain] = []
        self._clock.every(REVIEW_S, self._review)

    def configure(self, drains: Iterable[Drain]) -> None:
        self._drains = tuple(drains)
        self._harms = {drain: harm for drain, harm in self._harms.items() if drain in self._drains}

    def named(self, name: str) -> Drain:
        """Return the drain for a link's id, or for a switch's name or datapath id."""
        switches = self._discovery.switches
        namesakes = [f"{dpid:016x}" for dpid, switch in switches.items() if switch.bridge == name]
        if len(namesakes) > 1 and not self._map.is_declared_switch(name):
            raise InputError(f"several bridges are named {name}; choose from {listed(namesakes)}")
        for dpid, known in self._map.switch_names().items():
            if name in (known, f"{dpid:016x}"):
                return Drain(known, (dpid,))
        arcs = self._map.tail_ports()
        named = [arc for arc in arcs if name == arc.id]
        named = named or [arc for arc in arcs if name == f"{arc.tail}-{arc.head}"]
        if not named:
            raise NotFound(f"no link or switch '{name}'; the status lists them")
        if len(ids := sorted({arc.id for arc in named})) > 1:
            raise InputError(f"several links connect these switches; choose from {listed(ids)}")
        port_state = self._discovery.port_state(arcs[named[0]])
        if not (port_state and port_state.trunk):
            raise InputError(f"{name} leads to hosts, whose traffic has no other way")
        dpids, ports = zip(*port_state.trunk.ends, strict=True)
        return Drain(named[0].id, dpids, ports)

    def in_force(self, name: str) -> Drain:
        """Return the drain that the status lists under this name, or that is of what it names."""
        found = [drain for drain in self._drains if self._present_name(drain) == name]
        if not (found := found or list(filter(self.named(name).is_like, self._drains))):
            raise NotFound(f"'{name}' is not drained")
        return found[0]

    def trunks_out_of_use(self) -> set[Trunk]:
        """Return the drains' trunks, except for those that keep the network connected."""
        active = [drain for drain in self._drains if drain not in self._harms]
        if not active:
            return set()
        if self._discovery.has_changes or self._chosen_for != (active, self._map.version):
            self._chosen_for = active, self._map.version
            drain_counts = Counter(trunk for drain in active for trunk in self._trunks(drain))

            def rank(trunk: Trunk) -> tuple:
                width_bps = self._map.narrower_direction_bps(trunk)
                return drain_counts[trunk], trunk.use is Use.DRAINED, -width_bps, trunk.ends

            trunks = self._discovery.trunks.values()
            usable = (t for t in trunks if t.working and self._map.narrower_direction_bps(t))
            needed = SpanningTree(sorted(usable, key=rank), self._discovery.vlans_of).vlans_at
            self._drained = {trunk for trunk in drain_counts if trunk.ends[0] not in needed}
        return self._drained

    def put_off_if_harmful(self, result: Result) -> bool:
        """Return whether this plan costs a viewer its picture, and if so put the drains off."""
        under_way = [d for d in self._drains if not d.is_forced and self._is_being_left(d)]
        if not under_way:
            return False
        viewers = [
            f"{self._name_of(planned.member)} ({plan.session.name})"
            for plan in result.rerouted
            if (state := self._live.get(plan.session.name))
            for planned in plan.receivers
            if not planned.layers
            and (present := state.receivers.get(planned.member.host))
            and present.layers
        ]
        if viewers:
            self._harms |= dict.fromkeys(under_way, _Harm(viewers, self._clock.now))
        return bool(viewers)

    def describe(self) -> list[status.Drain]:
        return list(map(self.status_of, self._drains))

    def status_of(self, drain: Drain) -> status.Drain:
        described: status.Drain = {
            "name": self._present_name(drain),
            "kind": "link" if drain.is_of_a_link else "switch",
            "links": self._link_ids(drain),
            "state": "safe",
            "reason": None,
        }
        if not self._discovery.switches.keys() >= set(drain.dpids):
            described["state"] = "absent"
        elif self._is_moving(drain):
            described["state"] = "moving"
        elif reason := self._obstacle(drain):
            described["state"], described["reason"] = "blocked", reason
        return described

    def _present_name(self, drain: Drain) -> str:
        """Return today's name. A restart can give the old one to another bridge of that name."""
        if drain.is_of_a_link:
            return next(iter(self._link_ids(drain)), drain.name)
        return self._map.switch_name(drain.dpids[0])

    def _link_ids(self, drain: Drain) -> list[str]:
        arcs = (self._map.arc_from(trunk.ends[0]) for trunk in self._trunks(drain))
        return sorted(arc.id for arc in arcs if arc)

    def _is_moving(self, drain: Drain) -> bool:
        # An earlier run's trees, and the links that are not yet found, are out of sight.
        if self._is_deferring() or self._discovery.probations or not self._installer.all_live():
            return True
        out_of_use = self.trunks_out_of_use()
        leaving = [t for t in self._trunks(drain) if t.working and t in out_of_use]
        return self._carry_traffic(leaving) or any(t.use is not Use.DRAINED for t in leaving)

    def _obstacle(self, drain: Drain) -> str | None:
        if harm := self._harms.get(drain):
            return f"these viewers would get nothing without it: {listed(harm.viewers)}"
        ports = [(port, self._discovery.port_state(port)) for port in self._ports(drain)]
        if any(s and s.segment and port in s.segment.active for port, s in ports):
            return "it serves a shared segment"
        working = [trunk for trunk in self._trunks(drain) if trunk.working]
        kept = [trunk for trunk in working if trunk.use is not Use.DRAINED]
        # A drained switch keeps one link, by which its own hosts are served.
        if len(kept) > (0 if drain.is_of_a_link else 1):
            return "it is the only way between some switches"
        drained = (end for trunk in working if trunk not in kept for end in trunk.ends)
        if any(self._flooding.role(*end).forwards for end in drained):
            return "flooding cannot leave it, because of in-band control or a switch out of contact"
        if hosts := self._users_at([port for port, _ in ports]):
            return f"its own hosts send or watch: {listed(hosts)}"
        return "its own hosts still exchange traffic" if self._carry_traffic(kept) else None

    def _users_at(self, ports: list[PortId]) -> list[str]:
        """Return the sessions' sources and receivers at these ports."""
        nodes, names = set(filter(None, map(self._map.node_at, ports))), []
        for state in self._live.states():
            if any(map(state.has_host_at, nodes)):
                members = (receiver.member for receiver in state.receivers.values())
                names += [state.session.source] if state.source in nodes else []
                names += [self._name_of(member) for member in members if member.node in nodes]
        return list(dict.fromkeys(names))

    def _carry_traffic(self, trunks: list[Trunk]) -> bool:
        """Return whether any tree or unicast path crosses the trunks, if only with last packets."""
        ends = [end for trunk in trunks for end in trunk.ends]
        if any(self._installer.sends_to(*end) for end in ends):
            return True
        return bool(ends) and not self._unicast.ports_in_use().isdisjoint(ends)

    def _is_being_left(self, drain: Drain) -> bool:
        """Return whether some session still crosses a trunk that the drain has taken out of use."""
        ends = (end for t in self._trunks(drain) if t.use is Use.DRAINED for end in t.ends)
        return any(arc in self._live.loads for arc in filter(None, map(self._map.arc_from, ends)))

    def _ports(self, drain: Drain) -> list[PortId]:
        if drain.is_of_a_link:
            return list(map(PortId, drain.dpids, drain.ports))
        is_known = drain.dpids[0] in self._discovery.switches
        return self._discovery.ports(drain.dpids[0]) if is_known else []

    def _trunks(self, drain: Drain) -> list[Trunk]:
        states = filter(None, map(self._discovery.port_state, self._ports(drain)))
        return list(dict.fromkeys(state.trunk for state in states if state.trunk))

    def _review(self) -> None:
        now = self._clock.now
        self._harms = {d: harm for d, harm in self._harms.items() if now < harm.found_at + RETRY_S}
        if (described := self.describe()) != self._shown:
            self._shown = described
            self._post(StatusChanged())
