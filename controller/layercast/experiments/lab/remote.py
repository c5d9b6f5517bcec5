"""The Unix socket by which the controller passes the dashboard's requests to the lab around it."""

import json
import socket
import socketserver
import threading
from collections.abc import Callable
from typing import Any

from layercast.model.errors import InputError, LayercastError


def serve_remote(path: str, answer: Callable[[dict[str, Any]], Any]) -> None:
    """Answer requests on a Unix socket. A request and its answer are one line of JSON each."""

    class Handler(socketserver.StreamRequestHandler):
        """Answers one request."""

        def handle(self) -> None:
            try:
                reply = {"result": answer(json.loads(self.rfile.readline()))}
            except LayercastError as error:
                reply = {"error": str(error)}
            self.wfile.write(json.dumps(reply).encode() + b"\n")

    server = socketserver.UnixStreamServer(path, Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()


def ask_lab(path: str, request: dict[str, Any]) -> Any:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(10)
            connection.connect(path)
            connection.sendall(json.dumps(request).encode() + b"\n")
            reply = json.loads(connection.makefile("rb").readline())
    except (OSError, ValueError):
        raise LayercastError("the lab does not answer") from None
    if "error" in reply:
        raise InputError(reply["error"])
    return reply["result"]
