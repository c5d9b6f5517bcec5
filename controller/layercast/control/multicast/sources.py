"""Finding each session's source, by its name in the topology file or by its address."""

from collections.abc import Container, Iterable
from functools import partial
from typing import NamedTuple

from layercast.control.changes import Post, SourceMoved, SourceRenumbered
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import Host, HostTable
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.names import Scoped, is_address
from layercast.model.network import Topology
from layercast.model.session import Session

CHALLENGE_S = 0.8  # how long a source has to answer at its old port


class Origin(NamedTuple):
    """A place from which one of a session's sources may send."""

    source: str  # as the policy lists it
    port: PortId
    address: str  # "" if the source is known only by its name


class SourceLocator:
    """Tracks the *home* port of each source address, and the origin of each session's stream.

    An address that is heard on another port moves home only if it stays silent when challenged at
    its old one. An address behind a router cannot be challenged, so it moves only when its streams
    stop. A session comes from the first of its sources that has a home, until `standbys` chooses
    another origin.
    """

    def __init__(
        self,
        topology: Topology,
        network_map: NetworkMap,
        hosts: HostTable,
        routers: RouterTable,
        prober: AddressProber,
        post: Post,
        clock: Clock,
    ) -> None:
        self._map, self._hosts, self._prober, self._clock = network_map, hosts, prober, clock
        self._declared_addresses = topology.addresses
        self._declared_hosts = {address: host for host, address in topology.addresses.items()}
        self._routers, self._post = routers, post
        self._sessions: dict[str, Session] = {}
        # Only the sources that the policy gives by address are listed here.
        self._ports: dict[Scoped, PortId | None] = {}
        self._heard_at: dict[Scoped, float] = {}
        self._challenged: set[Scoped] = set()
        self._chosen: dict[str, Origin] = {}  # by session
        self._nodes: dict[str, str | None] = {}  # by session
        self._addresses: dict[str, str] = {}  # by session

    def address_of(self, name: str) -> str:
        """Return the address that a session's source sends from, or "" if it is not known."""
        return self._addresses.get(name, "")

    def node_of(self, name: str) -> str | None:
        """Return the node of a session's source, or None if that is not known."""
        return self._nodes.get(name)

    def port_of(self, name: str) -> PortId | None:
        return self._map.port_of(self._nodes.get(name))

    def origin(self, session: Session) -> Origin | None:
        """Return where a session's packets are let in now."""
        chosen = self._chosen.get(session.name)
        if chosen and self._map.node_at(chosen.port):
            return chosen
        return next(filter(None, (self._home(session, source) for source in session.sources)), None)

    def origin_of(self, session: Session, port: PortId, address: str) -> Origin | None:
        """Return the origin of a packet to the session, or None unless it is from a source."""
        for source in session.sources:
            if source == address:
                return Origin(source, port, address)
            home = self._home(session, source)
            if home and home.port == port and home.address in ("", address):
                return home
        return None

    def origin_at(self, session: Session, host: Host) -> Origin | None:
        """Return the origin that a host's stream would have, or None if the host is no source."""
        homes = (self._home(session, source) for source in session.sources)
        found = [origin for origin in homes if origin and origin.port == host.port]
        found += [Origin(s, host.port, s) for s in session.sources if s in host.addresses]
        return min(found, key=lambda o: o.address not in host.addresses, default=None)

    def rank(self, session: Session, origin: Origin) -> tuple[int, bool]:
        """Return a key by which the preferred origins sort first: by the list, and then at home."""
        return session.sources.index(origin.source), origin != self._home(session, origin.source)

    def choose(self, session: Session, origin: Origin) -> None:
        """Let a session's packets in from this origin, wherever its address has its home."""
        if session.name in self._sessions and origin != self._chosen.get(session.name):
            self._chosen[session.name] = origin
            self._locate(self._sessions[session.name])

    def addresses_by_port(self) -> dict[PortId, Scoped]:
        """Return the source address at each port that has one.

        An address counts at the port that its stream comes from, or else at its home port.
        """
        sending = {
            origin.port: Scoped(origin.address, self._sessions[name].addressing.vlan)
            for name, origin in self._chosen.items()
            if origin.address
        }
        found = set(sending.values())
        # The order is reversed so that a port with several addresses keeps the first.
        homes = reversed(self._ports.items())
        return {port: a for a, port in homes if port and a not in found} | sending

    def missing_addresses(self) -> list[Scoped]:
        """Return the addresses of the sources that have not been heard."""
        sessions, addresses = self._sessions.values(), self._declared_addresses
        declared = (
            Scoped(addresses[source], session.addressing.vlan)
            for session in sessions
            for source in session.sources
            if source in addresses
        )
        missing = [address for address in declared if not self._hosts.with_address(address)]
        return missing + [address for address, port in self._ports.items() if port is None]

    def configure(self, sessions: Iterable[Session]) -> None:
        """Track these sessions' sources, starting from what the host table already knows."""
        self._sessions = {session.name: session for session in sessions}
        for name in self._nodes.keys() - self._sessions.keys():
            del self._nodes[name], self._addresses[name]
        self._chosen = {
            name: origin
            for name, origin in self._chosen.items()
            if name in self._sessions and origin.source in self._sessions[name].sources
        }
        addresses = (
            Scoped(source, session.addressing.vlan)
            for session in self._sessions.values()
            for source in filter(is_address, session.sources)
        )
        self._ports = {address: self._ports.get(address) for address in addresses}
        for address in self._ports:
            if host := self._hosts.with_address(address):
                self.heard(address, host.port)
        self.locate_all()

    def add_channel(self, channel: Session, line_up: Session) -> str | None:
        """Track a channel whose line-up is tracked already, and return its source's node."""
        self._sessions[channel.name] = channel
        if line_up.name in self._chosen:
            self._chosen[channel.name] = self._chosen[line_up.name]
        self._nodes[channel.name], self._addresses[channel.name] = self._find(channel)
        return self._nodes[channel.name]

    def remove_channel(self, name: str) -> None:
        del self._sessions[name], self._nodes[name], self._addresses[name]
        self._chosen.pop(name, None)

    def review_silence(self, watched: Iterable[Session], silent: Container[Scoped]) -> None:
        """Look for a source at the other routers, if all its streams through one have stopped."""
        has_stopped: dict[Scoped, bool] = {}
        for session in watched:
            address = Scoped(self.address_of(session.name), session.addressing.vlan)
            has_stopped[address] = (
                has_stopped.get(address, True) and session.scoped_groups[0] in silent
            )
        for address in filter(has_stopped.__getitem__, has_stopped):
            port, routers = (
                self._ports.get(address),
                self._routers.ports(address.vlan, address.is_ipv6),
            )
            if port and self._is_routed(address, port) and routers != [port]:
                self._chosen = {
                    n: o for n, o in self._chosen.items() if o.address != address.address
                }
                self._move(address, None)

    def locate_all(self) -> None:
        """Look up every source's node again, after a change of the network or the policy."""
        for session in self._sessions.values():
            self._locate(session)

    def heard(self, address: Scoped, port: PortId, may_move: bool = True) -> None:
        """Note that the address has been used on the port."""
        if address not in self._ports:
            return
        known = self._ports[address]
        if known is None:
            self._move(address, port)
        elif known == port:
            self._heard_at[address] = self._clock.now
        elif may_move and address not in self._challenged and not self._is_routed(address, known):
            self._challenge(address, known, port)

    def port_lost(self, port: PortId) -> None:
        for name in [name for name, origin in self._chosen.items() if origin.port == port]:
            del self._chosen[name]
            self._locate(self._sessions[name])
        for address, known in self._ports.items():
            if known == port:
                self._move(address, None)

    def _locate(self, session: Session) -> None:
        name, (node, address) = session.name, self._find(session)
        if address != self.address_of(name):
            self._post(SourceRenumbered(session))
        if node != self.node_of(name):
            self._post(SourceMoved(session))
        self._nodes[name], self._addresses[name] = node, address

    def _find(self, session: Session) -> tuple[str | None, str]:
        """Return the source's node and the address that it sends from, as far as they are known."""
        if origin := self.origin(session):
            return self._map.node_at(origin.port), origin.address
        return None, self._sending_address(session, session.source)

    def _home(self, session: Session, source: str) -> Origin | None:
        """Return where one source is, by the topology file or else by where it has been heard."""
        declared = self._map.port_of(self._declared_hosts.get(source, source))
        if len(session.sources) > 1 and declared and not self._map.is_up(declared):
            return None
        port = declared or self._ports.get(Scoped(source, session.addressing.vlan))
        if port is None or self._map.node_at(port) is None:
            return None
        return Origin(source, port, self._sending_address(session, source))

    def _sending_address(self, session: Session, source: str) -> str:
        address = source if is_address(source) else self._declared_addresses.get(source, "")
        return address if (":" in address) == (":" in session.addressing.group) else ""

    def _is_routed(self, address: Scoped, port: PortId) -> bool:
        hosts = (host for host in self._hosts.at(port) if not self._routers.is_router(host))
        is_local = any(address.address in host.addresses for host in hosts)
        interface = Interface(port, address.vlan, address.is_ipv6)
        return self._routers.is_router_port(interface) and not is_local

    def _challenge(self, address: Scoped, old: PortId, new: PortId) -> None:
        self._challenged.add(address)
        self._prober.search_at(old, address)
        self._clock.after(CHALLENGE_S, partial(self._end_challenge, address, new, self._clock.now))

    def _end_challenge(self, address: Scoped, new: PortId, challenged_at: float) -> None:
        self._challenged.discard(address)
        if address in self._ports and self._heard_at.get(address, 0.0) < challenged_at:
            self._move(address, new)

    def _move(self, address: Scoped, port: PortId | None) -> None:
        self._ports[address], self._heard_at[address] = port, self._clock.now
        for session in self._sessions.values():
            if address.address in session.sources:
                self._locate(session)
