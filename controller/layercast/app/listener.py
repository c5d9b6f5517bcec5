"""Accepting switches, with or without TLS.

The framework's own server hides a port that is in use, lets one slow TLS handshake hold up all the
others, and leaks two threads for each switch that leaves.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from layercast.app.framework import Datapath, hub, socket, ssl
from layercast.model.errors import InputError, LayercastError

HANDSHAKE_TIMEOUT_S = 10

log = logging.getLogger(__name__)


class Tls(NamedTuple):
    certificate: str
    key: str
    authority: str  # a switch must show a certificate that this has signed


class Listener:
    def __init__(self, address: tuple[str, int], tls: Tls | None) -> None:
        self._context = _context(tls) if tls else None
        try:
            self._socket = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(address)
            self._socket.listen(1024)
        except OSError as error:
            raise LayercastError(
                f"cannot listen for switches on {address[0]}:{address[1]}: {error.strerror}"
            ) from None

    def serve(self, on_rejected: Callable[[str], object]) -> NoReturn:
        while True:
            try:
                hub.spawn(self._serve_switch, *self._socket.accept(), on_rejected)
            except OSError as error:
                log.warning("cannot accept a switch: %s", error)
                hub.sleep(0.5)

    def _serve_switch(
        self, connection: Any, address: tuple, on_rejected: Callable[[str], object]
    ) -> None:
        if self._context:
            try:
                connection.settimeout(HANDSHAKE_TIMEOUT_S)
                connection = self._context.wrap_socket(connection, server_side=True)
            except OSError as error:
                on_rejected(
                    f"a switch at {address[0]} failed the TLS handshake: {getattr(error, 'reason', error)}"
                )
                connection.close()
                return
        channel = _Channel(connection)
        datapath = Datapath(channel, address)

        def closed() -> None:
            if channel.heard and datapath.id is None:
                on_rejected(f"a switch at {address[0]} does not speak OpenFlow 1.3")
            datapath.close()
            datapath.send(b"")  # wakes the sending thread, which then ends

        channel.on_close = closed
        with suppress(
            Exception
        ):  # what a broken peer sends must not be noisier than a closed socket
            datapath.serve()


class _Channel:
    """A socket that reads ahead, since the framework asks for each message in two small pieces."""

    def __init__(self, connection: Any) -> None:
        self.heard = False
        self.on_close: Callable[[], object] = lambda: None
        self._connection = connection
        self._buffer, self._start = b"", 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def recv(self, size: int) -> bytes:
        if self._start >= len(self._buffer):
            try:
                self._buffer, self._start = self._connection.recv(65536), 0
            except ssl.SSLError as error:
                if "timed out" in str(error):
                    raise
                return b""  # the framework would retry for ever
            self.heard = self.heard or bool(self._buffer)
        self._start += size
        return self._buffer[self._start - size : self._start]

    def close(self) -> None:
        self.on_close()
        self._connection.close()


def _context(tls: Tls) -> Any:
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
