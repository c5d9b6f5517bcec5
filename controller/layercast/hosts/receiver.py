"""The `layercast receive` agent."""

import json
import os
import socket
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import islice
from math import inf
from random import Random
from typing import Any, TextIO

from layercast.hosts.adaptation.methods import adaptation_named
from layercast.hosts.adaptation.viewer import Adaptation
from layercast.hosts.agent import Agent
from layercast.hosts.content import ByteSink
from layercast.hosts.losses import WINDOW_S, RandomLoss, Window
from layercast.hosts.playback import VideoSink, Viewing
from layercast.hosts.reception import Reception
from layercast.hosts.sockets import joined_socket, sending_socket
from layercast.hosts.subscriber import Outlets, Subscriber
from layercast.wire import agent as wire
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello
from layercast.wire.repair import MAX_REQUESTS, build_requests, request_port

LOG_PERIOD_S = 0.25
VIDEO_TURN_S = 0.01  # once a video plays, its packets are read in batches, which halves the work
GAP_TURN_S = 0.005  # While a packet is missing, the requests are reviewed this often.
_BATCH = 256
_EXPERIMENTS = wire.AGENT_GROUP, wire.EXPERIMENTS_PORT


class Receiver(Agent):
    """Keeps joined to the layers that its `Subscriber` chooses, and counts what arrives."""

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
        adaptations: Callable[[str], Adaptation] = partial(adaptation_named, added={}),  # noqa: B008
        seed: str | None = None,
    ) -> None:
        super().__init__(hello, interface, fixed)
        outlets = Outlets(self.send_hello, self._announce_experiment)
        measure = measure and not fixed
        self._subscriber = Subscriber(hello, outlets, measure, adaptations, Random(seed))
        self._outputs, self._viewing, self._log = outputs, viewing or Viewing(), log
        self._sockets: dict[tuple[str, int], socket.socket] = {}
        self._joined: tuple[int, ...] = ()
        self._experiments: socket.socket | None = None
        self._receptions: dict[int, Reception] = {}  # by layer
        self._granted: tuple[int, ...] = ()
        self._byte_sinks: dict[int, ByteSink] = {}
        self._video: VideoSink | None = None
        self._watched: set[int] = set()  # the layers that are both granted and joined
        self._sender: tuple = ()  # the address that the latest original packet came from
        self._asking: dict[bool, socket.socket] = {}  # for requests, by whether it is for IPv6
        self._ssrc = int.from_bytes(os.urandom(4), "big")
        self._joined_at = self._first_packet_at = self._next_log = 0.0
        self._started_at = self._window_started_at = time.monotonic()
        self._random_loss = RandomLoss()

    def summary(self) -> dict[str, Any]:
        now, receptions = time.monotonic(), self._receptions.values()
        tallies = [reception.tally for reception in receptions]
        received = sum(tally.bytes for tally in tallies)
        started = self._first_packet_at
        offers = self._subscriber.announcement.layers if self._subscriber.announcement else ()
        shown = self._video.first_picture_at if self._video else 0.0
        return {
            "session": self.hello.session,
            "at": now,
            "started_at": self._started_at,
            "layers": len(self._watched),
            "planned_bps": sum(offers[layer].rate_bps for layer in self._watched),
            "layer_rates_bps": [offer.rate_bps for offer in offers],
            "intact_s": [
                self._receptions[layer].intact_s(now) if layer in self._receptions else 0.0
                for layer in range(max(self._receptions, default=-1) + 1)
            ],
            "reported_bps": self.hello.reported_bps or None,
            "measured_bps": 8 * received / (now - started) if started else 0.0,
            "bytes": received,
            "packets": sum(tally.packets for tally in tallies),
            "lost": sum(tally.lost(now) for tally in tallies),
            "repaired": sum(reception.buffer.repaired for reception in receptions),
            "repair_bytes": sum(reception.repair_bytes for reception in receptions),
            "duplicates": sum(tally.duplicates for tally in tallies),
            "corrupt": sum(reception.corrupt for reception in receptions),
            "first_packet_ms": 1e3 * (started - self._joined_at) if started else None,
            "longest_gap_ms": 1e3 * max((tally.longest_gap_s for tally in tallies), default=0.0),
            "frames": 0,
            "first_picture_ms": 1e3 * (shown - self._joined_at) if shown else None,
        } | (self._video.summary(now) if self._video else {})

    def finish(self) -> None:
        now = time.monotonic()
        for reception in self._receptions.values():
            reception.tally.give_up()
            self._pass_on(reception.buffer.restart(), now)
        if self._video:
            self._video.close(now)
        self._write_log()

    def announced(self, announcement: Announcement) -> None:
        regranted, now = set(self._granted) ^ set(announcement.granted), time.monotonic()
        for layer, reception in self._receptions.items():
            reception.buffer.latency_s = announcement.latency_s
            if layer in regranted:
                self._pass_on(reception.restart(), now)
        self._granted = announcement.granted
        self._subscriber.announced(announcement, now)
        self._subscribe(announcement)

    def train_packet(self, position: int, arrived_at: float) -> None:
        self._subscriber.train_packet(position, arrived_at, time.monotonic())

    def work(self, now: float) -> float:
        self.shortest_turn_s = VIDEO_TURN_S if self._video and self._video.frames else 0.0
        subscriber = self._subscriber
        subscriber.end_train_if_due(now)
        if now >= self._window_started_at + WINDOW_S:
            self._end_window(now)
        if self.announcement and subscriber.layers != self._joined:
            self._subscribe(self.announcement)
        if self._log and now >= self._next_log:
            self._next_log = now + LOG_PERIOD_S
            self._write_log()
        for reception in self._receptions.values():
            self._pass_on(reception.expire(self.heard_until, now), now)
        gaps = {k: r for k, r in self._receptions.items() if r.buffer.has_gap}
        if gaps and self.announcement and self.announcement.latency_s:
            self._ask_for_repair(self.announcement, gaps, now)
        if self._video and self._video.play(now, gaps):
            self._ask_for_key()
        if self._byte_sinks and all(sink.ended for sink in self._byte_sinks.values()):
            self.finished = True
        timers = subscriber.train_due_at, self._window_started_at + WINDOW_S, self._next_log or inf
        return min(*timers, now + GAP_TURN_S if gaps else inf)

    def _subscribe(self, announcement: Announcement) -> None:
        layers, now = self._subscriber.layers, time.monotonic()
        for layer in set(self._joined).difference(layers).intersection(self._receptions):
            self._pass_on(self._receptions[layer].restart(), now)
        self._joined, self._watched = layers, set(self._subscriber.granted)
        wanted = {(announcement.layers[k].group, announcement.port): k for k in layers}
        self._joined_at = self._joined_at or (now if layers else 0.0)
        if self._subscriber.adapts and not self._experiments:
            self._experiments = sock = joined_socket(*_EXPERIMENTS, self.interface)
            self.watch(sock, partial(self._read_experiments, sock))
        for key in wanted.keys() - self._sockets.keys():
            overhead_bytes = data.frame_overhead_bytes(key[0])
            sock = self._sockets[key] = joined_socket(*key, self.interface)
            self.watch(sock, partial(self._read, sock, wanted[key], overhead_bytes))
        for key in self._sockets.keys() - wanted.keys():
            self.close(self._sockets.pop(key))

    def _read(self, sock: socket.socket, layer: int, overhead_bytes: int) -> None:
        for _ in range(_BATCH):
            try:
                datagram, sender = sock.recvfrom(2048)
            except BlockingIOError:
                return
            packet, now = data.parse_data(datagram), time.monotonic()
            is_plain = packet is None and data.is_transport_stream(datagram)
            if is_plain and layer == max(self._watched, default=0):
                number = self._reception(0).tally.packets  # it has none, so none is missed
                packet = data.Packet(data.BYTES, 0, 0, number, data.timestamp(now), datagram)
            if packet:
                if isinstance(packet, data.Packet):
                    self._sender = sender
                frame_bytes = len(datagram) + overhead_bytes
                self._pass_on(self._reception(packet.layer).add(packet, frame_bytes, now), now)

    def _reception(self, layer: int) -> Reception:
        if layer not in self._receptions:
            latency_s = self.announcement.latency_s if self.announcement else 0.0
            self._receptions[layer] = Reception(layer, latency_s, self._random_loss)
        return self._receptions[layer]

    def _pass_on(self, packets: Iterable[data.Packet], now: float) -> None:
        for packet in packets:
            self._first_packet_at = self._first_packet_at or now
            self._receptions[packet.layer].note_use(packet, now)
            if packet.kind == data.VIDEO and self._viewing.is_wanted:
                if self._video is None:
                    is_coded = self._receptions[packet.layer].is_coded
                    self._video = VideoSink(self._viewing, is_coded)
                self._video.add(packet, self._watched, now)
            elif packet.kind == data.BYTES:
                self._write_bytes(packet)

    def _write_bytes(self, packet: data.Packet) -> None:
        index = 0 if self.announcement and self.announcement.replicated else packet.layer
        if index < len(self._outputs):
            if index not in self._byte_sinks:
                self._byte_sinks[index] = ByteSink(self._outputs[index])
            self._byte_sinks[index].add(packet)

    def _end_window(self, now: float) -> None:
        seconds, self._window_started_at = now - self._window_started_at, now
        windows = (reception.end_window(seconds) for reception in self._receptions.values())
        window = reduce(Window.with_layer, windows, Window(0.0))
        self._subscriber.end_window(window, self._random_loss.end_window(), now)
        self.hello = self._subscriber.hello

    def _announce_experiment(self, layers: int) -> None:
        self._send(wire.encode_experiment(self.hello.session, layers), _EXPERIMENTS)

    def _read_experiments(self, sock: socket.socket) -> None:
        with suppress(BlockingIOError):
            for _ in range(_BATCH):
                if layers := wire.parse_experiment(sock.recv(2048), self.hello.session):
                    self._subscriber.note_experiment(layers)

    def _ask_for_repair(
        self, announcement: Announcement, gaps: Mapping[int, Reception], now: float
    ) -> None:
        """Ask the controller to route repair to this host, and the sender for what is routed."""
        if any(reception.buffer.has_loss(self.heard_until) for reception in gaps.values()):
            self._subscriber.note_loss(now)
        due = (
            request
            for layer, reception in sorted(gaps.items())
            # Behind a longer queue, repair would come too late, and only keep the queue long.
            if announcement.repair_bps_of(layer)
            and reception.queueing.latest_s < announcement.latency_s / 2
            for request in reception.buffer.requests(self.heard_until)
        )
        if requests := list(islice(due, MAX_REQUESTS)):
            group = announcement.layers[0].group, request_port(announcement.port)
            self._send(build_requests(self._ssrc, requests), self._sender if self._fixed else group)

    def _ask_for_key(self) -> None:
        request = self.hello._replace(wants_key=True)
        if self._fixed:
            self._send(wire.encode(request), self._sender)
        else:
            self.send_hello(request)

    def _send(self, datagram: bytes, address: tuple) -> None:
        if not address:
            return
        if (is_ipv6 := ":" in address[0]) not in self._asking:
            self._asking[is_ipv6] = sending_socket(address[0], self.interface, loop=False)
        with suppress(OSError):  # the link may be down for a while
            self._asking[is_ipv6].sendto(datagram, socket.MSG_DONTWAIT, address)

    def _write_log(self) -> None:
        if self._log:
            print(json.dumps(self.summary()), file=self._log, flush=True)
