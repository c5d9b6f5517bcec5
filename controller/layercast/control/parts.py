"""The parts of the controller, and what each is given.

The functions that are handed to parts only answer questions, and change nothing.
"""

from collections.abc import Iterator

from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import HostTable
from layercast.control.edge.membership import GroupMembership
from layercast.control.edge.packet_in import PacketClassifier
from layercast.control.edge.querier import Querier
from layercast.control.edge.rate_limits import RateLimiter
from layercast.control.edge.router_table import RouterTable
from layercast.control.events import PortId
from layercast.control.multicast.adaptive import StreamSelector
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.announcements import Announcer
from layercast.control.multicast.damping import Damping
from layercast.control.multicast.delivery import DeliveryMonitor
from layercast.control.multicast.forwarding import SessionForwarding
from layercast.control.multicast.host_links import HostLinkDelays
from layercast.control.multicast.line_ups import LineUps
from layercast.control.multicast.postponement import Postponement
from layercast.control.multicast.receivers import ReceiverReview
from layercast.control.multicast.refusals import RefusedHosts
from layercast.control.multicast.replanning import Replanner
from layercast.control.multicast.rollout import Rollout
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.recovery.audit import Auditor
from layercast.control.recovery.avoidance import Avoidance
from layercast.control.recovery.restart import GracefulRestart
from layercast.control.routers.feeds import RouterFeeds
from layercast.control.routers.notes import RouterNotes
from layercast.control.routers.proxy import Proxy
from layercast.control.switching.flooding import Flooder
from layercast.control.switching.plain_groups import PlainGroups
from layercast.control.switching.unicast import UnicastForwarding
from layercast.control.topology.discovery import Discovery
from layercast.control.topology.keepalive import Keepalive
from layercast.control.topology.liveness import TrunkMonitor
from layercast.control.topology.network_map import NetworkMap
from layercast.control.topology.segments import Segments
from layercast.control.topology.trains import PacketTrains
from layercast.control.topology.trunk_delays import TrunkDelays
from layercast.model.clock import Clock
from layercast.model.network import Topology
from layercast.model.plan import Problem
from layercast.model.session import Policy
from layercast.openflow.flooding import FloodTables
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.planner.live.feeds import Feeds
from layercast.planner.live.plan import LivePlan


class Parts:
    """Constructs the parts, which the controller drives and the status reads."""

    def __init__(self, topology: Topology, key: bytes, now: float) -> None:
        self.clock = clock = Clock(now)
        self.outbox = outbox = Outbox(clock)
        self.tables = tables = SwitchTables(outbox, seed=int.from_bytes(key[:3], "big"))
        self.installer = TreeInstaller(tables, outbox, clock)
        self.flood_tables = FloodTables(tables, outbox, Policy.storm_limit)
        self._build_topology(topology, key)
        self._build_edge()
        self._build_multicast(topology)
        self._build_switching()
        self._build_recovery()

    def _build_topology(self, topology: Topology, key: bytes) -> None:
        outbox, clock = self.outbox, self.clock
        self.discovery = discovery = Discovery(outbox, clock, key)
        self.network_map = network_map = NetworkMap(discovery, topology)
        self.trains = PacketTrains(discovery, network_map, outbox, clock, key, self._is_idle)
        self.keepalive = keepalive = Keepalive(discovery, outbox, clock)
        self.segments = Segments(discovery, keepalive, outbox, clock)
        self.trunk_delays = TrunkDelays(discovery, keepalive, clock)
        self.trunk_monitor = TrunkMonitor(discovery, outbox, clock, self.installer.source_counters)

    def _build_edge(self) -> None:
        discovery, outbox, clock = self.discovery, self.outbox, self.clock
        self.limiter = RateLimiter(self.flood_tables, outbox, clock)
        self.hosts = hosts = HostTable(clock)
        self.classifier = PacketClassifier(discovery, hosts, self.limiter)
        self.prober = AddressProber(hosts, discovery, outbox, clock)
        self.routers = RouterTable(outbox, clock)
        self.querier = Querier(discovery, hosts, self.routers, outbox, clock)
        self.membership = GroupMembership(self.querier, outbox, clock)
        self.agents = AgentTable(outbox, clock)

    def _build_multicast(self, topology: Topology) -> None:
        outbox, clock, tables, installer = self.outbox, self.clock, self.tables, self.installer
        network_map, hosts, routers = self.network_map, self.hosts, self.routers
        membership, agents, prober = self.membership, self.agents, self.prober
        self.sessions = sessions = SessionTable()
        self.line_ups = LineUps(sessions, membership, agents, tables)
        self.live = live = LivePlan(network_map.network, Policy.headroom)
        self.sources = sources = SourceLocator(topology, network_map, hosts, routers, prober, clock)
        self.damping = Damping(live, clock)
        self.receivers = ReceiverReview(
            sessions, live, hosts, membership, agents, sources, network_map, self.damping
        )
        self.refused_hosts = RefusedHosts(sessions, membership, prober, clock)
        self.feeds = feeds = Feeds(live.loads)
        self.router_feeds = RouterFeeds(feeds, sessions, live, routers, hosts, network_map, clock)
        self.proxy = Proxy(sessions, live, membership, routers, hosts, network_map, outbox, clock)
        self.selector = StreamSelector(network_map, installer, outbox, clock)
        self.forwarding = forwarding = SessionForwarding(
            live, feeds, sources, network_map, installer, tables, self.selector, clock
        )
        self.delivery = DeliveryMonitor(
            forwarding.tree_ids, installer, self.discovery, outbox, clock
        )
        self.announcer = Announcer(live, feeds, agents, sources, network_map)
        self.postponement = Postponement(live, network_map, self.keepalive, tables, clock)
        self.rollout = Rollout(live, self.announcer, forwarding, self.postponement, tables, clock)
        self.replanner = Replanner(live, self.rollout, clock, self._problem)
        self.host_links = HostLinkDelays(
            self._ports_to_time, hosts, self.discovery, self.keepalive, outbox, clock
        )
        self._best_effort = BestEffortRouter(live.loads)
        self.plain_groups = PlainGroups(
            sessions, membership, routers, network_map, self._best_effort, installer, outbox
        )

    def _build_switching(self) -> None:
        hosts, network_map, tables = self.hosts, self.network_map, self.flood_tables
        outbox, clock = self.outbox, self.clock
        self.unicast = UnicastForwarding(
            hosts, network_map, self._best_effort, tables, outbox, clock
        )
        self.flooder = Flooder(
            self.discovery, network_map, self.keepalive, tables, outbox, clock, hosts.vlans
        )

    def _build_recovery(self) -> None:
        outbox, clock, tables, installer = self.outbox, self.clock, self.tables, self.installer
        discovery, network_map, in_use = self.discovery, self.network_map, self.unicast.ports_in_use
        self.auditor = auditor = Auditor(tables, installer, network_map, outbox, clock)
        self.avoidance = Avoidance(
            discovery, network_map, auditor, installer, tables, outbox, clock, in_use
        )
        self.router_notes = RouterNotes(self.routers, tables)
        self.restart = GracefulRestart(
            discovery, tables, installer, clock, self.membership, self.replanner.is_planned
        )

    def _problem(self) -> Problem:
        relays = self.agents.relays().values()
        nodes = frozenset(filter(None, (self.network_map.node_at(r.host.port) for r in relays)))
        network, policy = self.network_map.network, self.sessions.open_policy()
        return Problem(network, policy, {}, {}, self.unicast.flows(), nodes)

    def _ports_to_time(self) -> Iterator[PortId]:
        """Yield the host ports whose delay counts towards a bound, and is not declared."""
        for state in (s for s in self.live.states() if s.session.has_delay_bound):
            nodes = state.source, *(receiver.member.node for receiver in state.receivers.values())
            ports = filter(None, map(self.network_map.port_of, nodes))
            yield from (port for port in ports if not self.network_map.has_declared_delay(port))

    def _is_idle(self, port: PortId) -> bool:
        """Return whether no stream leaves by the port, so that a packet train can harm none."""
        arc = self.network_map.arc_from(port)
        is_busy = arc is not None and (
            arc in self.live.loads or self.feeds.uses(arc) or self.plain_groups.uses(arc)
        )
        return not (is_busy or self.restart.is_relearning)
