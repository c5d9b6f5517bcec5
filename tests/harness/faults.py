"""The faults and foreign equipment that tests add to the product's model of a network."""

from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

from layercast.control import events
from layercast.experiments.simulation.channel import ControlChannel
from layercast.experiments.simulation.decoding import split_messages
from layercast.experiments.simulation.fabric import Fabric
from layercast.experiments.simulation.links import Queue
from layercast.experiments.simulation.switch import TABLE_CHANGES
from layercast.experiments.simulation.timing import Timing


@dataclass
class Bridge:
    """A foreign switch that learns nothing, and so is as hard on loops as can be."""

    ports: set
    passes_lldp: bool = False
    vlans: set | None = None  # that it passes; None for all

    def passes(self, header):
        is_lldp = header["eth_type"] == 0x88CC
        is_carried = self.vlans is None or header.vlan in self.vlans
        return (self.passes_lldp or not is_lldp) and is_carried


class DroppingQueue(Queue):
    """A queue that delays single frames, but never passes a stream's excess on later.

    So no link behind it carries a burst, and the tests can hold every load to its bound.
    """

    def serve(self, offered_bps, rate_bps, limit_bits, now):
        self._advance(now)
        self._held_bits = inf if offered_bps > rate_bps else 0.0
        return super().serve(offered_bps, rate_bps, limit_bits, now)


class FaultyFabric(Fabric):
    """A fabric with bridges, bonds, silent ports and slow probes, as a `Simulation` lists them."""

    def __init__(self, simulation):
        self._net = simulation
        super().__init__(
            simulation.topology, simulation.dpids, simulation.agenda, simulation.random
        )

    def passes(self, at):
        is_silent = at in self._net.silent_ports or at[0] in self._net.frozen
        return super().passes(at) and not is_silent

    def entrances(self, host, header):
        own = [member for member in self._net.members(host.at) if self.passes(member)][:1]
        return [*own, *self.beyond(host.at, header)]

    def beyond(self, at, header):
        if bridge := self._net.bridges.get(at):
            others = sorted(bridge.ports - {at}) if bridge.passes(header) else ()
            return list(filter(self.passes, others))
        return super().beyond(at, header)

    def hosts_at(self, at):
        net = self._net
        ports = net.bridges[at].ports if at in net.bridges else {net.bond_or_port(at)}
        return [host for host in net.hosts.values() if host.at in ports]

    def drops_in_port(self, at):
        if at in self._net.bridges:
            return at in self._net.bottlenecks and self._net.bottlenecks[at].is_in_port
        return super().drops_in_port(at)

    def _enter(self, at, frame, header, *rest):
        is_probe = header["eth_type"] in (0x88CC, 0x0806)
        delay_s = self._net.probe_delays_s.get(at, 0) if is_probe else 0
        if delay_s < inf and at[0] not in self._net.frozen:
            self._after(delay_s, super()._enter, at, frame, header, *rest)

    def _is_storm(self, hop_count):
        assert self._net.may_loop or hop_count < 10_000, "a packet loops"
        return self._net.may_loop and hop_count >= 30


class FaultyChannel(ControlChannel):
    """Each switch takes its messages in order, but the switches take turns at random.

    A connection may be closed, mute or slow, and the controller may stall.
    """

    def __init__(self, simulation):
        timing = Timing(0, simulation.planning_s)
        super().__init__(simulation.controller, simulation.fabric, timing, simulation.methods)
        self.connected, self.hung_up = set(), set()
        self._net, self._queues = simulation, {}
        self._is_stopped, self._heard_at = False, 0

    def close(self):
        self._is_stopped = True
        self.connected.clear()
        self._queues.clear()

    def disconnect(self, dpid):
        self.tell([events.SwitchDown(dpid)])
        self.connected.discard(dpid)
        self._queues.pop(dpid, None)

    @contextmanager
    def stalled(self):
        self._is_stopped = True
        yield
        self._is_stopped = False
        # Its timers may well come before what the switches have sent meanwhile.
        self._carry_out(self.controller.flush(self._agenda.now))

    def tell(self, happened):
        self._heard_at = max(self._heard_at, self._agenda.now + self._net.backlog_s)
        if self._heard_at > self._agenda.now:
            self._agenda.at(self._heard_at, self._arrive, happened)
        else:
            self._arrive(happened)

    def _work(self):
        if not self._is_stopped:
            super()._work()

    def _handle(self, event):
        if isinstance(event, events.PacketIn):
            event = event._replace(arrived_at=max(event.arrived_at, self._agenda.now))
        is_heard = event.dpid in self.connected and event.dpid not in self._net.mute
        if is_heard or isinstance(event, events.SwitchDown):
            super()._handle(event)

    def _carry_out(self, output):
        self.connected.difference_update(output.dead)
        self.hung_up.update(output.dead)
        super()._carry_out(output._replace(messages={}))
        for dpid, data in output.messages.items():
            if dpid not in self._net.frozen and dpid not in self._net.mute:
                self._queues.setdefault(dpid, deque()).extend(split_messages(data))
        if output.messages:
            self._agenda.after(0, self._take_turns)

    def _take_turns(self):
        net = self._net
        while self._queues:
            if self._inbox and not self._is_stopped and net.random.random() < 0.3:
                self._agenda.after(0, self._take_turns)  # The controller answers first.
                return
            dpid = net.random.choice(list(self._queues))
            message = self._queues[dpid].popleft()
            if not self._queues[dpid]:
                del self._queues[dpid]
            net.messages[message[1]] += 1
            if answers := self._apply(dpid, message):
                self.tell(answers)
            if message[1] in TABLE_CHANGES:
                for look in net.after_each_change:
                    look()
