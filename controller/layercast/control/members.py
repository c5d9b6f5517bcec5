"""Who is a member of which session: reports, agents and the operator's settings, taken together."""

from collections.abc import Iterable, Mapping
from math import inf

from layercast.control.agents import Agents
from layercast.control.events import PortId
from layercast.control.replanning import Replanning
from layercast.control.site import Site
from layercast.control.stations import Station
from layercast.model.names import is_address
from layercast.model.session import Member, Override, Overrides, Session
from layercast.planner.live import LivePlan

_UNHEARD = "static:"  # starts the key of a static member that has no station


class Members:
    def __init__(
        self,
        site: Site,
        live: LivePlan,
        agents: Agents,
        replanning: Replanning,
        source_addresses: Mapping[str, str],
    ) -> None:
        self.overrides: Overrides = {}
        self._site, self._live, self._agents, self._replanning = site, live, agents, replanning
        self._source_addresses = source_addresses
        self._pending: dict[tuple[str, Station], None] = {}
        self._pending_unheard: dict[str, None] = {}

    def reconsider(self, name: str, stations: Iterable[Station]) -> None:
        """They will be looked at in the next `review`."""
        for station in stations:
            self._pending[name, station] = None
        if name in self.overrides:
            self._pending_unheard[name] = None

    def reconsider_all(self, session: Session) -> None:
        site, name = self._site, session.name
        listed = self.overrides.get(name, {})
        ports: set[PortId] = {site.fabric.port_of[h] for h in listed if h in site.fabric.port_of}
        ports.update(*(site.membership.ports_of.get(group, ()) for group in session.groups))
        served = map(site.stations.by_key.get, self._live.deliveries[name].receivers)
        addressed = map(site.stations.by_address.get, listed)
        self.reconsider(name, (s for at in sorted(ports) for s in site.stations.at(at)))
        self.reconsider(name, filter(None, (*served, *addressed)))
        self._pending_unheard[name] = None

    def review(self) -> None:
        """Bring the plan in force up to date. Those who leave go first, to make room."""
        pending, self._pending = self._pending, {}
        joins = []
        for name, station in pending:
            if delivery := self._live.deliveries.get(name):
                member = self._member(delivery.session, station)
                known = delivery.receivers.get(station.key)
                if member and not (known and known.member == member):
                    joins.append((name, member))
                elif known and not member:
                    self._leave(name, station.key)
        for name, member in joins:
            self._join(name, member)
        while self._pending_unheard:
            self._review_unheard(self._pending_unheard.popitem()[0])

    def includes(self, station: Station) -> bool:
        return any(station.key in delivery.receivers for delivery in self._live.deliveries.values())

    def missing_addresses(self) -> list[str]:
        """Of the static members that have not shown themselves."""
        return [
            host
            for hosts in self.overrides.values()
            for host, override in hosts.items()
            if override.static and is_address(host) and host not in self._site.stations.by_address
        ]

    def _join(self, name: str, member: Member) -> None:
        self._live.join(name, member)
        served = self._live.deliveries[name].receivers[member.host].layers
        self._replanning.request((name,), urgent=not served and 0 in member.asks)

    def _leave(self, name: str, host: str) -> None:
        self._live.leave(name, host)
        self._replanning.request((name,))

    def _member(self, session: Session, station: Station) -> Member | None:
        site = self._site
        node = site.fabric.node_at.get(station.at)
        if node is None or site.stations.by_key.get(station.key) is not station:
            return None
        aliases = (*station.addresses, node)
        listed = self.overrides.get(session.name, {})
        override = next((listed[alias] for alias in aliases if alias in listed), Override())
        source, wants = self._source_addresses.get(session.name, ""), site.membership.wants
        asks = [k for k, group in enumerate(session.groups) if wants(station, group, source)]
        if not (asks or override.static) or not session.allows(station.addresses):
            return None
        if session.coded and station.key in self._agents.of("relay"):
            return None  # it joins the groups only to hear the strands that it mixes
        agent = self._agents.of("receive", session.name).get(station.key)
        reported_bps = min(override.rate_bps, (agent and agent.hello.reported_bps) or inf)
        # An agent follows the announcements, whatever the rates become.
        if agent or override.static:
            asks = list(range(session.layer_count))[: (agent and agent.hello.max_layers) or None]
        return session.member(station.key, node, asks, reported_bps, aliases)

    def _review_unheard(self, name: str) -> None:
        """A static member that the topology places is served even if it never says a word."""
        if (delivery := self._live.deliveries.get(name)) is None:
            return
        port_of, session = self._site.fabric.port_of, delivery.session
        wanted = {
            _UNHEARD + host: session.member(_UNHEARD + host, host, None, override.rate_bps, [host])
            for host, override in self.overrides.get(name, {}).items()
            if override.static and host in port_of and not self._site.stations.at(port_of[host])
        }
        known = {key: r.member for key, r in delivery.receivers.items() if key.startswith(_UNHEARD)}
        for key in sorted(known.keys() - wanted.keys()):
            self._leave(name, key)
        for key, member in wanted.items():
            if known.get(key) != member:
                self._join(name, member)
