"""The flags and steps that `lab` and `simulate` share."""

import os
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path
from socket import socket
from typing import TYPE_CHECKING, Any

from layercast.cli import flags
from layercast.formats.value import Value
from layercast.model.errors import InputError, LayercastError, import_extra

if TYPE_CHECKING:
    from layercast.experiments.playback.preparing import Prepared
    from layercast.experiments.playback.recorder import Recorder


def add_flags(parser: ArgumentParser, default: str | None, scale_help: str) -> Any:
    """Add the flags, and return their group."""
    flags.add_scenario(parser, default)
    group = parser.add_argument_group("the run")
    add = group.add_argument
    add("--seconds", metavar="TIME", help="how long (default: until the events are measured)")
    add("--record", metavar="DIR", help="write the inputs, and rates, loss and loads over time")
    add("--stay", action="store_true", help="keep running, and serve the dashboard")
    add("--http", metavar="HOST:PORT", help="where (default 127.0.0.1:8080, or a free port)")
    flags.add_public_url(group)
    video = "send this video, or a generated one"
    add("--video", metavar="FILE", nargs="?", const="generated", help=video)
    add("--quality", action="store_true", help="score each receiver's video after the run")
    add("--scale", metavar="FACTOR", help=scale_help)
    add("--no-relays", action="store_true", help="attach no relays for coded sessions")
    add("--no-measure", action="store_true", help="let no receiver lower its rate after a loss")
    add("--shell", action="store_true", help="open the Mininet prompt after the events (lab only)")
    flags.add_app(group)
    return group


def check_video(arguments: Namespace) -> None:
    if arguments.video not in (None, "generated"):
        if not os.path.isfile(arguments.video):
            raise InputError(f"{arguments.video}: no such file")
        import_extra("av", "video")
    if arguments.quality and not arguments.video:
        raise InputError("--quality needs --video")


def with_notes(ready: "Prepared", arguments: Namespace, *notes: str) -> "Prepared":
    if arguments.record and not find_spec("matplotlib"):
        notes = (*notes, "to have the recording drawn: pip install 'layercast[plot]'")
    return ready._replace(notes=(*ready.notes, *notes))


def recorder(arguments: Namespace, ready: "Prepared") -> "Recorder | None":
    from layercast.experiments.playback.recorder import Recorder

    if not arguments.record:
        return None
    given = {key: value for key, value in vars(arguments).items() if value or key == "seed"}
    code = [*arguments.plugin, *filter(os.path.isfile, arguments.app)]
    return Recorder(Path(arguments.record), ready, given, code)


def dashboard_socket(arguments: Namespace) -> socket | None:
    if not arguments.stay:
        return None
    token = flags.tokens(arguments).administrator
    if arguments.http:
        return flags.http_socket(flags.flag(arguments, "http"), token)
    try:
        return flags.http_socket(Value("127.0.0.1:8080", "--http"), token)
    except LayercastError:
        return flags.http_socket(Value("127.0.0.1:0", "--http"), token)
