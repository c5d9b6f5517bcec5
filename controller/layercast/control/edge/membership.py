"""Group membership from IGMP and MLD reports, tracked for each host and not only for each port."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial

from layercast.control.changes import MembershipChanged, Post
from layercast.control.edge.host_table import Host
from layercast.control.edge.port_limits import PortLimits
from layercast.control.edge.querier import PROMPT_RESPONSE_S, Querier
from layercast.control.edge.router_table import Interface
from layercast.control.edge.source_filter import SourceFilter
from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.model.names import Scoped
from layercast.openflow.outbox import Outbox
from layercast.wire.frames import is_routed_group, is_source_specific
from layercast.wire.membership import IGMP_V1_RESPONSE_S, ROBUSTNESS, Record, RecordType

LAST_MEMBER_QUERY_TIME_S = (ROBUSTNESS + 1) * PROMPT_RESPONSE_S
SLOWEST_ANSWER_S = IGMP_V1_RESPONSE_S + LAST_MEMBER_QUERY_TIME_S


class GroupMembership:
    """The source filter of every host for every group that it has joined."""

    def __init__(
        self, querier: Querier, limits: PortLimits, post: Post, outbox: Outbox, clock: Clock
    ) -> None:
        self.report_count = 0
        self.joins_and_leaves = 0  # the reports that have changed something
        self._querier, self._post, self._outbox, self._clock = querier, post, outbox, clock
        self._limits = limits
        self._filters: dict[PortId, dict[Scoped, dict[Host, SourceFilter]]] = {}
        self._ports: dict[Scoped, set[PortId]] = {}  # by group
        # An IGMPv2 host may have joined these groups before we were listening. Its neighbours'
        # reports then suppress its own, so we never hear of it.
        self._inherited: set[tuple[PortId, Scoped]] = set()
        self._older: dict[PortId, dict[Host, None]] = {}  # They have sent such a report.
        self._stand_ins: dict[tuple[PortId, int], Host] = {}  # by port and VLAN

    def groups(self) -> Collection[Scoped]:
        return self._ports.keys()

    def groups_at(self, port: PortId) -> Collection[Scoped]:
        return self._filters.get(port, ())

    def ports_of(self, group: Scoped) -> Collection[PortId]:
        return self._ports.get(group, ())

    def hosts_at(self, port: PortId) -> set[Host]:
        """Return the hosts on a port that are members of any group."""
        return {host for members in self._filters.get(port, {}).values() for host in members}

    def older_hosts_at(self, port: PortId) -> Collection[Host]:
        """Return the hosts on a port whose reports a neighbour's may have suppressed."""
        return self._older.get(port, ())

    def host_wants(self, host: Host, group: Scoped, source: str) -> bool:
        """Return whether the host wants the source's packets to the group, or may want them."""
        groups = self._filters.get(host.port, {})
        if not (members := groups.get(group)) or host.vlan != group.vlan:
            return False
        if own := members.get(host):
            return own.wants(source)
        # An older host may have joined too, and suppressed its report after a neighbour's.
        is_older = any(host in others and others[host].suppressible for others in groups.values())
        return is_older and any(neighbour.suppressible for neighbour in members.values())

    def port_wants(self, port: PortId, group: Scoped, source: str) -> bool:
        """Return whether any host on the port wants the source's packets to the group."""
        return any(member.wants(source) for member in self._members(port, group).values())

    def port_subscribes(self, port: PortId, group: Scoped, source: str) -> bool:
        """Like `port_wants`, but ignore any-source joins of a source-specific group (RFC 4604)."""
        if not is_source_specific(group.address):
            return self.port_wants(port, group, source)
        return any(member.names(source) for member in self._members(port, group).values())

    def members_at(self, port: PortId, group: Scoped) -> Mapping[Host, SourceFilter]:
        return self._members(port, group)

    def stand_ins_at(self, port: PortId, vlan: int) -> list[Host]:
        """Return the port's placeholder for members that have yet to answer, if it has had one."""
        return [self._stand_ins[port, vlan]] if (port, vlan) in self._stand_ins else []

    def inherit(self, port: PortId, group: Scoped) -> None:
        """Note that the group had members on the port before this controller was listening."""
        self._inherited.add((port, group))

    def await_members(self, port: PortId, group: Scoped, source: str = "") -> None:
        """Keep a group on a port until a member answers, or until even the slowest would have.

        Meanwhile a stand-in host is listed as the member.
        """
        host = self._stand_ins.setdefault((port, group.vlan), Host.stand_in(port, group.vlan))
        change, sources = (RecordType.ALLOW, (source,)) if source else (RecordType.IS_EXCLUDE, ())
        self._apply(host, Record(change, group.address, sources), SLOWEST_ANSWER_S)
        self._clock.after(SLOWEST_ANSWER_S + 0.01, partial(self._expire, [port]))
        self._post(MembershipChanged(group, host))

    def extend_timers(self, ports: Iterable[PortId]) -> None:
        """Give the members on a switch that has been out of contact the time to answer again."""
        for port in ports:
            for group, members in self._filters.get(port, {}).items():
                self.inherit(port, group)
                for wanted in members.values():
                    wanted.extend_to(self._clock.now + SLOWEST_ANSWER_S)

    def start_querying(self, dpid: int) -> None:
        """Query the switch's hosts from now on, and time out the members that stop answering."""
        self._querier.start(dpid, before_each_round=self._start_round)

    def receive_report(self, host: Host, records: Sequence[Record]) -> None:
        """Apply a host's report, and post a change for each group in which it is news."""
        is_ipv6 = bool(records) and ":" in records[0].group
        valid_s = self._querier.membership_interval_s(Interface(host.port, host.vlan, is_ipv6))
        changed = [Scoped(r.group, host.vlan) for r in records if self._apply(host, r, valid_s)]
        self.report_count += 1
        self.joins_and_leaves += bool(changed)
        for group in changed:
            self._post(MembershipChanged(group, host))

    def host_moved(self, old: Host, new_port: PortId) -> None:
        """Query a host that has been heard on another port, at its old port and at the new one."""
        groups = [group for group in self.groups_at(old.port) if group.vlan == old.vlan]
        self._query_last_members(old.port, {group: [old] for group in groups})
        self._querier.query_port(new_port, [old.vlan])

    def remove_host(self, host: Host) -> None:
        """End all of a host's memberships."""
        self._older.get(host.port, {}).pop(host, None)
        groups = [g for g in self.groups_at(host.port) if host in self._members(host.port, g)]
        for group in groups:
            self._remove(group, host)
            self._post(MembershipChanged(group, host))

    def _apply(self, host: Host, record: Record, valid_s: float) -> bool:
        """Apply one group record, and return whether it has changed the host's filter."""
        port, group = host.port, Scoped(record.group, host.vlan)
        groups = self._filters.setdefault(port, {})
        if group not in groups:
            if not is_routed_group(group.address):
                return False
            if not self._limits.has_room(port, "groups_per_port", len(groups)):
                return False
            groups[group] = {}
            self._ports.setdefault(group, set()).add(port)
        members = groups[group]
        own = members.setdefault(host, SourceFilter())
        expires = self._clock.now + valid_s
        changed = own.apply(record.change, record.sources, expires)
        own.suppressible, own.is_igmp_v1 = record.suppressible, record.is_igmp_v1
        if not own:
            if changed and record.suppressible and (port, group) in self._inherited:
                self.await_members(port, group)
                self._inherited.remove((port, group))
            self._remove(group, host)
            if changed:
                self._query_after_leave(port, group, record.suppressible)
            return changed
        if record.suppressible:
            self._older.setdefault(port, {})[host] = None
            for neighbour in members.values():
                # The neighbour has heard this report, and so will send none of its own.
                if neighbour.suppressible:
                    neighbour.expires = expires + neighbour.is_igmp_v1 * IGMP_V1_RESPONSE_S
        stand_in = self._stand_ins.get((port, host.vlan))
        if stand_in in members and stand_in and stand_in is not host:
            self._remove(group, stand_in)
            self._post(MembershipChanged(group, stand_in))
        return changed

    def _query_after_leave(self, port: PortId, group: Scoped, by_older_host: bool) -> None:
        members = self._members(port, group)
        if by_older_host:
            # While a version 1 host is a member, a leave must be ignored (RFC 2236, section 5).
            if not any(wanted.is_igmp_v1 for wanted in members.values()):
                older = [host for host, wanted in members.items() if wanted.suppressible]
                self._query_last_members(port, {group: older})
        elif not members:
            self._querier.query_group(port, group)

    def _query_last_members(self, port: PortId, hosts_by_group: dict[Scoped, list[Host]]) -> None:
        """Send last-member queries for these groups (RFC 2236, section 3).

        The listed hosts stay members of a group only if an answer comes in time.
        """
        deadline = self._clock.now + LAST_MEMBER_QUERY_TIME_S
        for group, hosts in hosts_by_group.items():
            members = self._members(port, group)
            for host in members.keys() & hosts:
                members[host].expire_at(deadline + members[host].is_igmp_v1 * IGMP_V1_RESPONSE_S)
            self._querier.query_group(port, group)
            self._clock.after(PROMPT_RESPONSE_S, partial(self._querier.query_group, port, group))
        self._clock.after(LAST_MEMBER_QUERY_TIME_S + 0.01, partial(self._expire, [port]))

    def _start_round(self, ports: list[PortId]) -> int:
        """Time out the silent members on these ports, and return how many memberships there are."""
        self._expire(ports)
        return sum(len(members) for p in ports for members in self._filters.get(p, {}).values())

    def _expire(self, ports: list[PortId]) -> None:
        """Drop what has run out on these ports of one switch, if the switch is in contact."""
        now = self._clock.now

        def due() -> Iterator[tuple[Scoped, Host, SourceFilter]]:
            for port in ports:
                for group, members in self._filters.get(port, {}).items():
                    yield from ((group, h, own) for h, own in members.items() if own.is_due(now))

        def drop() -> None:
            for group, host, wanted in list(due()):
                wanted.expire(now)
                self._post(MembershipChanged(group, host))
                if not wanted:
                    self._remove(group, host)

        if any(due()):
            self._outbox.if_in_contact(ports[0].dpid, drop)

    def _members(self, port: PortId, group: Scoped) -> dict[Host, SourceFilter]:
        return self._filters.get(port, {}).get(group, {})

    def _remove(self, group: Scoped, host: Host) -> None:
        groups = self._filters[host.port]
        del groups[group][host]
        if not groups[group]:
            del groups[group]
            self._inherited.discard((host.port, group))
            self._ports[group].remove(host.port)
            if not self._ports[group]:
                del self._ports[group]
