"""Switches that speak OpenFlow 1.3 over loopback, and pass nothing but LLDP."""

import selectors
import socket
import time
from random import Random
from struct import pack, unpack_from

from layercast.wire.frames import IGMP, IPV4, address_bytes, checksum

HOST_PORTS = range(1, 13)
SOURCE_PORT, FIRST_TRUNK = 13, 14
_PACKET_OUT, _FLOW_MOD, _GROUP_MOD = 13, 14, 15


def _message(kind, xid, body=b""):
    return pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def igmp_frame(number, groups, join):
    """An IGMPv3 report from host `number`, whose address is 10.0.0.0 + number."""
    records = b"".join(
        pack("!BBH", 4 if join else 3, 0, 0) + address_bytes(group) for group in groups
    )
    body = pack("!BxxxxxH", 0x22, len(groups)) + records
    body = body[:2] + pack("!H", checksum(body)) + body[4:]
    header = pack("!BxHxxxxBBxxII", 0x45, 20 + len(body), 1, IGMP, 0x0A000000 + number, 0xE0000016)
    return bytes.fromhex("01005e000016") + pack("!HIH", 0x0200, number, IPV4) + header + body


def bucket_to_host(port):
    """The bytes that mark a group as delivering to a host's port: pop the tag, then output."""
    return pack("!HH4xHHI", 18, 8, 0, 16, port)


class Emulator:
    """A connected random graph of mean degree 4. Hosts' ports run at 2 to 16 Mb/s."""

    def __init__(self, switches, port):
        random = Random(1)
        self.peers, self.degrees = {}, dict.fromkeys(range(1, switches + 1), 0)
        pairs = [(n, random.randrange(max(1, n - 30), n)) for n in range(2, switches + 1)]
        for pair in pairs + [random.sample(range(1, switches + 1), 2) for _ in range(switches)]:
            near, far = ((dpid, FIRST_TRUNK + self.degrees[dpid]) for dpid in pair)
            self.peers[near], self.peers[far] = far, near
            for dpid in pair:
                self.degrees[dpid] += 1
        self.changes = 0  # messages that change a table
        self.on_group = lambda dpid, message: None
        self._selector, self._sockets, self._unread, self._unsent = (
            selectors.DefaultSelector(),
            {},
            {},
            {},
        )
        for dpid in self.degrees:
            sock = self._sockets[dpid] = socket.create_connection(("127.0.0.1", port))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(sock, selectors.EVENT_READ, dpid)
            self._unread[dpid] = b""
            self._send(dpid, _message(0, 0))
            self.poll(0)

    def packet_in(self, dpid, port, frame):
        head = pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, 0, 1, 12, 0x80000004, port)
        self._send(dpid, _message(10, 0, head + frame))

    def set_port(self, dpid, port, up):
        self._send(dpid, _message(12, 0, pack("!B7x", 2) + self._port(dpid, port, up)))

    def poll(self, timeout_s):
        self._flush()
        for key, _ in self._selector.select(timeout_s):
            dpid, start = key.data, 0
            data = self._unread[dpid] + key.fileobj.recv(2**18)
            while len(data) - start >= 8 and start + (
                length := data[start + 2] << 8 | data[start + 3]
            ) <= len(data):
                self._answer(dpid, data[start : start + length])
                start += length
            self._unread[dpid] = data[start:]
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

    def _port(self, dpid, number, up=True):
        kbps = 2000 << (dpid * 7 + number) % 4 if number in HOST_PORTS else 10_000_000
        return pack(
            "!I4x6s2x16s8I",
            number,
            b"\2" * 6,
            b"p%d" % number,
            0,
            0 if up else 1,
            0,
            0,
            0,
            0,
            kbps,
            0,
        )

    def _answer(self, dpid, message):
        kind, xid = message[1], unpack_from("!I", message, 4)[0]
        if kind in (_FLOW_MOD, _GROUP_MOD):
            self.changes += 1
            if kind == _GROUP_MOD:
                self.on_group(dpid, message)
        elif kind == _PACKET_OUT:
            if message[52:54] == b"\x88\xcc" and (
                peer := self.peers.get((dpid, unpack_from("!I", message, 28)[0]))
            ):
                self.packet_in(*peer, message[40:])
        elif kind == 20:
            self._send(dpid, _message(21, xid))
        elif kind == 2:
            self._send(dpid, _message(3, xid, message[8:]))
        elif kind == 5:
            self._send(dpid, _message(6, xid, pack("!QIBB2xII", dpid, 0, 1, 0, 0, 0)))
        elif kind == 18:
            self._send(dpid, self._listing(dpid, xid, message))

    def _listing(self, dpid, xid, request):
        kind = request[9]
        if kind == 13:
            body = b"".join(self._port(dpid, n) for n in range(1, FIRST_TRUNK + self.degrees[dpid]))
        elif kind == 11:
            body = pack("!IIIBB2x", 1000, 2, 7, 1, 0)
        else:  # it keeps no tables, so it declines to list them
            return _message(1, xid, pack("!HH", 1, 2) + request[:64])
        return _message(19, xid, pack("!HH4x", kind, 0) + body)
