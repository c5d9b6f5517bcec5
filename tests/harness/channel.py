"""A real switch's connection to the controller, with faults that Open vSwitch does not have."""

import socket
import struct
import threading
from contextlib import suppress

from os_ken.ofproto import ofproto_v1_3 as of

from layercast.lab.namespaces import run

NO_GROUPS = of.OFPET_BAD_REQUEST, of.OFPBRC_BAD_TYPE
GROUPS_FULL = of.OFPET_GROUP_MOD_FAILED, of.OFPGMFC_OUT_OF_GROUPS


class FaultyChannel:
    """`group_error` answers every change of a group. While `dead`, nothing passes or closes."""

    def __init__(self, switch, controller_port=6653):
        self.group_error, self.dead = None, False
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
                        sink.sendall(message)
