"""The product's simulation, opened up for tests: scripted hosts, faults, and tracing of packets."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from random import Random

from os_ken.ofproto import ofproto_v1_3 as of

from harness import packets
from harness.databases import LACP, Databases
from harness.faults import Bridge, DroppingQueue, FaultyChannel, FaultyFabric
from harness.hosts import ScriptedHost
from layercast.control import events
from layercast.control.changes import DrainsChanged
from layercast.control.controller import Controller
from layercast.control.status import capture
from layercast.experiments.plugins import Plugins
from layercast.experiments.scenario import load_scenario
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.headers import Header
from layercast.experiments.simulation.links import Shaper
from layercast.experiments.simulation.switch import TABLE_CHANGES
from layercast.experiments.simulation.traffic import Traffic
from layercast.formats.value import Value
from layercast.openflow.entries import is_of_a_tree
from layercast.wire import agent
from layercast.wire.membership import Record

SPEAKING_PERIOD_S = 0.5


@dataclass
class Trace:
    """Where the copies of one packet went."""

    copies: Counter = field(default_factory=Counter)  # by host
    crossed: list = field(default_factory=list)  # the ports that it left by
    fields: dict = field(default_factory=dict)  # as each host got them
    arrivals: list = field(default_factory=list)  # each copy's host and fields


class Simulation:
    """A network of model switches and hosts, with the real controller logic in charge.

    Links and the control channel take no time. A test may set any attribute between two runs.
    """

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
        self.network, self.random, self.agenda = scenario.topology.network, Random(seed), Agenda()
        self.dpids = {name: number for number, name in enumerate(self.network.switches, 1)}
        self.hosts, self.silent_ports = {}, set()
        self.bridges = {}  # by each of their ports
        self.databases = None  # until some port is given settings
        self.may_loop = False  # until the controller has found a new segment; a storm is cut short
        self.frozen = set()  # switches that stay connected, and do nothing
        self.mute = set()  # switches that forward, but whose connection passes nothing
        self.lost_shares = {}  # of the streams that leave by a port, which are lost at random
        self.bottlenecks = {}  # by the port that their link leaves by
        self.probe_delays_s = {}  # by the port that LLDP or ARP arrives at; inf for a full queue
        self.backlog_s = 0  # how long it takes until the controller hears what a switch has sent
        self.planning_s = 0.02
        self.drains = {}  # by name; they outlast a restart, as stored ones do
        self.fabric, self.channel = FaultyFabric(self), None
        self.switches, self.peers = self.fabric.switches, self.fabric.peers
        self.traffic = Traffic(self.fabric)
        self.arc_from = {at: arc for arc, at in self.fabric.port_of.items()}
        self._all_hosts = []  # also those that a test has taken away
        for at, arc in self.arc_from.items():
            if at not in self.peers:
                self.add_host(arc.head, at, self.topology.addresses[arc.head])
        self.told_topology = replace(self.topology, dpids=self.dpids) if tell_topology else None
        if prepare:
            prepare(self)
        self.after_each_change = []
        self.messages = Counter()  # by type
        self.start_controller()
        for session in self.policy.sessions:
            for source in (
                self.sources_of(session) if agents and not session.addressing.channels else ()
            ):
                self.hello(source, "send", session.name)
        self.agenda.after(1e-6, self._speak)  # once the switches have their entries
        self.settle()

    @property
    def now(self):
        return self.agenda.now

    # The controller and the switches.

    def start_controller(self, switches=None):
        self.controller = Controller(
            self.policy, self.told_topology, self.random.randbytes(32), self.now, probe=False
        )
        self._tell_drains()
        if self.channel:
            self.channel.close()
        self.channel = FaultyChannel(self)
        self.connected = self.channel.connected
        for name in self.dpids if switches is None else switches:
            self.connect(name)

    def configure(self, policy, overrides=None):
        self.controller.configure(policy, overrides or {}, self.now)

    def drain(self, name, force=False):
        self.drains[name] = self.controller.recovery.drains.named(name)._replace(is_forced=force)
        self._tell_drains()

    def undo_drain(self, name):
        del self.drains[name]
        self._tell_drains()

    def _tell_drains(self):
        self.controller.handle(DrainsChanged(tuple(self.drains.values())), self.now)

    def await_drains(self):
        """Run until no traffic is being moved, and return each drain's state and reason."""
        for _ in range(200):
            self.run(0.1)
            drains = self.controller.recovery.drains.describe()
            if all(drain["state"] != "moving" for drain in drains):
                return [(drain["state"], drain["reason"]) for drain in drains]
        raise AssertionError("a drain never ends")

    def connect(self, name):
        dpid = self.dpids[name]
        self.connected.add(dpid)
        self.channel.hung_up.discard(dpid)
        ports = [
            self._described(n, up)._replace(name=f"{name}-eth{n}")
            for n, up in self.switches[dpid].ports_up.items()
        ]
        if self.databases:
            self.read_database(dpid)
        self.tell_controller(
            events.SwitchUp(dpid, (*ports, events.Port(of.OFPP_LOCAL, name, up=False)))
        )
        for port in (port for port in ports if (dpid, port.number) in self.arc_from):
            capacity_bps = self.network.capacity_bps(self.arc_from[dpid, port.number])
            self.tell_controller(events.ShaperRead(dpid, port.number, capacity_bps))

    def disconnect(self, name):
        self.channel.disconnect(self.dpids[name])

    def stall(self, seconds):
        """Stop the controller. What the switches send meanwhile waits for it."""
        with self.channel.stalled():
            self.run(seconds)

    def switch(self, name):
        return self.switches[self.dpids[name]]

    def tell_controller(self, *happened):
        self.channel.tell(happened)

    def ends(self, a, b):
        return [at for at, arc in self.arc_from.items() if {arc.tail, arc.head} == {a, b}]

    def set_link(self, a, b, up):
        for at in self.ends(a, b):
            self.set_ports(self.members(at), up)

    def set_ports(self, ports, up):
        for dpid, number in ports:
            self.switches[dpid].set_port(number, up)
            self.tell_controller(events.PortChanged(dpid, self._described(number, up)))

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

    def narrow(self, tail, head, rate_bps, queue_s=0.05, is_in_port=False):
        """Hide a bottleneck in one direction of a link, or change its rate."""
        return self.narrow_at(self.port(tail, head), rate_bps, queue_s, is_in_port)

    def narrow_at(self, at, rate_bps, queue_s=0.05, is_in_port=False):
        new = Shaper(rate_bps, queue_s, is_in_port=is_in_port, queues=[DroppingQueue()])
        shaper = self.bottlenecks.setdefault(at, new)
        shaper.rate_bps = rate_bps
        return shaper

    def tree_meters(self, name):
        """The band of each meter that a tree's ingress entry uses."""
        switch = self.switch(name)
        ingresses = (f for f in switch.flows if f.meter and is_of_a_tree(f.cookie))
        return [switch.meters[flow.meter].bands[0] for flow in ingresses]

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
        return sum(self.messages[kind] for kind in TABLE_CHANGES)

    def receiver(self, host, session=0):
        return next(
            (r for r in self.status()["sessions"][session]["receivers"] if r["host"] == host), None
        )

    # The hosts.

    def add_host(self, name, at, address, vlan=0, router=None):
        mac = "02:00:00:00:" + (len(self.hosts) + 1).to_bytes(2).hex(":")
        host = self.hosts[name] = ScriptedHost(self, name, mac, address, at, vlan, router)
        self._all_hosts.append(host)
        return host

    def announce(self, name):
        self.hosts[name].announce()

    def sources_of(self, session):
        hosts = [host for host in self.hosts.values() if host.vlan == session.addressing.vlan]
        return [h.name for s in session.sources for h in hosts if s in (h.name, h.address)]

    def source_of(self, session):
        """The first of a session's sources that sends, or else the first."""
        return min(self.sources_of(session), key=lambda n: not self.hosts[n].streams, default=None)

    def send(self, name, frame):
        """Really send a frame: hosts hear it, and so may the controller."""
        self.hosts[name].send(frame)

    def report(self, name, *records):
        self.hosts[name].report(records)

    def subscribe(self, name, groups, kind=packets.IS_EXCLUDE, sources=()):
        self.hosts[name].filters |= {group: Record(kind, group, tuple(sources)) for group in groups}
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
        self.hosts[name].say_hello(port)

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
        header = Header(packets.header_fields(packets.tagged(frame, host.tag)))
        for at in self.fabric.entrances(host, header):
            self._walk(at, header, trace)
        if host.at in self.bridges:
            self._deliver(host.at, header, trace, but=host)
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

    def _walk(self, at, header, trace):
        """Look a packet up anew in each switch, without the cache that the streams use."""
        if len(trace.crossed) >= (30 if self.may_loop else 10_000):
            assert self.may_loop, "a packet loops"
            return
        for _, copies in self.switches[at[0]].steps(at[1], header):
            for port, out, _ in copies:
                if port != of.OFPP_CONTROLLER and self.fabric.passes(exit_at := (at[0], port)):
                    trace.crossed.append(self.bond_or_port(exit_at))
                    for far in self.fabric.beyond(exit_at, out):
                        self._walk(far, out, trace)
                    self._deliver(exit_at, out, trace)

    def _deliver(self, at, header, trace, but=None):
        if header["eth_dst"].startswith("03:4c") and at not in (*self.peers, *self.bridges):
            behind = (host.tag for host in self.fabric.hosts_at(at))
            assert header.vlan not in behind, "a host got a marked packet"
        for host in self.fabric.accepting(at, header):
            if host is not but:
                trace.copies[host.name] += 1
                trace.fields[host.name] = header
                trace.arrivals.append((host.name, header))

    # What flows, as rates.

    def offered_bps(self, at):
        """The streams that are sent to a port, by group."""
        self._take_up_changes()
        rates_bps = Counter()
        for header, rate_bps in self.traffic.offered_bps(self.fabric.links[at]):
            rates_bps[header.destination] += rate_bps
        return rates_bps

    def received_bps(self, host):
        """The streams that reach a host, by the group to which they were sent."""
        self._take_up_changes()
        rates_bps = Counter()
        for stream, copies in self.hosts[host].arriving.items():
            rates_bps[stream.header.destination] += sum(copy.rate_bps for copy in copies)
        return rates_bps

    def loss(self, host, group):
        """The share of a group's stream that does not reach a host now."""
        received_bps = self.received_bps(host)[group]
        sent = (stream for sender in self.hosts.values() for stream in sender.sent_streams())
        return 1 - received_bps / sum(stream.rate_bps for stream in sent if stream.group == group)

    # Time.

    def run(self, seconds):
        self._take_up_changes()
        self.channel.timing = self.channel.timing._replace(planning_s=self.planning_s)
        self.channel.wake(self.now)
        self.agenda.run_until(self.now + seconds)

    def settle(self):
        for _ in range(400):
            self.run(0.1)
            if self.controller.is_settled:
                return
        raise AssertionError("the controller does not settle")

    def _take_up_changes(self):
        """Have the model follow whatever a test has set since the last run."""
        for switch in self.switches.values():
            switch.note_change()
        for at in {*self.bottlenecks, *self.lost_shares, *self.fabric.links}:
            link = self.fabric.links[at]
            link.shaper, link.lost_share = self.bottlenecks.get(at), self.lost_shares.get(at, 0)
        for link in (*self.fabric.links.values(), *self.fabric.uplinks.values()):
            self.traffic.note_change(link)
        for host in self._all_hosts:
            host.update_streams()
        self.traffic.update()

    def _speak(self):
        self.agenda.after(SPEAKING_PERIOD_S, self._speak)
        for name, dpid in self.dpids.items():
            if dpid in self.channel.hung_up - self.frozen - self.mute:
                self.connect(name)
        for host in self.hosts.values():
            host.speak()
