"""The IGMP and MLD querier, which asks the hosts what they have joined."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from layercast.control.changes import Post, QueryReceived
from layercast.control.edge.host_table import HostTable
from layercast.control.edge.router_table import Interface, RouterTable
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.model.clock import Clock, Task
from layercast.model.names import Scoped
from layercast.model.session import Policy
from layercast.openflow.outbox import Outbox
from layercast.wire.membership import ROBUSTNESS, query
from layercast.wire.routers import Query, router_marks

PROMPT_RESPONSE_S = 0.5  # the response time of all queries but the periodic ones
# A survey queries every port, so only this many VLANs get one beside the sessions' own.
MAX_SURVEYED_VLANS = 64
# Each query interval has this many turns. The switches of one turn are queried together.
_TURNS = 64
_LEAST_RESPONSE_S, _ANSWERS_PER_S = 0.1, 200
_ALL_GROUPS = ("0.0.0.0", "::")


class Querier:
    """Sends general and group-specific queries out of the host ports, in each of their VLANs.

    It sends no periodic ones where another querier has won the election (RFC 3376, section 6.6.2).
    """

    def __init__(
        self,
        discovery: Discovery,
        hosts: HostTable,
        routers: RouterTable,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._discovery, self._hosts, self._routers = discovery, hosts, routers
        self._post, self._outbox, self._clock = post, outbox, clock
        self._interval_s = Policy.query_interval_s
        # These VLANs are queried on every port, whether or not a host is known there.
        self._vlans = {0}
        self._surveyed = {0}
        self._started: set[int] = set()  # the switches that have periodic queries

    def membership_interval_s(self, interface: Interface) -> float:
        """Return how long a report stays valid (RFC 3376, section 8.4)."""
        other = self._routers.other_querier(interface)
        own_s = ROBUSTNESS * self._interval_s + self._response_s
        # If the other querier stops, its place has to be taken before the members time out.
        return other.valid_s + own_s if other else own_s

    @property
    def _response_s(self) -> float:
        return min(10.0, self._interval_s / 3)

    def configure(self, policy: Policy) -> None:
        self._interval_s = policy.query_interval_s
        self._vlans = {0, *(session.addressing.vlan for session in policy.sessions)}
        for vlan in sorted(self._vlans):
            self.survey(vlan)

    def survey(self, vlan: int) -> None:
        """Query a VLAN on all ports once, to find members that joined before we were listening."""
        is_within_limit = len(self._surveyed) < MAX_SURVEYED_VLANS + len(self._vlans)
        if vlan not in self._surveyed and (is_within_limit or vlan in self._vlans):
            self._surveyed.add(vlan)
            for dpid in self._started:
                self._query(dpid, {vlan: self._discovery.host_ports(dpid)})
                for number in self._transit_ports(dpid):
                    self.claim_streams(PortId(dpid, number))

    def start(self, dpid: int, before_each_round: Callable[[list[PortId]], int]) -> None:
        """Send a switch's two startup queries, and from then on a general query every interval.

        `before_each_round` is called with the switch's ports, whenever the switch is connected. It
        returns the number of answers to expect.
        """
        self._query_switch(dpid)
        if dpid not in self._started:
            self._started.add(dpid)
            # The golden ratio spreads the switches evenly over the interval.
            spread = 0.5 + len(self._started) * 0.618 % 0.5
            first_round = partial(self._round, dpid, before_each_round)
            self._clock.around(self._interval_s * spread, first_round, self._interval_s / _TURNS)
        self._clock.after(PROMPT_RESPONSE_S, partial(self._query_switch, dpid))

    def query_port(self, port: PortId, vlans: Iterable[int] = ()) -> None:
        """Ask the hosts on one port to report their groups promptly, by default in all VLANs."""
        vlans = vlans or self._vlans_at(port, self._surveyed)
        self._query(port.dpid, {vlan: [port.number] for vlan in vlans})

    def query_group(self, port: PortId, group: Scoped) -> None:
        """Ask the hosts on one port to report promptly if they are members of the group."""
        source = self._routers.own_address(group.is_ipv6)
        frame = query(group.address, PROMPT_RESPONSE_S, self._interval_s, source)
        self._outbox.send_frame(port.dpid, [port.number], frame, group.vlan)
        # The query lowers a router's timer too (RFC 3376, section 6.6.1), so the proxy must answer.
        if self._routers.is_router_port(interface := Interface(port, group.vlan, group.is_ipv6)):
            self._post(QueryReceived(interface, Query(group.address, 3, self._interval_s)))

    def _round(self, dpid: int, before_each_round: Callable[[list[PortId]], int]) -> None:
        def query_in_a_step() -> Task:
            yield None  # A turn has many switches, and a join should wait for one at most.
            if dpid in self._outbox.connected:
                answers = before_each_round(self._discovery.ports(dpid))
                # Answers that come close together cost the controller least.
                response_s = max(_LEAST_RESPONSE_S, round(answers / _ANSWERS_PER_S, 1))
                self._query_switch(dpid, min(response_s, self._response_s), is_periodic=True)

        next_round = partial(self._round, dpid, before_each_round)
        self._clock.around(self._interval_s, next_round, self._interval_s / _TURNS)
        self._clock.start_task(query_in_a_step())

    def _query_switch(
        self, dpid: int, response_s: float = PROMPT_RESPONSE_S, is_periodic: bool = False
    ) -> None:
        everywhere = self._vlans if is_periodic else self._surveyed
        ports_by_vlan: dict[int, list[int]] = defaultdict(list)
        for number in self._discovery.host_ports(dpid):
            for vlan in self._vlans_at(PortId(dpid, number), everywhere):
                ports_by_vlan[vlan].append(number)
        for number in self._transit_ports(dpid):
            self.claim_streams(PortId(dpid, number))
        self._query(dpid, ports_by_vlan, response_s, is_periodic)

    def _vlans_at(self, port: PortId, everywhere: set[int]) -> list[int]:
        """Return those VLANs to query that a port carries, among them its own and its hosts'."""
        settings = self._discovery.vlans_of(port)
        vlans = {settings.native, *everywhere, *self._hosts.vlans_at(port)}
        return sorted(filter(settings.carries, vlans))

    def _query(
        self,
        dpid: int,
        ports_by_vlan: dict[int, list[int]],
        response_s: float = PROMPT_RESPONSE_S,
        is_periodic: bool = False,
    ) -> None:
        for vlan, numbers in sorted(ports_by_vlan.items()):
            for is_ipv6 in (False, True):
                source = self._routers.own_address(is_ipv6)
                opposed = self._routers.ports_with_other_querier(dpid, vlan, is_ipv6)
                unopposed = [number for number in numbers if number not in opposed]
                # In IPv6 a port is marked even beside a router, so that neighbour discovery gets
                # through.
                if is_ipv6:
                    marked = sorted(opposed.intersection(numbers))
                else:
                    marked = [] if source else unopposed
                for frame in router_marks(is_ipv6, self._interval_s, source):
                    self._outbox.send_frame(dpid, marked, frame, vlan)
                asked = unopposed if is_periodic else numbers
                # A query without an address of ours keeps the members, and wins no election.
                if doubted := source and self._routers.ports_in_doubt(dpid, vlan, is_ipv6):
                    frame = query(_ALL_GROUPS[is_ipv6], response_s, self._interval_s, "")
                    self._outbox.send_frame(dpid, [n for n in asked if n in doubted], frame, vlan)
                    asked = [number for number in asked if number not in doubted]
                frame = query(_ALL_GROUPS[is_ipv6], response_s, self._interval_s, source)
                self._outbox.send_frame(dpid, asked, frame, vlan)

    def claim_streams(self, port: PortId) -> None:
        """Mark this port as a router port, so that a snooping switch sends it all multicast."""
        for vlan in sorted(self._surveyed.union(self._hosts.vlans())):
            for is_ipv6 in (False, True):
                for frame in router_marks(is_ipv6, self._interval_s):
                    self._outbox.send_frame(port.dpid, [port.number], frame, vlan)

    def _transit_ports(self, dpid: int) -> Iterable[int]:
        for number, state in self._discovery.switches[dpid].ports.items():
            segment = state.segment
            if segment and segment.is_transit and (dpid, number) in segment.active:
                yield number
