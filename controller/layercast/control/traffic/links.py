"""What each link carries and loses, from the counters of the ports at its ends.

Packets can go missing at two places. A port may send fewer than the trees hand to it, as a shaper
or a full queue does. Or the far switch may receive fewer than the port has sent.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from layercast.control.changes import Post, StatusChanged
from layercast.control.edge.host_table import HostTable
from layercast.control.events import PortId
from layercast.control.topology.discovery import Discovery
from layercast.control.traffic.loss import NOTICEABLE_LOSS, Loss
from layercast.control.traffic.rate_estimate import NOTICEABLE_BPS, NOTICEABLE_FALL
from layercast.openflow.counters import FLOW_LAG_S, UNSUPPORTED, PortCounts, SwitchCounts, elapsed_s

TOGETHER_S = 0.3  # Two ends are compared only if they were read within this time.
TRANSIT_S = 0.05  # Packets may be on their way for this long, without being lost.
SWALLOWED_PER_S = 6  # A foreign switch keeps our LLDP and some of our IGMP to itself.
SUSPECTED_S = 2.5  # A suspect switch is read every second for this long.


class PortTraffic(NamedTuple):
    """What a port has sent and received between two readings."""

    sent: int  # packets
    received: int
    sent_bps: float
    received_bps: float


class Interval(NamedTuple):
    """The last two readings of a switch's ports."""

    started_at: float
    ended_at: float
    before: Mapping[int, PortCounts]
    after: Mapping[int, PortCounts]

    @property
    def seconds(self) -> float:
        return self.ended_at - self.started_at

    def of(self, number: int) -> PortTraffic | None:
        """Return a port's traffic, or None if its counters are new, reset or not kept."""
        old, new = self.before.get(number), self.after.get(number)
        if not (old and new and old.sent <= new.sent and old.received <= new.received):
            return None
        if UNSUPPORTED in new or self.seconds <= 0:
            return None
        seconds = elapsed_s(old, new, self.seconds)
        return PortTraffic(
            new.sent - old.sent,
            new.received - old.received,
            8 * (new.sent_bytes - old.sent_bytes) / seconds,
            8 * (new.received_bytes - old.received_bytes) / seconds,
        )


@dataclass(slots=True)
class LinkLoss:
    """The loss of the link out of one port: in the port, and on the way."""

    in_port: Loss = field(default_factory=Loss)
    on_the_way: Loss = field(default_factory=Loss)
    judged_at: float = 0.0
    ends_compared_at: float = 0.0

    @property
    def share(self) -> float:
        return 1 - (1 - self.in_port.share) * (1 - self.on_the_way.share)

    @property
    def is_ongoing(self) -> bool:
        """Whether the loss is certain, and the latest interval has had some too."""
        places = self.in_port, self.on_the_way
        return any(loss.share and loss.latest_share > NOTICEABLE_LOSS for loss in places)


class LinkTraffic:
    """The latest interval of every switch, and the links that seem to lose packets."""

    def __init__(self, discovery: Discovery, hosts: HostTable, post: Post) -> None:
        self.intervals: dict[int, Interval] = {}  # by switch
        self.losses: dict[PortId, LinkLoss] = {}
        self.own_frames: Counter[PortId] = Counter()  # sent by trials since the port was last read
        self._discovery, self._hosts, self._post = discovery, hosts, post
        self._previous: dict[int, Interval] = {}  # by switch, the interval before the latest
        self._suspected_until: dict[int, float] = {}  # by switch
        self._sent_bps: dict[int, float] = {}  # by switch, as the status last showed it

    def suspects(self, now: float) -> list[int]:
        """Return the switches to read out of turn."""
        self._suspected_until = {d: end for d, end in self._suspected_until.items() if end > now}
        return list(self._suspected_until)

    def far_end(self, port: PortId) -> PortId | None:
        """Return the one port of ours that should receive all that this port sends, if any does."""
        state = self._discovery.port_state(port)
        if state and state.trunk:
            return state.trunk.far_end(port) if state.trunk.working else None
        segment = state.segment if state else None
        if segment and len(segment.active) == 2 and not self._hosts.at(segment.appointed):
            return dict(zip(segment.active, reversed(segment.active), strict=True)).get(port)
        return None

    def has_lagging_counters(self, port: PortId) -> bool:
        """Return whether the counters at either end of the port's link may be out of date."""
        states = (self._discovery.port_state(end) for end in (port, self.far_end(port)) if end)
        return any(state.description.has_lagging_counters for state in states if state)

    def traffic(self, port: PortId) -> PortTraffic | None:
        interval = self.intervals.get(port.dpid)
        return interval.of(port.number) if interval else None

    def passed_bps(self, port: PortId) -> float:
        """Return the rate that has lately got through the link out of the port."""
        if far := self.far_end(port):
            return traffic.received_bps if (traffic := self.traffic(far)) else 0.0
        return traffic.sent_bps if (traffic := self.traffic(port)) else 0.0

    def forget_loss(self, port: PortId) -> None:
        if (loss := self.losses.pop(port, None)) and loss.share:
            self._post(StatusChanged())

    def take(self, counts: SwitchCounts, offered: Mapping[int, int]) -> None:
        """Take a switch's counters, and by port the packets that its trees have sent meanwhile."""
        dpid, now = counts.dpid, counts.read_at
        earlier = self.intervals.get(dpid) or Interval(now, now, {}, {})
        interval = Interval(earlier.ended_at, now, earlier.after, counts.ports)
        self._previous[dpid], self.intervals[dpid] = earlier, interval
        for number, state in self._discovery.switches[dpid].ports.items():
            port = PortId(dpid, number)
            old, new = earlier.after.get(number), counts.ports.get(number)
            if not (old and new and state.is_up and old.sent <= new.sent < UNSUPPORTED):
                self.forget_loss(port)
                continue
            handed = offered.get(number, 0) + self.own_frames.pop(port, 0)
            self._judge(port, None, handed, new.sent - old.sent, FLOW_LAG_S)
            if far := (state.trunk or state.segment) and self.far_end(port):
                self._compare_ends(port, far, SWALLOWED_PER_S if state.segment else 0)
            elif port in self.losses:
                self.losses[port].on_the_way = Loss()
        self._show_if_changed(dpid, interval)

    def _compare_ends(self, near: PortId, far: PortId, swallowed_per_s: int) -> None:
        ours, theirs = self.intervals[near.dpid], self.intervals.get(far.dpid)
        if not (theirs and (here := ours.of(near.number)) and (there := theirs.of(far.number))):
            return
        skew_s = max(abs(ours.started_at - theirs.started_at), ours.ended_at - theirs.ended_at)
        swallowed = round(swallowed_per_s * ours.seconds)
        for port, other, sender, receiver in ((near, far, here, there), (far, near, there, here)):
            if skew_s < TOGETHER_S:
                lag_s = FLOW_LAG_S if self.has_lagging_counters(port) else TRANSIT_S
                self._judge(port, other, sender.sent - swallowed, receiver.received, skew_s + lag_s)
            elif receiver.received_bps + NOTICEABLE_BPS < (1 - NOTICEABLE_LOSS) * sender.sent_bps:
                self._suspect([near, far], ours.ended_at)

    def _judge(
        self, port: PortId, far: PortId | None, entered: int, left: int, lag_s: float
    ) -> None:
        """Note the packets into and out of a port or, if `far` is given, its link."""
        if port not in self.losses and left >= (1 - NOTICEABLE_LOSS) * entered:
            return
        loss = self.losses.setdefault(port, LinkLoss())
        latest, previous = self.intervals[port.dpid], self._previous[port.dpid]
        was_certain, loss.judged_at = bool(loss.share), latest.ended_at
        if far:
            # The lags of two intervals cancel out only if the one follows the other.
            if latest.started_at > loss.ends_compared_at + TOGETHER_S and not loss.on_the_way.share:
                loss.on_the_way = Loss()
            loss.ends_compared_at = latest.ended_at
        # The lag at an interval's start is of the packets that flowed before it.
        per_s = entered / max(latest.seconds, TOGETHER_S)
        if earlier := previous.of(port.number):
            per_s = max(per_s, earlier.sent / max(previous.seconds, TOGETHER_S))
        (loss.on_the_way if far else loss.in_port).add(max(0, entered), left, lag_s * per_s)
        if bool(loss.share) != was_certain:
            self._post(StatusChanged())
        if loss.in_port.is_suspected or loss.on_the_way.is_suspected:
            self._suspect(filter(None, [port, self.far_end(port)]), loss.judged_at)
        else:
            del self.losses[port]

    def _suspect(self, ports: Iterable[PortId], now: float) -> None:
        for port in ports:
            self._suspected_until[port.dpid] = now + SUSPECTED_S

    def _show_if_changed(self, dpid: int, interval: Interval) -> None:
        """Tell the status's readers when what a switch sends has noticeably changed."""
        if interval.before and interval.seconds > 0:
            readings = interval.before, interval.after
            old, new = (sum([port.sent_bytes for port in ports.values()]) for ports in readings)
            sent_bps, shown_bps = 8 * (new - old) / interval.seconds, self._sent_bps.get(dpid, 0.0)
            if abs(sent_bps - shown_bps) > NOTICEABLE_BPS + NOTICEABLE_FALL * shown_bps:
                self._sent_bps[dpid] = sent_bps
                self._post(StatusChanged())
