"""The real controller logic among model switches and model hosts, on a simulated clock."""

from collections import Counter, deque
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from math import inf
from random import Random

from os_ken.ofproto import ofproto_v1_3 as of

from harness import packets
from harness.databases import LACP, Databases
from harness.switch import SMALL_FRAME_BYTES, Switch, split_messages
from harness.traffic import Bottleneck, Traffic
from layercast.control import events
from layercast.control.controller import Controller
from layercast.control.status import capture
from layercast.experiments.plugins import Plugins
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.planner.job import run_job
from layercast.wire import agent

STEP_S = 0.001  # of a task, so that events can fall between two steps
_TABLE_CHANGES = (of.OFPT_FLOW_MOD, of.OFPT_GROUP_MOD, of.OFPT_METER_MOD)
_COUNTER_REQUESTS = (of.OFPMP_FLOW, of.OFPMP_PORT_STATS, of.OFPMP_METER)
_fields = packets.header_fields


def _is_igmp_query(frame, fields):
    """Whether it is a query, other than the one that only marks a router port."""
    is_query = fields.get("ip_proto") == 2 and frame[14 + 4 * (frame[14] & 15)] == 0x11
    return is_query and fields["ipv4_src"] != "203.0.113.254"


@dataclass
class Host:
    """A model host, which answers ARP and queries and may run agents."""

    name: str
    mac: str
    address: str
    at: tuple[int, int]
    filters: dict = field(default_factory=dict)  # group -> (record type, sources)
    joined_at: dict = field(default_factory=dict)  # group -> the time of the latest join
    hellos: dict = field(default_factory=dict)  # UDP port -> Hello
    announcements: dict = field(default_factory=dict)  # (role, session) -> the latest
    heard: deque = field(default_factory=lambda: deque(maxlen=200))
    silent: bool = False
    other_addresses: tuple = ()  # which it answers for, but does not send from
    streams: bool = True  # its `send` agents send packets, and not only hellos
    stock_bps: dict = field(default_factory=dict)  # by group, what it sends without an agent
    vlan: int = 0
    is_on_access_port: bool = False
    router: "Router | None" = None

    @property
    def tag(self):
        """The VLAN that its frames show on the wire."""
        return 0 if self.is_on_access_port else self.vlan

    @property
    def is_relay(self):
        return any(hello.role == "relay" for hello in self.hellos.values())


@dataclass
class Router:
    """What makes a model host a multicast router. It forwards only the groups that are joined."""

    version: int = 3  # of its queries; 0 if it sends only PIM hellos
    joined: dict = field(default_factory=dict)  # group -> sources, which are none for any source
    reporters: set = field(default_factory=set)
    interval_s: float = 2.0
    speaks_at: float = 0.0
    yields: bool = False  # It is silent for 255 s after each general query from a real address.


@dataclass
class Bridge:
    """A foreign switch that learns nothing, and so is as hard on loops as can be."""

    ports: set
    passes_lldp: bool = False
    vlans: set | None = None  # that it passes; None for all

    def passes(self, fields):
        is_lldp, vlan = fields["eth_type"] == 0x88CC, fields["vlan_vid"] & 0xFFF
        return (self.passes_lldp or not is_lldp) and (self.vlans is None or vlan in self.vlans)


@dataclass
class Trace:
    """Where the copies of one packet went."""

    copies: Counter = field(default_factory=Counter)  # by host
    crossed: list = field(default_factory=list)  # the ports that it left by
    fields: dict = field(default_factory=dict)  # as each host got them
    arrivals: list = field(default_factory=list)  # each copy's host and fields


class Simulation:
    """A network of model switches and hosts, with the real controller logic in charge."""

    def __init__(
        self,
        topology,
        policy=None,
        seed=0,
        tell_topology=True,
        prepare=None,
        agents=True,
        **settings,
    ):
        plugins = Plugins()
        values = Value.of(plugins.with_names(settings), "test").mapping()
        scenario = load_scenario(topology, policy, None, values, methods=plugins.methods)
        self.methods = plugins.methods
        self.topology, self.policy = scenario.topology, scenario.policy
        self.network, self.random, self.now = scenario.topology.network, Random(seed), 1000.0
        self.dpids = {name: number for number, name in enumerate(self.network.switches, 1)}
        self.switches = {dpid: Switch(dpid) for dpid in self.dpids.values()}
        ports = self.topology.ports
        self.arc_from = {(self.dpids[a.tail], ports[a]): a for a in ports if a.tail in self.dpids}
        self.peers, self.hosts, self.silent_ports = {}, {}, set()
        self.bridges = {}  # by each of their ports
        self.databases = None  # until some port is given settings
        self.may_loop = False  # until the controller has found a new segment; a storm is cut short
        self.frozen = set()  # switches that stay connected, and do nothing
        self.mute = set()  # switches that forward, but whose connection passes nothing
        self.lost_shares = {}  # of the streams that leave by a port, which are lost at random
        self.bottlenecks = {}  # by the port that their link leaves by
        self.traffic, self._queued_s = Traffic(self), 0
        self.probe_delays_s = {}  # by the port that LLDP or ARP arrives at; inf for a full queue
        self.backlog_s = 0  # how long it takes until the controller hears what a switch has sent
        self.planning_s = 0.02
        for at, arc in self.arc_from.items():
            self.switches[at[0]].ports_up[at[1]] = True
            if arc.head in self.dpids:
                self.peers[at] = self.dpids[arc.head], ports[arc.reverse]
            else:
                self.add_host(arc.head, at, self.topology.addresses[arc.head])
        self.told_topology = replace(self.topology, dpids=self.dpids) if tell_topology else None
        if prepare:
            prepare(self)
        self.after_each_change = []
        self.messages = Counter()  # by type
        self._hellos_at = self._next_step_at = 0.0
        self.start_controller()
        for session in self.policy.sessions:
            for source in (
                self.sources_of(session) if agents and not session.addressing.channels else ()
            ):
                self.hello(source, "send", session.name)
        self.settle()

    # The controller and the switches.

    def start_controller(self, switches=None):
        self.controller = Controller(
            self.policy, self.told_topology, self.random.randbytes(32), self.now, probe=False
        )
        self._inbox, self._backlog = deque(), deque()
        self._queues, self._job, self.connected, self._hung_up = {}, None, set(), set()
        for name in self.dpids if switches is None else switches:
            self.connect(name)

    def configure(self, policy, overrides=None):
        self.controller.configure(policy, overrides or {}, self.now)

    def connect(self, name):
        dpid = self.dpids[name]
        self.connected.add(dpid)
        self._hung_up.discard(dpid)
        ports = [
            self._described(n, up)._replace(name=f"{name}-eth{n}")
            for n, up in self.switches[dpid].ports_up.items()
        ]
        if self.databases:
            self.read_database(dpid)
        self._inbox.append(
            events.SwitchUp(dpid, (*ports, events.Port(of.OFPP_LOCAL, name, up=False)))
        )
        for port in (port for port in ports if (dpid, port.number) in self.arc_from):
            capacity_bps = self.network.capacity_bps(self.arc_from[dpid, port.number])
            self._inbox.append(events.ShaperRead(dpid, port.number, capacity_bps))

    def disconnect(self, name):
        self._inbox.append(events.SwitchDown(self.dpids[name]))
        self.connected.discard(self.dpids[name])
        self._queues.pop(self.dpids[name], None)

    def stall(self, seconds):
        """Stop the controller. What the switches send meanwhile waits for it."""
        controller, self.controller = self.controller, None
        self.run(seconds)
        self.controller = controller
        self._pass_on(controller.flush(self.now))  # its timers may well come before that backlog

    def switch(self, name):
        return self.switches[self.dpids[name]]

    def tell_controller(self, *happened):
        self._inbox.extend(happened)

    def ends(self, a, b):
        return [at for at, arc in self.arc_from.items() if {arc.tail, arc.head} == {a, b}]

    def set_link(self, a, b, up):
        for at in self.ends(a, b):
            self.set_ports(self.members(at), up)

    def set_ports(self, ports, up):
        for dpid, number in ports:
            self.switches[dpid].ports_up[number] = up
            self._inbox.append(events.PortChanged(dpid, self._described(number, up)))

    def _described(self, number, up):
        """Only a switch with a database is an Open vSwitch, which says which ports are live."""
        return events.Port(number, up=up, speed_bps=1e10, live=up and bool(self.databases))

    def read_database(self, dpid):
        self.tell_controller(events.DatabaseRead(dpid, self.databases.bridge(self.switches[dpid])))

    def configure_port(self, at, **columns):
        """Set columns of a port's row in its switch's database."""
        self.databases = self.databases or Databases()
        self.databases.columns[at] |= columns
        if hasattr(self, "controller"):
            self.read_database(at[0])

    def put_on_access_port(self, name, vlan):
        self.hosts[name].vlan, self.hosts[name].is_on_access_port = vlan, True
        self.configure_port(self.hosts[name].at, tag=[vlan])

    def make_bond(self, at):
        """Give a link a second cable, with LACP between switches. Return both cables' ends."""
        ends = [at, self.peers[at]] if at in self.peers else [at]
        added = [self.add_port(self.arc_from[end].tail) for end in ends]
        if at in self.peers:
            self.peers |= {added[0]: added[1], added[1]: added[0]}
        for end, member in zip(ends, added, strict=True):
            self.configure_port(end, **LACP if at in self.peers else {})
            self.databases.bond_of[member] = end
        return ends, added

    def members(self, at):
        return self.databases.members(at) if self.databases else [at]

    def bond_or_port(self, at):
        return self.databases.bond_of.get(at, at) if self.databases else at

    def port(self, tail, head):
        """The port by which the link from a switch to this node leaves."""
        return next(at for at, arc in self.arc_from.items() if (arc.tail, arc.head) == (tail, head))

    def narrow(self, tail, head, rate_bps, **kind):
        """Hide a bottleneck in one direction of a link, or change its rate."""
        self.traffic.advance(0)
        bottleneck = self.bottlenecks.setdefault(
            self.port(tail, head), Bottleneck(rate_bps, **kind)
        )
        bottleneck.rate_bps = rate_bps
        return bottleneck

    def link(self, tail, head):
        return next(k for k in self.status()["links"] if (k["from"], k["to"]) == (tail, head))

    def add_port(self, name):
        """Give a switch one more port, which is up and leads nowhere yet."""
        switch = self.switch(name)
        at = switch.dpid, max(switch.ports_up) + 1
        switch.ports_up[at[1]] = True
        if hasattr(self, "controller"):
            self.tell_controller(events.PortChanged(at[0], self._described(at[1], True)))
        return at

    def add_bridge(self, ports, **kind):
        """Plug these ports into one foreign switch. No port goes down or comes up."""
        bridge = Bridge(set(ports), **kind)
        for at in ports:
            self.peers.pop(at, None)
            self.bridges[at] = bridge
        return bridge

    def remove_bridge(self, bridge):
        self.bridges = {at: other for at, other in self.bridges.items() if other is not bridge}

    def status(self):
        return capture(self.controller).document()

    def table_changes(self):
        return sum(self.messages[kind] for kind in _TABLE_CHANGES)

    def receiver(self, host, session=0):
        return next(
            (r for r in self.status()["sessions"][session]["receivers"] if r["host"] == host), None
        )

    # The hosts.

    def add_host(self, name, at, address, **traits):
        mac = "02:00:00:00:" + (len(self.hosts) + 1).to_bytes(2).hex(":")
        self.hosts[name] = Host(name, mac, address, at, **traits)
        return self.hosts[name]

    def announce(self, name):
        """Have a router query, or say its PIM hello."""
        host = self.hosts[name]
        host.router.speaks_at = self.now + host.router.interval_s
        if host.router.version:
            self.send(name, packets.general_query(host.mac, host.address, host.router.version))
        else:
            self.send(name, packets.pim_hello(host.mac, host.address))

    def sources_of(self, session):
        hosts = [host for host in self.hosts.values() if host.vlan == session.addressing.vlan]
        return [h.name for s in session.sources for h in hosts if s in (h.name, h.address)]

    def source_of(self, session):
        """The first of a session's sources that sends, or else the first."""
        return min(self.sources_of(session), key=lambda n: not self.hosts[n].streams, default=None)

    def send(self, name, frame):
        """Really send a frame: hosts hear it, and so may the controller."""
        host = self.hosts[name]
        frame = packets.tagged(frame, host.tag)
        for at in self.entrances(host.at, _fields(frame)):
            self._carry(at, frame, self._enter)

    def report(self, name, *records):
        self.send(name, packets.report(self.hosts[name].mac, self.hosts[name].address, records))

    def subscribe(self, name, groups, kind=packets.IS_EXCLUDE, sources=()):
        self.hosts[name].filters |= dict.fromkeys(groups, (kind, tuple(sources)))
        self.hosts[name].joined_at |= dict.fromkeys(groups, self.now)
        self.report(name, *((kind + 2, group, tuple(sources)) for group in groups))

    def unsubscribe(self, name, groups):
        for group in groups:
            self.hosts[name].filters.pop(group, None)
        self.report(name, *((packets.TO_INCLUDE, group, ()) for group in groups))

    def join(self, *names, layers=None, session=0, settle=True):
        for name in names:
            self.subscribe(name, self.sessions[session].groups[:layers])
        if settle:
            self.settle()

    def leave(self, *names, session=0, settle=True):
        for name in names:
            self.unsubscribe(name, self.sessions[session].groups)
        if settle:
            self.settle()

    def hello(self, name, role, session="", **fields):
        hellos = self.hosts[name].hellos
        port = next(
            (p for p, old in hellos.items() if (old.role, old.session) == (role, session)),
            50000 + len(hellos),
        )
        hellos[port] = agent.Hello(role, session, **fields)
        self._say_hello(self.hosts[name], port)

    def sending_bps(self, session):
        """The rates of the session's agent. Without one, a stock sender sends all fixed layers."""
        hellos = self.hosts[self.source_of(session)].hellos.values()
        agents = (h for h in hellos if (h.role, h.session) == ("send", session.name))
        return next((hello.sending_bps for hello in agents), session.rates.fixed_bps)

    @property
    def sessions(self):
        """The policy's sessions, with each line-up's channels in its place."""
        return [session for entry in self.policy.sessions for session in entry.expanded()]

    # Tracing, which changes nothing.

    def trace(self, name, group, source=None, source_port=50000):
        host = self.hosts[name]
        frame = packets.datagram(host.mac, source or host.address, group, b"x", source_port)
        return self.trace_frame(name, frame)

    def trace_frame(self, name, frame):
        trace = Trace()
        host = self.hosts[name]
        fields = _fields(packets.tagged(frame, host.tag))
        for at in self.entrances(host.at, fields):
            self._walk(at, fields, trace)
        if host.at in self.bridges:
            self._deliver(host.at, fields, trace, but=host)
        return trace

    def broadcast(self, name):
        host = self.hosts[name]
        return self.trace_frame(name, packets.arp_frame(host.mac, host.address, "10.9.9.9")).copies

    def unicast(self, name, to):
        sender, target = self.hosts[name], self.hosts[to]
        return packets.unicast(sender.mac, sender.address, target.mac, target.address)

    def layers_reaching(self, host, session=0):
        session = self.policy.sessions[session]
        return sum(
            self.trace(self.source_of(session), group).copies[host] for group in session.groups
        )

    @contextmanager
    def tracing(self, host, layers=None, session=0):
        """Collects how many copies of each layer the host would get, after every table change."""
        session, seen = self.policy.sessions[session], set()

        def look():
            source = self.source_of(session)
            seen.update(self.trace(source, group).copies[host] for group in session.groups[:layers])

        self.after_each_change.append(look)
        yield seen
        self.after_each_change.remove(look)

    def _walk(self, at, fields, trace, punt=None, packets=0):
        if len(trace.crossed) >= (30 if self.may_loop else 10_000):
            assert self.may_loop, "a packet loops"
            return
        switch = self.switches[at[0]]
        for port, out in switch.forward(fields | {"in_port": at[1]}, self.now, packets):
            exit_at = at[0], port
            if port == of.OFPP_CONTROLLER:
                if punt:
                    punt(at[0], out)
            elif self.passes(exit_at):
                trace.crossed.append(self.bond_or_port(exit_at))
                switch.count(port, "sent", packets, SMALL_FRAME_BYTES)
                for far in self.beyond(exit_at, out):
                    self._walk(far, out, trace, punt, packets)
                if exit_at not in self.peers:
                    self._deliver(exit_at, out, trace)

    def beyond(self, at, fields):
        """The ports at which a frame arrives that leaves by this one."""
        if bridge := self.bridges.get(at):
            others = sorted(bridge.ports - {at}) if bridge.passes(fields) else ()
            return list(filter(self.passes, others))
        return [self.peers[at]] if at in self.peers else []

    def entrances(self, at, fields):
        return [next(filter(self.passes, self.members(at)), at), *self.beyond(at, fields)]

    def hosts_behind(self, at, fields):
        ports = self.bridges[at].ports if at in self.bridges else {self.bond_or_port(at)}
        vlan = fields["vlan_vid"] & 0xFFF
        return [host for host in self.hosts.values() if host.at in ports and host.tag == vlan]

    def _deliver(self, at, fields, trace, but=None):
        """Count the hosts whose network cards accept the frame."""
        to = fields["eth_dst"]
        for host in self.hosts_behind(at, fields):
            if to.startswith("03:4c"):
                assert at in self.bridges, "a host got a marked packet"
            elif (
                host is not but
                and host.mac != fields["eth_src"]
                and (int(to[1], 16) & 1 or to == host.mac)
            ):
                trace.copies[host.name] += 1
                trace.fields[host.name] = fields
                trace.arrivals.append((host.name, fields))

    # Time.

    def run(self, seconds):
        end = self.now + seconds
        while True:
            self._exchange()
            if self.now >= end:
                return
            due = [end, self._hellos_at, self._backlog[0][0] if self._backlog else end]
            if self.controller:
                due.append(max(self.controller.next_due, self._next_step_at))
                due.append(self._job[0] if self._job else end)
            self.now = max(self.now + 1e-6, min(due))
            if self.now >= self._hellos_at:
                self._hellos_at = self.now + 0.5
                self.traffic.advance()
                for name, dpid in self.dpids.items():
                    if dpid in self._hung_up - self.frozen - self.mute:
                        self.connect(name)
                for host in self.hosts.values():
                    self._speak(host)

    def _speak(self, host):
        """Send what a host repeats. Of the streams, only those that may yet be unknown are sent."""
        if host.router and self.now >= host.router.speaks_at:
            self.announce(host.name)
        for port in host.hellos:
            self._say_hello(host, port)
        groups = [group for group, rate_bps in host.stock_bps.items() if rate_bps]
        for session in (session for session in self.policy.sessions if session.backups):
            told = host.announcements.get(("send", session.name))
            groups += [offer.group for offer in (told.layers if told else ()) if offer.rate_bps]
        for group in groups if host.streams else ():
            self.send(host.name, packets.datagram(host.mac, host.address, group))

    def settle(self):
        for _ in range(400):
            self.run(0.1)
            if self.controller.is_settled:
                return
        raise AssertionError("the controller does not settle")

    def _exchange(self):
        """Each switch takes its messages in order, but the switches take turns at random."""
        if not self.controller:
            return
        if self._job and self.now >= self._job[0]:
            job = self._job[1]
            job = job._replace(problem=replace(job.problem, methods=self.methods))
            self.controller.planned(run_job(job), self.now)
            self._job = None
        if self.now >= self._next_step_at and self.controller.step(self.now):
            self._next_step_at = self.now + STEP_S
        while True:
            while self._inbox or (self._backlog and self._backlog[0][0] <= self.now):
                if self._inbox and (self.backlog_s or self._backlog):
                    self._backlog.append((self.now + self.backlog_s, self._inbox.popleft()))
                    continue
                event = self._inbox.popleft() if self._inbox else self._backlog.popleft()[1]
                if isinstance(event, events.PacketIn):
                    event = event._replace(arrived_at=max(event.arrived_at, self.now))
                is_heard = event.dpid in self.connected and event.dpid not in self.mute
                if is_heard or isinstance(event, events.SwitchDown):
                    self.controller.handle(event, self.now)
            self._pass_on(self.controller.flush(self.now))
            if not self._queues:
                return
            while self._queues and not (self._inbox and self.random.random() < 0.3):
                self._apply_next(self.random.choice(list(self._queues)))

    def _pass_on(self, output):
        self.connected.difference_update(output.dead)
        self._hung_up.update(output.dead)
        for dpid, data in output.messages.items():
            if dpid not in self.frozen and dpid not in self.mute:
                self._queues.setdefault(dpid, deque()).extend(split_messages(data))
        if output.job:
            self._job = self.now + self.planning_s, output.job

    def _apply_next(self, dpid):
        message = self._queues[dpid].popleft()
        if not self._queues[dpid]:
            del self._queues[dpid]
        self.messages[message[1]] += 1
        if message[1] in _TABLE_CHANGES:
            self.traffic.advance()
        elif message[1] == of.OFPT_MULTIPART_REQUEST and message[9] in _COUNTER_REQUESTS:
            self.traffic.advance(1e-9)
        answers, frames = self.switches[dpid].apply(message, self.now)
        self._inbox.extend(answers)
        for port, frame in frames:
            self._carry((dpid, port), frame, self._leave_by)
        if message[1] in _TABLE_CHANGES:
            for look in self.after_each_change:
                look()

    def passes(self, at):
        silent = at in self.silent_ports or at[0] in self.frozen
        return self.switches[at[0]].ports_up[at[1]] and not silent

    def _carry(self, at, frame, how):
        if self.passes(at):
            how(at, frame)

    def _leave_by(self, at, frame):
        if (queued := self.traffic.send_frame(at, frame)) is None:
            return
        fields = _fields(frame)
        self._queued_s, counted = queued  # A host's answer is as late as this frame.
        for far in self.beyond(at, fields):
            self._enter(far, frame, counted)
        for host in self.hosts_behind(at, fields):
            self._hear(host, frame)
        self._queued_s = 0

    def _enter(self, at, frame, counted=1):
        fields = _fields(frame)
        is_probe = fields["eth_type"] in (0x88CC, 0x0806)
        delay_s = self._queued_s + (self.probe_delays_s.get(at, 0) if is_probe else 0)
        trace, arrived_at = Trace(), self.now + delay_s

        def punt(dpid, punted):
            data, cookie = packets.rewritten(frame, punted), punted["cookie"]
            self._inbox.append(events.PacketIn(dpid, punted["in_port"], data, arrived_at, cookie))

        if arrived_at < inf and at[0] not in self.frozen:
            self._walk(at, fields, trace, punt, packets=counted)
        for name in trace.copies if self.may_loop else trace.copies.elements():
            self._hear(self.hosts[name], frame)

    def _hear(self, host, frame):
        frame, _ = packets.untagged(frame)
        if frame[12:14] != b"\x88\xb5":
            host.heard.append(frame)
        if host.silent or frame[12:14] in (b"\x88\xcc", b"\x88\xb5"):
            return
        fields = _fields(frame)
        if fields.get("udp_src") == agent.AGENT_PORT and fields["eth_dst"] == host.mac:
            self._announced(
                host, fields["udp_dst"], agent.parse_announcement(frame[42:].rstrip(b"\0"))
            )
        elif fields["eth_type"] == 0x0806:
            asked = packets.decode(frame)["arp"]
            if asked.opcode == 1 and asked.dst_ip in (host.address, *host.other_addresses):
                self.send(
                    host.name,
                    packets.arp_frame(host.mac, asked.dst_ip, asked.src_ip, asked.src_mac),
                )
        elif host.router:
            self._route(host.router, frame, fields)
        elif fields.get("icmpv6_type") == 130 or _is_igmp_query(frame, fields):
            family = [g for g in host.filters if (":" in g) == ("ipv6_src" in fields)]
            if records := [(host.filters[g][0], g, host.filters[g][1]) for g in family]:
                self.report(host.name, *records)

    def _route(self, router, frame, fields):
        if (
            router.yields
            and fields.get("ipv4_dst") == "224.0.0.1"
            and fields["ipv4_src"] != "0.0.0.0"
        ):
            router.speaks_at = self.now + 255
        for kind, group, sources in packets.records_in(frame):
            router.reporters.add(fields.get("ipv4_src") or fields["ipv6_src"])
            if sources or kind in (packets.IS_EXCLUDE, packets.TO_EXCLUDE):
                router.joined[group] = sources
            else:
                router.joined.pop(group, None)

    def _announced(self, host, port, announcement):
        if hello := host.hellos.get(port):
            self.traffic.advance()
            before = host.announcements.get((hello.role, announcement.session))
            host.announcements[hello.role, announcement.session] = announcement
            if hello.role != "send" or announcement.error:
                return
            rates = tuple(offer.rate_bps for offer in announcement.layers)
            if rates != hello.sending_bps:
                host.hellos[port] = hello._replace(sending_bps=rates)
                self._say_hello(host, port)
            if rates != hello.sending_bps or (before and before.layers != announcement.layers):
                for look in self.after_each_change:
                    look()

    def _say_hello(self, host, port):
        if not host.silent:
            payload = agent.encode(host.hellos[port])
            self.send(
                host.name,
                packets.datagram(
                    host.mac, host.address, agent.AGENT_GROUP, payload, port, agent.AGENT_PORT
                ),
            )
