"""Flags that several commands share."""

import os
import socket
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS
from layercast.formats.value import Value
from layercast.model.errors import InputError

if TYPE_CHECKING:
    from layercast.offline.scenario import Scenario

TOPOLOGY_HELP = (
    "a file, a shipped name, zoo:Abilene, sndlib:germany50, waxman:400, brite:50 or fattree:4"
)

_SETTINGS = {
    **{name: key.help for name, key in (POLICY_KEYS | SESSION_KEYS).items()},
    "receivers": "who joins: h2,h3, or a count to pick at random (default: every other host)",
    "default_capacity": "for links of other tools' files that state none (default 100M)",
    "default_delay": "for links of other tools' files with no delay or coordinates (default 1ms)",
}
_SWITCHES = {
    name for name, key in (POLICY_KEYS | SESSION_KEYS).items() if key.read is Value.boolean
}


def flag(arguments: Namespace, name: str) -> Value:
    """Wrap a flag's text, so that it is read like a value in a file."""
    return Value(getattr(arguments, name), f"--{name.replace('_', '-')}")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON document, and all else on stderr"
    )


def add_scenario(parser: ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--topo", metavar="T", required=not default, default=default, help=TOPOLOGY_HELP
    )
    parser.add_argument("--policy", metavar="P", default=default, help="a file or a shipped name")
    parser.add_argument("--events", metavar="E", default=default, help="a file or a shipped name")
    parser.add_argument("--seed", type=int, default=1, help="for all that is random (default 1)")
    add_json(parser)
    group = parser.add_argument_group(
        "settings", "These replace the keys of the policy and of its sessions."
    )
    for name, meaning in _SETTINGS.items():
        switch: dict[str, Any] = {"nargs": "?", "const": "true"} if name in _SWITCHES else {}
        group.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=meaning, **switch)
    group.add_argument(
        "--no-cumulative",
        dest="cumulative",
        action="store_const",
        const="false",
        help="as --cumulative false",
    )


def settings(arguments: Namespace) -> dict[str, Value]:
    return {
        name: flag(arguments, name)
        for name in _SETTINGS
        if getattr(arguments, name, None) is not None
    }


def scenario(arguments: Namespace) -> "Scenario":
    from layercast.offline.scenario import load_scenario

    return load_scenario(
        arguments.topo, arguments.policy, arguments.events, settings(arguments), arguments.seed
    )


def address(value: Value) -> tuple[str, int]:
    host, colon, port = value.text().rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise value.error(f"expected HOST:PORT, not '{value.content}'")
    return host.strip("[]") if colon and host else "127.0.0.1", int(port)


def add_token(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--token",
        default=os.environ.get("LAYERCAST_TOKEN") or None,
        help="the HTTP server's token; better set LAYERCAST_TOKEN, which others cannot see",
    )


def add_public_url(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--public-url", metavar="URL", help="where a reverse proxy serves the dashboard"
    )


def http_socket(value: Value, token: str | None) -> socket.socket:
    from layercast.app.sockets import listen
    from layercast.web.access import is_loopback

    host, port = address(value)
    if not is_loopback(host) and not token:
        raise InputError(
            f"{value.place}: {host} is not loopback, so it needs a token: set LAYERCAST_TOKEN"
        )
    listening = listen(host, port, "serve HTTP")
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listening


def url_of(listening: socket.socket) -> str:
    host, port = listening.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"
