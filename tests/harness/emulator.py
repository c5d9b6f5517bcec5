"""Switches that speak OpenFlow 1.3 over loopback. They keep tables, but pass nothing but LLDP.

Their packet counters grow as if every entry passed the same steady stream. The entries' byte
counters stand still, so that no session is planned at measured rates.
"""

import selectors
import socket
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from heapq import heappop, heappush
from itertools import count
from random import Random
from struct import pack, unpack_from

from layercast.openflow.entries import ANY, FLOODING, LOCAL, TEMPORARY_FLOODING
from layercast.wire.frames import IGMP, IPV4, address_bytes, checksum

HOST_PORTS = range(1, 13)
SOURCE_PORT, FIRST_TRUNK = 13, 14
HELLO, ECHO, FEATURES, PACKET_IN, PORT_STATUS = 0, 2, 5, 10, 12
PACKET_OUT, FLOW_MOD, GROUP_MOD, LISTING, BARRIER, METER_MOD = 13, 14, 15, 18, 20, 29
_FLOWS, _PORT_COUNTS, _GROUPS, _GROUP_FEATURES = 1, 4, 7, 8
_METER_COUNTS, _METERS, _METER_FEATURES, _PORTS = 9, 10, 11, 13
_EXACT_COOKIE, _LIVE = b"\xff" * 8, 4
_TEN_GIGABIT_MODE = 1 << 6  # A port that lists no mode counts as virtual, and so as unlimited.
_IPV4_DESTINATION = pack("!HBB", 0x8000, 12 << 1, 4)


def _message(kind, xid, body=b""):
    return pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def igmp_frame(number, groups, record_type):
    """An IGMPv3 report from host `number`, whose address is 10.0.0.0 + number."""
    records = b"".join(pack("!BBH", record_type, 0, 0) + address_bytes(g) for g in groups)
    body = pack("!BxxxxxH", 0x22, len(groups)) + records
    body = body[:2] + pack("!H", checksum(body)) + body[4:]
    header = pack("!BxHxxxxBBxxII", 0x45, 20 + len(body), 1, IGMP, 0x0A000000 + number, 0xE0000016)
    return bytes.fromhex("01005e000016") + pack("!HIH", 0x0200, number, IPV4) + header + body


def bucket_to_host(port):
    """The bytes that mark a group as delivering to a host's port: its output action."""
    return pack("!HHI", 0, 16, port)


def destination_of(flow_mod):
    """The packed IPv4 address that a flow entry matches, if any."""
    return flow_mod.partition(_IPV4_DESTINATION)[2][:4]


def floods(message):
    """Whether a message changes an entry for flooding, and none of a tree."""
    return message[1] == FLOW_MOD and message[10] in (FLOODING, TEMPORARY_FLOODING)


def _packets_so_far():
    return int(100 * time.monotonic())


class Tables:
    """One switch's entries, kept as the messages that made them."""

    def __init__(self):
        self._flows, self._rules = {}, {}  # by priority and match; and those by cookie
        self._entries = {GROUP_MOD: {}, METER_MOD: {}}

    def change(self, message):
        if message[1] != FLOW_MOD:
            self._entries[message[1]][message[12:16]] = None if message[9] == 2 else message
        elif message[25] == 3:
            self._flows.pop(self._rules.pop(message[8:16], None), None)
        else:
            rule = message[30:32] + message[48 : 48 + unpack_from("!H", message, 50)[0]]
            if replaced := self._flows.get(rule):
                del self._rules[replaced[8:16]]
            self._flows[rule], self._rules[message[8:16]] = message, rule

    def flows(self, cookie=None):
        rules = self._flows if cookie is None else filter(None, [self._rules.get(cookie)])
        return b"".join(
            pack("!H10x2s10x8sQ8x", len(m), m[30:32], m[8:16], _packets_so_far()) + m[48:]
            for m in map(self._flows.get, rules)
        )

    def meter_counts(self):
        meter_ids = (key for key, message in self._entries[METER_MOD].items() if message)
        return b"".join(pack("!4sH10xQ32x", key, 56, _packets_so_far()) for key in meter_ids)

    def listing(self, kind):
        held = self._entries[GROUP_MOD if kind == _GROUPS else METER_MOD].values()
        return b"".join(pack("!H", len(m) - 8) + m[10:] for m in held if m)


class Emulator:
    """A connected random graph of mean degree 4. Hosts' ports run at 2 to 16 Mb/s."""

    def __init__(self, switches, port, bridge=None):
        self._bridge = bridge
        random = Random(1)
        self.peers, self.degrees = {}, dict.fromkeys(range(1, switches + 1), 0)
        pairs = [(n, random.randrange(max(1, n - 30), n)) for n in range(2, switches + 1)]
        for pair in pairs + [random.sample(range(1, switches + 1), 2) for _ in range(switches)]:
            near, far = ((dpid, FIRST_TRUNK + self.degrees[dpid]) for dpid in pair)
            self.peers[near], self.peers[far] = far, near
            for dpid in pair:
                self.degrees[dpid] += 1
        self.on_change = lambda dpid, message: None
        self.on_query = lambda dpid, answer_within_s: None
        self._tables, self._selector = defaultdict(Tables), selectors.DefaultSelector()
        self._sockets, self._unread, self._unsent = {}, {}, {}
        self._due, self._order = [], count()
        for dpid in self.degrees:
            sock = self._sockets[dpid] = socket.create_connection(("127.0.0.1", port))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(sock, selectors.EVENT_READ, dpid)
            self._unread[dpid] = b""
            self._send(dpid, _message(HELLO, 0))
            self.poll(0)

    def packet_in(self, dpid, port, frame):
        head = pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, 0, 1, 12, 0x80000004, port)
        self._send(dpid, _message(PACKET_IN, 0, head + frame))

    def cut(self, near):
        far = self.peers.pop(near)
        del self.peers[far]
        for dpid, port in (near, far):
            self._send(dpid, _message(PORT_STATUS, 0, pack("!B7x", 2) + _port(dpid, port, False)))

    def after(self, delay_s, action):
        heappush(self._due, (time.monotonic() + delay_s, next(self._order), action))

    def poll(self, timeout_s):
        while self._due and self._due[0][0] <= time.monotonic():
            heappop(self._due)[2]()
        self._flush()
        if self._due:
            timeout_s = min(timeout_s, self._due[0][0] - time.monotonic())
        for key, _ in self._selector.select(timeout_s):
            self._read(key.data)
        self._flush()

    def run(self, seconds, until=lambda: False):
        end = time.monotonic() + seconds
        while not until() and (left := end - time.monotonic()) > 0:
            self.poll(min(left, 0.05))

    def close(self):
        for sock in self._sockets.values():
            sock.close()

    def _send(self, dpid, message):
        if dpid in self._sockets:
            self._unsent.setdefault(dpid, []).append(message)

    def _flush(self):
        unsent, self._unsent = self._unsent, {}
        for dpid, messages in unsent.items():
            self._sockets[dpid].sendall(b"".join(messages))

    def _read(self, dpid):
        data, start = self._unread[dpid] + self._sockets[dpid].recv(2**18), 0
        while len(data) - start >= 8:
            end = start + (data[start + 2] << 8 | data[start + 3])
            if end > len(data):
                break
            self._answer(dpid, data[start:end])
            start = end
        self._unread[dpid] = data[start:]

    def _answer(self, dpid, message):
        kind = message[1]
        if kind in (FLOW_MOD, GROUP_MOD, METER_MOD):
            self._tables[dpid].change(message)
            self.on_change(dpid, message)
        elif kind == PACKET_OUT:
            self._packet_out(dpid, message)
        elif kind in (BARRIER, ECHO, FEATURES, LISTING):
            xid = unpack_from("!I", message, 4)[0]
            self._send(dpid, _message(kind + 1, xid, self._reply(dpid, message)))

    def _packet_out(self, dpid, message):
        frame = message[24 + unpack_from("!H", message, 16)[0] :]
        if frame[12:14] == b"\x88\xcc":
            if peer := self.peers.get((dpid, unpack_from("!I", message, 28)[0])):
                self.packet_in(*peer, frame)
        elif frame[:6] == bytes.fromhex("01005e000001"):
            self.on_query(dpid, frame[39] / 10)

    def _reply(self, dpid, request):
        if request[1] == FEATURES:
            return pack("!QIBB2xII", dpid, 0, 1, 0, 0, 0)
        if request[1] != LISTING:
            return request[8:]
        kind = request[9]
        if kind == _PORTS:
            body = b"".join(_port(dpid, n) for n in range(1, FIRST_TRUNK + self.degrees[dpid]))
            if self._bridge:
                body += pack("!I4x6s2x16sII24x", LOCAL, b"\2" * 6, self._bridge.encode(), 1, 1)
        elif kind == _METER_FEATURES:
            body = pack("!IIIBB2x", 1000, 2, 7, 1, 0)
        elif kind == _GROUP_FEATURES:
            body = pack("!II4I16x", 15, 7, *[100_000] * 4)
        elif kind == _PORT_COUNTS:
            (asked,), packets = unpack_from("!I", request, 16), 1000 * _packets_so_far()
            numbers = range(1, FIRST_TRUNK + self.degrees[dpid]) if asked == ANY else [asked]
            body = b"".join(pack("!I4xQQ88x", number, packets, packets) for number in numbers)
        elif kind == _METER_COUNTS:
            body = self._tables[dpid].meter_counts()
        elif kind == _FLOWS:
            is_one = request[40:48] == _EXACT_COOKIE
            body = self._tables[dpid].flows(request[32:40] if is_one else None)
        else:
            body = self._tables[dpid].listing(kind)
        return pack("!HH4x", kind, 0) + body


@contextmanager
def running(emulator):
    """Keep the switches answering, while the block does something else."""
    has_ended = threading.Event()
    thread = threading.Thread(target=emulator.run, args=(3600, has_ended.is_set))
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def _port(dpid, number, live=True):
    kbps = 2000 << (dpid * 7 + number) % 4 if number in HOST_PORTS else 10_000_000
    state = _LIVE if live else 0
    described = number, b"\2" * 6, b"p%d" % number, state, _TEN_GIGABIT_MODE, kbps
    return pack("!I4x6s2x16s4xI8xI4xI4x", *described)
