"""Multicast routers: the ports that lead to them, and who is the querier there."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import NamedTuple

from layercast.control.changes import Post, QueryReceived, RoutersChanged
from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.session import Policy
from layercast.openflow.outbox import Outbox
from layercast.wire.frames import UNSPECIFIED, Frame, address_bytes
from layercast.wire.routers import (
    DEFAULT_QUERY_INTERVAL_S,
    Query,
    announced_lifetime_s,
    parse_query,
)

REVIEW_S = 2.0

log = logging.getLogger(__name__)


class Interface(NamedTuple):
    """One VLAN and address family on a port. Each has its own routers and its own querier."""

    port: PortId
    vlan: int
    is_ipv6: bool


@dataclass
class _Neighbours:
    """What the routers and queriers on one interface have said."""

    hosts: dict[Host, float]  # each with the time until which it counts as a router
    address: str  # the address of the router that spoke last
    query: Query | None = None  # the latest general query
    yields_until: float = 0.0  # the time until which another querier has won the election
    doubted_from: float = inf  # from when a querier that has lost it must show that it is there


class RouterTable:
    """The router ports, as detected and as the policy names them."""

    def __init__(
        self,
        discovery: Discovery,
        network_map: NetworkMap,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._discovery, self._map = discovery, network_map
        self._post, self._outbox, self._clock = post, outbox, clock
        self._policy = Policy()
        self._neighbours: dict[Interface, _Neighbours] = {}
        self._declared: set[PortId] = set()
        clock.every(REVIEW_S, self._review)

    def configure(self, policy: Policy, dpids: Iterable[int]) -> None:
        """Take a new policy, and find the router ports that it names on these switches."""
        if policy.detect_routers != self._policy.detect_routers:
            self._post(RoutersChanged())
        if policy.querier != self._policy.querier:
            for known in self._neighbours.values():
                known.yields_until = 0.0  # The next query will show who wins the election now.
        self._policy = policy
        for dpid in dpids:
            self.find_declared_ports(dpid)

    def find_declared_ports(self, dpid: int) -> None:
        """Find the router ports that the policy names on one switch."""
        ports = set(self._map.ports_matching(self._policy.router_ports, dpid))
        declared = ports.union(port for port in self._declared if port.dpid != dpid)
        if declared != self._declared:
            self._declared = declared
            self._post(RoutersChanged())

    # Questions.

    @property
    def has_ports(self) -> bool:
        return bool(self._declared or self._detected())

    def ports(self, vlan: int, is_ipv6: bool) -> list[PortId]:
        """Return the router ports of one VLAN and family."""
        detected = (i.port for i in self._detected() if (i.vlan, i.is_ipv6) == (vlan, is_ipv6))
        declared = (port for port in self._declared if self._discovery.vlans_of(port).carries(vlan))
        return sorted({*declared, *detected})

    def detected(self) -> list[tuple[Interface, Host]]:
        return [(i, host) for i in self._detected() for host in self._neighbours[i].hosts]

    def all_ports(self) -> set[PortId]:
        return self._declared.union(interface.port for interface in self._detected())

    def is_router_port(self, interface: Interface) -> bool:
        is_detected = self._policy.detect_routers and interface in self._neighbours
        return is_detected or interface.port in self._declared

    def routers_at(self, interface: Interface) -> list[Host]:
        return list(self._neighbours[interface].hosts) if interface in self._neighbours else []

    def address_at(self, interface: Interface) -> str:
        return self._neighbours[interface].address if interface in self._neighbours else ""

    def latest_query(self, interface: Interface) -> Query | None:
        return self._neighbours[interface].query if interface in self._neighbours else None

    def other_querier(self, interface: Interface) -> Query | None:
        """Return the latest query of another querier that has won the election, if one has."""
        known = self._neighbours.get(interface)
        return known.query if known and self._clock.now < known.yields_until else None

    def ports_with_other_querier(self, dpid: int, vlan: int, is_ipv6: bool) -> set[int]:
        return {
            i.port.number for i in self._on_switch(dpid, vlan, is_ipv6) if self.other_querier(i)
        }

    def ports_in_doubt(self, dpid: int, vlan: int, is_ipv6: bool) -> set[int]:
        """Return the ports whose router has been silent for long, since our queries silence it."""
        now, interfaces = self._clock.now, self._on_switch(dpid, vlan, is_ipv6)
        return {i.port.number for i in interfaces if self._neighbours[i].doubted_from <= now}

    def _on_switch(self, dpid: int, vlan: int, is_ipv6: bool) -> Iterable[Interface]:
        return (
            i for i in self._neighbours if (i.port.dpid, i.vlan, i.is_ipv6) == (dpid, vlan, is_ipv6)
        )

    def own_address(self, is_ipv6: bool) -> str:
        """Return the policy's `querier` address for the family, or "" if it has none."""
        return next((a for a in self._policy.querier if (":" in a) == is_ipv6), "")

    # News.

    def receive(self, host: Host, frame: Frame) -> None:
        """Look at a frame that may be a router's query or announcement."""
        query = parse_query(frame)
        lifetime_s = query.valid_s if query else announced_lifetime_s(frame)
        if lifetime_s is None or frame.source in UNSPECIFIED:
            return
        known = self._add(host, frame.source, lifetime_s)
        if not query:
            known.doubted_from = inf  # This router shows in another way that it is there.
        if query and not query.group:
            if not known.query or known.query.version != query.version:
                self._post(RoutersChanged())
            known.query, own = query, self.own_address(":" in frame.source)
            if not own or address_bytes(frame.source) < address_bytes(own):
                known.yields_until, known.doubted_from = self._clock.now + query.valid_s, inf
            else:
                self._doubt(known, host, query, self._clock.now + query.valid_s)
        interface = Interface(host.port, host.vlan, ":" in frame.source)
        if query and self.is_router_port(interface):
            self._post(QueryReceived(interface, query))

    def inherit(self, host: Host, address: str, version: int) -> None:
        """Count a router that an earlier run has detected, until its next query is overdue."""
        query = Query("", version, DEFAULT_QUERY_INTERVAL_S)
        known = self._add(host, address, query.valid_s)
        if version and not known.query:
            known.query = query
            self._doubt(known, host, query, self._clock.now)

    def _doubt(self, known: _Neighbours, host: Host, query: Query, since: float) -> None:
        """Let a router that our queries silence win the election again, and time out if not."""
        known.doubted_from = since
        expires = since + query.valid_s + self._policy.query_interval_s
        known.hosts[host] = max(known.hosts[host], expires)

    def remove_host(self, host: Host) -> None:
        for is_ipv6 in (False, True):
            self._remove(Interface(host.port, host.vlan, is_ipv6), [host])

    def is_router(self, host: Host) -> bool:
        interfaces = (Interface(host.port, host.vlan, is_ipv6) for is_ipv6 in (False, True))
        return any(host in self.routers_at(interface) for interface in interfaces)

    def _add(self, host: Host, address: str, lifetime_s: float) -> _Neighbours:
        """Count the host as a router for this long. One that stops announces a lifetime of 0."""
        interface = Interface(host.port, host.vlan, ":" in address)
        known = self._neighbours.setdefault(interface, _Neighbours({}, address))
        if host not in known.hosts:
            self._post(RoutersChanged())
            log.info("%s is a multicast router or querier", address)
        earlier = known.hosts.get(host, 0.0) if lifetime_s else 0.0
        known.hosts[host], known.address = max(self._clock.now + lifetime_s, earlier), address
        return known

    def _detected(self) -> Iterable[Interface]:
        return self._neighbours if self._policy.detect_routers else ()

    def _review(self) -> None:
        for interface in self._neighbours:
            if self._silent(interface):
                self._outbox.if_in_contact(interface.port.dpid, partial(self._expire, interface))

    def _silent(self, interface: Interface) -> list[Host]:
        hosts = self._neighbours[interface].hosts if interface in self._neighbours else {}
        return [host for host, expires in hosts.items() if expires <= self._clock.now]

    def _expire(self, interface: Interface) -> None:
        self._remove(interface, self._silent(interface))

    def _remove(self, interface: Interface, hosts: list[Host]) -> None:
        known = self._neighbours.get(interface)
        for host in hosts:
            if known and known.hosts.pop(host, None) is not None:
                self._post(RoutersChanged())
                if not known.hosts:
                    del self._neighbours[interface]
