"""The simulation's traffic as rates, which drive the counters, meters and hidden queues."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as of

from harness import packets

PACKET_BYTES = 1000
BUCKET_BYTES = 15_000
_SHORTEST_STEP_S = 0.02
_PASSES = 4  # Each pass carries the losses of one more bottleneck downstream.


@dataclass
class Bottleneck:
    """A token bucket on the link out of a port, of which the controller is told nothing."""

    rate_bps: float
    is_in_port: bool = False  # The port's own counter then leaves out what is dropped.
    queue_s: float = 0.05  # With 0 it is a policer.
    overflows: int = 0  # the frames of the controller's that have found the queue full
    offered_bps: float = 0.0  # by the streams
    _backlog_bytes: float = -BUCKET_BYTES
    _drained_at: float = 0.0

    def enqueue(self, frame_bytes, now):
        """Return how long a frame of the controller's waits, and whether it fits in the queue."""
        most_bytes = self.queue_s * self.rate_bps / 8
        growth_bytes = (self.offered_bps - self.rate_bps) * (now - self._drained_at) / 8
        self._backlog_bytes = min(
            max(self._backlog_bytes + growth_bytes, -BUCKET_BYTES), most_bytes
        )
        self._drained_at, wait_s = now, 8 * max(0, self._backlog_bytes) / self.rate_bps
        fits = self._backlog_bytes + frame_bytes <= most_bytes
        self._backlog_bytes += frame_bytes * fits
        self.overflows += not fits
        return wait_s, fits


class _Hop(NamedTuple):
    """A flow entry or a port that a stream passes."""

    before: int | None  # the index of the hop that feeds it, or None at the sender
    at: tuple  # the switch and the port
    flow: object = None
    is_arrival: bool = False


class Traffic:
    """Follows every sender's stream through the tables, and counts what has flowed."""

    def __init__(self, simulation):
        self._simulation, self._counted_until = simulation, simulation.now
        self.offered_bps = Counter()  # by port
        self.received_bps = Counter()  # by host and group
        self.sent_bps = {}  # by group
        self.session_ports = set()  # by which a session's packets leave

    def loss(self, host, group):
        """The share of a group's stream that does not reach a host now."""
        self.advance(0)
        return 1 - self.received_bps[host, group] / self.sent_bps[group]

    def advance(self, least_s=_SHORTEST_STEP_S):
        """Count the packets since the last call, as the tables stand now."""
        seconds = self._simulation.now - self._counted_until
        if seconds >= least_s:
            self._counted_until = self._simulation.now
            streams = [
                (group, rate, self._hops(host, group, port))
                for host, group, port, rate in self._senders()
            ]
            for _ in range(_PASSES if self._simulation.bottlenecks else 0):
                self._flow(streams, 0)
            self._flow(streams, seconds)

    def send_frame(self, at, frame):
        """Count a frame of the controller's. Return its wait and whether it counts, or None.

        Padding goes no further. Any other frame arrives even through a full queue, but uncounted.
        Of these, only ARP meets the link's random loss.
        """
        simulation, bottleneck = self._simulation, self._simulation.bottlenecks.get(at)
        wait_s, fits = bottleneck.enqueue(len(frame), simulation.now) if bottleneck else (0, True)
        is_padding = frame[6:14] == packets.PADDING_SOURCE_AND_TYPE
        lost_share = simulation.lost_shares.get(at, 0)
        if lost_share and frame[12:14] == b"\x08\x06" and simulation.random.random() < lost_share:
            return None
        passed = fits * (1 - lost_share) if is_padding else fits
        simulation.switches[at[0]].count(
            at[1], "sent", passed if self._drops_in_port(at) else 1, len(frame)
        )
        for far in simulation.beyond(at, {"eth_type": 0, "vlan_vid": 0}) if is_padding else ():
            simulation.switches[far[0]].count(far[1], "received", passed, len(frame))
        return None if is_padding else (wait_s, fits)

    def _drops_in_port(self, at):
        bottleneck = self._simulation.bottlenecks.get(at)
        is_last_hop = at not in self._simulation.peers and at not in self._simulation.bridges
        return is_last_hop or (bottleneck and bottleneck.is_in_port)

    def _senders(self):
        for host in self._simulation.hosts.values():
            if not (
                host.streams
                and any(map(self._simulation.passes, self._simulation.members(host.at)))
            ):
                continue
            yield from ((host, group, 50000, rate) for group, rate in host.stock_bps.items())
            for hello in (hello for hello in host.hellos.values() if hello.role == "send"):
                told = host.announcements.get(("send", hello.session))
                for offer in (offer for offer in (told.layers if told else ()) if offer.rate_bps):
                    weights = {part.port: part.weight for part in offer.substreams} or {50000: 1}
                    for port, weight in weights.items():
                        yield (
                            host,
                            offer.group,
                            port,
                            offer.rate_bps * weight / sum(weights.values()),
                        )

    def _hops(self, host, group, port):
        simulation, hops = self._simulation, []
        fields = packets.stream_fields(host.mac, host.address, group, port, host.tag)
        waiting = [(None, at, fields) for at in simulation.entrances(host.at, fields)]
        for before, at, arriving in waiting:
            if len(hops) > 2000:
                break  # A loop is for the tests' traces to find.
            hops.append((_Hop(before, at, is_arrival=True), arriving))
            before, switch = len(hops) - 1, simulation.switches[at[0]]
            for flow, outputs in switch.steps(arriving | {"in_port": at[1]}, simulation.now):
                hops.append((_Hop(before, at, flow), arriving))
                before = len(hops) - 1
                for number, leaving in outputs:
                    if number != of.OFPP_CONTROLLER and simulation.passes(out := (at[0], number)):
                        hops.append((_Hop(before, out), leaving))
                        waiting += [
                            (len(hops) - 1, far, leaving) for far in simulation.beyond(out, leaving)
                        ]
        return hops

    def _flow(self, streams, seconds):
        simulation, offered_bps = self._simulation, Counter()
        self.received_bps, self.sent_bps = Counter(), Counter()
        of_sessions = {group for session in simulation.sessions for group in session.groups}
        self.session_ports = set()
        packets_per_bps = seconds / 8 / PACKET_BYTES
        for group, sent_bps, hops in streams:
            self.sent_bps[group] += sent_bps
            passed_bps = []
            for (before, at, flow, is_arrival), fields in hops:
                rate_bps = sent_bps if before is None else passed_bps[before]
                switch, count = simulation.switches[at[0]], rate_bps * packets_per_bps
                if is_arrival:
                    share = 1
                    switch.count(at[1], "received", count, PACKET_BYTES)
                elif flow:
                    share = switch.count_flow(flow, count, PACKET_BYTES, rate_bps)
                else:
                    offered_bps[at] += rate_bps
                    if group in of_sessions:
                        self.session_ports.add(at)
                    share = self._passed_share(at)
                    switch.count(
                        at[1],
                        "sent",
                        count * (share if self._drops_in_port(at) else 1),
                        PACKET_BYTES,
                    )
                    for host in (
                        () if at in simulation.peers else simulation.hosts_behind(at, fields)
                    ):
                        self.received_bps[host.name, group] += rate_bps * share
                passed_bps.append(rate_bps * share)
        self.offered_bps = offered_bps
        for at, bottleneck in simulation.bottlenecks.items():
            bottleneck.enqueue(0, simulation.now)
            bottleneck.offered_bps = offered_bps[at]

    def _passed_share(self, at):
        share = 1 - self._simulation.lost_shares.get(at, 0)
        if (bottleneck := self._simulation.bottlenecks.get(at)) and self.offered_bps[at]:
            share *= min(1, bottleneck.rate_bps / self.offered_bps[at])
        return share
