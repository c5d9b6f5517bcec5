"""The policy's sessions, kept in step with the policy, the network and their sources."""

import logging

from layercast.control.agents import Agent, Agents
from layercast.control.events import PortId
from layercast.control.fabric import Amendment
from layercast.control.forwarding import Forwarding
from layercast.control.members import Members
from layercast.control.replanning import Replanning
from layercast.control.site import Site
from layercast.control.sources import Sources
from layercast.control.stations import Station
from layercast.control.unicast import Unicast
from layercast.model.names import is_address
from layercast.model.network import Arc, Network
from layercast.model.plan import Problem
from layercast.model.session import Overrides, Policy, Session
from layercast.planner.live import LivePlan
from layercast.wire.frames import arp_probe

SEARCH_PERIOD_S = 10.0

log = logging.getLogger(__name__)


class Sessions:
    def __init__(self, site: Site) -> None:
        self.policy = Policy()
        self.owner_of: dict[str, Session] = {}  # by group
        self.live = live = LivePlan(site.fabric.network, self.policy.headroom)
        self.forwarding = Forwarding(site, live)
        self.agents = Agents(site, live, self._agent_changed)
        self.replanning = Replanning(site, live, self.agents, self.forwarding, self._problem)
        self.members = Members(
            site, live, self.agents, self.replanning, self.forwarding.source_addresses
        )
        self.unicast = Unicast(site, self.replanning.request)
        self.sources = Sources(site, self._place_sources)
        self._site = site
        self._sessions: dict[str, Session] = {}
        site.clock.every(SEARCH_PERIOD_S, self.search_for_hosts)

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        """Change only what differs."""
        old_policy, old_sessions = self.policy, self._sessions
        old_overrides = self.members.overrides
        self.policy, self.members.overrides = policy, overrides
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
            self.members.reconsider_all(self._sessions[name])
        if policy != old_policy or changed:
            shared = (policy.headroom, policy.sharing) != (old_policy.headroom, old_policy.sharing)
            self.replanning.invalidate(self._sessions if shared else changed)
        for address in self.sources.located:
            if station := self._site.stations.by_address.get(address):
                self.sources.heard(address, station.at)
        for complaint in self.sources.complaints(self._sessions[name] for name in changed):
            log.warning("%s", complaint)
        self._place_sources()
        self.search_for_hosts()

    def network_changed(self, amendment: Amendment) -> None:
        old, new = amendment.before, self._site.fabric.network
        stale = self.live.set_network(new, amendment.arcs)
        if not amendment.at_hosts_only:
            self._trunks_changed(old, new, amendment.arcs, stale)
            self.live.changed.update(name for name, s in self._sessions.items() if s.protect)
        hosts = {end for arc in amendment.arcs for end in arc[1:] if end in new.host_set}
        stale.update(n for n, d in self.live.deliveries.items() if any(map(d.ends_at, hosts)))
        if stale:
            self.replanning.request(stale, urgent=True)
        if amendment.renumbered:
            self.forwarding.reinstall(*self._sessions)
        for at in amendment.ports:
            self._port_changed(at, self._site.stations.at(at))
        self._place_sources()
        self.unicast.network_changed(amendment.arcs)

    def membership_changed(self, group: str, station: Station) -> None:
        if session := self.owner_of.get(group):
            # An older host's report speaks for its neighbours too.
            self.members.reconsider(session.name, (station, *self._site.stations.at(station.at)))

    def station_changed(self, station: Station) -> None:
        """It has a new address, or is gone."""
        self._port_changed(station.at, [station])

    def search_for_hosts(self, dpid: int | None = None) -> None:
        """Ask by ARP for the sources and static members that have not shown themselves."""
        missing = [address for address, at in self.sources.located.items() if at is None]
        for address in dict.fromkeys(missing + self.members.missing_addresses()):
            if ":" not in address:
                self._site.flood(arp_probe(address), only=dpid)

    def _trunks_changed(self, old: Network, new: Network, arcs: list[Arc], cut: set[str]) -> None:
        """After a loss only the sessions that it `cut` are planned again; after a gain, all."""
        kept = [arc for arc in arcs if arc in old.links and arc in new.links]
        if any(new.capacity_bps(arc) > old.capacity_bps(arc) for arc in arcs):
            self.replanning.invalidate(self._sessions)
        elif (
            cut
            or len(kept) < len(arcs)
            or any(new.capacity_bps(a) < old.capacity_bps(a) for a in kept)
        ):
            self.replanning.invalidate(cut)
        timed = [name for name, session in self._sessions.items() if session.minds_delay]
        if timed and any(old.links[arc].delay_s != new.links[arc].delay_s for arc in kept):
            self.replanning.invalidate(timed)

    def _port_changed(self, at: PortId, stations: list[Station]) -> None:
        groups = self._site.membership.on_port.get(at, ())
        names = [self.owner_of[group].name for group in groups if group in self.owner_of]
        for name in (*names, *self.members.overrides):
            self.members.reconsider(name, stations)

    def _agent_changed(self, agent: Agent) -> None:
        if agent.hello.role == "receive":
            self.members.reconsider(agent.hello.session, [agent.station])
        elif agent.hello.role == "relay":
            coded = [name for name, session in self._sessions.items() if session.coded]
            for name in coded:
                self.members.reconsider(name, [agent.station])
            self.replanning.invalidate(coded)

    def _place_sources(self) -> None:
        for name, session in self._sessions.items():
            node, address = self.sources.find(session)
            if self.forwarding.source_addresses.get(name, "") != address:
                self.forwarding.source_addresses[name] = address
                self.forwarding.reinstall(name)
                self.members.reconsider_all(session)
            if self.live.deliveries[name].plan.source != node:
                self.live.open(session, node)
                self.replanning.invalidate((name,))

    def _problem(self) -> Problem:
        node_at = self._site.fabric.node_at
        relays = (node_at.get(agent.station.at) for agent in self.agents.of("relay").values())
        cross_flows = self.unicast.cross_flows()
        return Problem(
            self.live.network, self.policy, {}, {}, cross_flows, frozenset(filter(None, relays))
        )
