"""The `layercast send` agent."""

import os
import socket
import time
from collections import deque
from contextlib import suppress
from math import inf
from typing import Any

from layercast.hosts.agent import Agent
from layercast.hosts.content import Source
from layercast.hosts.sockets import sending_socket
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, LayerOffer

MAX_CATCH_UP_S = 0.1  # after a stall, no more than this is sent in a burst
MIN_PACKETS_PER_S = 50  # slow layers use small packets, so that a joiner hears one soon
_SMALLEST_DATAGRAM_BYTES = 128
_IDLE_POLL_S = 0.004
_BATCH = 64


class _Layer:
    """The sender's counters and pacing for one layer."""

    def __init__(self) -> None:
        self.offer = LayerOffer("", 0.0)
        self.number = 0
        self.sent_bytes = 0
        self.due = self.started_at = inf
        self.ready: deque[tuple[int, bytes]] = deque()  # source port, datagram
        self.coder: Any = None


class Sender(Agent):
    """Sends numbered packets on each layer, paced at the announced rates."""

    def __init__(
        self,
        session: str,
        interface: int,
        source: Source,
        pad: bool = False,
        fixed: Announcement | None = None,
    ) -> None:
        """With `pad`, filler keeps each layer at its rate when the source has less to say."""
        super().__init__(Hello("send", session), interface, fixed)
        self._source, self._pad = source, pad
        self._run = int.from_bytes(os.urandom(2), "big")
        self._layers: list[_Layer] = []
        self._sockets: dict[tuple[bool, int], socket.socket] = {}
        self._port, self._address = 0, ""

    def summary(self) -> dict[str, Any]:
        layers = [
            {
                "group": k.offer.group,
                "rate_bps": k.offer.rate_bps,
                "packets": k.number,
                "bytes": k.sent_bytes,
            }
            for k in self._layers
        ]
        return {"session": self.hello.session, "layers": layers}

    def announced(self, announcement: Announcement) -> None:
        now, offers = time.monotonic(), announcement.layers
        self._source.configure(announcement)
        if announcement.source != self._address:
            while self._sockets:
                self._sockets.popitem()[1].close()
        self._port, self._address = announcement.port, announcement.source
        self._layers += [_Layer() for _ in range(len(offers) - len(self._layers))]
        for index, layer in enumerate(self._layers):
            offer = offers[index] if index < len(offers) else layer.offer._replace(rate_bps=0.0)
            if not offer.rate_bps:
                layer.due = layer.started_at = inf
            elif not layer.offer.rate_bps:
                layer.due = layer.started_at = now
            layer.offer = offer
            if not announcement.coded:
                layer.coder = None
            elif offer.substreams:
                from layercast.hosts.coded import LayerEncoder

                layer.coder = layer.coder or LayerEncoder(index, self._run)
                layer.coder.configure(offer, announcement.redundancy)
        self.send_hello(self.hello._replace(sending_bps=tuple(offer.rate_bps for offer in offers)))

    def work(self, now: float) -> float:
        for index, layer in enumerate(self._layers):
            layer.due = max(layer.due, now - MAX_CATCH_UP_S)
            for _ in range(_BATCH):
                if layer.due > now:
                    break
                if not layer.ready and not self._prepare(index, layer, now):
                    layer.due = now + _IDLE_POLL_S
                    break
                self._transmit(layer, *layer.ready.popleft())
        waiting = (layer.ready for layer in self._layers if layer.due < inf)
        if self._source.finished and not any(waiting):
            self.finished = True
        return min((layer.due for layer in self._layers), default=inf)

    def _prepare(self, index: int, layer: _Layer, now: float) -> bool:
        if layer.coder:
            size = layer.coder.packet_bytes
            packets = [self._packet(index, layer, size, now, True) for _ in range(layer.coder.size)]
            layer.ready.extend(layer.coder.encode(packets))
        elif packet := self._packet(index, layer, data.MAX_DATAGRAM_BYTES, now, self._pad):
            layer.ready.append((0, packet))
        return bool(layer.ready)

    def _packet(self, index: int, layer: _Layer, size: int, now: float, pad: bool) -> bytes:
        item = self._source.next(index, size - data.HEADER_BYTES, now - layer.started_at)
        if item is None and not pad:
            return b""
        kind, content = item or (data.FILLER, b"")
        packet = data.Packet(kind, index, self._run, layer.number, int(now * 1000), content)
        layer.number += 1
        if not layer.coder:
            smooth = int(layer.offer.rate_bps / 8 / MIN_PACKETS_PER_S)
            size = min(size, max(smooth, _SMALLEST_DATAGRAM_BYTES)) if kind == data.FILLER else 0
        return data.build_packet(packet, size)

    def _transmit(self, layer: _Layer, source_port: int, datagram: bytes) -> None:
        group = layer.offer.group
        key = ":" in group, source_port
        if key not in self._sockets:
            self._sockets[key] = sending_socket(
                group, self.interface, source_port, address=self._address
            )
        with suppress(OSError):  # the link may be down for a while
            self._sockets[key].sendto(datagram, (group, self._port))
        frame_bytes = len(datagram) + data.frame_overhead_bytes(group)
        layer.sent_bytes += frame_bytes
        layer.due += 8 * frame_bytes / layer.offer.rate_bps
