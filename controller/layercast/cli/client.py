"""The commands' way to a running controller's REST API."""

import json
import os
from argparse import ArgumentParser, Namespace
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

from layercast.cli import flags
from layercast.model.errors import InputError, LayercastError, NotFound


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--url", default="http://127.0.0.1:8080", help="the controller's (default %(default)s)"
    )
    flags.add_token(parser)
    flags.add_json(parser)


def route(*parts: str) -> str:
    """Join the parts of a path, in which users' names stay whole."""
    return "/".join(quote(part, safe="", errors="surrogateescape") for part in parts)


class Client:
    """Sends requests, and raises the controller's own explanation if one is refused."""

    def __init__(self, arguments: Namespace) -> None:
        url = arguments.url if "://" in arguments.url else f"http://{arguments.url}"
        if not url.startswith(("http://", "https://")):
            raise InputError(f"--url: expected http://HOST:PORT, not '{arguments.url}'")
        self.base = url.rstrip("/").removesuffix("/api/v1/status")
        self._token = (arguments.token or os.environ.get("LAYERCAST_READ_TOKEN", "")).strip()

    def get(self, path: str, expected_key: str) -> dict[str, Any]:
        document = self.send("GET", path)
        if not isinstance(document, dict) or expected_key not in document:
            raise LayercastError(f"what answers at {self.base} is not a Layercast controller")
        return document

    def send(self, method: str, path: str, body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        try:
            request = Request(f"{self.base}/api/v1/{path}", data, method=method)
            if self._token:
                as_sent = os.fsencode(self._token).decode("latin-1")
                request.add_unredirected_header("Authorization", f"Bearer {as_sent}")
            with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
                return json.loads(response.read() or "null")
        except HTTPError as error:
            raise self._explained(error) from None
        except (OSError, ValueError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise LayercastError(f"no controller answers at {self.base}: {cause}") from None

    def _explained(self, error: HTTPError) -> LayercastError:
        try:
            explanation = str(json.load(error)["error"])
        except (OSError, ValueError, LookupError, TypeError):
            return LayercastError(f"{self.base} answered {error.code} {error.reason}")
        if error.code in (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND):
            kind = NotFound if error.code == HTTPStatus.NOT_FOUND else InputError
            return kind(explanation.removeprefix("request:1: "))
        hint = "; set LAYERCAST_TOKEN" * (error.code == HTTPStatus.UNAUTHORIZED)
        return LayercastError(f"{self.base} answered {error.code}: {explanation}{hint}")
