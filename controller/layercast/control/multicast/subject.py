"""The subject multicast: the sessions, from their sources and receivers to their trees."""

from collections.abc import Callable

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.multicast import coded
from layercast.control.multicast.adaptive import StreamSelector
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.damping import Damping
from layercast.control.multicast.delivery import DeliveryMonitor
from layercast.control.multicast.forwarding import SessionForwarding
from layercast.control.multicast.hellos import HelloHandler
from layercast.control.multicast.host_links import HostLinkDelays
from layercast.control.multicast.line_ups import LineUps
from layercast.control.multicast.postponement import Postponement
from layercast.control.multicast.receivers import ReceiverReview
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.replanning import Replanner
from layercast.control.multicast.rollout import Rollout
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.packets import Packet, PacketKind
from layercast.control.topology.subject import TopologySubject
from layercast.model.names import Scoped
from layercast.model.network import Arc
from layercast.model.plan import Problem, UnicastFlow
from layercast.model.session import Overrides, Policy
from layercast.openflow.tables import SwitchReady
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan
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
        live: LivePlan,
        feeds: Feeds,
        is_deferring: Callable[[], bool],
        unicast_flows: Callable[[], tuple[UnicastFlow, ...]],
    ) -> None:
        """While `is_deferring` returns True, the agents are told nothing."""
        post, outbox, clock = context.post, context.outbox, context.clock
        tables, installer, network_map = context.tables, context.installer, topology.network_map
        hosts, membership, prober = edge.hosts, edge.membership, edge.prober
        self.live, self.feeds, self._unicast_flows = live, feeds, unicast_flows
        self._post, self._map, self._hosts, self._prober = post, network_map, hosts, prober

        # Who sends each session, and who receives it.
        self.sessions = sessions = SessionTable()
        self.agents = agents = AgentTable(post, outbox, clock)
        self.sources = sources = SourceLocator(
            topology.declared, network_map, hosts, edge.routers, prober, post, clock
        )
        self.refused = refused = RefusedHosts(sessions, membership, prober, post, clock)
        self._damping = damping = Damping(live, post, clock)
        self.receivers = receivers = ReceiverReview(
            sessions, live, hosts, membership, agents, sources, network_map, damping, refused
        )
        self._line_ups = LineUps(sessions, live, sources, receivers, membership, agents, tables)

        # What the switches and the agents are told, and what the switches report.
        self._selector = selector = StreamSelector(network_map, installer, post, outbox, clock)
        self._announcer = announcer = Announcer(
            live, feeds, agents, sources, network_map, is_deferring
        )
        self.forwarding = forwarding = SessionForwarding(
            live,
            feeds,
            sources,
            network_map,
            installer,
            tables,
            selector,
            announcer.is_capped,
            post,
            clock,
        )
        self._hellos = HelloHandler(sessions, self._line_ups, agents, announcer, refused, prober)
        self.delivery = DeliveryMonitor(
            forwarding.tree_ids, installer, topology.discovery, post, outbox, clock
        )
        self._host_links = HostLinkDelays(
            live, hosts, network_map, topology.keepalive, post, outbox, clock
        )

        # New plans.
        self.postponement = Postponement(live, network_map, topology.keepalive, tables, post, clock)
        self.rollout = Rollout(live, announcer, forwarding, self.postponement, tables, clock)
        self.replanner = Replanner(live, self.rollout, self._problem, post, clock)

        clock.every(SEARCH_PERIOD_S, self._search_for_hosts)
        clock.every(CLOSING_PERIOD_S, self._close_idle_channels)

    @property
    def is_settled(self) -> bool:
        is_waiting = self.postponement.waiting or self._selector.is_switching
        return not is_waiting and self.replanner.is_planned() and self.rollout.is_idle

    def uses(self, arc: Arc) -> bool:
        """Return whether any session's packets cross the arc, to receivers or to routers."""
        return arc in self.live.loads or self.feeds.uses(arc)

    def handle(self, change: changes.Change) -> None:
        match change:
            case changes.HostHeard(_, packet, address):
                self._host_heard(packet, address)
            case changes.HelloReceived(host, frame):
                self._hellos.receive(host, frame)
            case changes.MembershipChanged(group, host):
                self._line_ups.open_if_joined(group)
                self.receivers.mark_group(group, host)
            case changes.SessionsChanged(names):
                self.forwarding.mark_edited(names)
            case changes.TreesInstalled(names):
                for name in names:
                    self._announcer.announce(name)
                self._damping.observe(names)
            case changes.HostChanged(host):
                self.receivers.mark_port(host.port, [host])
            case changes.HostForgotten(host):
                self.agents.remove_host(host)
                self.receivers.mark_port(host.port, [host])
            case changes.AgentChanged(agent) if agent.hello.role == "receive":
                self.receivers.mark(agent.hello.session, [agent.host])
            case changes.AgentChanged(agent) if agent.hello.role == "relay":
                for name in (names_relayed := coded.session_names(self.live)):
                    self.receivers.mark(name, [agent.host])
                self.replanner.invalidate(names_relayed)
            case changes.SourceMoved(line_up) if line_up.addressing.channels:
                self._line_ups.follow_source(line_up)
            case changes.SourceMoved(session):
                self.live.open(session, self.sources.node_of(session.name))
                self.replanner.invalidate([session.name])
            case changes.SourceRenumbered(session) if not session.addressing.channels:
                self.forwarding.reinstall([session.name])
                self.receivers.mark_session(session)
            case changes.GroupsSilent(groups):
                watched = (state.session for state in self.live.states() if state.receivers)
                self.sources.review_silence(watched, groups)
            case changes.ReceiverDamped(name, key):
                self.receivers.mark(name, filter(None, [self._hosts.with_key(key)]))
            case changes.StreamStopped(name):
                self.forwarding.mark_edited([name])
            case changes.StreamStarted(name):
                self._announcer.note_stock_viewer(name)
            case changes.FeedsChanged(names):
                self.forwarding.reinstall(names)
            case changes.NetworkChanged():
                self._network_changed(change)
            case changes.PortOpened(port):
                for missing in self._missing_addresses():
                    self._prober.search_at(port, missing)
            case changes.PortLost(port):
                self.sources.port_lost(port)
            case SwitchReady(dpid):
                self._search_for_hosts(dpid)
            case changes.SwitchReturned(dpid):
                self.agents.extend_timers(dpid)
            case changes.UnicastRatesChanged():
                self.replanner.request()
            case changes.RefusingSwitchesChanged():
                self.replanner.invalidate(self.live.names())
            case changes.PostponementEnded(name):
                self.replanner.request([name], urgent=True)
            case changes.PolicyChanged(policy, overrides):
                self._configure(policy, overrides)
            case changes.StaleSenderFound(port, group, source) if source:
                self.sources.heard(Scoped(source, group.vlan), port)
            case changes.StaleMemberDue(port, group, _, stream) if stream != group:
                if streamed := self.sessions.of_group(stream):
                    self._selector.inherit(streamed, stream, port)
                    self.forwarding.mark_edited([streamed.name])
            case changes.RelearningEnded():
                self.rollout.take_over()

    def update_live_plan(self) -> None:
        """Graft and prune the live plan at its present rates, and ask for a better plan."""
        leaves, joins = self.receivers.review_marked()
        for name, host in leaves:
            self.live.leave(name, host)
            # The other sessions may have made way for one that has now stopped.
            has_stopped = not self.live[name].receivers
            self.replanner.request(self.live.names() if has_stopped else [name])
        for name, member in joins:
            got_nothing = not self.live.join(name, member, self.feeds.rates_bps(name))
            self.replanner.request([name], urgent=got_nothing and 0 in member.requested)
            # An adaptive viewer asks for a key frame later, when its stream starts.
            if not member.is_adaptive:
                self._announcer.note_stock_viewer(name)
        if names := self.live.take_changed_sessions():
            self._post(changes.SessionsChanged(names))

    def _host_heard(self, packet: Packet, address: str) -> None:
        port, frame = packet.port, packet.frame
        # A stream that a router forwards shows that its source is behind that router.
        if address or frames.is_routed_group(frame.destination):
            self.sources.heard(Scoped(frame.source, frame.vlan), port)
        if packet.kind is PacketKind.DATA:
            self._host_links.receive(packet)
            if self.sessions.of_group(group := Scoped(frame.destination, frame.vlan)):
                self.delivery.note_stray(group, port, frame.source)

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
        self.live.set_headroom(policy.headroom)
        for name in difference.removed:
            self.live.close(name)
            self._announcer.lift_rate_cap(name)
        for session in difference.changed:
            self.live.redefine(session)
            self.receivers.mark_session(session)
        if difference.to_replan is not None:
            self.replanner.invalidate(difference.to_replan)
        self.sources.configure([*self.sessions.line_ups(), *self.sessions], difference.changed)
        self._line_ups.policy_changed()
        self._search_for_hosts()

    def _problem(self) -> Problem:
        relay_nodes = coded.relay_nodes(self.agents, self._map)
        policy, flows = self.sessions.open_policy(), self._unicast_flows()
        return Problem(self._map.network, policy, {}, {}, flows, relay_nodes)

    def _close_idle_channels(self) -> None:
        if self.replanner.is_planned() and self.rollout.is_idle:
            self._line_ups.close_idle_channels()

    def _missing_addresses(self) -> list[Scoped]:
        missing = self.sources.missing_addresses() + self.receivers.missing_addresses()
        return list(dict.fromkeys(missing))

    def _search_for_hosts(self, *dpids: int) -> None:
        self._prober.search(self._missing_addresses(), dpids)
