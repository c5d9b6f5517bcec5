"""Which routers get which sessions, and when their feeds are worked out anew."""

from collections.abc import Iterable

from layercast.control.changes import FeedsChanged, Post
from layercast.control.edge.host_table import HostTable
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.session import Member
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState

REVIEW_S = 1.0


class RouterFeeds:
    """Keeps `feeds` in step with the live plan and the router ports."""

    def __init__(
        self,
        feeds: Feeds,
        sessions: SessionTable,
        live: LivePlan,
        routers: RouterTable,
        hosts: HostTable,
        network_map: NetworkMap,
        post: Post,
        clock: Clock,
    ) -> None:
        self._feeds, self._sessions, self._live = feeds, sessions, live
        self._routers, self._hosts, self._map = routers, hosts, network_map
        self._post = post
        self._marked: set[str] = set()
        self._reviewed = 0, 0
        clock.every(REVIEW_S, self._review)

    def mark_all(self) -> None:
        """Note a change of the routers, the policy or the network."""
        has_routers = self._routers.has_ports
        self._marked.update(n for n in self._live.names() if has_routers or n in self._feeds)

    def mark_port(self, port: PortId) -> None:
        """Note that a host on the port has other addresses, which `allow` may depend on."""
        if self._routers.has_ports and port in self._routers.all_ports():
            self.mark_all()

    def mark_sessions(self, names: Iterable[str]) -> None:
        """Note that these sessions' trees have changed, which may also free or take capacity."""
        if self._routers.has_ports or self._feeds:
            self._marked.update(names)

    def update(self) -> None:
        """Work out the feeds of the marked sessions anew, and those that no longer fit."""
        if not self._marked:
            return
        names, self._marked = self._marked, set()
        names.update(self._feeds.overloading())
        updated = {name for name in names if name in self._feeds}
        for name in updated:
            self._feeds.remove(name)
        for state in filter(None, map(self._live.get, sorted(names))):
            if routers := list(self._members(state)):
                self._feeds.extend(state, routers)
                updated.add(state.session.name)
        if updated:
            self._post(FeedsChanged(updated))

    def _members(self, state: SessionState) -> Iterable[Member]:
        session, is_ipv6 = state.session, ":" in state.session.addressing.group
        is_idle_channel = self._sessions.is_channel(session.name) and not state.receivers
        if state.source is None or is_idle_channel:
            return
        for port in self._routers.ports(session.addressing.vlan, is_ipv6):
            # If no router has been heard on a port that the policy names, any host may be it.
            hosts = self._routers.routers_at(Interface(port, session.addressing.vlan, is_ipv6))
            hosts = hosts or [
                host for host in self._hosts.at(port) if host.vlan == session.addressing.vlan
            ]
            addresses = [address for host in hosts for address in host.addresses]
            node = self._map.node_at(port)
            if node and node != state.source and session.allows(addresses):
                yield session.member(f"router@{node}", node, aliases=(*addresses, node))

    def _review(self) -> None:
        """Give the routers that lack a layer what other sessions have freed since the last time."""
        if self._reviewed != (reviewed := (self._live.version, self._map.version)):
            self._reviewed = reviewed
            self._marked.update(self._feeds.short())
