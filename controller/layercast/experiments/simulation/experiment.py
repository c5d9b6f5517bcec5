"""Playing a scenario with the real controller, among model switches and hosts."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from math import inf
from random import Random
from typing import Any

from layercast import __version__
from layercast.control import events
from layercast.control.controller import Controller
from layercast.control.status import capture
from layercast.experiments.playback import network as like_the_lab
from layercast.experiments.scenario import Scenario
from layercast.experiments.simulation.channel import ControlChannel
from layercast.experiments.simulation.fabric import Fabric
from layercast.experiments.simulation.headers import Header
from layercast.experiments.simulation.host import Host
from layercast.experiments.simulation.links import Queue, Shaper
from layercast.experiments.simulation.receiver import Participants, Receiver
from layercast.experiments.simulation.senders import Relay, Sender, UnicastFlow
from layercast.experiments.simulation.simulated import Options, Simulated
from layercast.experiments.simulation.traffic import Traffic
from layercast.hosts.adaptation.methods import adaptation_named
from layercast.model import script
from layercast.model.errors import LayercastError
from layercast.model.network import Arc
from layercast.model.session import Overrides, Policy
from layercast.model.settings import MAX_LAYERS
from layercast.openflow.entries import LOCAL
from layercast.wire.agent import Hello

PORT_STATUS_S = 0.01  # until a switch has noticed that a port is down or up
SHAPER_READ_S = 0.4  # on average, until the real controller has polled a shaper that has changed
LONGEST_START_S = 120.0
# The lab's queues count packets, so they hold this much more of full ones than their length.
_FULL_PACKETS = 1500 / like_the_lab.NOMINAL_PACKET_BYTES

# Python would otherwise print each of a simulated controller's warnings.
logging.getLogger("layercast.control").addHandler(logging.NullHandler())


class Simulation(Simulated[Receiver]):
    """Builds the model as the lab builds its network, and starts the controller and the agents."""

    controller: Controller

    def __init__(self, scenario: Scenario, options: Options, tell: Callable[[str], object]) -> None:
        super().__init__(scenario, options, tell)
        topology, random = scenario.topology, Random(f"simulation {scenario.seed}")
        told = like_the_lab.what_the_controller_is_told(topology, measures_delays=False)
        self.fabric = Fabric(topology, told.dpids, self.agenda, random)
        self.traffic = Traffic(self.fabric)
        self.controller = Controller(scenario.policy, told, random.randbytes(32), self.now, False)
        self._channel = ControlChannel(
            self.controller, self.fabric, options.timing, scenario.methods
        )
        self._sessions = {c.name: c for s in scenario.policy.sessions for c in s.expanded()}
        self._base_groups = {session.groups[0] for session in self._sessions.values()}
        self._numbers = {host: n for n, host in enumerate(topology.network.hosts, 1)}
        self._hosts: dict[tuple[str, int], Host] = {}  # by name and VLAN
        self._participants: dict[str, Participants] = defaultdict(Participants)
        self._flows: dict[tuple[str, str], UnicastFlow] = {}
        for arc, link in topology.network.links.items():
            self.fabric.link_of(arc).delay_s = link.delay_s
            self._shape(arc, link.capacity_bps)
        self._connect(told.dpids)
        for name in options.relays:
            Relay(self._host(name))
        for session in scenario.sessions_in_use(scenario.events):
            self._start_senders(session.name)
        self._await_discovery()

    @property
    def revision(self) -> int:
        return self.controller.revision

    def status(self) -> dict[str, Any]:
        with self.lock:
            return {**capture(self.controller).document(), "version": __version__}

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        self.controller.configure(policy, overrides, self.now)
        self._channel.wake(self.now)

    def _is_settled(self) -> bool:
        return self.controller.is_settled

    def _carried_bytes(self) -> Mapping[Arc, float]:
        ports, switches, now = self.fabric.port_of, self.fabric.switches, self.now
        carried = {}
        for arc in self.scenario.topology.network.links:
            dpid, number = ports.get(arc) or ports[arc.reverse]
            counts = switches[dpid].sent if arc in ports else switches[dpid].received
            _, carried[arc] = counts[number].read(now)
        return carried

    def _start_receiver(self, join: script.Join) -> Receiver:
        self._start_senders(join.session)  # A line-up's channel has none until it is joined.
        limits = (
            0.0 if join.max_rate_bps == inf else join.max_rate_bps,
            join.max_layers % MAX_LAYERS,
        )
        return Receiver(
            self._host(join.host, self._sessions[join.session].addressing.vlan),
            Hello("receive", join.session, *limits),
            self._participants[join.session],
            self._options.measures,
            partial(adaptation_named, added=self.scenario.methods),
            Random(script.seed_of(join, self.scenario.seed)),
        )

    def _change_network(self, event: script.NetworkEvent) -> None:
        match event:
            case script.LinkState(_, arc, up):
                self._set_link(arc, up)
            case script.CapacityChange(_, capacities_bps):
                for arc, capacity_bps in capacities_bps.items():
                    self._shape(arc, capacity_bps)
                    if at := self.fabric.port_of.get(arc):
                        read = events.ShaperRead(*at, capacity_bps if capacity_bps < inf else None)
                        self.agenda.after(SHAPER_READ_S, self._channel.tell, [read])
            case script.LossChange(_, shares):
                for arc, share in shares.items():
                    self.fabric.link_of(arc).lost_share = share
                    self.traffic.note_change(self.fabric.link_of(arc))
            case script.Traffic(_, sender, receiver, rate_bps):
                if (sender, receiver) not in self._flows:
                    address = self._host(receiver).address
                    self._flows[sender, receiver] = UnicastFlow(self._host(sender), address)
                self._flows[sender, receiver].set_rate(min(rate_bps, script.FASTEST_TRAFFIC_BPS))

    def _host(self, name: str, vlan: int = 0) -> Host:
        """Return a host's interface in a VLAN, which is plugged in when it is first used."""
        if (name, vlan) not in self._hosts:
            topology, mac = self.scenario.topology, like_the_lab.mac_address(self._numbers[name])
            (downlink,) = topology.arcs_by_ends[topology.network.switch_of[name], name]
            at = self.fabric.port_of[downlink]
            host = Host(name, mac, topology.addresses[name], at, self.traffic, vlan)
            self._hosts[name, vlan] = host
            self.fabric.hosts[at].append(host)
        return self._hosts[name, vlan]

    def _start_senders(self, name: str) -> None:
        if not (others := self._participants[name]).senders:
            vlan = self._sessions[name].addressing.vlan
            hosts = (self._host(host, vlan) for host in self.scenario.sources().get(name, ()))
            others.senders = [Sender(host, name, others.repair_share) for host in hosts]

    def _shape(self, arc: Arc, capacity_bps: float) -> None:
        link = self.fabric.link_of(arc)
        if not 0 < capacity_bps < inf:
            link.shaper = None
        elif link.shaper:
            link.shaper.rate_bps = capacity_bps
        else:
            link.shaper = Shaper(
                capacity_bps,
                like_the_lab.QUEUE_S * _FULL_PACKETS,
                self._options.least_queue_bytes * _FULL_PACKETS,
                priority_of=self._priority_of,
                queues=[Queue() for _ in like_the_lab.LEAST_DSCPS],
            )
        self.traffic.note_change(link)

    def _priority_of(self, header: Header) -> int:
        high, middle, _ = like_the_lab.LEAST_DSCPS
        if (queue := header.get("queue", 3)) < 3:
            return 2 - queue
        dscp = header.get("ip_dscp", 0)
        return 0 if dscp >= high or header.destination in self._base_groups else 1 + (dscp < middle)

    def _set_link(self, arc: Arc, up: bool) -> None:
        changes = []
        for direction in (arc, arc.reverse):
            if at := self.fabric.port_of.get(direction):
                self.fabric.switches[at.dpid].set_port(at.number, up)
                changes.append(events.PortChanged(at.dpid, _port(direction.tail, at.number, up)))
            self.traffic.note_change(self.fabric.link_of(direction))
        self.agenda.after(PORT_STATUS_S, self._channel.tell, changes)

    def _connect(self, dpids: Mapping[str, int]) -> None:
        for name, dpid in dpids.items():
            ports = [_port(name, number, True) for number in self.fabric.switches[dpid].ports_up]
            self._channel.tell(
                [events.SwitchUp(dpid, (*ports, events.Port(LOCAL, name, up=False)))]
            )
        shapers = ((at, self.fabric.links[at].shaper) for at in self.fabric.port_of.values())
        self._channel.tell([events.ShaperRead(*at, s.rate_bps) for at, s in shapers if s])

    def _await_discovery(self) -> None:
        give_up_at, trunks = self.now + LONGEST_START_S, self.controller.topology.discovery.trunks
        self.agenda.run_until(self.now + 1)
        while 2 * len(trunks) < len(self.fabric.peers) or not self.controller.is_settled:
            if self.now > give_up_at:
                raise LayercastError("the controller has not discovered every link")
            self.agenda.run_until(self.now + 0.25)


def _port(switch: str, number: int, up: bool) -> events.Port:
    return events.Port(number, f"{switch}-eth{number}", up=up, live=up, is_virtual=True)
