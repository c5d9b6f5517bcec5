"""Models of `layercast send` and `relay`, and of a unicast flow."""

from collections.abc import Iterator, Mapping

from layercast.experiments.simulation.host import Host
from layercast.experiments.simulation.traffic import Stream
from layercast.wire import data
from layercast.wire.agent import Announcement

SOURCE_PORT = 50_000  # of a stream that is no substream


def offered_streams(announcement: Announcement) -> Iterator[tuple[str, int, float]]:
    """Yield the group, the UDP source port and the rate of each stream that a sender is to send."""
    for offer in announcement.layers:
        weights = {part.port: part.weight for part in offer.substreams} or {SOURCE_PORT: 1}
        for port, weight in weights.items():
            yield offer.group, port, offer.rate_bps * weight / sum(weights.values())


class Streams:
    """The streams of one program, each known by an example of its frames."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._streams: dict[bytes, Stream] = {}

    def set_rates(self, rates_bps: Mapping[bytes, float]) -> None:
        """Send these streams from now on, and no others."""
        for frame in dict.fromkeys((*self._streams, *rates_bps)):
            if frame not in self._streams:
                self._streams[frame] = Stream(self._host, frame)
            stream, rate_bps = self._streams[frame], rates_bps.get(frame, 0.0)
            if rate_bps != stream.rate_bps:
                overhead_bytes = data.frame_overhead_bytes(stream.header.destination)
                frame_bytes = data.filler_bytes(rate_bps) + overhead_bytes
                self._host.traffic.send(stream, rate_bps, frame_bytes)
