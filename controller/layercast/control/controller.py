"""The controller: the one module that wires the parts together.

Its owner gives it events with `handle`, and then calls `flush` for the messages that they lead to.
A part's method returns what it has changed. Changes made by a timer or a switch's reply wait in
their part until `flush` calls its `take_...` method. The functions that `__init__` hands to parts
only answer questions, and change nothing.

To follow a join, read from `handle` down to `_install`.
"""

from collections.abc import Iterator
from typing import NamedTuple

from layercast.control import events
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.agents import Agent, AgentTable, parse_agent
from layercast.control.edge.host_links import HostLinkDelays
from layercast.control.edge.host_table import HOST_IDLE_S, Host, HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.packet_in import Kind, Packet, PacketClassifier
from layercast.control.edge.querier import Querier
from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.events import Event, Port, PortId
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.delivery import DeliveryMonitor
from layercast.control.multicast.forwarding import SessionForwarding
from layercast.control.multicast.plain_groups import PlainGroups
from layercast.control.multicast.postponement import Postponement
from layercast.control.multicast.receivers import Join, Leave, ReceiverReview, Refusal
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.replanning import Replanner
from layercast.control.multicast.rollout import Rollout
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.recovery.audit import Auditor
from layercast.control.recovery.avoidance import Avoidance
from layercast.control.recovery.restart import GracefulRestart
from layercast.control.switching.flooding import Flooder
from layercast.control.switching.unicast import UnicastForwarding
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.liveness import TrunkMonitor
from layercast.control.topology.network_map import NetworkMap
from layercast.control.topology.trains import PacketTrains
from layercast.control.topology.trunk_delays import TrunkDelays
from layercast.model.clock import Clock
from layercast.model.names import is_address
from layercast.model.network import Network, Topology
from layercast.model.plan import Problem
from layercast.model.session import Overrides, Policy
from layercast.openflow import entries
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import group_and_source
from layercast.openflow.tables import SwitchTables
from layercast.planner.best_effort import BestEffortRouter
from layercast.planner.job import Job, Result
from layercast.planner.live import LivePlan
from layercast.wire import frames
from layercast.wire.lldp import parse_probe
from layercast.wire.membership import parse_report

SEARCH_PERIOD_S = 10.0  # between searches for sources and static members that are missing


class Output(NamedTuple):
    """What the controller asks its owner to do."""

    messages: dict[int, bytes]  # to send, by switch
    job: Job | None  # to run elsewhere; its result goes to `planned`
    dead: list[int]  # the switches whose connections are to be closed


class Controller:
    """The whole control logic, without sockets or threads. The status reads its public parts."""

    def __init__(
        self, policy: Policy, topology: Topology | None, key: bytes, now: float, probe: bool = True
    ) -> None:
        """`key` signs LLDP, and should be random. Without `probe`, no link is measured."""
        topology = topology or Topology(Network())
        self._key, self._probe = key, probe
        self._clock = clock = Clock(now)
        self.outbox = outbox = Outbox(clock)
        self.tables = tables = SwitchTables(outbox, seed=int.from_bytes(key[:3], "big"))
        self.installer = installer = TreeInstaller(tables, outbox, clock)

        self.discovery = discovery = Discovery(outbox, clock, key)
        self.network_map = network_map = NetworkMap(discovery, topology)
        self._trains = PacketTrains(discovery, network_map, outbox, clock, key, self._is_idle)
        self._keepalive = keepalive = Keepalive(discovery, outbox, clock)
        self._trunk_delays = TrunkDelays(discovery, keepalive, clock)
        self._trunk_monitor = TrunkMonitor(discovery, outbox, clock, installer.feeders)

        self.limiter = RateLimiter(outbox, clock)
        self.classifier = PacketClassifier(discovery, self.limiter)
        self.hosts = hosts = HostTable(clock)
        self._prober = prober = AddressProber(hosts, discovery, outbox, clock)
        self._querier = querier = Querier(discovery, outbox, clock, policy.query_interval_s)
        self.membership = membership = GroupMembership(querier, outbox, clock)
        self._agents = agents = AgentTable(outbox, clock)

        self.sessions = sessions = SessionTable()
        self.live = live = LivePlan(network_map.network, policy.headroom)
        self.sources = sources = SourceLocator(topology, network_map, hosts, prober, clock)
        self._receivers = ReceiverReview(
            sessions, live, hosts, membership, agents, sources, network_map
        )
        self.refused_hosts = RefusedHosts(sessions, membership, prober, clock)
        self._host_links = HostLinkDelays(
            self._ports_to_time, hosts, discovery, keepalive, outbox, clock
        )
        self.forwarding = SessionForwarding(live, sources, network_map, installer, tables, clock)
        self.delivery = DeliveryMonitor(
            self.forwarding.channels, installer, discovery, outbox, clock
        )
        self._announcer = Announcer(live, agents, sources, network_map)
        self.postponement = postponement = Postponement(live, network_map, keepalive, tables, clock)
        self.rollout = Rollout(live, self._announcer, self.forwarding, postponement, tables, clock)
        self.replanner = replanner = Replanner(live, self.rollout, clock, self._problem)

        router = BestEffortRouter(live.loads)
        self.plain_groups = PlainGroups(
            sessions, membership, network_map, router, installer, outbox
        )
        self._unicast = UnicastForwarding(hosts, network_map, router, outbox, clock)
        self._flooder = Flooder(discovery, hosts, outbox, clock)

        clock.every(SEARCH_PERIOD_S, self._search_for_hosts)
        clock.every(HOST_IDLE_S / 5, self._forget_idle_hosts)
        self.auditor = auditor = Auditor(tables, installer, network_map, outbox, clock)
        self.avoidance = Avoidance(
            discovery,
            network_map,
            auditor,
            installer,
            tables,
            outbox,
            clock,
            self._unicast.ports_in_use,
        )
        self.restart = GracefulRestart(
            discovery, tables, installer, clock, membership, replanner.is_planned
        )
        self.configure(policy, {}, now)

    # The fast path, in the order of a join.

    def handle(self, event: Event, now: float) -> None:
        """Give an event to the part that it concerns. Its effects on the trees wait for `flush`."""
        self._clock.advance(now)
        match event:
            case events.PacketIn():
                if packet := self.classifier.classify(event):
                    self._dispatch(packet)
            case events.Answered(dpid, xid, body):
                self._keepalive.heard(dpid)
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
                for group in self.membership.receive_report(host, parse_report(packet.frame)):
                    self._membership_changed(group, host)
            case Kind.HELLO if host := self._learn_host(packet):
                self._receive_hello(host, packet)
            case Kind.DATA if not self._flooder.is_echo(packet) and self._learn_host(packet):
                self._host_links.receive(packet.port, packet.frame, self._arrival(packet))
                self._forward(packet)
            case Kind.LLDP:
                self._receive_lldp(packet)
            case Kind.TRANSIT:
                self._unicast.forward(packet)

    def _learn_host(self, packet: Packet) -> Host | None:
        """Enter a packet's sender in the host table. Return None if the table has no place."""
        port, frame = packet.port, packet.frame
        if (sighting := self.hosts.learn(port, frame.source_mac, frame.source)) is None:
            return None
        if sighting.moved_from:
            self.membership.host_moved(sighting.moved_from, port)
            self._unicast.remove_paths()
        if sighting.is_news:
            self._receivers.mark_port(port, [sighting.host])
            self._prober.check(
                sighting.host, [a for a in sighting.host.spare_addresses() if a != frame.source]
            )
        if sighting.rival:
            self._prober.check(sighting.rival, [frame.source])
        self.network_map.note_address(port, frame.source)
        if "." in frame.source and frames.is_group_mac(frame.destination_mac):
            self.discovery.note_host(port)
        self.sources.heard(frame.source, port)
        self._update_sources()
        return sighting.host

    def _membership_changed(self, group: str, host: Host) -> None:
        self._receivers.mark_group(group, host)
        self.plain_groups.mark_group(group)

    def flush(self, now: float) -> Output:
        """Run the timers that are due, and act on all changes since the last call together."""
        self._clock.advance(now)
        self._clock.run_due()
        for dpid in (dead := self._keepalive.take_dead()):
            self.outbox.disconnect(dpid)
        self._collect_background_changes()
        self._update_network()
        self._update_receivers()
        self._announcer.set_muted(self.restart.defers_changes)
        if not self.restart.defers_changes:
            self._install()
        if self._unicast.take_rate_change():
            self.replanner.request()
        return Output(self.outbox.take(), self.replanner.take_job(), dead)

    def _update_receivers(self) -> None:
        """Graft and prune the live plan at its present rates, and ask for a better plan."""
        for change in self._receivers.take_changes():
            match change:
                case Join(name, member):
                    got_nothing = not self.live.join(name, member)
                    self.replanner.request([name], urgent=got_nothing and 0 in member.requested)
                case Leave(name, host):
                    self.live.leave(name, host)
                    # The others may have made way for a session that has now stopped.
                    has_stopped = not self.live[name].receivers
                    self.replanner.request(self.live.names() if has_stopped else [name])
                case Refusal(session, host):
                    self.refused_hosts.note(session, host)

    def _install(self) -> None:
        """Send what has changed in the live plan to the switches, and then to the agents."""
        for name in self.forwarding.install(self.live.take_changes()):
            self._announcer.announce(name)
        self.plain_groups.install()
        self.rollout.raise_rates_when_confirmed()
        if self.live.loads:
            self.restart.note_own_trees()

    # The slow path.

    @property
    def next_due(self) -> float:
        """The time by which `flush` and `step` must be called, even if no event comes."""
        return self._clock.next_due

    def step(self, now: float) -> bool:
        """Run one step of a task. Return whether there was one; if so, `flush` must follow."""
        self._clock.advance(now)
        return self._clock.step()

    def planned(self, result: Result | None, now: float) -> None:
        """Take the result of the latest job, or None if planning has failed."""
        self._clock.advance(now)
        self._update_network()  # which may show that the result is outdated
        self.replanner.finish(result)

    def _problem(self) -> Problem:
        relays = self._agents.relays().values()
        nodes = frozenset(filter(None, (self.network_map.node_at(r.host.port) for r in relays)))
        network, policy = self.network_map.network, self.sessions.policy
        return Problem(network, policy, {}, {}, self._unicast.flows(), nodes)

    # Changes of the policy, the network and the sources.

    def configure(self, policy: Policy, overrides: Overrides, now: float) -> None:
        """Apply a policy and the operator's overrides. Only what differs is changed."""
        self._clock.advance(now)
        change = self.sessions.configure(policy, overrides)
        self.live.set_headroom(policy.headroom)
        self._querier.set_interval(policy.query_interval_s)
        for name in change.removed:
            self.live.close(name)
            self._announcer.lift_rate_cap(name)
        for session in change.changed:
            self.live.redefine(session)
            self._receivers.mark_session(session)
        if change.to_replan is not None:
            self.replanner.invalidate(change.to_replan)
        self.sources.configure(policy.sessions, change.changed)
        self._update_sources()
        self._search_for_hosts()
        self.plain_groups.policy_changed()

    def _update_network(self) -> None:
        if not self.discovery.has_changes:
            return
        self.avoidance.review()  # a link that it withholds may now be needed
        change = self.network_map.update(self.discovery.take_changes())
        # A repair could cut a receiver off, so trees leave a withheld link only by a new plan.
        withheld = set(filter(self.network_map.is_withheld, change.arcs))
        repaired = self.live.set_network(
            change.after, [a for a in change.arcs if a not in withheld]
        )
        repaired |= self.live.sessions_on(withheld)
        self.replanner.network_changed(change, repaired)
        self.forwarding.network_changed(change)
        for port in change.ports:
            self._receivers.mark_port(port, self.hosts.at(port))
        self.sources.network_changed()
        self._update_sources()
        self._unicast.network_changed(change)
        self.plain_groups.network_changed(change)

    def _update_sources(self) -> None:
        for session, node, has_moved, has_new_address in self.sources.take_changes():
            if has_new_address:
                self.forwarding.reinstall([session.name])
                self._receivers.mark_session(session)
            if has_moved:
                self.live.open(session, node)
                self.replanner.invalidate([session.name])

    def _collect_background_changes(self) -> None:
        """Pass on what timers and the switches' replies have changed."""
        for dpid, stale in self.tables.take_stale_entries():
            for port, group, source in self.restart.found_stale_entries(dpid, stale):
                if source:
                    self.sources.heard(source, port)
                    self.plain_groups.add_sender(port, group, source)
        for dpid in self.tables.take_ready_switches():
            self.discovery.switch_ready(dpid)
            self.membership.start_querying(dpid)
            self._search_for_hosts(dpid)
        if self.restart.take_relearned():
            self.rollout.take_over()
            self._unicast.remove_paths(on_every_switch=True)
        for port, group, source, _ in self.restart.take_due_members():
            if not self._receivers.is_requested(port, group):
                self._membership_changed(group, self.membership.await_members(port, group, source))
        if self.avoidance.take_change():
            self.replanner.invalidate(self.live.names())
        if names := self.postponement.take_due():
            self.replanner.request(names, urgent=True)
        for host in self._prober.take_renumbered():
            self._receivers.mark_port(host.port, [host])
        for group, host in self.membership.take_expired():
            self._membership_changed(group, host)
        for agent in self._agents.take_expired():
            self._agent_changed(agent)
        self._update_sources()

    # Packets other than reports.

    def _receive_hello(self, host: Host, packet: Packet) -> None:
        if (agent := parse_agent(host, packet.frame)) is None:
            return
        if not self._announcer.accepts(agent):
            self._agent_refused(agent)
        elif self._agents.has_space_for(agent):
            if self._agents.register(agent):
                self._agent_changed(agent)
            self._announcer.announce_to(agent)
            self._agents.send_train_if_wanted(agent)

    def _agent_refused(self, agent: Agent) -> None:
        """Ask for the address that the agent's host may have beside the one of its hello."""
        if session := self.sessions.named(agent.hello.session):
            if agent.hello.role == "receive":
                self.refused_hosts.note(session, agent.host)
            elif is_address(session.source):
                self._prober.search_at(agent.host.port, session.source)

    def _agent_changed(self, agent: Agent) -> None:
        if agent.hello.role == "receive":
            self._receivers.mark(agent.hello.session, [agent.host])
        elif agent.hello.role == "relay":
            for name in (coded := self.sessions.coded_names()):
                self._receivers.mark(name, [agent.host])
            self.replanner.invalidate(coded)

    def _forward(self, packet: Packet) -> None:
        """Forward a host's packet that has matched no flow entry."""
        frame = packet.frame
        if frame.ethertype != frames.ARP and frames.is_routed_group(frame.destination):
            if not self.plain_groups.forward(packet):
                self.limiter.ignore_stream(packet.port, frame.destination, frame.source)
                if self.sessions.of_group(frame.destination):
                    self.delivery.note_stray(frame.destination, packet.port, frame.source)
        elif frame.destination_mac != frames.CONTROLLER_MAC and not self._unicast.forward(packet):
            self._flooder.flood(packet)

    def _receive_lldp(self, packet: Packet) -> None:
        if (probe := parse_probe(packet.frame.payload, self._key)) is None:
            return
        arrived_at = self._arrival(packet)
        if probe.position:
            self._trains.receive_probe(probe, arrived_at)
        elif trunk := self.discovery.receive_probe(packet.port, probe, arrived_at):
            self._trunk_monitor.watch(trunk)
            for end in trunk.ends:
                self._clear_port(end)
            if self._probe:
                self._trains.measure(trunk)

    def _arrival(self, packet: Packet) -> float:
        """Return when the packet arrived, by the clock that leaves out the controller's stalls."""
        return packet.arrived_at - self._clock.stalled_s

    def _ports_to_time(self) -> Iterator[PortId]:
        """Yield the host ports whose delay counts towards a bound, and is not declared."""
        for state in (s for s in self.live.states() if s.session.has_delay_bound):
            nodes = state.source, *(receiver.member.node for receiver in state.receivers.values())
            ports = filter(None, map(self.network_map.port_of, nodes))
            yield from (port for port in ports if not self.network_map.has_declared_delay(port))

    def _is_idle(self, port: PortId) -> bool:
        """Return whether no stream leaves by the port, so that a packet train can harm none."""
        arc = self.network_map.arc_from(port)
        is_busy = arc is not None and (arc in self.live.loads or self.plain_groups.uses(arc))
        return not (is_busy or self.restart.is_relearning)

    # Switches, hosts and flow entries that come and go.

    def _switch_up(self, dpid: int, ports: tuple[Port, ...]) -> None:
        is_back = dpid in self.discovery.switches
        self.outbox.connect(dpid)
        self.tables.connect(dpid)
        for port in self.discovery.switch_up(dpid, ports):
            self._clear_port(port)
        self._keepalive.start(dpid)
        if is_back:
            self.membership.switch_connected(self.discovery.ports(dpid))
            self._agents.switch_connected(dpid)

    def _port_changed(self, dpid: int, description: Port) -> None:
        port = PortId(dpid, description.number)
        if self.discovery.port_changed(dpid, description):
            self._querier.query_port(port)
            for address in self._missing_addresses():
                self._prober.search_at(port, address)
        else:
            self._clear_port(port)

    def _missing_addresses(self) -> list[str]:
        missing = self.sources.missing_addresses() + self._receivers.missing_addresses()
        return list(dict.fromkeys(missing))

    def _search_for_hosts(self, only_dpid: int | None = None) -> None:
        for address in self._missing_addresses():
            self._prober.search(address, only_dpid)

    def _clear_port(self, port: PortId) -> None:
        """Forget the hosts on a port that is down, or has turned out to lead to a switch."""
        for host in self.hosts.at(port):
            self._forget_host(host)
        self.sources.port_lost(port)
        self._update_sources()

    def _forget_idle_hosts(self) -> None:
        for host in self.hosts.idle():
            if not (self.membership.has_joined(host) or self._receivers.is_receiver(host)):
                self._forget_host(host)

    def _forget_host(self, host: Host) -> None:
        for group in self.membership.remove_host(host):
            self._membership_changed(group, host)
        for agent in self._agents.remove_host(host):
            self._agent_changed(agent)
        self.hosts.remove(host)
        self._receivers.mark_port(host.port, [host])

    def _flow_removed(self, event: events.FlowRemoved) -> None:
        dpid, cookie, match, idle = event
        if cookie & entries.OWN_MASK != entries.OWN_COOKIE:
            return
        if entries.kind_of(cookie) == entries.UNICAST:
            self._unicast.flow_removed(dpid, cookie)
        elif self.tables.wants_flow(dpid, cookie):
            if idle:  # only the ingress entry of a plain group's sender can time out
                self.plain_groups.remove_sender(*group_and_source(match))
            else:
                self.tables.audit(dpid)
