"""The `layercast lab` command, which runs a scenario on Mininet."""

import os
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from socket import socket

from layercast.cli import flags
from layercast.formats.value import Value
from layercast.model.errors import InputError, LayercastError, import_extra


def configure(parser: ArgumentParser, default: str | None = None) -> None:
    flags.add_scenario(parser, default)
    add = parser.add_argument
    add(
        "--seconds",
        metavar="N",
        help="how long to run (default: until the events are played and measured)",
    )
    add("--shell", action="store_true", help="open the Mininet prompt after the events")
    add("--stay", action="store_true", help="keep running, and serve the dashboard")
    add(
        "--http",
        metavar="HOST:PORT",
        help="where, with --stay (default 127.0.0.1:8080, or a free port)",
    )
    flags.add_public_url(parser)
    add(
        "--video",
        metavar="FILE",
        nargs="?",
        const="generated",
        help="send this video, or a generated one",
    )
    add(
        "--quality",
        action="store_true",
        help="score each receiver's video after the run: VMAF, PSNR, frozen time, first picture",
    )
    add(
        "--scale",
        metavar="F",
        help="multiply all capacities (default: only if this machine could not carry them)",
    )
    add("--no-relays", action="store_true", help="attach no relays for coded sessions")


def run(arguments: Namespace) -> None:
    from layercast.cli.display import show_status, tell
    from layercast.lab.namespaces import lab_obstacle

    scenario = flags.scenario(arguments)
    seconds = flags.flag(arguments, "seconds").positive() if arguments.seconds else None
    factor = flags.flag(arguments, "scale").positive() if arguments.scale else None
    if arguments.video not in (None, "generated") and not os.path.isfile(arguments.video):
        raise InputError(f"{arguments.video}: no such file")
    if arguments.quality and not arguments.video:
        raise InputError("--quality needs --video")
    if arguments.video:
        import_extra("av", "video")
    if obstacle := lab_obstacle():
        raise LayercastError(obstacle)
    from layercast.lab.experiment import Options
    from layercast.lab.run import run_lab
    from layercast.lab.sizing import scaled, with_relays

    scenario, notes = scaled(scenario, factor)
    notes = [*scenario.topology.notes, *notes]
    relays: list[str] = []
    if not arguments.no_relays:
        scenario, relays = with_relays(scenario)
    outside = _dashboard_socket(arguments) if arguments.stay else None
    previews = arguments.stay and find_spec("av") is not None
    if arguments.stay and not previews:
        notes.append("to see the receivers' video: pip install 'layercast[video]'")
    for note in notes:
        tell(f"note: {note}")
    if outside:
        tell(f"the dashboard will be at {flags.url_of(outside)}")
    behind_proxy = [f"--public-url={arguments.public_url}"] if arguments.public_url else []
    document = run_lab(
        scenario,
        Options(relays, arguments.video, previews, outside, behind_proxy, arguments.quality),
        tell,
        seconds,
        arguments.shell,
    )
    show_status(document | {"notes": notes + document["notes"]}, arguments.json)


def _dashboard_socket(arguments: Namespace) -> socket:
    token = os.environ.get("LAYERCAST_TOKEN")
    if arguments.http:
        return flags.http_socket(flags.flag(arguments, "http"), token)
    try:
        return flags.http_socket(Value("127.0.0.1:8080", "--http"), token)
    except LayercastError:
        return flags.http_socket(Value("127.0.0.1:0", "--http"), token)
