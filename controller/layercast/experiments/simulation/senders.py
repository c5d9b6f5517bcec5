"""Models of the programs that send: `layercast send` and `relay`, and a flow of unicast."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from layercast.experiments.simulation.agent import Agent
from layercast.experiments.simulation.host import Host
from layercast.experiments.simulation.traffic import Stream
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, LayerOffer
from layercast.wire.repair import REPAIR_PORT

SOURCE_PORT = 50_000  # of a stream that is no substream
_IPERF_PORT = 5001


class Sent(NamedTuple):
    """One stream that a program is to send."""

    group: str
    source_port: int
    rate_bps: float
    share: float = 1.0  # of the packets that its layer is decoded from


def offered_streams(announcement: Announcement) -> Iterator[Sent]:
    """Yield the streams that a sender is told to send: each layer, or each of its substreams."""
    for offer in announcement.layers:
        weights = {part.port: part.weight for part in offer.substreams} or {SOURCE_PORT: 1}
        total = sum(weights.values())
        for port, weight in weights.items():
            share = weight / (offer.generation or total)
            yield Sent(offer.group, port, offer.rate_bps * weight / total, share)


class Streams:
    """The streams of one program, each known by an example of its frames."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._streams: dict[bytes, Stream] = {}

    def send(self, wanted: Mapping[bytes, Sent]) -> None:
        """Send these streams from now on, and no others."""
        for frame in dict.fromkeys((*self._streams, *wanted)):
            if frame not in self._streams:
                self._streams[frame] = Stream(self._host, frame)
            stream, sent = self._streams[frame], wanted.get(frame)
            if (rate_bps := sent.rate_bps if sent else 0.0) != stream.rate_bps:
                stream.share = sent.share if sent and rate_bps else stream.share
                overhead_bytes = data.frame_overhead_bytes(stream.header.destination)
                frame_bytes = data.filler_bytes(rate_bps) + overhead_bytes
                self._host.traffic.send(stream, rate_bps, frame_bytes)


class Sender(Agent):
    """Sends each layer at its announced rate, and the repair that the receivers ask for."""

    def __init__(self, host: Host, session: str, repair_share: Callable[[int], float]) -> None:
        """`repair_share` returns the most that any receiver asks for, as a share of a layer."""
        super().__init__(host, Hello("send", session))
        self._repair_share, self._streams = repair_share, Streams(host)
        self._announcement: Announcement | None = None

    def announced(self, announcement: Announcement) -> None:
        self._announcement = announcement
        self.update()
        rates_bps = tuple(offer.rate_bps for offer in announcement.layers)
        self.send_hello(self.hello._replace(sending_bps=rates_bps))

    def update(self) -> None:
        if not (told := self._announcement):
            return
        streams = list(offered_streams(told))
        for k, (offer, most_bps) in enumerate(zip(told.layers, told.repair_bps, strict=False)):
            rate_bps = min(most_bps, self._repair_share(k) * offer.rate_bps)
            streams.append(Sent(offer.group, REPAIR_PORT, rate_bps))
        frame_of = self.host.datagram
        self._streams.send({frame_of(s.group, s.source_port, told.port): s for s in streams})


class Relay(Agent):
    """Recodes the substreams that meet at its switch. It sends less if less arrives."""

    def __init__(self, host: Host) -> None:
        super().__init__(host, Hello("relay"))
        self._streams = Streams(host)
        self._told: dict[str, Announcement] = {}  # by session

    def announced(self, announcement: Announcement) -> None:
        self._told[announcement.session] = announcement
        offers = (offer for told in self._told.values() for offer in told.layers)
        self.host.keep_joined(self._update, [offer.group for offer in offers if offer.substreams])
        self._update()

    def _update(self) -> None:
        self._streams.send(
            {
                self.host.datagram(sent.group, sent.source_port, told.port): sent
                for told in self._told.values()
                for offer in told.layers
                for sent in self._recoded(offer)
            }
        )

    def _recoded(self, offer: LayerOffer) -> Iterator[Sent]:
        arriving = self.host.streams_to(offer.group)
        for port, weight, inputs in offer.substreams:
            parts = [(s, c[0]) for s, c in arriving if s.header["udp_src"] in dict(inputs)]
            if parts:
                got = sum(stream.share * carried.arrived_share for stream, carried in parts)
                share = weight * got / sum(packets for _, packets in inputs)
                layer_bps = max(stream.rate_bps / stream.share for stream, _ in parts)
                yield Sent(offer.group, port, share * layer_bps, share)


class UnicastFlow:
    """UDP at a set rate from one host to another, which begins once ARP is answered."""

    def __init__(self, host: Host, address: str) -> None:
        self._host, self._address, self._streams = host, address, Streams(host)
        self._rate_bps, self._mac = 0.0, ""
        host.resolve(address, self._resolved)

    def set_rate(self, rate_bps: float) -> None:
        self._rate_bps = rate_bps
        if self._mac:
            frame = self._host.datagram(self._address, SOURCE_PORT, _IPERF_PORT, mac=self._mac)
            self._streams.send({frame: Sent(self._address, SOURCE_PORT, rate_bps)})

    def _resolved(self, mac: str) -> None:
        self._mac = mac
        self.set_rate(self._rate_bps)
