"""Capacities that correct themselves: lowered where a link loses packets, and raised again later.

Either change follows a *trial* with padding. A narrow link passes no more when it is offered more,
and so is lowered to what gets through. A link with random loss passes more, and is left alone.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from math import inf
from statistics import fmean

from layercast.control.changes import CapacityMeasured, Post, StatusChanged
from layercast.control.edge.host_table import HostTable
from layercast.control.events import PortId
from layercast.control.packets import Packet, PacketKind
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.links import LinkTraffic
from layercast.control.traffic.padding import (
    TIMING_POSITION,
    HostTiming,
    PaddedLink,
    Padding,
    Timing,
    Window,
    time_host,
)
from layercast.model.clock import Clock, Task, Until
from layercast.openflow.outbox import Outbox
from layercast.wire import lldp
from layercast.wire.train import MEASURABLE_BPS

REVIEW_S = 0.25
MOST_TRIALS = 4  # At one time this many may run, and as many more for links that lose packets.
LINKS_REVIEWED_PER_S = 400  # With many measured links, each is tried less often.
# A link that passes this much of its capacity is as wide as believed, and merely overloaded.
AS_BELIEVED = 0.95
LEAST_CAPACITY_BPS = 20e3  # A link that passes less has failed, which its probes will show.

# The trial of a link that loses packets.
WATCH_S, TEST_S = 0.4, 0.45
GENTLE_PADDING, FORCED_PADDING = 0.5, 2.0  # of what gets through
LEAST_FORCED_BPS = 1e6  # Fewer frames than this would leave the result to chance.
STANDING_QUEUE_S = 0.005
SETTLE_S = 2.0  # Losses are ignored for this long after a new capacity, while the plan follows.
FIRST_RETEST_S, LAST_RETEST_S = 4.0, 120.0  # the growing pause while a loss seems to be random
MOST_RANDOM_LOSS = 0.25  # Above this, the pause does not grow.

# The trial of a link that may have widened.
STEP_S, CONFIRM_S = 0.25, 1.0
GROWTH = 1.3  # of the rate, in each step
WORTHWHILE_RISE = 1.07
IDLE_PAUSE_S, FIRST_BUSY_PAUSE_S, LAST_BUSY_PAUSE_S = 6.0, 10.0, 45.0


_Trial = Generator[float | Until, None, None]


@dataclass
class _History:
    """What the earlier trials of one link mean for the next."""

    tried_at: float
    busy_pause_s: float = FIRST_BUSY_PAUSE_S
    settled_at: float = 0.0
    random_loss: float = 0.0
    retest_at: float = 0.0
    retest_pause_s: float = FIRST_RETEST_S


class CapacityFollower:
    """Decides which links to try, and posts the capacities that the trials find."""

    def __init__(
        self,
        topology: TopologySubject,
        links: LinkTraffic,
        hosts: HostTable,
        key: bytes,
        post: Post,
        outbox: Outbox,
        clock: Clock,
    ) -> None:
        self._discovery, self._map = topology.discovery, topology.network_map
        self._links, self._hosts, self._key = links, hosts, key
        self._post, self._outbox, self._clock = post, outbox, clock
        self._histories: dict[PortId, _History] = {}
        self._running: dict[PortId, Padding] = {}
        self._next_review_at = 0.0
        clock.every(REVIEW_S, self._review)

    def has_random_loss(self, port: PortId) -> bool:
        return port in self._histories and self._histories[port].random_loss > 0

    def try_soon(self, *ports: PortId) -> None:
        """Have these ports' links tried now and again soon, since they may well have widened."""
        for port in self._discovery.limited_ports.intersection(ports):
            history = self._history(port)
            history.tried_at, history.busy_pause_s = -inf, IDLE_PAUSE_S / 2

    def receive(self, packet: Packet) -> None:
        """Look at a packet that may be a trial's timing probe, or a host's answer to one."""
        if not self._running:
            return
        if packet.kind is PacketKind.PROBE:
            probe = lldp.parse_probe(packet.frame.payload, self._key)
            padding = probe and self._running.get(PortId(probe.dpid, probe.port))
            if probe and padding and probe.position == TIMING_POSITION:
                padding.timing.answered(probe.sent_at, packet.arrived_at)
        elif (padding := self._running.get(packet.port)) and isinstance(padding.timing, HostTiming):
            padding.timing.receive(packet)

    def _review(self) -> None:
        for port in [port for port in self._links.losses if self._may_be_narrow(port)]:
            self._start(port, self._test_loss, 2 * MOST_TRIALS)
        limited = self._discovery.limited_ports
        if len(self._running) < MOST_TRIALS and self._clock.now >= self._next_review_at:
            self._next_review_at = self._clock.now + len(limited) / LINKS_REVIEWED_PER_S
            for port in sorted(filter(self._may_be_wider, limited), key=self._tried_at):
                self._start(port, self._widen, MOST_TRIALS)

    def _may_be_narrow(self, port: PortId) -> bool:
        loss, history, now = self._links.losses[port], self._histories.get(port), self._clock.now
        if not loss.is_ongoing or (history and now < history.settled_at):
            return False
        if history and now < history.retest_at and loss.share < 1.5 * history.random_loss + 0.03:
            return False
        return self._links.passed_bps(port) < AS_BELIEVED * self._capacity_bps(port)

    def _may_be_wider(self, port: PortId) -> bool:
        history = self._history(port)
        if (waited_s := self._clock.now - history.tried_at) < IDLE_PAUSE_S:
            return False
        is_idle = self._links.passed_bps(port) < 0.1 * self._capacity_bps(port)
        is_due = is_idle or waited_s >= history.busy_pause_s
        return is_due and self._map.capacity_source(port) == "measured"

    def _start(self, port: PortId, trial: Callable[[PortId, Padding], _Trial], most: int) -> None:
        def run(padding: Padding) -> Task:
            try:
                yield from trial(port, padding)
            finally:
                del self._running[port]

        is_possible = port.dpid in self._outbox.connected and self._capacity_bps(port)
        if is_possible and port not in self._running and len(self._running) < most:
            self._running[port] = self._padding(port)
            self._clock.start_task(run(self._running[port]))

    def _test_loss(self, port: PortId, padding: Padding) -> _Trial:
        """Find out whether the link is narrow, and if so lower its capacity."""
        started_at, timing, history = self._clock.now, padding.timing, self._history(port)
        lost_share = self._links.losses[port].share
        transit_s = timing.known_s if timing.known_s < inf else 0.0
        plain = yield from padding.window(0.0, WATCH_S + transit_s)
        if plain is None or plain.passed_bps < LEAST_CAPACITY_BPS:
            history.settled_at = self._clock.now + SETTLE_S
            return
        if timing.least_s > timing.known_s + STANDING_QUEUE_S:
            full = yield from padding.window(0.0, TEST_S)
        else:
            full = yield from _saturate(padding, plain, lost_share, self._capacity_bps(port))
        if full is None:
            self._note_random_loss(port, lost_share)
            return
        # Two windows that differ much show that the link has changed in between.
        is_steady = abs(full.passed_bps - plain.passed_bps) < 0.1 * full.passed_bps
        windows = [plain, full] if is_steady else [full]
        yield from self._lower(port, fmean(window.passed_bps for window in windows), started_at)

    def _lower(self, port: PortId, passed_bps: float, tried_at: float) -> _Trial:
        """Lower a capacity if the loss has lasted through the trial, and was no passing burst."""
        losses = self._links.losses
        yield Until(lambda: port not in losses or losses[port].judged_at > tried_at + WATCH_S, 2.0)
        is_lasting = port in losses and losses[port].is_ongoing
        if is_lasting and LEAST_CAPACITY_BPS < passed_bps < AS_BELIEVED * self._capacity_bps(port):
            self._set_capacity(port, passed_bps)
            self._histories[port] = _History(self._clock.now, settled_at=self._clock.now + SETTLE_S)
            self._clock.after(SETTLE_S, lambda: self._links.forget_loss(port))

    def _note_random_loss(self, port: PortId, lost_share: float) -> None:
        history, now = self._history(port), self._clock.now
        if lost_share > MOST_RANDOM_LOSS or now > history.retest_at + LAST_RETEST_S:
            history.retest_pause_s = FIRST_RETEST_S
        history.random_loss = lost_share
        history.retest_at = now + history.retest_pause_s
        history.retest_pause_s = min(2 * history.retest_pause_s, LAST_RETEST_S)
        self._post(StatusChanged())

    def _widen(self, port: PortId, padding: Padding) -> _Trial:
        """Find out whether the link carries more than believed, and if so raise its capacity."""
        history, believed_bps = self._history(port), self._capacity_bps(port)
        history.tried_at = self._clock.now
        history.busy_pause_s = min(2 * history.busy_pause_s, LAST_BUSY_PAUSE_S)
        kept_share = 1 - history.random_loss if port in self._links.losses else 1.0
        stated_bps = self._map.stated_capacity_bps(port)
        # An empty link has not shown its random loss, and has no stream that more loss would harm.
        least_share = 0.5 if self._links.passed_bps(port) < LEAST_CAPACITY_BPS else 0.9
        passed_bps = yield from _fill(padding, believed_bps, stated_bps, kept_share, least_share)
        if passed_bps > AS_BELIEVED * stated_bps or believed_bps <= MEASURABLE_BPS < passed_bps:
            self._set_capacity(port, inf)
        elif passed_bps > WORTHWHILE_RISE * believed_bps:
            self._set_capacity(port, passed_bps)
            # A busy machine may have ended the trial too early, so the next one follows at once.
            self.try_soon(port)

    def _set_capacity(self, port: PortId, rate_bps: float) -> None:
        self._post(CapacityMeasured(port, float(f"{rate_bps:.3g}")))

    def _padding(self, port: PortId) -> Padding:
        state = self._discovery.switches[port.dpid].ports[port.number]
        far = self._links.far_end(port)
        vlan = state.description.vlans.default_vlan if far and state.segment else 0

        def send_probe() -> None:
            build = lldp.build_probe if state.trunk else lldp.build_beacon
            probe = lldp.Probe(port.dpid, port.number, self._clock.now, TIMING_POSITION)
            self._outbox.send_frame(port.dpid, [port.number], build(probe, self._key), vlan)

        hosts = [host for host in self._hosts.at(port) if host.addresses]
        if hosts and not far:
            timing: Timing = time_host(max(hosts, key=lambda host: host.heard_at), self._outbox)
        else:
            known_s = state.trunk.directions[port].delay.probes.least_s if state.trunk else inf
            timing = Timing(send_probe, known_s)
        is_losing = port in self._links.losses and self._links.losses[port].share
        rate_bps = self._links.passed_bps(port) if is_losing else self._capacity_bps(port)
        is_segment, is_lagging = bool(far and state.segment), self._links.has_lagging_counters(port)
        link = PaddedLink(port, far, is_segment, vlan, is_lagging, rate_bps, self._links.own_frames)
        return Padding(link, timing, self._outbox, self._clock)

    def _history(self, port: PortId) -> _History:
        return self._histories.get(port) or self._histories.setdefault(
            port, _History(self._clock.now)
        )

    def _tried_at(self, port: PortId) -> float:
        return self._history(port).tried_at

    def _capacity_bps(self, port: PortId) -> float:
        arc = self._map.arc_from(port)
        return self._map.network.capacity_bps(arc) if arc else 0.0


def _fill(
    padding: Padding, believed_bps: float, stated_bps: float, kept_share: float, least_share: float
) -> Generator[float, None, float]:
    """Raise a link's load in steps until it is full, and return what it then carries.

    Return 0 if that is little more than believed. `kept_share` is what random loss lets through,
    and the link is full if less than `least_share` of that arrives.
    """
    if (window := (yield from padding.window(0.0, STEP_S))) is None:
        return 0.0
    load_bps = window.passed_bps / kept_share
    most_bps = min(stated_bps, load_bps + GROWTH * MEASURABLE_BPS)
    target_bps, seconds = min(GROWTH * believed_bps, most_bps), STEP_S
    while target_bps > max(load_bps, believed_bps):
        if (window := (yield from padding.window(target_bps - load_bps, seconds))) is None:
            break
        passed_bps = window.passed_bps / kept_share
        is_losing = passed_bps < least_share * (load_bps + window.padded_bps)
        is_full = window.late_share > 0.2 or is_losing
        if not is_full and target_bps < most_bps:
            target_bps, seconds = min(GROWTH * target_bps, most_bps), STEP_S
        elif seconds == CONFIRM_S:
            return passed_bps
        elif is_full and passed_bps < WORTHWHILE_RISE * believed_bps:
            break
        else:
            # A shaper's bucket lets a burst pass, so only a longer window after it shows its rate.
            seconds = CONFIRM_S
    return 0.0


def _saturate(
    padding: Padding, plain: Window, lost_share: float, believed_bps: float
) -> Generator[float, None, Window | None]:
    """Pad a lossy link. Return the last window if the link is narrow, and otherwise None."""
    gentle_bps = min(GENTLE_PADDING * plain.passed_bps, MEASURABLE_BPS)
    wanted_bps = 0.0 if plain.late_share > 0.5 else gentle_bps
    gentle = yield from padding.window(wanted_bps, TEST_S)
    if not (gentle and _is_narrow(plain, gentle, wanted_bps, lost_share)):
        return None
    # Jitter, chance or a stream's own swings may have misled that test. So the link is given much
    # more, whatever the probes say, but only what it has room for if it is as wide as believed.
    room_bps = min(believed_bps - plain.passed_bps / max(1 - lost_share, 0.01), MEASURABLE_BPS)
    forced_bps = min(max(FORCED_PADDING * plain.passed_bps, LEAST_FORCED_BPS), room_bps)
    if forced_bps < gentle_bps:
        return gentle
    forced = yield from padding.window(forced_bps, TEST_S, gives_way=False)
    return forced if forced and _is_narrow(plain, forced, forced_bps, lost_share) else None


def _is_narrow(plain: Window, padded: Window, wanted_bps: float, lost_share: float) -> bool:
    """Judge a lossy link by a window without padding, and one in which `wanted_bps` was tried."""
    if padded.padded_bps <= 0.05 * wanted_bps:
        return True  # The streams alone keep a queue.
    if padded.padded_bps < 0.3 * wanted_bps:
        return False  # Only the padding has made a queue, so the link had a little to spare.
    return padded.passed_bps - plain.passed_bps < 0.4 * padded.padded_bps * (1 - lost_share)
