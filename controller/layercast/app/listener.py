"""Accepting the connections of the switches and of their databases, with or without TLS.

Both come to the same address. A switch begins with its OpenFlow hello, whereas a database waits to
be asked, or begins with JSON.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from layercast.app.connection import SwitchConnection
from layercast.app.runtime import Runtime
from layercast.app.ryu_app import LayercastApp
from layercast.app.sockets import listen
from layercast.app.tls import Tls
from layercast.model.errors import LayercastError
from layercast.model.warnings import Code

OVSDB_PORT = 6640  # `ovs-vsctl set-manager` takes this port if it is given none.
HELLO_WAIT_S = 1.0
ACCEPT_RETRY_S = 1.0

log = logging.getLogger(__name__)


class Listener:
    """Accepts connections, and gives each to the protocol that its peer speaks."""

    def __init__(self, address: tuple[str, int], tls: Tls | None) -> None:
        self._tls_context = tls.context(ssl.PROTOCOL_TLS_SERVER) if tls else None
        self._sockets = [listen(*address, "listen for switches")]
        try:
            self._sockets.append(listen(address[0], OVSDB_PORT, "also listen for databases"))
        except LayercastError as error:
            log.info("%s; they can connect to port %d", error, address[1])

    async def serve(self, runtime: Runtime, app: LayercastApp, has_guests: bool) -> None:
        as_switch = partial(SwitchConnection, runtime=runtime, app=app, has_guests=has_guests)
        accepting = (self._accept(sock, runtime, as_switch) for sock in self._sockets)
        await asyncio.gather(runtime.switches.databases.follow_local(), *accepting)

    async def _accept(
        self, server: socket.socket, runtime: Runtime, as_switch: Callable[..., SwitchConnection]
    ) -> NoReturn:
        server.setblocking(False)
        opening: set[asyncio.Task] = set()  # The loop itself holds no reference to a task.
        while True:
            try:
                sock, address = await runtime.loop.sock_accept(server)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            except OSError as error:
                text = f"cannot accept a switch: {error.strerror}"
                runtime.notice(Code.CANNOT_ACCEPT, "controller", text)
                await asyncio.sleep(ACCEPT_RETRY_S)
            else:
                peer = _NewPeer(runtime, partial(as_switch, sock, address))
                opening.add(task := asyncio.create_task(self._open(peer, sock, address, runtime)))
                task.add_done_callback(opening.discard)

    async def _open(
        self, peer: "_NewPeer", sock: socket.socket, address: tuple, runtime: Runtime
    ) -> None:
        try:
            await runtime.loop.connect_accepted_socket(lambda: peer, sock, ssl=self._tls_context)
        except ssl.SSLError as error:
            text = f"a switch at {address[0]} failed the TLS handshake: {error.reason}"
            runtime.notice(Code.TLS_FAILED, address[0], text)
        except OSError as error:
            log.debug("%s has hung up: %s", address[0], error)


class _NewPeer(asyncio.Protocol):
    """A connection whose protocol is not known yet."""

    _transport: asyncio.Transport
    _timer: asyncio.TimerHandle

    def __init__(self, runtime: Runtime, as_switch: Callable[[], SwitchConnection]) -> None:
        self._runtime, self._as_switch = runtime, as_switch

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._timer = self._runtime.loop.call_later(HELLO_WAIT_S, self.data_received, b"")

    def data_received(self, data: bytes) -> None:
        self._timer.cancel()
        is_database = data[:1] in (b"", b"{")
        protocol = (
            self._runtime.switches.databases.new_connection if is_database else self._as_switch
        )()
        self._transport.set_protocol(protocol)
        protocol.connection_made(self._transport)
        protocol.data_received(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._timer.cancel()
