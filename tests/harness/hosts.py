"""Model hosts that do what a test tells them to, with frames that os-ken's library builds."""

from collections import deque
from dataclasses import dataclass, field

from harness import packets
from layercast.experiments.simulation.host import Host
from layercast.experiments.simulation.senders import SOURCE_PORT, Sent, Streams, offered_streams
from layercast.wire import agent


@dataclass
class Router:
    """What makes a model host a multicast router. It forwards only the groups that are joined."""

    version: int = 3  # of its queries; 0 if it sends only PIM hellos
    joined: dict = field(default_factory=dict)  # group -> sources, which are none for any source
    reporters: set = field(default_factory=set)
    interval_s: float = 2.0
    speaks_at: float = 0.0
    yields: bool = False  # It is silent for 255 s after each general query from a real address.

    def hear(self, frame, header, now):
        is_general = header.get("ipv4_dst") == "224.0.0.1"
        if self.yields and is_general and header["ipv4_src"] != "0.0.0.0":
            self.speaks_at = now + 255
        for kind, group, sources in packets.records_in(frame):
            self.reporters.add(header.get("ipv4_src") or header["ipv6_src"])
            if sources or kind in (packets.IS_EXCLUDE, packets.TO_EXCLUDE):
                self.joined[group] = sources
            else:
                self.joined.pop(group, None)


class ScriptedHost(Host):
    """A host that repeats any hellos that it is given, and sends what its senders are told to."""

    def __init__(self, simulation, name, mac, address, at, vlan, router):
        super().__init__(name, mac, address, at, simulation.traffic, vlan)
        self.router, self._net = router, simulation
        self.joined_at = {}  # group -> the time of the latest join
        self.hellos = {}  # UDP port -> Hello
        self.announcements = {}  # (role, session) -> the latest
        self.heard = deque(maxlen=200)
        self.silent = False
        self.other_addresses = ()  # which it answers for, but does not send from
        self.streams = True  # its `send` agents send packets, and not only hellos
        self.stock_bps = {}  # by group, what it sends without an agent
        self.is_on_access_port = False
        self._sent = Streams(self)

    @property
    def tag(self):
        return 0 if self.is_on_access_port else self.vlan

    @property
    def is_relay(self):
        return any(hello.role == "relay" for hello in self.hellos.values())

    def report(self, records):
        self.send(packets.report(self.mac, self.address, tuple(r[:3] for r in records)))

    def announce(self):
        """Have a router query, or say its PIM hello."""
        self.router.speaks_at = self.agenda.now + self.router.interval_s
        if self.router.version:
            self.send(packets.general_query(self.mac, self.address, self.router.version))
        else:
            self.send(packets.pim_hello(self.mac, self.address))

    def say_hello(self, port):
        self.listeners[port] = lambda payload: self._announced(port, payload)
        if not self.silent:
            payload = agent.encode(self.hellos[port])
            self.hellos[port] = self.hellos[port].lasting()
            ends = self.mac, self.address, agent.AGENT_GROUP
            self.send(packets.datagram(*ends, payload, port, agent.AGENT_PORT))

    def speak(self):
        """Send what the host repeats."""
        if self.router and self.agenda.now >= self.router.speaks_at:
            self.announce()
        for port in self.hellos:
            self.say_hello(port)

    def sent_streams(self):
        if self.streams and self._net.hosts.get(self.name) is self:
            yield from (Sent(group, SOURCE_PORT, rate) for group, rate in self.stock_bps.items())
            for hello in self.hellos.values():
                if hello.role == "send" and (told := self.announcements.get(hello[:2])):
                    yield from offered_streams(told)

    def update_streams(self):
        streams = self.sent_streams()
        self._sent.send({self.datagram(s.group, s.source_port, 5004): s for s in streams})

    def hear(self, frame, header):
        frame, _ = packets.untagged(frame)
        if header["eth_type"] != 0x88B5:
            self.heard.append(frame)
        if self.silent:
            return
        if self.router and header.get("ip_proto") in (2, 58):
            self.router.hear(frame, header, self.agenda.now)
        else:
            super().hear(frame, header)

    def _has_address(self, address):
        return address in (self.address, *self.other_addresses)

    def _report(self, records):
        if records:
            self.report(records)

    def _announced(self, port, payload):
        if not ((hello := self.hellos.get(port)) and (told := agent.parse_announcement(payload))):
            return
        before = self.announcements.get((hello.role, told.session))
        self.announcements[hello.role, told.session] = told
        if hello.role != "send":
            return
        self.update_streams()
        if told.error:
            return
        rates = tuple(offer.rate_bps for offer in told.layers)
        if rates != hello.sending_bps:
            self.hellos[port] = hello._replace(sending_bps=rates)
            self.say_hello(port)
        if rates != hello.sending_bps or (before and before.layers != told.layers):
            for look in self._net.after_each_change:
                look()
