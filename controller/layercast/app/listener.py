"""The event loop that serves all switches' connections, with or without TLS, on one thread.

The framework's own server is not used, because it gives each switch two threads. With a thousand
switches these spend their time contending for the interpreter, and a join has to pass through three
of them.
"""

import logging
import selectors
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

from layercast.app.framework import Datapath, dispatch
from layercast.app.runtime import Runtime
from layercast.app.ryu_app import LayercastApp
from layercast.app.sockets import listen
from layercast.model.errors import InputError
from layercast.openflow import replies
from layercast.openflow.outbox import LAST_XID

HANDSHAKE_TIMEOUT_S = 30
MAX_UNSENT_BYTES = 32 * 2**20
MAX_BATCH_S = 0.02  # events that queue up are acted on together, but not later than this
ANSWER_BATCH_S = 0.002  # answers to queries come in bursts, and change nothing

_HEADER_BYTES = 8
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

log = logging.getLogger(__name__)


class Tls(NamedTuple):
    """The paths of the PEM files that the listener needs for TLS."""

    certificate: str
    key: str
    authority: str  # a switch must show a certificate that this has signed


class _Connection(Datapath):
    """One switch's connection. It buffers what the framework sends, for the listener to write."""

    def __init__(
        self, sock: socket.socket, address: tuple, on_output: Callable, post: Callable
    ) -> None:
        super().__init__(sock, address)
        sock.setblocking(False)
        self.opened_at = time.monotonic()
        self.unread, self.unsent = b"", bytearray()
        self.has_sent_data = self.closing = self.waits_to_write = False
        self.xid = LAST_XID  # from which the framework counts for other apps
        self._on_output, self._post, self._thread = on_output, post, threading.get_ident()
        self._chosen_xids: deque[int] = deque(maxlen=64)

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
            self._post(partial(self.send, bytes(buf), close_socket))
            return True
        self.unsent += buf
        self.closing |= close_socket
        self._on_output(self)
        return True

    def hang_up(self) -> None:
        """Have the listener close the connection, and ignore whatever else has come on it."""
        self.closing = True
        self._on_output(self)


class Listener:
    """Accepts switches, passes their messages on, and writes the replies."""

    def __init__(self, address: tuple[str, int], tls: Tls | None) -> None:
        self._tls_context = _tls_context(tls) if tls else None
        self._socket = listen(*address, "listen for switches")
        self._socket.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._connections: set[_Connection] = set()
        self._with_output: dict[_Connection, None] = {}

    def serve(self, runtime: Runtime, app: LayercastApp, has_guests: bool = False) -> NoReturn:
        """Run the event loop. The calling thread becomes the event thread."""
        self._runtime, self._app, self._has_guests = runtime, app, has_guests
        self._selector.register(self._socket, selectors.EVENT_READ, self._accept)
        self._selector.register(runtime.wakeup_pipe, selectors.EVENT_READ, runtime.run_posted)
        while True:
            try:
                self._run_once()
            except Exception:
                log.exception("an internal error in the event loop")

    def _run_once(self) -> None:
        """Wait for input or a timer, handle all that is ready, and run one step of a task."""
        ready = self._selector.select(max(0.0, self._runtime.next_due - time.monotonic()))
        flushed_at = time.monotonic()
        for key, events in ready:
            if not isinstance(key.data, _Connection):
                key.data()
            elif key.data in self._connections:
                if key.data.unsent:
                    self._with_output[key.data] = None
                if events & selectors.EVENT_READ:
                    self._read(key.data)
            if time.monotonic() - flushed_at > MAX_BATCH_S:
                self._flush()
                flushed_at = time.monotonic()
        self._flush()
        if self._runtime.step():
            self._flush()
        elif self._runtime.hears_only_answers:
            time.sleep(ANSWER_BATCH_S)

    def _flush(self) -> None:
        self._runtime.flush()
        waiting, self._with_output = self._with_output, {}
        for connection in waiting:
            if connection in self._connections:
                self._write(connection)

    def _accept(self) -> None:
        too_old = time.monotonic() - HANDSHAKE_TIMEOUT_S
        for silent in [c for c in self._connections if c.id is None and c.opened_at < too_old]:
            self._close(silent)
        while self._accept_one():
            pass

    def _accept_one(self) -> bool:
        try:
            sock, address = self._socket.accept()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._tls_context:
                sock = self._tls_context.wrap_socket(
                    sock, server_side=True, do_handshake_on_connect=False
                )
            connection = _Connection(
                sock, address, lambda c: self._with_output.setdefault(c), self._runtime.post
            )
        except OSError as error:
            if not isinstance(error, BlockingIOError):
                self._runtime.notice(f"cannot accept a switch: {error.strerror}")
            return False
        self._connections.add(connection)
        self._selector.register(sock, selectors.EVENT_READ, connection)
        connection.send_msg(connection.ofproto_parser.OFPHello(connection))
        return True

    def _read(self, connection: _Connection) -> None:
        """Dispatch each whole message that has arrived, and keep the rest for the next read."""
        try:
            received = connection.socket.recv(65536)
        except _WOULD_BLOCK:
            return
        except OSError as error:
            self._close(connection, error)
            return
        connection.has_sent_data |= bool(received)
        data, start = connection.unread + received, 0
        is_valid = bool(received)  # an empty read means that the switch has closed the connection
        while is_valid and len(data) - start >= _HEADER_BYTES and not connection.closing:
            version, length = data[start], data[start + 2] << 8 | data[start + 3]
            is_valid = length >= _HEADER_BYTES and 1 <= version <= 6
            if not is_valid or start + length > len(data):
                break
            try:
                self._pass_on(connection, data[start : start + length])
            except Exception:
                log.exception("a message from %s could not be handled", connection.address[0])
            start += length
        connection.unread = data[start:]
        if not is_valid:
            self._close(connection)

    def _pass_on(self, connection: _Connection, message: bytes) -> None:
        """Give a message to the apps. Each gets every packet-in, but only its own replies."""
        if not self._has_guests:
            is_done = self._app.takes(connection, message)
        elif message[1] == replies.PACKET_IN:
            self._app.takes(connection, message)
            is_done = False
        else:
            is_anothers = connection.is_anothers(int.from_bytes(message[4:8], "big"))
            is_done = not is_anothers and self._app.takes(connection, message)
        if not is_done:
            dispatch(connection, message)

    def _write(self, connection: _Connection) -> None:
        """Write what the socket takes now, and wait for it to become writable if more is left."""
        needs_writable_socket = True
        try:
            del connection.unsent[: connection.socket.send(connection.unsent[: 2**18])]
        except _WOULD_BLOCK as error:
            needs_writable_socket = not isinstance(error, ssl.SSLWantReadError)
        except OSError as error:
            self._close(connection, error)
            return
        if connection.closing or len(connection.unsent) > MAX_UNSENT_BYTES:
            self._close(connection)
        elif connection.waits_to_write != (needs_writable_socket and bool(connection.unsent)):
            connection.waits_to_write = not connection.waits_to_write
            events = selectors.EVENT_READ | selectors.EVENT_WRITE * connection.waits_to_write
            self._selector.modify(connection.socket, events, connection)

    def _close(self, connection: _Connection, error: OSError | None = None) -> None:
        who = f"a switch at {connection.address[0]}"
        if connection.id is None and isinstance(error, ssl.SSLError):
            self._runtime.notice(f"{who} failed the TLS handshake: {error.reason}")
        elif connection.id is None and connection.has_sent_data:
            self._runtime.notice(f"{who} does not speak OpenFlow 1.3")
        self._connections.remove(connection)
        self._selector.unregister(connection.socket)
        connection.close()
        connection.socket.close()


def _tls_context(tls: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(tls.certificate, tls.key)
    except OSError as error:
        raise InputError(
            f"{tls.certificate}, {tls.key}: not a PEM certificate and its key ({error})"
        ) from None
    try:
        context.load_verify_locations(tls.authority)
    except OSError as error:
        raise InputError(f"{tls.authority}: not a PEM certificate ({error})") from None
    return context
