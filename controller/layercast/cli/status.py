"""The `layercast status` command, which shows a running controller's status."""

import json
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from layercast.cli import flags
from layercast.model.errors import InputError, LayercastError


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--url", default="http://127.0.0.1:8080", help="the controller's (default %(default)s)"
    )
    parser.add_argument("--watch", action="store_true", help="keep the picture fresh until Ctrl-C")
    flags.add_token(parser)
    flags.add_json(parser)


def run(arguments: Namespace) -> None:
    from rich.live import Live
    from rich.text import Text

    from layercast.cli.display import console, render_status, show_status

    if arguments.watch and arguments.json:
        raise InputError("--json prints one document; for a stream, read /api/v1/events")
    document = _fetch(arguments.url, arguments.token)
    if not arguments.watch:
        show_status(document, arguments.json)
        return
    out, shown = console(), None
    with suppress(KeyboardInterrupt), Live(console=out, auto_refresh=False, transient=True) as live:
        while True:
            try:
                document = _fetch(arguments.url, arguments.token) | {"counters": None}
                picture = render_status(document)
            except LayercastError as error:
                document, picture = {}, Text(str(error), "red")
            if out.is_terminal:
                live.update(picture, refresh=True)
            elif document != shown:
                out.print(picture)
            shown = document
            time.sleep(1)


def _fetch(url: str, token: str | None) -> dict[str, Any]:
    base = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/api/v1/status")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"--url: expected http://HOST:PORT, not '{url}'")
    try:
        request = Request(f"{base}/api/v1/status")
        if token:
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
            document = json.load(response)
    except HTTPError as error:
        hint = "; set LAYERCAST_TOKEN" if error.code == 401 else ""
        raise LayercastError(f"{base} answered {error.code} {error.reason}{hint}") from None
    except (OSError, ValueError, HTTPException) as error:
        raise LayercastError(
            f"no controller answers at {base}: {getattr(error, 'reason', error)}"
        ) from None
    if not isinstance(document, dict) or "sessions" not in document:
        raise LayercastError(f"what answers at {base} is not a Layercast controller")
    return document
