"""The `layercast lab` command, which runs a scenario on Mininet."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from socket import socket
from typing import TYPE_CHECKING

from layercast.cli import flags
from layercast.cli.progress import ProgressLine, working
from layercast.formats.value import Value
from layercast.model.errors import InputError, LayercastError, import_extra

if TYPE_CHECKING:
    from layercast.experiments.lab.recorder import Recorder
    from layercast.experiments.scenario import Scenario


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
    add("--no-measure", action="store_true", help="let no receiver lower its rate after a loss")
    add("--record", metavar="DIR", help="write the inputs, and rates, loss and loads over time")
    flags.add_app(parser)


def run(arguments: Namespace) -> None:
    with working("reading and planning") as progress:
        from layercast.cli.display import show_status, tell

        scenario = flags.scenario(arguments)
        seconds = flags.flag(arguments, "seconds").positive() if arguments.seconds else None
        factor = flags.flag(arguments, "scale").positive() if arguments.scale else None
        _check(arguments)
        from layercast.experiments.lab.experiment import Options
        from layercast.experiments.lab.run import run_lab
        from layercast.experiments.lab.sizing import scaled, with_relays

        scenario, notes = scaled(scenario, factor)
        notes = [*scenario.topology.notes, *notes]
        previews = arguments.stay and find_spec("av") is not None
        if arguments.stay and not previews:
            notes.append("to see the receivers' video: pip install 'layercast[video]'")
        if arguments.record and not find_spec("matplotlib"):
            notes.append("to have the recording drawn: pip install 'layercast[plot]'")
        outside = _dashboard_socket(arguments) if arguments.stay else None
        recorder = _recorder(arguments, scenario, notes) if arguments.record else None
        relays: list[str] = []
        if not arguments.no_relays:
            scenario, relays = with_relays(scenario)
        for note in notes:
            progress.tell(f"note: {note}")
    if outside:
        tell(f"the dashboard will be at {flags.url_of(outside)}")
    passed_on = [f"--public-url={arguments.public_url}"] if arguments.public_url else []
    passed_on += [f"--{key}={name}" for key in ("plugin", "app") for name in vars(arguments)[key]]
    options = Options(
        relays,
        arguments.video,
        previews,
        outside,
        passed_on,
        arguments.quality,
        recorder,
        not arguments.no_measure,
    )
    try:
        document = run_lab(scenario, options, _watching, seconds, arguments.shell)
        document["notes"][:0] = notes
        if recorder:
            recorder.write("result.json", document)
    finally:
        if recorder:
            _finish(recorder)
    show_status(document, arguments.json)


def _check(arguments: Namespace) -> None:
    from layercast.experiments.lab.namespaces import lab_obstacle

    if arguments.video not in (None, "generated") and not os.path.isfile(arguments.video):
        raise InputError(f"{arguments.video}: no such file")
    if arguments.quality and not arguments.video:
        raise InputError("--quality needs --video")
    if arguments.video:
        import_extra("av", "video")
    if obstacle := lab_obstacle():
        raise LayercastError(obstacle)


@contextmanager
def _watching() -> Iterator[Callable[[str], object]]:
    with ProgressLine("the lab is running") as progress:
        yield progress.tell


def _recorder(arguments: Namespace, scenario: "Scenario", notes: list[str]) -> "Recorder":
    from layercast.experiments.lab.recorder import Recorder

    given = {key: value for key, value in vars(arguments).items() if value or key == "seed"}
    code = [*arguments.plugin, *filter(os.path.isfile, arguments.app)]
    return Recorder(Path(arguments.record), scenario, {"flags": given, "notes": notes}, code)


def _finish(recorder: "Recorder") -> None:
    """Draw what has been recorded, also after an error or an interrupt."""
    from layercast.experiments.figures.timeline import plot_timeline

    if not recorder.has_started:
        recorder.discard()
        return
    with working("drawing the timeline") as progress:
        if find_spec("matplotlib"):
            plot_timeline(recorder.folder)
        progress.tell(f"the recording is in {recorder.folder}")


def _dashboard_socket(arguments: Namespace) -> socket:
    token = os.environ.get("LAYERCAST_TOKEN")
    if arguments.http:
        return flags.http_socket(flags.flag(arguments, "http"), token)
    try:
        return flags.http_socket(Value("127.0.0.1:8080", "--http"), token)
    except LayercastError:
        return flags.http_socket(Value("127.0.0.1:0", "--http"), token)
