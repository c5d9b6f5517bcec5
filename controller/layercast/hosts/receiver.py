"""The `layercast receive` agent."""

import json
import socket
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from math import inf
from typing import Any, NamedTuple, TextIO

from layercast.hosts.agent import Agent
from layercast.hosts.bottleneck import WINDOW_S, Bottleneck
from layercast.hosts.content import ByteSink
from layercast.hosts.playback import VideoSink, Viewing
from layercast.hosts.sockets import joined_socket
from layercast.hosts.tally import Tally
from layercast.model.units import fits
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, encode

TRAIN_TIMEOUT_S = 2.0
LOG_PERIOD_S = 0.25
VIDEO_TURN_S = 0.01  # once a video plays, its packets are read in batches, which halves the work
_BATCH = 256


class _Window(NamedTuple):
    """The start of a measuring window, and the receiver's totals at that time."""

    started_at: float
    bytes: int = 0
    packets: int = 0
    lost: int = 0


class Receiver(Agent):
    """Reports its rate, subscribes to the layers that fit it, and counts what arrives."""

    def __init__(
        self,
        hello: Hello,
        interface: int,
        *,
        measure: bool = True,
        outputs: Sequence[str] = (),
        viewing: Viewing | None = None,
        log: TextIO | None = None,
        fixed: Announcement | None = None,
    ) -> None:
        super().__init__(hello, interface, fixed)
        self._stated_bps = hello.reported_bps or inf
        self._bottleneck = Bottleneck() if measure and not fixed else None
        self._outputs, self._viewing, self._log = outputs, viewing or Viewing(), log
        self._sockets: dict[tuple[str, int], socket.socket] = {}
        self._tallies: dict[int, Tally] = defaultdict(Tally)
        self._granted: tuple[int, ...] = ()
        self._decoders: dict[int, Any] = {}
        self._byte_sinks: dict[int, ByteSink] = {}
        self._video: VideoSink | None = None
        self._watched: set[int] = set()  # the layers that are both granted and joined
        self._sender: tuple = ()  # the address that the latest packet came from
        self._train: list[float] = []
        self._train_until = inf
        self._joined_at = self._first_packet_at = self._next_log = 0.0
        self._window = _Window(time.monotonic())
        self._lag_ms = self._earlier_lag_ms = inf  # the least in this window, and in the one before

    def summary(self) -> dict[str, Any]:
        now, tallies = time.monotonic(), self._tallies.values()
        received = sum(tally.bytes for tally in tallies)
        started = self._first_packet_at
        shown = self._video.first_picture_at if self._video else 0.0
        return {
            "session": self.hello.session,
            "at": now,
            "layers": len(self._granted),
            "reported_bps": self.hello.reported_bps or None,
            "measured_bps": 8 * received / (now - started) if started else 0.0,
            "bytes": received,
            "packets": sum(tally.packets for tally in tallies),
            "lost": sum(tally.lost(now) for tally in tallies),
            "duplicates": sum(tally.duplicates for tally in tallies),
            "corrupt": sum(decoder.corrupt for decoder in self._decoders.values()),
            "first_packet_ms": 1e3 * (started - self._joined_at) if started else None,
            "longest_gap_ms": 1e3 * max((tally.longest_gap_s for tally in tallies), default=0.0),
            "frames": 0,
            "first_picture_ms": 1e3 * (shown - self._joined_at) if shown else None,
        } | (self._video.summary(now) if self._video else {})

    def finish(self) -> None:
        for sink in self._byte_sinks.values():
            sink.drain(inf)
        if self._video:
            self._video.close(time.monotonic())
        self._write_log()

    def announced(self, announcement: Announcement) -> None:
        for layer in set(self._granted).symmetric_difference(announcement.granted):
            self._tallies[layer].restart()
            self._decoders.pop(layer, None)
        self._granted = announcement.granted
        if self._bottleneck:
            self._bottleneck.rates_changed()
        if self._bottleneck and announcement.measure and self.announcement is None:
            self._ask_for_train()  # before joining, when there is no stream to disturb
        elif self._sockets or self._train_until == inf:
            self._subscribe(announcement)

    def train_packet(self, position: int, arrived_at: float) -> None:
        if self._train_until < inf:
            self._train.append(arrived_at)
            is_last = self._bottleneck and position == self._bottleneck.train_packets
            quiet_s = 0.0 if is_last else 0.3  # its tail may have been dropped
            self._train_until = time.monotonic() + quiet_s

    def work(self, now: float) -> float:
        self.shortest_turn_s = VIDEO_TURN_S if self._video and self._video.frames else 0.0
        if self._bottleneck and now >= self._train_until:
            self._train_until = inf
            self._bottleneck.train(now, self._train, first=not self._sockets)
            self._report()
        if now >= self._window.started_at + WINDOW_S:
            self._end_window(now)
        if self._log and now >= self._next_log:
            self._next_log = now + LOG_PERIOD_S
            self._write_log()
        for layer, decoder in self._decoders.items():
            self._decoded(layer, decoder.expire(self.heard_until), now)
        if self._video and self._video.play(now):
            self._ask_for_key()
        for sink in self._byte_sinks.values():
            sink.drain(self.heard_until)
        if self._byte_sinks and all(sink.ended for sink in self._byte_sinks.values()):
            self.finished = True
        return min(self._train_until, self._window.started_at + WINDOW_S, self._next_log or inf)

    def _subscribe(self, announcement: Announcement) -> None:
        """Join the base layer, and each whose cumulative rate fits r / (1 - L) (Yang, 3.4)."""
        offers = announcement.layers[: self.hello.max_layers or None]
        rates = [offer.rate_bps for offer in offers]
        limit_bps = (self.hello.reported_bps or inf) / (1 - announcement.loss_tolerance)
        wanted = {
            (offers[k].group, announcement.port): k
            for k, total in enumerate(rates if announcement.replicated else accumulate(rates))
            if k == 0 or k in announcement.granted or fits(total, limit_bps)
        }
        self._watched = set(wanted.values()).intersection(announcement.granted)
        self._joined_at = self._joined_at or time.monotonic()
        for key in wanted.keys() - self._sockets.keys():
            overhead_bytes = data.frame_overhead_bytes(key[0])
            sock = self._sockets[key] = joined_socket(*key, self.interface)
            self.watch(sock, partial(self._read, sock, wanted[key], overhead_bytes))
        for key in self._sockets.keys() - wanted.keys():
            self.close(self._sockets.pop(key))

    def _read(self, sock: socket.socket, layer: int, overhead_bytes: int) -> None:
        for _ in range(_BATCH):
            try:
                datagram, self._sender = sock.recvfrom(2048)
            except BlockingIOError:
                return
            packet, now = data.parse_data(datagram), time.monotonic()
            if isinstance(packet, data.Packet):
                self._take(packet, len(datagram) + overhead_bytes, now)
                self._lag_ms = min(self._lag_ms, (int(now * 1000) - packet.sent_ms) % 2**32)
            elif packet:
                if packet.layer not in self._decoders:
                    from layercast.hosts.coded import LayerDecoder

                    self._decoders[packet.layer] = LayerDecoder()
                self._decoded(packet.layer, self._decoders[packet.layer].add(packet, now), now)
            elif data.is_transport_stream(datagram) and layer == max(self._watched, default=0):
                number = self._tallies[0].packets  # it has none of its own, so none is missed
                plain = data.Packet(data.BYTES, 0, 0, number, 0, datagram)
                self._take(plain, len(datagram) + overhead_bytes, now)

    def _decoded(self, layer: int, payloads: Sequence[bytes], now: float) -> None:
        for payload in payloads:
            if (
                isinstance(packet := data.parse_data(payload), data.Packet)
                and packet.layer == layer
            ):
                self._take(packet, len(payload), now)

    def _take(self, packet: data.Packet, size: int, now: float) -> None:
        self._first_packet_at = self._first_packet_at or now
        if not self._tallies[packet.layer].count(packet.run, packet.number, size, now):
            return
        if packet.kind == data.VIDEO and self._viewing.is_wanted:
            if self._video is None:
                self._video = VideoSink(self._viewing, is_coded=bool(self._decoders))
            self._video.add(packet, self._watched, now)
        elif self._outputs:
            index = 0 if self.announcement and self.announcement.replicated else packet.layer
            if (
                packet.kind == data.BYTES
                and index < len(self._outputs)
                and index not in self._byte_sinks
            ):
                self._byte_sinks[index] = ByteSink(self._outputs[index])
            if index in self._byte_sinks:
                self._byte_sinks[index].add(packet, now)

    def _end_window(self, now: float) -> None:
        totals = self.summary()
        old, new = self._window, _Window(now, totals["bytes"], totals["packets"], totals["lost"])
        self._window = new
        rate_bps = 8 * (new.bytes - old.bytes) / (now - old.started_at)
        packets, lost = new.packets - old.packets, new.lost - old.lost
        growth_ms = self._lag_ms - self._earlier_lag_ms if self._lag_ms < inf else 0.0
        self._earlier_lag_ms, self._lag_ms = self._lag_ms, inf
        if self._bottleneck and self.announcement:
            tolerance = self.announcement.loss_tolerance
            loss = lost / max(1, packets + lost) - tolerance
            growth_s = 0.0 if tolerance else growth_ms / 1e3
            self._bottleneck.window(now, rate_bps, loss, growth_s)
            if self._train_until == inf:
                self._report()
                if self._bottleneck.wants_train(now):
                    self._ask_for_train()

    def _ask_for_train(self) -> None:
        self._train, self._train_until = [], time.monotonic() + TRAIN_TIMEOUT_S
        packets = self._bottleneck.train_packets if self._bottleneck else 0
        self.send_hello(self.hello._replace(wants_train=True, train_packets=packets))

    def _ask_for_key(self) -> None:
        request = self.hello._replace(wants_key=True)
        if not self._fixed:
            self.send_hello(request)
            return
        family = socket.AF_INET6 if ":" in self._sender[0] else socket.AF_INET
        with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as sock:
            sock.sendto(encode(request), self._sender)

    def _report(self) -> None:
        assert self._bottleneck and self.announcement
        rate_bps = min(self._stated_bps, self._bottleneck.limit_bps)
        reported_bps = 0.0 if rate_bps == inf else float(round(rate_bps))
        if reported_bps != self.hello.reported_bps:
            self.send_hello(self.hello._replace(reported_bps=reported_bps))
        self._subscribe(self.announcement)

    def _write_log(self) -> None:
        if self._log:
            print(json.dumps(self.summary()), file=self._log, flush=True)
