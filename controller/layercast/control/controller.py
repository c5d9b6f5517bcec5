"""The controller: the one module that moves events and changes between the parts.

Its owner gives it events with `handle`, and then calls `flush` for the messages that they lead to.
A part's method returns what it has changed. Changes made by a timer or a switch's reply wait in
their part until `flush` calls its `take_...` method.

To follow a join, read from `handle` down to `_install`.
"""

from collections.abc import Iterable
from typing import NamedTuple

from layercast.control import events
from layercast.control.edge.host_table import HOST_IDLE_S, Host
from layercast.control.edge.packet_in import Kind, Packet
from layercast.control.edge.router_table import Interface
from layercast.control.events import Event, Port, PortId
from layercast.control.multicast.agents import Agent, parse_agent
from layercast.control.multicast.receivers import Join, Leave, Refusal
from layercast.control.parts import Parts
from layercast.control.routers.notes import noted_routers
from layercast.control.topology.segments import SegmentChange
from layercast.control.topology.trunks import Trunk
from layercast.model.names import Scoped, is_address
from layercast.model.network import Network, Topology
from layercast.model.session import Overrides, Policy, Session
from layercast.openflow import entries
from layercast.openflow.layout import group_and_source
from layercast.planner.job import Job, Result
from layercast.wire import frames, neighbours
from layercast.wire.lldp import parse_probe
from layercast.wire.membership import is_membership, parse_report
from layercast.wire.routers import Query

SEARCH_PERIOD_S = 10.0  # between searches for sources and static members that are missing
CLOSING_PERIOD_S = 1.0  # between looks for channels that have become idle


class Output(NamedTuple):
    """What the controller asks its owner to do."""

    messages: dict[int, bytes]  # to send, by switch
    job: Job | None  # to run elsewhere; its result goes to `planned`
    dead: list[int]  # the switches whose connections are to be closed


class Controller(Parts):
    """The whole control logic, without sockets or threads."""

    def __init__(
        self, policy: Policy, topology: Topology | None, key: bytes, now: float, probe: bool = True
    ) -> None:
        """`key` signs LLDP, and should be random. Without `probe`, no link is measured."""
        super().__init__(topology or Topology(Network()), key, now)
        self._key, self._probe = key, probe
        self.clock.every(SEARCH_PERIOD_S, self._search_for_hosts)
        self.clock.every(HOST_IDLE_S / 5, self._forget_idle_hosts)
        self.clock.every(CLOSING_PERIOD_S, self._close_idle_channels)
        self.configure(policy, {}, now)

    # The fast path, in the order of a join.

    def handle(self, event: Event, now: float) -> None:
        """Give an event to the part that it concerns. Its effects on the trees wait for `flush`."""
        self.clock.advance(now)
        match event:
            case events.PacketIn():
                if packet := self.classifier.classify(event):
                    self._dispatch(packet)
            case events.Answered(dpid, xid, body):
                self.keepalive.heard(dpid)
                self.outbox.answer(dpid, xid, body)
            case events.Refused(dpid, xid, cause):
                if not self.outbox.answer(dpid, xid, None):  # then it was a change, not a question
                    self.auditor.note_refusal(dpid, cause)
                    self.installer.refused(dpid, xid)
            case events.FlowRemoved():
                self._flow_removed(event)
            case events.SwitchUp(dpid, ports):
                self._switch_up(dpid, ports)
            case events.SwitchDown(dpid):
                self.outbox.disconnect(dpid)
            case events.PortChanged(dpid, description):
                self._port_changed(dpid, description)
            case events.ShaperRead(dpid, number, rate_bps):
                self.discovery.set_shaper_rate(PortId(dpid, number), rate_bps)

    def _dispatch(self, packet: Packet) -> None:
        match packet.kind:
            case Kind.REPORT if host := self._learn_host(packet):
                if records := parse_report(packet.frame):
                    for group in self.membership.receive_report(host, records):
                        self._membership_changed(group, host)
                elif query := self.routers.receive(host, packet.frame):
                    self._receive_query(packet, query)
            case Kind.HELLO if host := self._learn_host(packet):
                self._receive_hello(host, packet)
            case Kind.DATA if host := self._learn_host(packet):
                self.host_links.receive(packet.port, packet.frame, self._arrival(packet))
                self.routers.receive(host, packet.frame)
                self._forward(packet)
            case Kind.TRANSIT:
                self._forward_in_transit(packet)
            case Kind.PROBE:
                self._receive_probe(packet)
            case Kind.LOOP_TEST:
                self.segments.suspect(packet.port, packet.frame.vlan)

    def _learn_host(self, packet: Packet) -> Host | None:
        """Enter a packet's sender in the host table. Return None if the table has no place."""
        port, frame = packet.port, packet.frame
        self.segments.found_host(port)
        if not self.discovery.serves_hosts(port):
            return None  # it has turned out that the segment's other end does
        address = "" if self._is_routed(packet) else frame.source
        if (sighting := self.hosts.learn(port, frame.source_mac, address, frame.vlan)) is None:
            return None
        host = sighting.host
        if sighting.moved_from:
            self.membership.host_moved(sighting.moved_from, port)
            self.unicast.host_left(sighting.moved_from)
            self.segments.suspect(port, frame.vlan)
        elif sighting.is_first_of_vlan:
            self.querier.query_port(port, [frame.vlan])
        if sighting.is_news:
            self.receivers.mark_port(port, [host])
            self.router_feeds.mark_port(port)
            self.prober.check(host, [a for a in host.spare_addresses() if a != address])
        if sighting.rival:
            self.prober.check(sighting.rival, [address])
        self.network_map.note_address(port, address)
        if address or frames.is_routed_group(frame.destination):
            self.sources.heard(Scoped(frame.source, frame.vlan), port)
        self._update_sources()
        return host

    def _is_routed(self, packet: Packet) -> bool:
        """Return whether a router has passed the packet on, whose address is then another's."""
        frame = packet.frame
        if packet.kind is not Kind.DATA or frame.ethertype == frames.ARP:
            return False
        if (host := self.hosts.with_mac(frame.source_mac, frame.vlan)) is None:
            return False
        is_link_local = frames.is_group_mac(frame.destination_mac) and not _is_stream(frame)
        return self.routers.is_router(host) and not (is_link_local or neighbours.is_answer(frame))

    def _membership_changed(self, group: Scoped, host: Host) -> None:
        if (session := self.sessions.of_group(group)) and self.membership.ports_of(group):
            self._open_channel(session)
        self.receivers.mark_group(group, host)
        self.plain_groups.mark_group(group)
        self.proxy.mark_group(group)

    def flush(self, now: float) -> Output:
        """Run the timers that are due, and act on all changes since the last call together."""
        self.clock.advance(now)
        self.clock.run_due()
        for dpid in (dead := self.keepalive.take_dead()):
            self.outbox.disconnect(dpid)
        self._collect_background_changes()
        self._update_network()
        self._update_receivers()
        self.announcer.set_muted(is_deferring := self.restart.defers_changes)
        if not is_deferring:
            self._install()
        if self.unicast.take_rate_change():
            self.replanner.request()
        return Output(self.outbox.take(), self.replanner.take_job(), dead)

    def _update_receivers(self) -> None:
        """Graft and prune the live plan at its present rates, and ask for a better plan."""
        for change in self.receivers.take_changes():
            match change:
                case Join(name, member):
                    got_nothing = not self.live.join(name, member, self.feeds.rates_bps(name))
                    self.replanner.request([name], urgent=got_nothing and 0 in member.requested)
                    if not member.is_adaptive:  # whose turn comes when its stream is let through
                        self.announcer.note_stock_viewer(name)
                case Leave(name, host):
                    self.live.leave(name, host)
                    # The others may have made way for a session that has now stopped.
                    has_stopped = not self.live[name].receivers
                    self.replanner.request(self.live.names() if has_stopped else [name])
                case Refusal(session, host):
                    self.refused_hosts.note(session, host)

    def _install(self) -> None:
        """Send what has changed in the live plan to the switches, the routers and the agents."""
        changed = self.live.take_changes()
        if fed := self.router_feeds.update(changed):
            self.forwarding.reinstall(fed)
        installed = self.forwarding.install(changed)
        for name in self.selector.take_opened():
            self.announcer.note_stock_viewer(name)
        for name in installed:
            self.announcer.announce(name)
        self.damping.observe(changed)
        self.plain_groups.install()
        self.proxy.update(changed)
        self.rollout.raise_rates_when_confirmed()
        if self.live.loads:
            self.restart.note_own_trees()

    # The slow path.

    @property
    def next_due(self) -> float:
        """The time by which `flush` and `step` must be called, even if no event comes."""
        return self.clock.next_due

    def step(self, now: float) -> bool:
        """Run one step of a task. Return whether there was one; if so, `flush` must follow."""
        self.clock.advance(now)
        return self.clock.step()

    def planned(self, result: Result | None, now: float) -> None:
        """Take the result of the latest job, or None if planning has failed."""
        self.clock.advance(now)
        self._update_network()  # which may show that the result is outdated
        self.replanner.finish(result)

    # Changes of the policy, the network and the sources.

    def configure(self, policy: Policy, overrides: Overrides, now: float) -> None:
        """Apply a policy and the operator's overrides. Only what differs is changed."""
        self.clock.advance(now)
        change = self.sessions.configure(policy, overrides)
        self.live.set_headroom(policy.headroom)
        self.routers.configure(policy)
        self.querier.configure(policy)
        self.flood_tables.set_storm_limit(policy.storm_limit)
        self._apply_port_settings(self.discovery.switches)
        for name in change.removed:
            self.live.close(name)
            self.announcer.lift_rate_cap(name)
        for session in change.changed:
            self.live.redefine(session)
            self.receivers.mark_session(session)
        if change.to_replan is not None:
            self.replanner.invalidate(change.to_replan)
        self.sources.configure([*self.sessions.line_ups(), *self.sessions], change.changed)
        self._update_sources()
        self.line_ups.policy_changed()
        for line_up in self.sessions.line_ups():
            self.line_ups.set_source(line_up, self.sources.port_of(line_up.name))
        for channel in self.line_ups.wanted_channels():
            self._open_channel(channel)
        self._search_for_hosts()
        self.plain_groups.policy_changed()
        self.router_feeds.mark_all()
        self.proxy.mark_all()

    def _apply_port_settings(self, dpids: Iterable[int]) -> None:
        policy, matching = self.sessions.policy, self.network_map.ports_matching
        for dpid in dpids:
            host_only = set(matching(policy.host_ports, dpid))
            for port in self.discovery.ports(dpid):
                self.discovery.set_host_only(port, port in host_only)
            self.routers.set_declared(dpid, set(matching(policy.router_ports, dpid)))

    def _open_channel(self, session: Session) -> None:
        if not self.sessions.is_open(session.name):
            self.sessions.open(session)
            self.live.open(session, self.sources.add_channel(session))
            self.receivers.mark_session(session)

    def _close_idle_channels(self) -> None:
        if self.replanner.is_planned() and self.rollout.is_idle:
            for name in self.line_ups.idle_channels():
                if not self.live[name].receivers:
                    self.sessions.close(name)
                    self.sources.remove_channel(name)
                    self.live.close(name)

    def _update_network(self) -> None:
        if self.discovery.has_changes:
            self.segments.review()
        for segment_change in self.segments.take_changes():
            self._segment_changed(segment_change)
        if not self.discovery.has_changes:
            return
        self.avoidance.review()  # a link that it withholds may now be needed
        switches = self.discovery.take_changes()
        change = self.network_map.update(switches)
        # A repair could cut a receiver off, so trees leave a withheld link only by a new plan.
        withheld = set(filter(self.network_map.is_withheld, change.arcs))
        repaired = self.live.set_network(
            change.after, [a for a in change.arcs if a not in withheld]
        )
        repaired |= self.live.sessions_on(withheld)
        self.replanner.network_changed(change, repaired)
        self.forwarding.network_changed(change)
        for port in change.ports:
            self.receivers.mark_port(port, self.hosts.at(port))
        self.sources.network_changed()
        self._update_sources()
        self.router_feeds.mark_all()
        self.unicast.network_changed(change)
        self.plain_groups.network_changed(change)
        self.flooder.mark((switch.dpid for switch in switches), not change.at_hosts_only)

    def _segment_changed(self, change: SegmentChange) -> None:
        """Hand a segment's members to its appointed port, and forget what a loop has taught."""
        port, before, after = change
        if after and after.appointed != port:
            for group in list(self.membership.groups_at(port)):
                stand_in = self.membership.await_members(after.appointed, group)
                self._membership_changed(group, stand_in)
            self._clear_port(port)
        elif before is None or before.appointed != port or (after and after.ports > before.ports):
            self._forget_passive_hosts(self.hosts.at(port))
            self.plain_groups.port_lost(port)
            self._greet(port)
        if after and after.is_transit and port in after.active:
            self.querier.claim_streams(port)

    def _update_sources(self) -> None:
        for session, node, has_moved, has_new_address in self.sources.take_changes():
            if session.channels:
                self.line_ups.set_source(session, self.network_map.port_of(node))
                continue
            if has_new_address:
                self.forwarding.reinstall([session.name])
                self.receivers.mark_session(session)
            if has_moved:
                self.live.open(session, node)
                self.replanner.invalidate([session.name])

    def _collect_background_changes(self) -> None:
        """Pass on what timers and the switches' replies have changed."""
        self._collect_restart_changes()
        for dpid in self.tables.take_ready_switches():
            self.discovery.switch_ready(dpid)
            self.membership.start_querying(dpid)
            self._search_for_hosts(dpid)
        if admitted := self.discovery.take_admitted():
            self.flooder.mark(admitted)
        if self.routers.take_change():
            self.router_notes.update()
            self.router_feeds.mark_all()
            self.plain_groups.routers_changed()
            self.proxy.mark_all()
        if silent := self.delivery.take_silent():
            watched = (state.session for state in self.live.states() if state.receivers)
            self.sources.review_silence(watched, silent)
        if self.avoidance.take_change():
            self.replanner.invalidate(self.live.names())
        if names := self.postponement.take_due():
            self.replanner.request(names, urgent=True)
        for host in self.prober.take_renumbered():
            self.receivers.mark_port(host.port, [host])
            self.router_feeds.mark_port(host.port)
        for group, host in self.membership.take_expired():
            self._membership_changed(group, host)
        for agent in self.agents.take_expired():
            self._agent_changed(agent)
        self._update_sources()

    def _collect_restart_changes(self) -> None:
        for dpid, stale in self.tables.take_stale_entries():
            self.flooder.adopt(dpid, stale)
            for port, mac, address in noted_routers(dpid, stale):
                if sighting := self.hosts.learn(port, mac, *address):
                    self.routers.inherit(sighting.host, address.address)
            for port, group, source in self.restart.found_stale_entries(dpid, stale):
                self.querier.survey(group.vlan)
                if source:
                    self.sources.heard(Scoped(source, group.vlan), port)
                    self.plain_groups.add_sender(port, group, source)
        if self.restart.take_relearned():
            self.rollout.take_over()
            self.unicast.remove_unknown_entries(self.outbox.connected)
        for port, group, source, _, stream in self.restart.take_due_members():
            if stream != group and (session := self.sessions.of_group(stream)):
                self.selector.inherit(session, stream, port)
            is_feed = self.routers.is_router_port(Interface(port, group.vlan, group.is_ipv6))
            if not (is_feed or self.receivers.is_requested(port, group)):
                self._membership_changed(group, self.membership.await_members(port, group, source))

    # Packets other than reports.

    def _receive_query(self, packet: Packet, query: Query) -> None:
        interface = Interface(packet.port, packet.frame.vlan, ":" in packet.frame.source)
        if self.routers.is_router_port(interface):
            self.proxy.answer(interface, query)

    def _receive_hello(self, host: Host, packet: Packet) -> None:
        if (agent := parse_agent(host, packet.frame)) is None:
            return
        if session := self.sessions.named(agent.hello.session):
            self._open_channel(session)
        if not self.announcer.accepts(agent):
            self._agent_refused(agent)
        elif self.agents.has_space_for(agent):
            if self.agents.register(agent):
                self._agent_changed(agent)
            self.announcer.announce_to(agent)
            self.agents.send_train_if_wanted(agent)
            if agent.hello.wants_key and agent.hello.role == "receive":
                self.announcer.request_key(agent.hello.session)

    def _agent_refused(self, agent: Agent) -> None:
        """Ask for the address that the agent's host may have beside the one of its hello."""
        if session := self.sessions.named(agent.hello.session):
            if agent.hello.role == "receive":
                self.refused_hosts.note(session, agent.host)
            elif is_address(session.source):
                self.prober.search_at(agent.host.port, Scoped(session.source, session.vlan))

    def _agent_changed(self, agent: Agent) -> None:
        if agent.hello.role == "receive":
            self.receivers.mark(agent.hello.session, [agent.host])
        elif agent.hello.role == "relay":
            for name in (coded := self.sessions.coded_names()):
                self.receivers.mark(name, [agent.host])
            self.replanner.invalidate(coded)

    def _forward(self, packet: Packet) -> None:
        """Find a tree or a path for a host's packet. Any other has been flooded."""
        frame = packet.frame
        if _is_stream(frame):
            group = Scoped(frame.destination, frame.vlan)
            self.querier.survey(frame.vlan)
            if not self.plain_groups.forward(packet):
                self.limiter.ignore_stream(packet.port, group, frame.source)
                if self.sessions.of_group(group):
                    self.delivery.note_stray(group, packet.port, frame.source)
        elif frame.destination_mac != frames.CONTROLLER_MAC and not self.unicast.forward(packet):
            self.flooder.note_flooded(packet)

    def _forward_in_transit(self, packet: Packet) -> None:
        """Handle a packet on a link between switches, whose sender may be a host on that link."""
        frame, port = packet.frame, packet.port
        if self.discovery.serves_hosts(port) and frame.protocol != frames.PIM:
            self.prober.ask_if_present(port, frame.source_mac, Scoped(frame.source, frame.vlan))
        if _is_stream(frame) and not is_membership(frame):
            self.limiter.ignore_stream(port, Scoped(frame.destination, frame.vlan), frame.source)
        elif not self.unicast.forward(packet):
            self.flooder.note_flooded(packet)

    def _receive_probe(self, packet: Packet) -> None:
        port, frame, arrived_at = packet.port, packet.frame, self._arrival(packet)
        if (probe := parse_probe(frame.payload, self._key)) is None:
            return
        if probe.position:
            self.trains.receive_probe(probe, arrived_at)
        elif self.discovery.is_current(port, probe, arrived_at):
            origin, is_lldp = PortId(probe.dpid, probe.port), frame.ethertype == frames.LLDP
            if self.segments.is_trunk(origin, port, is_lldp, frame.vlan) and (
                trunk := self.discovery.receive_probe(port, probe, arrived_at)
            ):
                self._trunk_found(trunk)

    def _trunk_found(self, trunk: Trunk) -> None:
        """Forget the hosts at a new trunk's ends, but ask whether any are really there."""
        self.trunk_monitor.watch(trunk)
        for end in trunk.ends:
            for host in self.hosts.at(end):
                for address in host.addresses:
                    self.prober.ask_if_present(trunk.ends[0], host.mac, Scoped(address, host.vlan))
            self._clear_port(end)
        self.querier.query_port(trunk.ends[0])
        if self._probe:
            self.trains.measure(trunk)

    def _arrival(self, packet: Packet) -> float:
        """Return when the packet arrived, by the clock that leaves out the controller's stalls."""
        return packet.arrived_at - self.clock.stalled_s

    # Switches, hosts and flow entries that come and go.

    def _switch_up(self, dpid: int, ports: tuple[Port, ...]) -> None:
        is_back = dpid in self.discovery.switches
        self.outbox.connect(dpid)
        self.tables.connect(dpid)
        self.discovery.switch_up(dpid, ports)
        self._apply_port_settings([dpid])
        for port in self.discovery.lost_ports(dpid):
            self._clear_port(port)
        self.keepalive.start(dpid)
        if is_back:
            self.membership.switch_connected(self.discovery.ports(dpid))
            self.agents.switch_connected(dpid)
            self.unicast.switch_connected(dpid)

    def _port_changed(self, dpid: int, description: Port) -> None:
        port = PortId(dpid, description.number)
        if self.discovery.port_changed(dpid, description):
            self._apply_port_settings([dpid])
            self._greet(port)
        else:
            self._clear_port(port)

    def _greet(self, port: PortId) -> None:
        """Ask the hosts on a port for their groups, and for the addresses that are missing."""
        self.querier.query_port(port)
        for address in self._missing_addresses():
            self.prober.search_at(port, address)

    def _missing_addresses(self) -> list[Scoped]:
        missing = self.sources.missing_addresses() + self.receivers.missing_addresses()
        return list(dict.fromkeys(missing))

    def _search_for_hosts(self, only_dpid: int | None = None) -> None:
        for address in self._missing_addresses():
            self.prober.search(address, only_dpid)

    def _clear_port(self, port: PortId) -> None:
        """Forget the hosts on a port that is down, or has turned out to lead to a switch."""
        for host in self.hosts.at(port):
            self._forget_host(host)
        self.plain_groups.port_lost(port)
        self.sources.port_lost(port)
        self._update_sources()

    def _forget_idle_hosts(self) -> None:
        self._forget_passive_hosts([h for h in self.hosts.idle() if not self.unicast.has_paths(h)])

    def _forget_passive_hosts(self, hosts: list[Host]) -> None:
        for host in hosts:
            is_member = self.membership.has_joined(host) or self.receivers.is_receiver(host)
            if not (is_member or self.routers.is_router(host)):
                self._forget_host(host)

    def _forget_host(self, host: Host) -> None:
        for group in self.membership.remove_host(host):
            self._membership_changed(group, host)
        for agent in self.agents.remove_host(host):
            self._agent_changed(agent)
        self.routers.remove_host(host)
        self.unicast.host_left(host)
        self.hosts.remove(host)
        self.receivers.mark_port(host.port, [host])

    def _flow_removed(self, event: events.FlowRemoved) -> None:
        dpid, cookie, match, idle = event
        if cookie & entries.OWN_MASK != entries.OWN_COOKIE:
            return
        if entries.kind_of(cookie) == entries.UNICAST:
            self.unicast.flow_removed(dpid, cookie)
        elif self.tables.wants_flow(dpid, cookie):
            if idle:  # only the ingress entry of a plain group's sender can time out
                self.plain_groups.remove_sender(*group_and_source(match))
            else:
                self.tables.audit(dpid)


def _is_stream(frame: frames.Frame) -> bool:
    return frame.ethertype != frames.ARP and frames.is_routed_group(frame.destination)
