"""The subject multicast: the sessions, from their sources and receivers to their trees."""

from collections.abc import Callable, Iterator

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.events import PortId
from layercast.control.multicast import coded
from layercast.control.multicast.adaptive import StreamSelector
from layercast.control.multicast.agents import Agent, AgentTable
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.damping import Damping
from layercast.control.multicast.failover import Detours
from layercast.control.multicast.forwarding import SessionForwarding
from layercast.control.multicast.hellos import HelloHandler
from layercast.control.multicast.host_links import HostLinkDelays
from layercast.control.multicast.line_ups import LineUps
from layercast.control.multicast.loss_repair import LossRepair
from layercast.control.multicast.on_air import OnAir
from layercast.control.multicast.outages import Outages
from layercast.control.multicast.postponement import Postponement
from layercast.control.multicast.receivers import ReceiverReview
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.replanning import Replanner
from layercast.control.multicast.restraint import Restraint
from layercast.control.multicast.rollout import Rollout
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.multicast.standbys import Standbys
from layercast.control.multicast.stock_rates import StockRates
from layercast.control.multicast.strays import Strays
from layercast.control.packets import Packet, PacketKind
from layercast.control.queue import ChangeQueue
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.subject import TrafficSubject
from layercast.model.curve import Curve
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.model.plan import CrossTraffic, Problem
from layercast.model.session import Overrides, Policy, Session
from layercast.model.units import fits
from layercast.openflow.layout import Ingress
from layercast.openflow.tables import StaleEntriesFound, SwitchReady
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState
from layercast.wire import frames

SEARCH_PERIOD_S = 10.0  # between searches for the sources and static members that are missing
CLOSING_PERIOD_S = 1.0  # between checks for channels that have become idle


class MulticastSubject:
    """Keeps the live plan in step with the members and the network, and has it planned anew."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        edge: EdgeSubject,
        traffic: TrafficSubject,
        live: LivePlan,
        feeds: Feeds,
        is_deferring: Callable[[], bool],
        cross_traffic: Callable[[], tuple[CrossTraffic, ...]],
        spare_bps: Callable[[Arc], float],
    ) -> None:
        """While `is_deferring` returns True, the agents are told nothing.

        `spare_bps` returns the capacity that all traffic leaves on an arc.
        """
        post, outbox, clock = context.post, context.outbox, context.clock
        tables, installer, network_map = context.tables, context.installer, topology.network_map
        hosts, membership, prober = edge.hosts, edge.membership, edge.prober
        self.live, self.feeds, self._cross_traffic = live, feeds, cross_traffic
        self._post, self._map, self._hosts, self._prober = post, network_map, hosts, prober
        self._is_deferring = is_deferring

        # Who sends each session, and who receives it.
        self.sessions = sessions = SessionTable()
        self.agents = agents = AgentTable(post, outbox, clock)
        self.sources = sources = SourceLocator(
            topology.declared, network_map, hosts, edge.routers, prober, post, clock
        )
        self.refused = refused = RefusedHosts(sessions, membership, prober, post, clock)
        self._damping = damping = Damping(live, post, clock)
        restraint = Restraint(post, clock)
        self.loss_repair = loss_repair = LossRepair(
            live, feeds, network_map, installer, self._source_ingress, post, clock
        )
        self.receivers = receivers = ReceiverReview(
            sessions,
            live,
            hosts,
            membership,
            agents,
            sources,
            network_map,
            damping,
            refused,
            restraint,
            loss_repair,
        )
        self._standbys = standbys = Standbys(
            sessions, sources, topology.discovery, self._is_due_to_flow, context
        )
        self._line_ups = LineUps(
            sessions, live, sources, standbys, receivers, membership, agents, tables
        )

        self.stock_rates = stock_rates = StockRates(
            sessions, agents, sources, traffic.streams, tables, post, clock
        )

        # What the switches and the agents are told.
        self.detours = Detours(network_map, tables, spare_bps)
        self._selector = selector = StreamSelector(network_map, installer, post, outbox, clock)
        self._announcer = announcer = Announcer(
            live, feeds, agents, sources, network_map, restraint, loss_repair, is_deferring
        )
        self.forwarding = forwarding = SessionForwarding(
            live,
            feeds,
            sources,
            network_map,
            installer,
            self.detours,
            selector,
            announcer.is_capped,
            stock_rates.applies_to,
            post,
            clock,
        )
        self._with_agent: set[str] = set()  # the sessions whose source runs `layercast send`
        self.strays = Strays(clock)
        self.on_air = OnAir(
            sessions,
            live,
            agents,
            network_map,
            traffic.streams,
            forwarding.source_tree_ids,
            post,
            clock,
        )
        self.outages = Outages(live, topology.discovery, network_map, post, clock)
        self._hellos = HelloHandler(
            sessions, self._line_ups, agents, announcer, refused, prober, loss_repair
        )
        self._host_links = HostLinkDelays(
            live, hosts, network_map, topology.keepalive, post, outbox, clock
        )

        # New plans.
        self.postponement = Postponement(live, network_map, topology.keepalive, tables, post, clock)
        self.rollout = Rollout(live, announcer, forwarding, self.postponement, tables, post, clock)
        self.replanner = Replanner(live, self.rollout, self._problem, post, clock)

        clock.every(SEARCH_PERIOD_S, self._search_for_hosts)
        clock.every(CLOSING_PERIOD_S, self._close_idle_channels)
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        receivers, forwarding, replanner = self.receivers, self.forwarding, self.replanner

        # Hosts and what they ask for.
        on(changes.HostHeard, lambda c: self._host_heard(c.packet, c.address))
        on(changes.HelloReceived, lambda c: self._hellos.receive(c.host, c.frame))
        on(changes.MembershipChanged, lambda c: self._line_ups.open_if_joined(c.group))
        on(changes.MembershipChanged, lambda c: receivers.mark_group(c.group, c.host))
        on(changes.HostChanged, lambda c: receivers.mark_port(c.host.port, [c.host]))
        on(changes.HostForgotten, lambda c: self.agents.remove_host(c.host))
        on(changes.HostForgotten, lambda c: receivers.mark_port(c.host.port, [c.host]))
        on(changes.AgentChanged, lambda c: self._agent_changed(c.agent))
        on(changes.ReceiverDamped, lambda c: self._mark_hosts(c.session, [c.host]))
        on(changes.RepairNeedsChanged, lambda c: self._mark_hosts(c.session, c.hosts))

        # Sources.
        on(changes.SourceMoved, lambda c: self._source_moved(c.session))
        on(changes.SourceRenumbered, lambda c: self._source_renumbered(c.session))
        on(changes.GroupsSilent, lambda c: self.sources.review_silence(self._watched(), c.groups))
        on(changes.PortOpened, lambda c: self._search_at(c.port))
        on(changes.PortReconfigured, lambda c: self._search_at(c.port))
        on(changes.PortLost, lambda c: self.sources.port_lost(c.port))
        on(changes.PortLost, lambda c: self._standbys.port_lost(c.port))
        on(changes.OriginsChanged, lambda c: self._line_ups.follow_source(c.entry))
        on(SwitchReady, lambda c: self._search_for_hosts(c.dpid))

        # Trees and announcements.
        on(changes.SessionsChanged, lambda c: forwarding.mark_edited(c.names))
        on(changes.TreesInstalled, self._announce)
        on(changes.TreesInstalled, lambda c: self._damping.observe(c.names))
        on(changes.TreesInstalled, lambda c: self.loss_repair.mark(c.names))
        on(changes.RepairRouted, lambda c: self._announcer.announce(c.session, c.hosts))
        on(changes.StreamStopped, lambda c: forwarding.mark_edited([c.session]))
        on(changes.StreamStarted, lambda c: self._announcer.note_stock_viewer(c.session))
        on(changes.FeedsChanged, lambda c: forwarding.reinstall(c.names))
        on(changes.DetoursChanged, lambda c: forwarding.reinstall(c.names))
        for kind in (changes.TreesInstalled, changes.SharesChanged, changes.PlainLoadsChanged):
            on(kind, lambda _: forwarding.review_soon())

        # Reasons for a new plan.
        on(changes.NetworkChanged, self._network_changed)
        on(changes.CrossTrafficChanged, lambda c: replanner.request(urgent=c.is_urgent))
        on(changes.StreamsMeasured, lambda c: self.stock_rates.review(c.dpid, c.tree_ids))
        on(changes.SessionAsSentChanged, lambda c: self._redefine(c.session))
        on(changes.RefusingSwitchesChanged, lambda _: replanner.invalidate(self.live.names()))
        on(changes.PostponementEnded, lambda c: replanner.request([c.session], urgent=True))
        on(changes.PolicyChanged, lambda c: self._configure(c.policy, c.overrides))

        # What the status shows.
        on(changes.StreamsMeasured, lambda c: self.on_air.review(c.dpid, c.tree_ids))
        on(changes.SessionsChanged, lambda c: self.on_air.forget_closed(c.names))
        on(changes.HostForgotten, lambda c: self.outages.host_forgotten(c.host))
        on(changes.PortOpened, lambda c: self.outages.port_opened(c.port))

        # Recovery.
        on(changes.SwitchReturned, lambda c: self.agents.extend_timers(c.dpid))
        on(StaleEntriesFound, lambda c: self.stock_rates.recall(c.dpid, c.stale))
        on(changes.StaleSenderFound, self._inherit_sender)
        on(changes.StaleMemberDue, self._inherit_adaptive_member)
        on(changes.RelearningEnded, lambda _: self.rollout.take_over())

    @property
    def is_settled(self) -> bool:
        is_waiting = self.postponement.waiting or self._selector.is_switching
        return not is_waiting and self.replanner.is_planned() and self.rollout.is_idle

    def uses(self, arc: Arc) -> bool:
        """Return whether any session's packets cross the arc, to receivers or to routers."""
        return arc in self.live.loads or self.feeds.uses(arc)

    def entrances(self) -> set[int]:
        """Return the switches at which the sessions enter that are watched or measured."""
        return self.on_air.entrances() | self.stock_rates.entrances()

    def update_live_plan(self) -> None:
        """Graft and prune the live plan at its present rates, and ask for a better plan."""
        leaves, joins = self.receivers.review_marked()
        for name, host in leaves:
            self.live.leave(name, host)
            # The other sessions may have made way for one that has now stopped.
            has_stopped = not self.live[name].receivers
            self.replanner.request(self.live.names() if has_stopped else [name])
        for name, member in joins:
            layers = self.live.join(name, member, self.feeds.rates_bps(name))
            is_served = layers and fits(self.live[name].rates_bps[0], member.reported_bps)
            self.replanner.request([name], urgent=not is_served and 0 in member.requested)
            # An adaptive viewer asks for a key frame later, when its stream starts.
            if not member.is_adaptive:
                self._announcer.note_stock_viewer(name)
        if leaves or joins:
            self._post(changes.MembersChanged([*leaves, *((n, m.host) for n, m in joins)]))
        if names := self.live.take_changed_sessions():
            self._post(changes.SessionsChanged(names, self.live.loads.take_changed_arcs()))

    def _host_heard(self, packet: Packet, address: str) -> None:
        port, frame = packet.port, packet.frame
        group, is_data = Scoped(frame.destination, frame.vlan), packet.kind is PacketKind.DATA
        session = self.sessions.of_group(group) if is_data else None
        # A stream that a router forwards shows that its source is behind that router.
        if address or frames.is_routed_group(frame.destination):
            self.sources.heard(Scoped(frame.source, frame.vlan), port, may_move=not session)
        if is_data:
            self._host_links.receive(packet)
        if session:
            self.strays.note(group, port, frame.source)
            self._standbys.note(session, port, frame.source)

    def _is_due_to_flow(self, session: Session) -> bool:
        """Return False while a session's own sender may have been told to send nothing."""
        name = session.name
        is_wanted = self.live[name].receivers or self.feeds.rates_bps(name)
        has_agent = self.agents.senders_at(name, self.sources.port_of(name))
        return bool(is_wanted or not has_agent) and not self._is_deferring()

    def _network_changed(self, change: changes.NetworkChanged) -> None:
        """Repair the trees at once, and then see to what else depends on the links."""
        # A repair could cut a receiver off, so trees leave a withheld link only by a new plan.
        withheld = set(filter(self._map.is_withheld, change.arcs))
        repaired = self.live.set_network(
            change.after, [a for a in change.arcs if a not in withheld]
        )
        self.replanner.network_changed(change, repaired | self.live.sessions_on(withheld))
        self.forwarding.network_changed(change)
        for port in change.ports:
            self.receivers.mark_port(port, self._hosts.at(port))
        self.sources.locate_all()

    def _configure(self, policy: Policy, overrides: Overrides) -> None:
        difference = self.sessions.configure(policy, overrides)
        self.live.set_limits(policy)
        for name in difference.removed:
            self.live.close(name)
            self._announcer.lift_rate_cap(name)
        for session in difference.changed:
            self.live.redefine(session)
            self.receivers.mark_session(session)
        if difference.to_replan is not None:
            self.replanner.invalidate(difference.to_replan)
        self.sources.configure([*self.sessions.line_ups(), *self.sessions])
        self._line_ups.policy_changed()
        self.stock_rates.forget_outdated()
        self._search_for_hosts()

    def _problem(self) -> Problem:
        relay_nodes = coded.relay_nodes(self.agents, self._map)
        policy, flows = self.sessions.open_policy(), self._cross_traffic()
        return Problem(self._map.network, policy, {}, {}, flows, relay_nodes)

    def _close_idle_channels(self) -> None:
        if self.replanner.is_planned() and self.rollout.is_idle:
            self._line_ups.close_idle_channels()
            self.stock_rates.forget_outdated()

    def _missing_addresses(self) -> list[Scoped]:
        missing = self.sources.missing_addresses() + self.receivers.missing_addresses()
        return list(dict.fromkeys(missing))

    def _search_for_hosts(self, *dpids: int) -> None:
        self._prober.search(self._missing_addresses(), dpids)

    def _search_at(self, port: PortId) -> None:
        for address in self._missing_addresses():
            self._prober.search_at(port, address)

    def _agent_changed(self, agent: Agent) -> None:
        if agent.hello.role == "receive":
            self.receivers.mark(agent.hello.session, [agent.host])
        elif agent.hello.role == "send":
            self.receivers.mark(agent.hello.session, [agent.host])
            self._sender_changed(agent.hello.session)
        elif agent.hello.role == "relay":
            for name in (names := coded.session_names(self.live)):
                self.receivers.mark(name, [agent.host])
            self.replanner.invalidate(names)

    def _sender_changed(self, name: str) -> None:
        """Follow the curve of a session's agent, or measure the rates if it has no agent."""
        hellos = [a.hello for a in self.agents.senders_at(name, self.sources.port_of(name))]
        if bool(hellos) != (name in self._with_agent):
            self._with_agent ^= {name}
            self.forwarding.reinstall([name])
            if hellos:
                self.stock_rates.forget(name)
        curve = next((Curve(h.curve, h.max_layers) for h in hellos if h.curve), None)
        if session := self.sessions.set_curve(name, curve):
            self._post(changes.SessionAsSentChanged(session))

    def _redefine(self, session: Session) -> None:
        if self.sessions.is_open(session.name):
            self.live.redefine(session)
            self.receivers.mark_session(session)
            self.replanner.invalidate([session.name])

    def _mark_hosts(self, name: str, keys: list[str]) -> None:
        self.receivers.mark(name, filter(None, map(self._hosts.with_key, keys)))

    def _source_ingress(self, state: SessionState, layer: int) -> Ingress | None:
        return self.forwarding.source_ingress(state, layer)

    def _source_moved(self, session: Session) -> None:
        if session.addressing.channels:
            self._line_ups.follow_source(session)
        else:
            as_sent = self.sessions.named(session.name) or session
            if (state := self.live.get(session.name)) and state.source:
                self._announcer.request_key(session.name)  # A standby is in mid-stream.
            self.live.open(as_sent, self.sources.node_of(session.name))
            self.replanner.invalidate([session.name])
            self._sender_changed(session.name)

    def _source_renumbered(self, session: Session) -> None:
        if not session.addressing.channels:
            self.forwarding.reinstall([session.name])
            self.receivers.mark_session(session)

    def _watched(self) -> Iterator[Session]:
        return (state.session for state in self.live.states() if state.receivers)

    def _announce(self, change: changes.TreesInstalled) -> None:
        for name in change.names:
            self._announcer.announce(name)

    def _inherit_sender(self, change: changes.StaleSenderFound) -> None:
        if change.source:
            self.sources.heard(Scoped(change.source, change.group.vlan), change.port)
        session = self.sessions.of_group(change.group)
        if session and (origin := self.sources.origin_of(session, change.port, change.source)):
            self.sources.choose(self.sessions.entry_of(session), origin)
            self.sources.choose(session, origin)

    def _inherit_adaptive_member(self, change: changes.StaleMemberDue) -> None:
        if change.stream != change.group and (session := self.sessions.of_group(change.stream)):
            self._selector.inherit(session, change.stream, change.port)
            self.forwarding.mark_edited([session.name])
