"""The `layercast relay` agent, which does the network coding that a switch cannot do."""

import socket
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from math import inf
from random import Random
from typing import Any

from layercast.hosts.agent import Agent
from layercast.hosts.generations import Generations, Key
from layercast.hosts.sockets import joined_socket, sending_socket
from layercast.planner.coding import codec
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, SubstreamOffer

MAX_WAIT_S = 0.15  # for a generation's missing packets, after its latest one


class Mixer:
    """Makes one outgoing substream, by recoding each generation of its inputs once."""

    def __init__(self, substream: SubstreamOffer, random: Random) -> None:
        self.substream = substream
        self._ports = {port for port, _ in substream.inputs}
        self._expected = min(
            sum(packets for _, packets in substream.inputs), 256 - substream.weight
        )
        self.stream = data.SideStream(substream.port)
        self._random = random
        self._generations = Generations[list[bytes]](lambda _: [], MAX_WAIT_S)

    def add(self, port: int, packet: data.CodedPacket, now: float) -> list[bytes]:
        key = Key.of(packet)
        if port not in self._ports or (rows := self._generations.touch(key, now)) is None:
            return []
        rows.append(packet.row)
        if len(rows) >= self._expected:
            return self._recode(key)
        return self._recode(oldest) if (oldest := self._generations.one_too_many()) else []

    def expire(self, now: float) -> list[bytes]:
        return [datagram for key in self._generations.late(now) for datagram in self._recode(key)]

    def _recode(self, key: Key) -> list[bytes]:
        rows = self._generations.close(key)
        mixed = codec.recode(
            codec.as_matrix(rows), min(self.substream.weight, len(rows)), self._random
        )
        layer, run, generation, size, _ = key
        return [
            data.build_coded(data.CodedPacket(layer, run, generation, size, row.tobytes()))
            for row in mixed
        ]


class Relay(Agent):
    """Recodes the substreams of coded layers that meet at this host's switch."""

    def __init__(self, interface: int) -> None:
        super().__init__(Hello("relay"), interface)
        self._mixers: dict[tuple[str, int], list[Mixer]] = {}  # by group and port
        self._by_session: dict[str, set[tuple[str, int]]] = defaultdict(set)
        self._listening: dict[tuple[str, int], socket.socket] = {}
        self._sending: dict[tuple[bool, int], socket.socket] = {}
        self._received = self._sent = 0
        self._random = Random()

    def summary(self) -> dict[str, Any]:
        return {"received": self._received, "sent": self._sent}

    def announced(self, announcement: Announcement) -> None:
        wanted = {
            (o.group, announcement.port): o.substreams for o in announcement.layers if o.substreams
        }
        for key in self._by_session[announcement.session] - wanted.keys():
            if key in self._mixers:
                del self._mixers[key]
                self.close(self._listening.pop(key))
        self._by_session[announcement.session] = set(wanted)
        for key, substreams in wanted.items():
            running = {mixer.substream: mixer for mixer in self._mixers.get(key, ())}
            self._mixers[key] = [
                running.get(substream) or Mixer(substream, self._random) for substream in substreams
            ]
            if key not in self._listening:
                self._listening[key] = joined_socket(*key, self.interface)
                self.watch(self._listening[key], partial(self._read, key))
        ports = {mixer.substream.port for mixers in self._mixers.values() for mixer in mixers}
        for unused in [key for key in self._sending if key[1] not in ports]:
            self._sending.pop(unused).close()

    def work(self, now: float) -> float:
        for key, mixers in self._mixers.items():
            for mixer in mixers:
                self._send(key, mixer, mixer.expire(self.heard_until))
        return now + MAX_WAIT_S / 3 if self._mixers else inf

    def _read(self, key: tuple[str, int]) -> None:
        with suppress(BlockingIOError):
            for _ in range(256):
                datagram, sender = self._listening[key].recvfrom(2048)
                if isinstance(packet := data.parse_data(datagram), data.CodedPacket):
                    self._received += 1
                    self._recode(key, sender[1], packet, time.monotonic())

    def _recode(
        self, key: tuple[str, int], port: int, packet: data.CodedPacket, now: float
    ) -> None:
        for mixer in self._mixers[key]:
            self._send(key, mixer, mixer.add(port, packet, now))

    def _send(self, key: tuple[str, int], mixer: Mixer, datagrams: list[bytes]) -> None:
        socket_key, now = (":" in key[0], mixer.substream.port), time.monotonic()
        for datagram in datagrams:
            if socket_key not in self._sending:
                self._sending[socket_key] = sending_socket(
                    key[0], self.interface, socket_key[1], loop=False
                )
            with suppress(OSError):
                self._sending[socket_key].sendto(mixer.stream.stamped(datagram, now), key)
                self._sent += 1
