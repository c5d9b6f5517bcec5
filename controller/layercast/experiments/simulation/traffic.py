"""Streams as rates, which follow the switches' tables and drive their counters.

Each stream is a tree of *hops*: onto a link, through a switch, to a host, or to the controller. A
hop works out from the rate that it gets what it passes on. When a table, a link or a sender
changes, only the hops that this affects are revised, so a steady network costs nothing.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from layercast.control.events import PortId
from layercast.experiments.simulation.counts import Count
from layercast.experiments.simulation.decoding import of
from layercast.experiments.simulation.fabric import Fabric
from layercast.experiments.simulation.headers import Header, header_of
from layercast.experiments.simulation.links import Link
from layercast.experiments.simulation.pipeline import Copy
from layercast.wire import frames

if TYPE_CHECKING:
    from layercast.experiments.simulation.host import Host

PUNT_PERIOD_S = 0.5  # The controller is sent one frame of a stream this often, instead of all.
_MOST_HOPS_PER_PORT = 8  # More than this are a loop, which is followed no further.
_MOST_ROUNDS = 100  # Overloaded links that feed each other agree long before this.


class Carried(NamedTuple):
    """What is left of a stream at some point of its way."""

    rate_bps: float = 0.0
    kept_share: float = 1.0  # that no queue or meter has dropped
    lucky_share: float = 1.0  # that no link has lost at random
    delay_s: float = 0.0

    @property
    def arrived_share(self) -> float:
        return self.kept_share * self.lucky_share


@dataclass(eq=False)
class Stream:
    """The packets that one host sends with one header, of which `frame` is an example."""

    host: "Host"
    frame: bytes
    rate_bps: float = 0.0
    frame_bytes: float = 0.0  # the mean size of the frames
    share: float = 1.0  # A substream has only a part of the packets that its layer needs.
    sent: Count = field(default_factory=Count)
    hop_count: int = 0

    def __post_init__(self) -> None:
        self.header = header_of(self.frame)


_Counted = list[tuple[Count, float]]  # each counter with the rate that it sees
_Onward = list[tuple[tuple, Carried]]  # each next hop's class and arguments, with what it gets


class _Hop:
    """One step of a stream. `carried` is None once the stream no longer takes it."""

    def __init__(self, traffic: "Traffic", stream: Stream) -> None:
        self.traffic, self.stream = traffic, stream
        self.carried: Carried | None = None
        self.counted: list[tuple[Count, float, float]] = []  # the packets and bytes a second
        self.next_hops: dict[Hashable, _Hop] = {}
        self.neighbours: dict[_Hop, None] = {}  # The same change affects these hops too.

    def pass_on(self, carried: Carried) -> tuple[_Counted, _Onward]:
        return [], []

    def note_revision(self) -> None:
        """Act on a change of what the hop gets."""


class _ThroughSwitch(_Hop):
    """From a port, through the tables and meters, to other ports."""

    def __init__(self, traffic: "Traffic", stream: Stream, at: PortId, header: Header) -> None:
        super().__init__(traffic, stream)
        self._at, self._header, self.neighbours = at, header, traffic.in_switch[at[0]]

    def pass_on(self, carried: Carried) -> tuple[_Counted, _Onward]:
        fabric, (dpid, number) = self.traffic.fabric, self._at
        switch = fabric.switches[dpid]
        counted: _Counted = [(switch.received[number], carried.rate_bps)]
        onward: _Onward = []
        for flow, copies in switch.look_up(number, self._header):
            counted.append((flow.count, rate_bps := carried.rate_bps))
            if meter := switch.meters.get(flow.meter):
                counted.append((meter.entered, rate_bps))
                if rate_bps > meter.rate_bps:
                    counted.append((meter.dropped, rate_bps - meter.rate_bps))
                    kept_share = carried.kept_share * meter.rate_bps / rate_bps
                    carried = carried._replace(rate_bps=meter.rate_bps, kept_share=kept_share)
            for copy in copies:
                if copy.port == of.OFPP_CONTROLLER:
                    onward.append(((_ToController, dpid, copy, flow.cookie), carried))
                elif fabric.passes(out := PortId(dpid, copy.port)):
                    onward.append(((_OnLink, fabric.links[out], out, copy.header), carried))
        return counted, onward


class _OnLink(_Hop):
    """Through a link's queue and along it, from a switch's port or, with None, from the sender."""

    def __init__(
        self, traffic: "Traffic", stream: Stream, link: Link, at: PortId | None, header: Header
    ) -> None:
        super().__init__(traffic, stream)
        self._link, self._at, self.header = link, at, header
        self.neighbours = traffic.on_link[link]

    def pass_on(self, carried: Carried) -> tuple[_Counted, _Onward]:
        fabric, link, at, header = self.traffic.fabric, self._link, self._at, self.header
        rate_bps, kept_share, lucky_share, delay_s = carried
        if shaper := link.shaper:
            queue = shaper.queues[shaper.priority_of(header)]
            rate_bps *= queue.passed_share
            kept_share *= 1 - queue.dropped_share
        luck = 1 - link.lost_share
        left = Carried(rate_bps * luck, kept_share, lucky_share * luck, delay_s + link.delay_s)
        ports = fabric.beyond(at, header) if at else fabric.entrances(self.stream.host, header)
        onward: _Onward = [((_ThroughSwitch, far, header), left) for far in ports]
        if at is None:
            return [], onward
        onward += [((_ToHost, host), left) for host in fabric.accepting(at, header)]
        sent_bps = left.rate_bps if fabric.drops_in_port(at) else carried.rate_bps
        return [(fabric.switches[at[0]].sent[at[1]], sent_bps)], onward

    def note_revision(self) -> None:
        if self._link.shaper:
            self.traffic.reloaded[self._link] = None


class _ToHost(_Hop):
    """Into a host's network card."""

    def __init__(self, traffic: "Traffic", stream: Stream, host: "Host") -> None:
        super().__init__(traffic, stream)
        self._key = host, stream
        self.neighbours = traffic.at_host[self._key]

    def note_revision(self) -> None:
        self.traffic.redelivered[self._key] = None


class _ToController(_Hop):
    """Up the control channel, as packet-ins."""

    def __init__(
        self, traffic: "Traffic", stream: Stream, dpid: int, copy: Copy, cookie: int
    ) -> None:
        super().__init__(traffic, stream)
        self._packet_in = dpid, copy, stream.frame, cookie
        traffic.fabric.agenda.after(0, self._punt)

    def _punt(self) -> None:
        if self.carried is not None:
            self.traffic.fabric.agenda.after(PUNT_PERIOD_S, self._punt)
            if self.carried.rate_bps:
                self.traffic.fabric.punt(*self._packet_in)


class Traffic:
    """Keeps every stream's hops in step with the tables, the links and the senders."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric, self._agenda = fabric, fabric.agenda
        self.in_switch: dict[int, dict[_Hop, None]] = defaultdict(dict)
        self.on_link: dict[Link, dict[_Hop, None]] = defaultdict(dict)
        self.at_host: dict[tuple[Host, Stream], dict[_Hop, None]] = defaultdict(dict)
        self.reloaded: dict[Link, None] = {}  # These links' shapers have yet to be told.
        self.redelivered: dict[tuple[Host, Stream], None] = {}  # And so have these hosts.
        self._first_hops: dict[Stream, _Hop] = {}
        self._stale: deque[_Hop] = deque()
        self._is_stale: set[_Hop] = set()
        self._is_update_due = False
        self._review_at: dict[Link, float] = {}  # when a queue will next be full or empty
        self._most_hops = _MOST_HOPS_PER_PORT * (len(fabric.port_of) + 8)
        for dpid, switch in fabric.switches.items():
            switch.on_change = partial(self._mark, self.in_switch[dpid])

    def send(self, stream: Stream, rate_bps: float, frame_bytes: float) -> None:
        """Have a stream flow at this rate from now on. A rate of 0 ends it."""
        stream.rate_bps, stream.frame_bytes = rate_bps, frame_bytes
        stream.sent.set_rate(rate_bps / 8 / frame_bytes, rate_bps / 8, self._agenda.now)
        if (hop := self._first_hops.pop(stream, None)) is None:
            uplink = self.fabric.uplinks[stream.host.at]
            header = header_of(frames.tagged(stream.frame, stream.host.tag))
            hop = _OnLink(self, stream, uplink, None, header)
        if rate_bps:
            self._first_hops[stream] = hop
        hop.carried = Carried(rate_bps) if rate_bps else None
        self._mark([hop])

    def note_change(self, link: Link) -> None:
        """Follow a change of a link's shaper or loss, or of where it leads."""
        self.reloaded[link] = None
        self._mark(self.on_link[link])

    def offered_bps(self, link: Link) -> Iterable[tuple[Header, float]]:
        """Yield the header and the rate of each stream that is sent into a link."""
        for hop in self.on_link[link]:
            assert isinstance(hop, _OnLink) and hop.carried is not None
            yield hop.header, hop.carried.rate_bps

    def update(self) -> None:
        """Revise all that has changed. The agenda does this before any time passes."""
        self._is_update_due = True
        for _ in range(_MOST_ROUNDS):
            self._revise_stale_hops()
            links, self.reloaded = self.reloaded, {}
            for link in links:
                self._review(link)
            if not self._stale:
                break
        self._revise_stale_hops()
        self._is_update_due = False
        changed, self.redelivered = self.redelivered, {}
        for host, stream in changed:
            copies = [hop.carried for hop in self.at_host[host, stream] if hop.carried is not None]
            if not copies:
                del self.at_host[host, stream]
            host.note_stream(stream, copies)

    def _mark(self, hops: Iterable[_Hop]) -> None:
        for hop in hops:
            if hop not in self._is_stale:
                self._is_stale.add(hop)
                self._stale.append(hop)
        if not self._is_update_due and (self._stale or self.reloaded):
            self._is_update_due = True
            self._agenda.after(0, self.update)

    def _revise_stale_hops(self) -> None:
        while self._stale:
            self._is_stale.remove(hop := self._stale.popleft())
            if hop.carried is None:
                hop.neighbours.pop(hop, None)
            else:
                hop.neighbours[hop] = None
            counted, onward = ([], []) if hop.carried is None else hop.pass_on(hop.carried)
            self._count(hop, counted)
            self._feed(hop, onward)
            hop.note_revision()

    def _count(self, hop: _Hop, counted: _Counted) -> None:
        frame_bytes, now = hop.stream.frame_bytes, self._agenda.now
        rates = [(count, bps / 8 / frame_bytes, bps / 8) for count, bps in counted]
        if rates != hop.counted:
            for count, packets_per_s, bytes_per_s in hop.counted:
                count.add_rate(-packets_per_s, -bytes_per_s, now)
            for count, packets_per_s, bytes_per_s in rates:
                count.add_rate(packets_per_s, bytes_per_s, now)
            hop.counted = rates

    def _feed(self, hop: _Hop, onward: _Onward) -> None:
        """Give the next hops their rates. A hop that stays keeps all that follows it."""
        stream, old, changed = hop.stream, hop.next_hops, []
        hop.next_hops = new = {}
        for place, carried in onward:
            key: Hashable = place
            while key in new:  # This is a second copy that goes the same way.
                key = (key,)
            if (following := old.pop(key, None)) is None:
                if stream.hop_count >= self._most_hops:
                    continue
                following = place[0](self, stream, *place[1:])
                stream.hop_count += 1
            new[key] = following
            if following.carried != carried:
                following.carried = carried
                changed.append(following)
        for ended in old.values():
            ended.carried = None
        stream.hop_count -= len(old)
        if changed or old:
            self._mark((*old.values(), *changed))

    def _review(self, link: Link) -> None:
        """Tell a link's shaper its load, and revise the streams if it then passes other shares."""
        if (shaper := link.shaper) is None:
            return
        loads_bps = [0.0] * len(shaper.queues)
        for header, rate_bps in self.offered_bps(link):
            loads_bps[shaper.priority_of(header)] += rate_bps
        has_changed, next_at = shaper.serve(loads_bps, self._agenda.now)
        if has_changed:
            self._mark(self.on_link[link])
        if next_at < self._review_at.get(link, inf):
            self._review_at[link] = next_at = max(next_at, self._agenda.now + 1e-6)
            self._agenda.at(next_at, self._review_when_due, link)

    def _review_when_due(self, link: Link) -> None:
        if self._review_at.get(link) == self._agenda.now:
            del self._review_at[link]
            self.note_change(link)
