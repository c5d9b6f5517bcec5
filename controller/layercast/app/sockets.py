"""Opening a listening socket, with a clear error if that fails."""

import socket

from layercast.model.errors import LayercastError


def listen(host: str, port: int, purpose: str) -> socket.socket:
    """Return a listening TCP socket. `purpose` completes the error "cannot ... on HOST:PORT"."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise LayercastError(f"cannot {purpose} on {host}:{port}: {cause}") from None
