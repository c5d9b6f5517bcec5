"""Flags that several commands share."""

import os
import socket
from argparse import ArgumentParser, HelpFormatter, Namespace
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from layercast.cli import settings
from layercast.formats.value import Value
from layercast.model.errors import InputError

if TYPE_CHECKING:
    from layercast.app.tls import Tls
    from layercast.experiments.scenario import Scenario
    from layercast.web.tokens import Tokens

TOPOLOGY_HELP = (
    "a file, a shipped name, zoo:Abilene, sndlib:germany50, waxman:400, brite:50, fattree:4, "
    "mn:tree,3, or a Mininet file, which is run as code: farm.py:NAME,ARG"
)


def flag(arguments: Namespace, name: str) -> Value:
    """Wrap a flag's text, so that it is read like a value in a file."""
    return Value(getattr(arguments, name), f"--{name.replace('_', '-')}")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON document, and all else on stderr"
    )


def add_plugin(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        metavar="FILE.py",
        action="append",
        default=[],
        help="run this file, so that its methods and adaptations can be named",
    )


def add_app(parser: Any) -> None:
    parser.add_argument(
        "--app",
        metavar="MODULE",
        action="append",
        default=[],
        help="load your own os-ken or Ryu app too, from a module or a file",
    )


def add_undirected(parser: ArgumentParser) -> None:
    parser.add_argument("--undirected", action="store_true", help=settings.UNDIRECTED_HELP)


def add_scenario(parser: ArgumentParser, default: str | None = None, sweeps: bool = False) -> None:
    """Add the files. A command that `sweeps` takes several topologies."""
    topo: dict[str, Any] = {"action": "append", "default": []}
    if not sweeps:
        topo = {"required": not default, "default": default}
    parser.usage = f"%(prog)s {'' if default else '--topo TOPOLOGY '}[options]"
    parser.formatter_class = partial(HelpFormatter, max_help_position=32)
    add = parser.add_argument
    add("--topo", metavar="TOPOLOGY", help=TOPOLOGY_HELP, **topo)
    add("--policy", metavar="FILE", default=default, help="the sessions: a file or a shipped name")
    add("--events", metavar="FILE", default=default, help="what happens: a file or a shipped name")
    add("--seed", metavar="N", type=int, default=1, help="for all that is random (default 1)")
    add_plugin(parser)
    add_json(parser)


def add_timing(group: Any) -> None:
    add = group.add_argument
    add("--control-delay", metavar="TIME", help="from the controller to a switch (default 2ms)")
    add("--planning-time", metavar="TIME", help="that each plan takes (default 30ms)")


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Value]:
    """Return those of the flags that the user has given."""
    return {n: flag(arguments, n) for n in names if getattr(arguments, n, None) is not None}


def scenario(arguments: Namespace) -> "Scenario":
    from layercast.experiments.plugins import Plugins
    from layercast.experiments.scenario import load_scenario

    files = arguments.topo, arguments.policy, arguments.events
    methods = Plugins(arguments.plugin).methods
    return load_scenario(*files, given(arguments, settings.NAMES), arguments.seed, methods)


def check_plot(path: str | None, *inputs: str | None) -> None:
    """Make sure that the figure can be saved, before the work for it starts."""
    if path:
        from layercast.experiments.figures.style import check_format
        from layercast.formats.output import check_outputs

        check_outputs([path], inputs)
        check_format(path)


def address(value: Value) -> tuple[str, int]:
    host, colon, port = value.text().rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise value.error(f"expected HOST:PORT, not '{value.content}'")
    return host.strip("[]") if colon and host else "127.0.0.1", int(port)


def add_tls(parser: ArgumentParser, peer: str) -> None:
    add = parser.add_argument
    add("--tls-cert", metavar="FILE", help=f"speak TLS to {peer}, with this certificate,")
    add("--tls-key", metavar="FILE", help="its key,")
    add("--tls-ca", metavar="FILE", help="and the authority that must have signed theirs")


def tls(arguments: Namespace) -> "Tls | None":
    """Return the files with whole paths, since Open vSwitch runs in another folder."""
    from layercast.app.tls import Tls

    files = arguments.tls_cert, arguments.tls_key, arguments.tls_ca
    if any(files) and not all(files):
        raise InputError("TLS needs all of --tls-cert, --tls-key and --tls-ca")
    return Tls(*map(os.path.abspath, files)) if all(files) else None


def add_token(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--token",
        default=os.environ.get("LAYERCAST_TOKEN") or None,
        help="the HTTP server's token; better set LAYERCAST_TOKEN, which others cannot see",
    )


def tokens(arguments: Namespace) -> "Tokens":
    """Return the tokens for a server, from its flags if it has any, or from the environment."""
    from layercast.web.tokens import Tokens

    return Tokens.checked(
        getattr(arguments, "token", None) or os.environ.get("LAYERCAST_TOKEN"),
        getattr(arguments, "read_token", None) or os.environ.get("LAYERCAST_READ_TOKEN"),
    )


def add_public_url(parser: Any) -> None:
    parser.add_argument(
        "--public-url", metavar="URL", help="where a reverse proxy serves the dashboard"
    )


def http_socket(value: Value, token: str) -> socket.socket:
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
