"""Being served through a reverse proxy, and answering the HEAD requests of its health checks."""

import asyncio
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from layercast.model.errors import InputError

_DEFAULT_PORTS = {"http": 80, "https": 443}


class PublicUrl(NamedTuple):
    """The address at which browsers reach the dashboard."""

    origin: str  # as a browser writes it in the Origin header
    hostname: str
    path: str  # without a slash at the end

    @classmethod
    def parse(cls, url: str) -> "PublicUrl":
        try:
            parts = urlsplit(url)
            hostname, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            hostname = ""
        if not hostname or parts.scheme not in _DEFAULT_PORTS or parts.query or parts.fragment:
            raise InputError(f"--public-url: expected https://HOST[:PORT][/PATH], not '{url}'")
        host = f"[{hostname}]" if ":" in hostname else hostname
        host += f":{port}" if port and port != _DEFAULT_PORTS[parts.scheme] else ""
        return cls(f"{parts.scheme}://{host}", hostname, unquote(parts.path).rstrip("/"))


class SubPath:
    """The middleware that takes the public URL's path off a request, unless the proxy has."""

    def __init__(self, app: ASGIApp, path: str) -> None:
        self._app, self._path = app, path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._path and scope.get("path", "").startswith(f"{self._path}/"):
            scope = {**scope, "path": scope["path"].removeprefix(self._path)}
        await self._app(scope, receive, send)


class HeadAsGet:
    """The middleware that answers HEAD with the headers of GET, even for an endless stream."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "HEAD":
            await self._app(scope, receive, send)
            return

        async def send_headers_only(message: Message) -> None:
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})
                answering.cancel()

        answering = asyncio.ensure_future(
            self._app({**scope, "method": "GET"}, receive, send_headers_only)
        )
        await asyncio.wait([answering])
        if not answering.cancelled():
            answering.result()
