"""The IGMP and MLD proxy (RFC 4605), which joins groups at the routers on behalf of all members."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from layercast.control.edge.host_table import HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.control.multicast.sessions import SessionTable
from layercast.control.topology.network_map import NetworkMap
from layercast.model.clock import Clock
from layercast.model.names import Scoped, is_address
from layercast.model.session import Session
from layercast.openflow.outbox import Outbox
from layercast.planner.live.plan import LivePlan
from layercast.wire.frames import address_bytes, is_source_specific
from layercast.wire.membership import Record, RecordType, old_report, reports
from layercast.wire.routers import Query

REPEAT_S = 0.5  # a change is reported twice, in case one report is lost
LONGEST_REFRESH_S = 30.0
REVIEW_S = 0.5
MAX_SOURCES = 64

# These are the sources that are joined. The empty set stands for any source.
_Sources = frozenset[str]
_ANY: _Sources = frozenset()


class Proxy:
    """Tells each router port what is wanted from there.

    Of a session, that is the layers that someone is being sent, at the port where its source is.
    While the source is not yet found, or if it has backups, the base layer is wanted at all router
    ports. If the layers' rates have to be measured, all of them are.
    """

    def __init__(
        self,
        sessions: SessionTable,
        live: LivePlan,
        membership: GroupMembership,
        routers: RouterTable,
        hosts: HostTable,
        network_map: NetworkMap,
        is_measured: Callable[[Session], bool],
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._sessions, self._live, self._membership = sessions, live, membership
        self._routers, self._hosts, self._map = routers, hosts, network_map
        self._is_measured, self._outbox, self._clock = is_measured, outbox, clock
        self._joined: dict[Scoped, dict[PortId, _Sources]] = {}
        self._marked: set[Scoped] = set()
        # Each borrowed address is kept with the version of the host table that it was chosen from.
        self._borrowed: dict[Interface, tuple[str, int]] = {}
        self._refreshed_at = clock.now
        clock.every(REVIEW_S, self._refresh_if_due)

    def joined_at(self, port: PortId) -> list[Scoped]:
        return sorted(group for group, ports in self._joined.items() if port in ports)

    def mark_group(self, group: Scoped) -> None:
        self._marked.add(group)

    def mark_all(self) -> None:
        """Note a change of the routers or the policy."""
        self._marked.update(self._joined, self._membership.groups())
        for session in self._sessions:
            self._marked.update(session.scoped_groups)

    def mark_sessions(self, names: Iterable[str]) -> None:
        if self._joined or self._routers.has_ports:
            for session in filter(None, map(self._sessions.named, names)):
                self._marked.update(session.scoped_groups)

    def report_changes(self) -> None:
        """Join and leave the marked groups at the routers, wherever that has become necessary."""
        if not self._marked:
            return
        groups, self._marked = self._marked, set()
        if not (self._joined or self._routers.has_ports):
            return
        changed: dict[Interface, list[Scoped]] = defaultdict(list)
        for group in sorted(groups):
            old, new = self._joined.pop(group, {}), dict(self._wanted(group))
            if new:
                self._joined[group] = new
            for port in old.keys() | new.keys():
                if old.get(port) != new.get(port):
                    changed[Interface(port, group.vlan, group.is_ipv6)].append(group)
        for interface, listed in changed.items():
            self._report(interface, listed)
            self._clock.after(REPEAT_S, partial(self._report, interface, listed))

    def answer(self, interface: Interface, query: Query) -> None:
        """Report what a router has asked about."""
        groups = [Scoped(query.group, interface.vlan)] if query.group else self._joined
        records = [
            Record(
                RecordType.IS_INCLUDE if sources else RecordType.IS_EXCLUDE,
                g.address,
                (*sorted(sources),),
            )
            for g in groups
            if (g.vlan, g.is_ipv6) == interface[1:]
            and (sources := self._joined.get(g, {}).get(interface.port)) is not None
        ]
        self._send(interface, records)

    def _wanted(self, group: Scoped) -> Iterator[tuple[PortId, _Sources]]:
        ports = self._routers.ports(group.vlan, group.is_ipv6)
        if session := self._sessions.of_group(group):
            is_specific = is_source_specific(group.address) and all(
                map(is_address, session.sources)
            )
            for port in self._session_ports(session, group, ports):
                yield port, frozenset(session.sources) if is_specific else _ANY
            return
        for port in ports:
            others = (p for p in self._membership.ports_of(group) if p != port)
            filters = [f for p in others for f in self._membership.members_at(p, group).values()]
            named = frozenset(source for wanted in filters for source in wanted.included)
            takes_any = any(wanted.excluded is not None for wanted in filters)
            if takes_any and not is_source_specific(group.address):
                yield port, _ANY
            elif named:
                yield port, frozenset(sorted(named)[:MAX_SOURCES])

    def _session_ports(self, session: Session, group: Scoped, ports: list[PortId]) -> list[PortId]:
        state, layer = self._live.get(session.name), session.layer_at(group)
        if state is None or layer is None or not state.receivers:
            return []
        if state.source is None or (session.backups and layer == 0):
            return ports if layer == 0 else []
        is_sent = layer < len(state.rates_bps) and state.has_receivers(layer)
        is_needed = is_sent or self._is_measured(session)
        return [port for port in ports if is_needed and port == self._map.port_of(state.source)]

    def _report(self, interface: Interface, groups: list[Scoped]) -> None:
        records = []
        for group in groups:
            sources = self._joined.get(group, {}).get(interface.port)
            change = RecordType.TO_EXCLUDE if sources == _ANY else RecordType.TO_INCLUDE
            records.append(Record(change, group.address, tuple(sorted(sources or ()))))
        self._send(interface, records)

    def _refresh_if_due(self) -> None:
        """Report unasked to the routers that have lost the election, and so use our interval."""
        interval_s = min(self._sessions.policy.query_interval_s, LONGEST_REFRESH_S)
        if self._clock.now - self._refreshed_at < interval_s - REVIEW_S / 2:
            return
        self._refreshed_at = self._clock.now
        joined = ((port, group) for group, ports in self._joined.items() for port in ports)
        for interface in sorted({Interface(port, g.vlan, g.is_ipv6) for port, g in joined}):
            if not self._routers.other_querier(interface):
                self.answer(interface, Query("", 3, interval_s))

    def rejoin(self, port: PortId) -> None:
        """Report all groups at a port, since another member of its bond may have taken over."""
        for vlan, is_ipv6 in sorted({(g.vlan, g.is_ipv6) for g in self.joined_at(port)}):
            self.answer(Interface(port, vlan, is_ipv6), Query("", 3, LONGEST_REFRESH_S))

    def _send(self, interface: Interface, records: list[Record]) -> None:
        """Send the records in the version that the router speaks (RFC 3376, section 7.2.1)."""
        if not records:
            return
        query, source = self._routers.latest_query(interface), self._own_address(interface)
        if query and query.version < 3:
            is_v1 = query.version == 1
            frames = [old_report(record._replace(is_igmp_v1=is_v1), source) for record in records]
        else:
            frames = reports(records, source)
        for frame in frames:
            self._outbox.send_frame(
                interface.port.dpid, [interface.port.number], frame, interface.vlan
            )

    def _own_address(self, interface: Interface) -> str:
        """Return the address to report from. Some routers ignore one from outside their subnet.

        Without a `querier` address, that of the host whose address is most like the router's is
        borrowed. A report from 0.0.0.0 is the last resort (RFC 3376, section 4.2.13).
        """
        own, router = (
            self._routers.own_address(interface.is_ipv6),
            self._routers.address_at(interface),
        )
        if own or interface.is_ipv6 or not router:
            return own
        known, version = self._borrowed.get(interface, ("", -1))
        if version != self._hosts.version:
            hosts = (
                h
                for h in self._hosts.all()
                if h.vlan == interface.vlan and h.port != interface.port
            )
            addresses = (a for h in hosts if not self._routers.is_router(h) for a in h.addresses)
            ipv4 = (address for address in addresses if "." in address)
            known = min(ipv4, key=partial(_distance, router), default=known)
            self._borrowed[interface] = known, self._hosts.version
        return known


def _distance(one: str, other: str) -> int:
    """Return a number that is the smaller, the longer the prefix that two addresses share."""
    return int.from_bytes(address_bytes(one), "big") ^ int.from_bytes(address_bytes(other), "big")
