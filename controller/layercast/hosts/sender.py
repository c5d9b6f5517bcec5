"""The `layercast send` agent."""

import os
import socket
import time
from collections import deque
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

from layercast.hosts.agent import Agent
from layercast.hosts.content import Source
from layercast.hosts.repair.history import FLUSHES_S, History
from layercast.hosts.sockets import joined_socket, sending_socket
from layercast.model.key_requests import KeyRequests
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, LayerOffer, parse_hello
from layercast.wire.repair import REPAIR_PORT, parse_requests, request_port

MAX_CATCH_UP_S = 0.1  # after a stall, no more than this is sent in a burst
LEAST_REPAIR_PACE_BPS = 2e6  # Repair packets are paced like their layer, unless that is slower.
_NULL_PACKETS = 3
_IDLE_POLL_S = 0.004
_BATCH = 64
_WINDOW_S = 1.005  # a little longer than a second, since packets are delayed unevenly


class _Window:
    """The frames that a layer has sent within the last second."""

    def __init__(self) -> None:
        self._frames: deque[tuple[float, int]] = deque()  # when, and how many bytes
        self._bytes = 0

    def free_at(self, frame_bytes: int, rate_bps: float, now: float) -> float:
        """Return `now` if one more frame would keep to the rate, or else when to ask again."""
        while self._frames and self._frames[0][0] + _WINDOW_S <= now:
            self._bytes -= self._frames.popleft()[1]
        is_full = self._frames and 8 * (self._bytes + frame_bytes) > rate_bps
        return self._frames[0][0] + _WINDOW_S if is_full else now

    def add(self, frame_bytes: int, sent_at: float) -> None:
        self._frames.append((sent_at, frame_bytes))
        self._bytes += frame_bytes


class _Layer:
    """The sender's counters and pacing for one layer."""

    def __init__(self, index: int, run: int) -> None:
        self.offer = LayerOffer("", 0.0)
        self.sent_bytes = self.repair_packets = 0
        self.due = self.started_at = inf
        self.repair_due = 0.0
        self.ready: deque[tuple[int, bytes]] = deque()  # source port, datagram
        self.coder: Any = None
        self.window = _Window()
        self.history = History(index, run)
        self.side_streams: dict[int, data.SideStream] = {}  # by source port

    @property
    def content_bps(self) -> float:
        """The rate of content that the layer carries, if its packets are full."""
        if self.coder:
            return self.offer.rate_bps * self.coder.content_share
        frame_bytes = data.MAX_DATAGRAM_BYTES + data.frame_overhead_bytes(self.offer.group)
        return self.offer.rate_bps * (data.MAX_DATAGRAM_BYTES - data.HEADER_BYTES) / frame_bytes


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
        super().__init__(Hello("send", session, is_plain=source.is_plain), interface, fixed)
        self._source, self._pad = source, pad
        self._run = int.from_bytes(os.urandom(2), "big")
        self._layers: list[_Layer] = []
        self._sockets: dict[tuple[bool, int], socket.socket] = {}
        self._port, self._address = 0, ""
        self._source_ports: set[int] = set()
        self._listening: dict[tuple[str, int], socket.socket] = {}  # for requests, at most one
        self._key_requests_by_host = KeyRequests()
        self._ends_at = inf
        self.hello = self._with_curve()

    def summary(self) -> dict[str, Any]:
        layers = [
            {
                "group": k.offer.group,
                "rate_bps": k.offer.rate_bps,
                "packets": k.history.number,
                "bytes": k.sent_bytes,
                "repair_packets": k.repair_packets,
            }
            for k in self._layers
        ]
        return {"session": self.hello.session, "layers": layers}

    def announced(self, announcement: Announcement) -> None:
        offers = announcement.layers
        source_ports = {substream.port for offer in offers for substream in offer.substreams}
        if (announcement.source, source_ports) != (self._address, self._source_ports):
            while self._sockets:
                self.close(self._sockets.popitem()[1])
        self._port, self._address = announcement.port, announcement.source
        self._source_ports = source_ports
        self._layers += [_Layer(k, self._run) for k in range(len(self._layers), len(offers))]
        for index, layer in enumerate(self._layers):
            offer = offers[index] if index < len(offers) else layer.offer._replace(rate_bps=0.0)
            self._follow(announcement, index, layer, offer)
        self._listen_for_requests(announcement)
        self._source.configure(announcement, [k.content_bps for k in self._layers[: len(offers)]])
        self.send_hello(self.hello._replace(sending_bps=tuple(offer.rate_bps for offer in offers)))

    def key_requested(self) -> None:
        self._source.request_key()

    def work(self, now: float) -> float:
        for index, layer in enumerate(self._layers):
            self._send_repairs(layer, now)
            self._send_originals(index, layer, now)
        if (hello := self._with_curve()) != self.hello:
            self.send_hello(hello)
        if self._ends_at == inf and self.announcement and self._source.is_finished():
            self._end_once_sent(self.announcement, now)
        self.finished |= now >= self._ends_at
        repairs_due = (k.repair_due for k in self._layers if k.history.has_repairs)
        return min((*(layer.due for layer in self._layers), *repairs_due, self._ends_at))

    def _end_once_sent(self, announcement: Announcement, now: float) -> None:
        """Stay for as long as receivers may find that they lack the last packets, and ask."""
        if not any(layer.ready for layer in self._layers if layer.due < inf):
            is_repaired = announcement.latency_s and not self._source.is_plain
            self._ends_at = now + (FLUSHES_S[-1] + announcement.latency_s if is_repaired else 0.0)

    def _follow(
        self, announcement: Announcement, index: int, layer: _Layer, offer: LayerOffer
    ) -> None:
        if not announcement.coded:
            layer.coder = None
        elif offer.substreams:
            from layercast.hosts.coded import LayerEncoder

            layer.coder = layer.coder or LayerEncoder(index, self._run)
            layer.coder.configure(offer, announcement.redundancy)
        if not offer.rate_bps:
            layer.due = layer.started_at = inf
        elif not layer.offer.rate_bps:
            # Only now, or loading the codec would use up the lead-in.
            layer.due = layer.started_at = time.monotonic()
        if offer.rate_bps != layer.offer.rate_bps:
            layer.window = _Window()
        layer.offer = offer
        repair_bps = announcement.repair_bps_of(index)
        layer.history.configure(announcement.latency_s, offer.rate_bps, repair_bps)

    def _with_curve(self) -> Hello:
        curve = self._source.curve()
        if curve is None:
            return self.hello
        return self.hello._replace(curve=curve.points, max_layers=curve.max_layers)

    def _listen_for_requests(self, announcement: Announcement) -> None:
        """While any repair is routed, join the base layer's group, to which requests are sent."""
        wanted = set()
        if any(announcement.repair_bps) and announcement.layers and not self._fixed:
            wanted.add((announcement.layers[0].group, request_port(announcement.port)))
        for key in self._listening.keys() - wanted:
            self.close(self._listening.pop(key))
        for key in wanted - self._listening.keys():
            sock = self._listening[key] = joined_socket(*key, self.interface)
            self.watch(sock, partial(self._read_requests, sock))

    def _send_repairs(self, layer: _Layer, now: float) -> None:
        layer.repair_due = max(layer.repair_due, now - _IDLE_POLL_S)
        while layer.history.has_repairs and layer.repair_due <= now:
            frame_bytes = self._transmit(layer, REPAIR_PORT, layer.history.next_repair())
            layer.repair_packets += 1
            layer.repair_due += 8 * frame_bytes / max(layer.offer.rate_bps, LEAST_REPAIR_PACE_BPS)

    def _send_originals(self, index: int, layer: _Layer, now: float) -> None:
        layer.due = max(layer.due, now - MAX_CATCH_UP_S)
        for _ in range(_BATCH):
            if layer.due > now:
                break
            if not layer.ready and not self._prepare(index, layer, now):
                layer.due = now + _IDLE_POLL_S
                break
            if self._source.is_video and (free_at := self._free_at(layer, now)) > now:
                layer.due = free_at
                break
            frame_bytes = self._transmit(layer, *layer.ready.popleft())
            layer.sent_bytes += frame_bytes
            if self._source.is_video:
                layer.window.add(frame_bytes, time.monotonic())
            layer.due += 8 * frame_bytes / layer.offer.rate_bps

    def _free_at(self, layer: _Layer, now: float) -> float:
        _, datagram = layer.ready[0]
        frame_bytes = len(datagram) + data.frame_overhead_bytes(layer.offer.group)
        return layer.window.free_at(frame_bytes, layer.offer.rate_bps, now)

    def _prepare(self, index: int, layer: _Layer, now: float) -> bool:
        if layer.coder:
            size = layer.coder.packet_bytes
            packets = [self._packet(index, layer, size, now, True) for _ in range(layer.coder.size)]
            layer.ready.extend(layer.coder.encode(packets))
        elif packet := self._packet(index, layer, data.MAX_DATAGRAM_BYTES, now, self._pad):
            layer.ready.append((0, packet))
        elif now >= layer.history.flush_at:
            layer.ready.append((0, layer.history.flush(now)))
        return bool(layer.ready)

    def _packet(self, index: int, layer: _Layer, size: int, now: float, pad: bool) -> bytes:
        item = self._source.next(index, size - data.HEADER_BYTES, now - layer.started_at)
        if item is None and not pad:
            return b""
        kind, content = item or (data.FILLER, b"")
        if self._source.is_plain:
            layer.history.number += 1
            return content or data.TS_NULL_PACKET * _NULL_PACKETS
        if not layer.coder:
            size = min(size, data.filler_bytes(layer.offer.rate_bps)) if kind == data.FILLER else 0
        return layer.history.add(kind, content, size, now)

    def _transmit(self, layer: _Layer, source_port: int, datagram: bytes) -> int:
        """Send a datagram to the layer's group, and return the size of its frame."""
        group = layer.offer.group
        key = ":" in group, source_port
        if key not in self._sockets:
            sock = sending_socket(group, self.interface, source_port, address=self._address)
            self._sockets[key] = sock
            self.watch(sock, partial(self._read_requests, sock))
        if source_port:
            stream = layer.side_streams.setdefault(source_port, data.SideStream(source_port))
            datagram = stream.stamped(datagram, time.monotonic())
        with suppress(OSError):  # the link may be down for a while
            self._sockets[key].sendto(datagram, (group, self._port))
        return len(datagram) + data.frame_overhead_bytes(group)

    def _read_requests(self, sock: socket.socket) -> None:
        """Without a controller, requests of both kinds come straight back to a sending socket."""
        with suppress(OSError):
            for _ in range(_BATCH):
                datagram, (host, *_) = sock.recvfrom(2048, socket.MSG_DONTWAIT)
                now = time.monotonic()
                for request in parse_requests(datagram):
                    if request.layer < len(self._layers):
                        self._layers[request.layer].history.ask(host, request, now)
                hello = parse_hello(datagram) if self._fixed else None
                if hello and hello.wants_key and self._key_requests_by_host.grants(host, now):
                    self._source.request_key()
