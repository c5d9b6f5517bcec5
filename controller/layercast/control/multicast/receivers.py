"""Who should receive each session, by group membership, agents' reports and operators' settings."""

from collections.abc import Iterable
from functools import partial
from math import inf
from typing import NamedTuple

from layercast.control.edge.host_table import Host, HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.events import PortId
from layercast.control.multicast import coded
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.damping import Damping
from layercast.control.multicast.loss_repair import LossRepair
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.restraint import Restraint
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.topology.network_map import NetworkMap
from layercast.model.names import Scoped, is_address
from layercast.model.session import Member, Override, Session
from layercast.model.units import fits
from layercast.planner.live.plan import LivePlan

_SILENT = "static:"  # This starts the key of a static member that is not in the host table.


class Join(NamedTuple):
    """A host has become a member of a session, or its request has changed."""

    session: str
    member: Member


class Leave(NamedTuple):
    """A host is no longer a member of a session."""

    session: str
    host: str


class ReceiverReview:
    """Finds the joins and leaves that bring the live plan in line with what the hosts want.

    The `mark` methods note whose membership may have changed, and `review_marked` looks at only
    those hosts.
    """

    def __init__(
        self,
        sessions: SessionTable,
        live: LivePlan,
        hosts: HostTable,
        membership: GroupMembership,
        agents: AgentTable,
        sources: SourceLocator,
        network_map: NetworkMap,
        damping: Damping,
        refused: RefusedHosts,
        restraint: Restraint,
        loss_repair: LossRepair,
    ) -> None:
        self._damping, self._refused = damping, refused
        self._restraint, self._loss_repair = restraint, loss_repair
        self._sessions, self._live, self._sources, self._map = sessions, live, sources, network_map
        self._hosts, self._membership, self._agents = hosts, membership, agents
        self._marked: dict[tuple[str, Host], None] = {}  # session and host, in order
        self._marked_static: dict[str, None] = {}  # These sessions' static members need a review.

    def is_receiver(self, host: Host) -> bool:
        return any(host.key in state.receivers for state in self._live.states())

    def missing_addresses(self) -> list[Scoped]:
        """Return the unheard addresses of static members, and the IPv6 ones that have settings.

        MLD comes from link-local addresses, so a listener's other ones have to be asked for.
        """
        named = [
            Scoped(host, session.addressing.vlan)
            for session in self._sessions
            for host in (*session.audience.receivers, *self._sessions.overrides_of(session.name))
            if ":" in host or self._sessions.overrides_of(session.name).get(host, Override()).static
        ]
        return [a for a in named if is_address(a.address) and not self._hosts.with_address(a)]

    def is_requested(self, port: PortId, group: Scoped) -> bool:
        """Return whether a host on the port has joined the group, or gets it without joining."""
        session, node = self._sessions.of_group(group), self._map.node_at(port) or ""
        if port in self._membership.ports_of(group):
            return True
        state = self._live.get(session.name) if session else None
        if state is None or (layer := state.session.layer_at(group)) is None:
            return False
        return state.is_requested_at(node, layer)

    def mark(self, name: str, hosts: Iterable[Host]) -> None:
        """Mark these hosts in one session."""
        for host in hosts:
            self._marked[name, host] = None
        if name in self._sessions.overrides:
            self._marked_static[name] = None

    def mark_group(self, group: Scoped, host: Host) -> None:
        """Mark a host whose filter for a group has changed, if the group is a session's."""
        if session := self._sessions.of_group(group):
            # An older host's report speaks for its neighbours too.
            self.mark(session.name, (host, *self._membership.older_hosts_at(host.port)))
            if session.addressing.adaptive_group:
                self.mark(session.name, self._membership.stand_ins_at(host.port, group.vlan))

    def mark_port(self, port: PortId, hosts: list[Host]) -> None:
        """Mark hosts of a port in every session that they could be members of."""
        joined = filter(None, map(self._sessions.of_group, self._membership.groups_at(port)))
        for name in (*(session.name for session in joined), *self._sessions.overrides):
            self.mark(name, hosts)

    def mark_session(self, session: Session) -> None:
        """Mark every host that is a member of the session, or could be."""
        name, overrides = session.name, self._sessions.overrides_of(session.name)
        ports = set(filter(None, map(self._map.port_of, overrides)))
        ports.update(*map(self._membership.ports_of, session.joinable_groups))
        self.mark(name, (host for port in sorted(ports) for host in self._hosts.at(port)))
        self.mark(name, filter(None, map(self._hosts.with_key, self._live[name].receivers)))
        addresses = (Scoped(host, session.addressing.vlan) for host in overrides)
        self.mark(name, filter(None, map(self._hosts.with_address, addresses)))
        self._marked_static[name] = None

    def review_marked(self) -> tuple[list[Leave], list[Join]]:
        """Return the leaves and joins of the hosts that have been marked since the last call."""
        leaves: list[Leave] = []
        joins: list[Join] = []
        for name, marked in self._marked:
            # A record that was forgotten must not speak for the same host, heard again since.
            host = self._hosts.with_key(marked.key) or marked
            if state := self._live.get(name):
                member, known = self._as_member(state.session, host), state.receivers.get(host.key)
                if member and not (host.is_stand_in or state.session.allows(host.addresses)):
                    member = None
                    self._refused.note(state.session, host)
                if not self._may_change(name, host, member):
                    continue
                if member and not (known and known.member == member):
                    joins.append(Join(name, member))
                elif known and not member:
                    leaves.append(Leave(name, host.key))
        for name in self._marked_static:
            if state := self._live.get(name):
                wanted = self._silent_members(state.session)
                present = {k: r.member for k, r in state.receivers.items() if k.startswith(_SILENT)}
                leaves += [Leave(name, key) for key in sorted(present.keys() - wanted.keys())]
                joins += [Join(name, new) for key, new in wanted.items() if present.get(key) != new]
        self._marked, self._marked_static = {}, {}
        return leaves, joins

    def _may_change(self, name: str, host: Host, member: Member | None) -> bool:
        """Return False while a viewer of a video is restless. What it has then stays as it is."""
        if member is None or not self._sessions.has_video_sender(name):
            return self._restraint.follows(name, host.key, None)
        agent = self._agents.receivers(name).get(host.key)
        request = (agent.hello.reported_bps, agent.hello.max_layers) if agent else (0.0, 0)
        return self._restraint.follows(name, host.key, request)

    def _as_member(self, session: Session, host: Host) -> Member | None:
        """Return the host as a member of the session, or None if it does not want to be one."""
        node = self._map.node_at(host.port)
        if (
            node is None
            or host.vlan != session.addressing.vlan
            or not (host in self._hosts or host.is_stand_in)
        ):
            return None
        aliases = (*host.addresses, node)
        overrides = self._sessions.overrides_of(session.name)
        override = next((overrides[alias] for alias in aliases if alias in overrides), Override())
        source, wants = self._sources.address_of(session.name), self._membership.host_wants
        if (
            session.addressing.adaptive_group
            and host.is_stand_in
            and self._is_superseded(session, host)
        ):
            return None
        if session.addressing.adaptive_group and wants(host, session.joinable_groups[-1], source):
            member = session.member(host.key, node, None, inf, aliases, override.rate_bps)
            return self._damping.applied(session.name, member._replace(is_adaptive=True))
        groups = session.scoped_groups
        requested = [k for k, group in enumerate(groups) if wants(host, group, source)]
        if host.is_stand_in:
            # A slow host reports its layers in any order, and none is of use without those below.
            at_port = partial(self._membership.port_wants, host.port, source=source)
            layers = [k for k, group in enumerate(groups) if at_port(group)]
            return session.member(host.key, node, layers, aliases=aliases) if requested else None
        if not (requested or override.static):
            return None
        if host.key in coded.relays_of(session, self._agents):
            return None  # a relay joins the groups only to get the substreams that it recodes
        agent = self._agents.receivers(session.name).get(host.key)
        sender = self._agents.senders(session.name).get(host.key)
        if sender and not (agent or override.static or sender.hello.is_plain):
            return None  # a sender joins only to hear the requests for repair
        reported_bps = (agent and agent.hello.reported_bps) or inf
        if override.static or (agent and not session.is_blind):
            # An agent joins whichever layers it is granted, so it counts as requesting them all.
            max_layers = (agent and agent.hello.max_layers) or session.layer_count
            requested = list(range(min(max_layers, session.layer_count)))
        member = session.member(host.key, node, requested, reported_bps, aliases, override.rate_bps)
        return self._loss_repair.applied(session, member)

    def _is_superseded(self, session: Session, stand_in: Host) -> bool:
        """Return whether a port's awaited member has more likely changed to another address.

        That is assumed once a real host there has joined, if the port cannot carry two streams.
        """
        joined = (self._membership.members_at(stand_in.port, g) for g in session.joinable_groups)
        if all(host.is_stand_in for members in joined for host in members):
            return False
        arc = self._map.arc_from(stand_in.port)
        fastest_bps = max(self._live[session.name].rates_bps, default=0.0)
        return arc is not None and not fits(2 * fastest_bps, self._live.loads.limit_bps(arc))

    def _silent_members(self, session: Session) -> dict[str, Member]:
        """Return the static members that the topology file places on a port without a host."""
        members = {}
        for node, override in self._sessions.overrides_of(session.name).items():
            port = self._map.port_of(node)
            if (
                override.static
                and port
                and session.addressing.vlan not in self._hosts.vlans_at(port)
            ):
                key = _SILENT + node
                members[key] = session.member(key, node, None, inf, [node], override.rate_bps)
        return members
