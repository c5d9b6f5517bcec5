"""A switch's OpenFlow connection, on the runtime's asyncio loop.

The framework's own server is not used, because it gives each switch two threads. With a thousand
switches these spend their time contending for the interpreter, and a join has to pass through three
of them.
"""

import asyncio
import logging
import socket
import threading
from collections import deque
from functools import partial
from typing import Any

from layercast.app.framework import Datapath, dispatch, handler
from layercast.app.runtime import Runtime
from layercast.app.ryu_app import LayercastApp
from layercast.model.warnings import Code
from layercast.openflow import replies
from layercast.openflow.outbox import LAST_XID

HANDSHAKE_TIMEOUT_S = 30
MAX_UNSENT_BYTES = 32 * 2**20

_HEADER_BYTES = 8
# All connections read into this buffer, since allocating one for each read takes longer than most
# messages do.
_BUFFER = memoryview(bytearray(65536))

log = logging.getLogger(__name__)


class SwitchConnection(Datapath, asyncio.BufferedProtocol):
    """One switch's connection, which is a datapath to the framework and a protocol to asyncio."""

    _transport: asyncio.Transport

    def __init__(
        self,
        sock: socket.socket,
        address: tuple,
        runtime: Runtime,
        app: LayercastApp,
        has_guests: bool,
    ) -> None:
        super().__init__(sock, address)
        sock.setblocking(False)
        self.xid = LAST_XID  # The framework numbers other apps' messages from here on.
        self._runtime, self._app, self._has_guests = runtime, app, has_guests
        self._thread = threading.get_ident()
        self._unread, self._has_spoken = b"", False
        self._chosen_xids: deque[int] = deque(maxlen=64)

    # The framework and the runtime call these methods.

    def send_msg(self, msg: Any, close_socket: bool = False) -> bool:
        """Send a message of the framework or of another app. Layercast's own come as bytes."""
        if msg.xid and msg.xid <= LAST_XID and threading.get_ident() != self._thread:
            self._chosen_xids.append(msg.xid)
        return super().send_msg(msg, close_socket)

    def is_anothers(self, xid: int) -> bool:
        """Return whether a reply with this transaction id is for another app."""
        return xid > LAST_XID or xid in self._chosen_xids

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        if threading.get_ident() != self._thread:
            self._runtime.post(partial(self.send, bytes(buf), close_socket))
        elif not self._transport.is_closing():
            self._transport.write(buf)
            if close_socket or self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                self.hang_up()
        return True

    def hang_up(self) -> None:
        """Close the connection, and ignore whatever else has come on it."""
        self._transport.abort()

    # The loop calls these methods.

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self.send_msg(self.ofproto_parser.OFPHello(self))
        self._runtime.loop.call_later(HANDSHAKE_TIMEOUT_S, self._hang_up_if_unknown)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(_BUFFER[:nbytes])

    def data_received(self, received: bytes | memoryview) -> None:
        """Pass on each whole message that has arrived, and keep the rest for the next read."""
        data, start = self._unread + received, 0
        while len(data) - start >= _HEADER_BYTES and not self._transport.is_closing():
            version, length = data[start], data[start + 2] << 8 | data[start + 3]
            self._has_spoken = True
            if length < _HEADER_BYTES or not 1 <= version <= 6:
                self.hang_up()
            elif start + length > len(data):
                break
            else:
                try:
                    self._pass_on(data[start : start + length])
                except Exception:
                    log.exception("a message from %s could not be handled", self.address[0])
                start += length
        self._unread = data[start:]
        self._runtime.flush_soon()

    def connection_lost(self, error: Exception | None) -> None:
        # Only a peer that speaks, and then fails the handshake, shows that it lacks OpenFlow 1.3.
        if self._has_spoken and self.state == handler.HANDSHAKE_DISPATCHER:
            text = f"a switch at {self.address[0]} does not speak OpenFlow 1.3"
            self._runtime.notice(Code.NOT_OPENFLOW_13, self.address[0], text)
        self.close()
        self._runtime.flush_soon()

    def _hang_up_if_unknown(self) -> None:
        if self.id is None:
            self.hang_up()

    def _pass_on(self, message: bytes) -> None:
        """Give a message to the apps. Each gets every packet-in, but only its own replies."""
        if not self._has_guests:
            is_done = self._app.takes(self, message)
        elif message[1] == replies.PACKET_IN:
            self._app.takes(self, message)
            is_done = False
        else:
            is_anothers = self.is_anothers(int.from_bytes(message[4:8], "big"))
            is_done = not is_anothers and self._app.takes(self, message)
        if not is_done:
            dispatch(self, message)
