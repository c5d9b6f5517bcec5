"""What each tree's sender sends, counted at the port where it enters the network."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from layercast.control.changes import GroupRateChanged, Post, StatusChanged, StreamsMeasured
from layercast.control.traffic.loss import Loss
from layercast.control.traffic.rate_estimate import NOTICEABLE_FALL, SHORTEST_SAMPLE_S, RateEstimate
from layercast.openflow import entries
from layercast.openflow.counters import FLOW_LAG_S, MeterCounts, SwitchCounts, elapsed_s
from layercast.openflow.entries import ListedFlow
from layercast.openflow.layout import TreeId, group_and_source
from layercast.openflow.notes import read_notes
from layercast.openflow.shadow import StaleEntries
from layercast.openflow.tables import SwitchTables

SILENCE_S = 3.5  # A stream without a packet for this long has stopped.


@dataclass(slots=True)
class Stream:
    """The counters of one tree's ingress entry and meter, and what they have shown."""

    estimate: RateEstimate = field(default_factory=RateEstimate)
    meter_loss: Loss = field(default_factory=Loss)
    flowing_s: float = 0.0  # for how long every reading has shown new packets
    silent_s: float = 0.0  # for how long none has
    shown_bps: float = 0.0
    read_at: float | None = None
    packets: int = 0
    byte_count: int = 0
    meter: MeterCounts | None = None

    @property
    def has_stopped(self) -> bool:
        return self.silent_s >= SILENCE_S


class StreamRates:
    """Keeps a `Stream` for each ingress entry that the switches hold, also an earlier run's."""

    def __init__(self, tables: SwitchTables, post: Post) -> None:
        self.meter_drop_count = 0
        self._tables, self._post = tables, post
        self._streams: dict[int, dict[TreeId, Stream]] = {}  # by switch
        self._read_at: dict[int, float] = {}  # by switch
        # Reading a match is slow, so each switch's entries are known by their cookies.
        self._known: dict[int, dict[int, tuple[TreeId, int]]] = {}

    def at(self, dpid: int, tree_id: TreeId) -> Stream | None:
        return self._streams.get(dpid, {}).get(tree_id)

    def recall(self, dpid: int, stale: StaleEntries) -> None:
        """Start from the rates that an earlier run has noted for the plain groups' senders."""
        for rate_bps, flow in read_notes(entries.RATE_NOTE, stale.notes):
            group, source = group_and_source(flow.match)
            if source:
                tree_id = TreeId.of(group, source)
                self._streams.setdefault(dpid, {})[tree_id] = Stream(RateEstimate(rate_bps))
                self._rate_changed(dpid, tree_id, rate_bps)

    def take(self, counts: SwitchCounts) -> None:
        dpid, earlier_at = counts.dpid, self._read_at.get(counts.dpid)
        if earlier_at is not None and counts.read_at - earlier_at < SHORTEST_SAMPLE_S:
            return
        self._read_at[dpid] = counts.read_at
        old = self._streams.pop(dpid, {})
        streams: dict[TreeId, Stream] = {}
        for tree_id, (flow, meter_id) in dict(self._ingress_flows(counts)).items():
            # An entry that the last reading lacked has counted from 0 since then.
            stream = old.pop(tree_id) if tree_id in old else Stream(read_at=earlier_at)
            streams[tree_id] = stream
            meter = counts.meters.get(meter_id)
            if self._sample(stream, flow, meter, counts.read_at) and tree_id.source:
                self._rate_changed(dpid, tree_id, stream.estimate.rate_bps)
            if not tree_id.source:
                self._show_if_changed(stream)
            stream.read_at, stream.meter = counts.read_at, meter
            stream.packets, stream.byte_count = flow.packet_count, flow.byte_count
        for tree_id in (gone for gone in old if gone.source and old[gone].estimate.rate_bps):
            self._rate_changed(dpid, tree_id, 0.0)
        if streams:
            self._streams[dpid] = streams
            self._post(StreamsMeasured(dpid, list(streams)))

    def _sample(
        self, stream: Stream, flow: ListedFlow, meter: MeterCounts | None, now: float
    ) -> bool:
        """Take the growth of a stream's counters, and return whether its estimate has changed."""
        if stream.read_at is None or flow.packet_count < stream.packets:
            return False
        seconds, before = now - stream.read_at, stream.meter
        packets = flow.packet_count - stream.packets
        byte_count = flow.byte_count - stream.byte_count
        lag_s = FLOW_LAG_S
        if meter and before and meter.id == before.id and meter.packets >= before.packets:
            seconds, lag_s = elapsed_s(before, meter, seconds), 0.0
            packets, drops = meter.packets - before.packets, meter.drops - before.drops
            byte_count = meter.byte_count - before.byte_count
            if drops and flow.actions:  # A layer that no one takes loses nothing.
                self.meter_drop_count += drops
            stream.meter_loss.add(packets, packets - drops)
        else:
            stream.meter_loss = Loss()
        stream.flowing_s = stream.flowing_s + seconds if packets else 0.0
        stream.silent_s = 0.0 if packets else stream.silent_s + seconds
        # The counter's lag cannot explain a larger jump than this.
        return stream.estimate.add(8 * byte_count / seconds, jump=1 + lag_s / seconds)

    def _show_if_changed(self, stream: Stream) -> None:
        """Tell the status's readers when a layer is sent at a noticeably different rate."""
        measured_bps = stream.estimate.measured_bps
        if abs(measured_bps - stream.shown_bps) > NOTICEABLE_FALL * stream.shown_bps:
            stream.shown_bps = measured_bps
            self._post(StatusChanged())

    def _ingress_flows(
        self, counts: SwitchCounts
    ) -> Iterator[tuple[TreeId, tuple[ListedFlow, int]]]:
        """Yield each tree that enters at the switch, with its flow entry and its meter's id."""
        old, known = self._known.pop(counts.dpid, {}), {}
        for flow in counts.flows:
            if entries.is_ingress(flow.cookie):
                known[flow.cookie] = old.get(flow.cookie) or (_tree_id_of(flow), flow.meter)
                tree_id, meter_id = known[flow.cookie]
                yield tree_id, (flow, meter_id)
        if known:
            self._known[counts.dpid] = known

    def _rate_changed(self, dpid: int, tree_id: TreeId, rate_bps: float) -> None:
        self._tables.set_note(dpid, entries.RATE_NOTE, tree_id.match(), rate_bps)
        self._post(GroupRateChanged(tree_id))


def _tree_id_of(flow: ListedFlow) -> TreeId:
    """Return an ingress entry's tree. A session's may match a sender that its id leaves out."""
    match = flow.match
    group, source = group_and_source(match)
    tree_id = TreeId(group.address, source, match.get("udp_src", 0), group.vlan)
    return (
        tree_id if tree_id.label == entries.label_of(flow.cookie) else tree_id._replace(source="")
    )
