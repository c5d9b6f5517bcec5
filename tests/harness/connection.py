"""A real switch's connection to the controller, with faults that Open vSwitch does not have."""

import socket
import struct
import threading
from contextlib import suppress

from os_ken.ofproto import ofproto_v1_3 as of

from layercast.experiments.lab.namespaces import run

NO_GROUPS = of.OFPET_BAD_REQUEST, of.OFPBRC_BAD_TYPE
GROUPS_FULL = of.OFPET_GROUP_MOD_FAILED, of.OFPGMFC_OUT_OF_GROUPS
# Each feature's reply, the offset of its field in there, and its bits (OpenFlow 1.3, 7.3.5).
FEATURE_BITS = {
    "groups": (of.OFPMP_GROUP_FEATURES, 16, 0xFFFFFFFF),
    "failover": (of.OFPMP_GROUP_FEATURES, 16, 1 << of.OFPGT_FF),
    "chaining": (of.OFPMP_GROUP_FEATURES, 20, of.OFPGFC_CHAINING),
    "bursts": (of.OFPMP_METER_FEATURES, 24, of.OFPMF_BURST),
}


class FaultyConnection:
    """`group_error` answers every change of a group. While `dead`, nothing passes or closes.

    The switch denies having the features that it `lacks`, which are keys of FEATURE_BITS.
    """

    def __init__(self, switch, controller_port=6653, lacks=()):
        self.group_error, self.dead, self._lacks = None, False, lacks
        self._server, self._controller_port = (
            socket.create_server(("127.0.0.1", 0)),
            controller_port,
        )
        threading.Thread(target=self._serve, daemon=True).start()
        target = f'target="tcp:127.0.0.1:{self._server.getsockname()[1]}"'
        run("ovs-vsctl", "set", "controller", switch, target)

    def _serve(self):
        while True:
            switch = self._server.accept()[0]
            controller = socket.create_connection(("127.0.0.1", self._controller_port))
            writing = threading.Lock()
            for ends in ((switch, controller), (controller, switch)):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pass_on, args=(*ends, writing), daemon=True).start()

    def _pass_on(self, source, sink, writing):
        with suppress(OSError), source.makefile("rb") as stream:
            while len(message := stream.read(8)) == 8:
                version, kind, length, xid = struct.unpack("!BBHI", message)
                message += stream.read(length - 8)
                with writing:
                    if kind == of.OFPT_GROUP_MOD and self.group_error:
                        body = struct.pack("!HH", *self.group_error) + message[:64]
                        head = struct.pack("!BBHI", version, of.OFPT_ERROR, 8 + len(body), xid)
                        source.sendall(head + body)
                    elif not self.dead:
                        sink.sendall(self._without_features(message))

    def _without_features(self, message):
        message = bytearray(message)
        for reply, offset, bits in map(FEATURE_BITS.get, self._lacks):
            if message[1] == of.OFPT_MULTIPART_REPLY and message[9] == reply:
                (field,) = struct.unpack_from("!I", message, offset)
                struct.pack_into("!I", message, offset, field & ~bits)
        return message
