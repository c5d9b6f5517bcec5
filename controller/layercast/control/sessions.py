"""The policy's sessions, with their sources and members as the network shows them."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from layercast.control.agents import Agent, Agents
from layercast.control.events import PortId
from layercast.control.forwarding import Forwarding
from layercast.control.replanning import Replanning
from layercast.control.site import Site
from layercast.control.sources import Sources
from layercast.control.stations import Station
from layercast.control.unicast import Unicast
from layercast.model.names import is_address
from layercast.model.plan import Problem
from layercast.model.session import Member, Policy, Session
from layercast.planner.live import LivePlan
from layercast.wire.frames import arp_probe

SEARCH_PERIOD_S = 10.0
_STATIC = "static:"


class Override(NamedTuple):
    """What an operator has set for one host in one session."""

    static: bool = False  # a member, whatever IGMP says
    rate_bps: float = inf


Overrides = Mapping[str, Mapping[str, Override]]  # session -> host name or address -> override


class Sessions:
    def __init__(self, site: Site) -> None:
        self.policy = Policy()
        self.owner_of: dict[str, Session] = {}  # by group
        self.live = LivePlan(self.policy.headroom)
        self.forwarding = Forwarding(site, self.live)
        self.agents = Agents(site, self.live)
        self.replanning = Replanning(site, self.live, self.agents, self.forwarding, self._problem)
        self.unicast = Unicast(site, self.replanning.request)
        self.sources = Sources(site.clock, self._challenge, self._place_sources)
        self.agents.on_change = self._agent_changed
        self._site = site
        self._sessions: dict[str, Session] = {}
        self._overrides: Overrides = {}
        self._to_review: dict[tuple[str, Station], None] = {}
        site.clock.every(SEARCH_PERIOD_S, self.search_for_hosts)

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        """Change only what differs."""
        old_policy, old_sessions, old_overrides = self.policy, self._sessions, self._overrides
        self.policy, self._overrides = policy, overrides
        self._sessions = {session.name: session for session in policy.sessions}
        self.owner_of = {group: session for session in policy.sessions for group in session.groups}
        self.live.headroom = policy.headroom
        self._site.membership.interval_s = policy.query_interval_s
        self.sources.watch(s.source for s in policy.sessions if is_address(s.source))
        for name in old_sessions.keys() - self._sessions.keys():
            self.live.close(name)
            self.agents.restraints.pop(name, None)
        changed = [
            name
            for name, session in self._sessions.items()
            if session != old_sessions.get(name) or overrides.get(name) != old_overrides.get(name)
        ]
        for name in changed:
            self.live.redefine(self._sessions[name])
            self._review_all(self._sessions[name])
        if policy != old_policy or changed:
            shared = (policy.headroom, policy.sharing) != (old_policy.headroom, old_policy.sharing)
            self.replanning.invalidate(self._sessions if shared else changed)
        for address in self.sources.located:
            if station := self._site.stations.by_address.get(address):
                self.sources.heard(address, station.at)
        self._place_sources()
        self.search_for_hosts()

    def network_changed(self) -> None:
        """After a loss only the sessions that it touched are planned again; after a gain, all."""
        old, new = self.live.network, self._site.fabric.network
        stale = self.live.set_network(new)
        gained = lost = retimed = False
        for arc, link in new.links.items():
            before = old.links.get(arc)
            if link != before or (arc.id in new.failed) != (arc.id in old.failed):
                gained |= new.capacity_bps(arc) > old.capacity_bps(arc)
                lost |= new.capacity_bps(arc) < old.capacity_bps(arc)
                retimed |= before is not None and link.delay_s != before.delay_s
        stale.update(n for n, s in self._sessions.items() if gained or (retimed and s.minds_delay))
        if stale or lost or not old.links.keys() <= new.links.keys():
            self.replanning.invalidate(stale)
        self._place_sources()
        self.unicast.network_changed()
        self.live.changed.update(name for name, s in self._sessions.items() if s.protect)

    def review_everyone(self) -> None:
        for session in self._sessions.values():
            self._review_all(session)

    def membership_changed(self, at: PortId, group: str, station: Station) -> None:
        if session := self.owner_of.get(group):
            # An older host's report speaks for its neighbours too.
            for neighbour in (station, *self._site.stations.on_port.get(at, {}).values()):
                self._to_review[session.name, neighbour] = None

    def station_changed(self, station: Station) -> None:
        """It has a new address, or is gone."""
        groups = self._site.membership.on_port.get(station.at, ())
        names = [self.owner_of[group].name for group in groups if group in self.owner_of]
        for name in (*names, *self._overrides):
            self._to_review[name, station] = None

    def review(self) -> None:
        """Bring the members up to date. Those who take less go first, to make room."""
        if not self._to_review:
            return
        pending, self._to_review = self._to_review, {}
        joins = []
        for name, station in pending:
            if session := self._sessions.get(name):
                member = self._member(session, station)
                known = self.live.deliveries[name].receivers.get(station.key)
                if member and not (known and known.member == member):
                    joins.append((name, member))
                elif known and not member:
                    self.live.leave(name, station.key)
                    self.replanning.request((name,))
                if name in self._overrides:
                    self._review_unheard(session)
        for name, member in joins:
            self.live.join(name, member)
            served = self.live.deliveries[name].receivers[member.host].layers
            self.replanning.request((name,), urgent=not served and 0 in member.asks)

    def has_member(self, station: Station) -> bool:
        return any(station.key in delivery.receivers for delivery in self.live.deliveries.values())

    def search_for_hosts(self, dpid: int | None = None) -> None:
        """Ask by ARP for the sources and static members that have not shown themselves."""
        missing = [address for address, at in self.sources.located.items() if at is None]
        missing += [
            host
            for hosts in self._overrides.values()
            for host, override in hosts.items()
            if override.static and is_address(host) and host not in self._site.stations.by_address
        ]
        for address in dict.fromkeys(missing):
            if ":" not in address:
                self._site.flood(arp_probe(address), only=dpid)

    def _member(self, session: Session, station: Station) -> Member | None:
        site = self._site
        node = site.fabric.node_at.get(station.at)
        if node is None or site.stations.by_key.get(station.key) is not station:
            return None
        aliases = (*station.addresses, node)
        listed = self._overrides.get(session.name, {})
        override = next((listed[alias] for alias in aliases if alias in listed), Override())
        source = self.forwarding.source_addresses.get(session.name, "")
        asks = [
            k for k, g in enumerate(session.groups) if site.membership.wants(station, g, source)
        ]
        if not (asks or override.static) or not session.allows(station.addresses):
            return None
        if session.coded and station.key in self.agents.of("relay"):
            return None  # it joins the groups only to hear the strands that it mixes
        agent = self.agents.of("receive", session.name).get(station.key)
        reported_bps = min(override.rate_bps, (agent and agent.hello.reported_bps) or inf)
        if (
            agent or override.static
        ):  # an agent follows the announcements, whatever the rates become
            asks = list(range(session.layer_count))[: (agent and agent.hello.max_layers) or None]
        return session.member(station.key, node, asks, reported_bps, aliases)

    def _review_all(self, session: Session) -> None:
        site = self._site
        ports = {at for group in session.groups for at in site.membership.ports_of.get(group, ())}
        stations = [s for at in sorted(ports) for s in site.stations.on_port.get(at, {}).values()]
        stations += filter(
            None, map(site.stations.by_key.get, self.live.deliveries[session.name].receivers)
        )
        for host in self._overrides.get(session.name, ()):
            stations += site.stations.on_port.get(
                site.fabric.port_of.get(host, (0, 0)), {}
            ).values()
            stations += filter(None, [site.stations.by_address.get(host)])
        self._to_review |= dict.fromkeys((session.name, station) for station in stations)
        self._review_unheard(session)

    def _review_unheard(self, session: Session) -> None:
        """A static member that the topology places is served even if it never says a word."""
        fabric, name = self._site.fabric, session.name
        wanted = {
            _STATIC + host: session.member(_STATIC + host, host, None, override.rate_bps, [host])
            for host, override in self._overrides.get(name, {}).items()
            if override.static and host in fabric.port_of
            if not self._site.stations.on_port.get(fabric.port_of[host])
        }
        receivers = self.live.deliveries[name].receivers
        for key in [key for key in receivers if key.startswith(_STATIC) and key not in wanted]:
            self.live.leave(name, key)
            self.replanning.request((name,))
        for key, member in wanted.items():
            if key not in receivers or receivers[key].member != member:
                self.live.join(name, member)
                self.replanning.request((name,), urgent=True)

    def _agent_changed(self, agent: Agent) -> None:
        if agent.hello.role == "receive":
            self._to_review[agent.hello.session, agent.station] = None
        elif agent.hello.role == "relay":
            coded = [name for name, session in self._sessions.items() if session.coded]
            self._to_review |= dict.fromkeys((name, agent.station) for name in coded)
            self.replanning.invalidate(coded)

    def _challenge(self, address: str, at: PortId) -> None:
        if ":" in address:
            self._site.membership.ask_everyone(at[0], [at[1]])
        else:
            self._site.outbox.emit(at[0], [at[1]], arp_probe(address))

    def _place_sources(self) -> None:
        site = self._site
        declared = {address: host for host, address in site.topology.addresses.items()}
        for name, session in self._sessions.items():
            host = declared.get(session.source, session.source)
            node, address = (
                host if host in site.fabric.port_of else None,
                site.topology.addresses.get(host, ""),
            )
            if node is None and session.source in self.sources.located:
                at = self.sources.located[session.source]
                node, address = site.fabric.node_at.get(at) if at else None, session.source
            if (":" in address) != (":" in session.group):
                address = ""
            if self.forwarding.source_addresses.get(name, "") != address:
                self.forwarding.source_addresses[name] = address
                self.forwarding.reinstall(name)
                self._review_all(session)
            if self.live.deliveries[name].plan.source != node:
                self.live.open(session, node)
                self.replanning.invalidate((name,))

    def _problem(self) -> Problem:
        deliveries, node_at = self.live.deliveries, self._site.fabric.node_at
        relays = (node_at.get(agent.station.at) for agent in self.agents.of("relay").values())
        return Problem(
            self.live.network,
            self.policy,
            {name: d.plan.source for name, d in deliveries.items() if d.plan.source},
            {name: tuple(r.member for r in d.receivers.values()) for name, d in deliveries.items()},
            self.unicast.cross_flows(),
            frozenset(filter(None, relays)),
        )
