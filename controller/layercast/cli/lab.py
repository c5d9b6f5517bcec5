"""The `layercast lab` command, which runs a scenario on Mininet."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from layercast.cli import flags, playing, settings
from layercast.cli.progress import ProgressLine, working
from layercast.model.errors import InputError, LayercastError, import_extra

if TYPE_CHECKING:
    from layercast.experiments.scenario import Scenario


def configure(parser: ArgumentParser, default: str | None = None) -> None:
    scale_help = "multiply all capacities (default: only if this machine could not carry them)"
    playing.add_flags(parser, default, scale_help)
    settings.add_flags(parser)


def run(arguments: Namespace) -> None:
    with working("reading and planning") as progress:
        from layercast.cli.display import show_status, tell
        from layercast.experiments.playback.preparing import prepared
        from layercast.formats.series import positive_seconds

        scenario = flags.scenario(arguments)
        seconds = positive_seconds(flags.flag(arguments, "seconds")) if arguments.seconds else None
        factor = flags.flag(arguments, "scale").positive() if arguments.scale else None
        _check(arguments, scenario)
        from layercast.experiments.lab.experiment import Options
        from layercast.experiments.lab.run import run_lab

        previews = arguments.stay and find_spec("av") is not None
        hint = "to see the receivers' video: pip install 'layercast[video]'"
        ready = prepared(scenario, factor, not arguments.no_relays)
        ready = playing.with_notes(ready, arguments, *[hint] * (arguments.stay and not previews))
        outside = playing.dashboard_socket(arguments)
        recorder = playing.recorder(arguments, ready)
        for note in ready.notes:
            progress.tell(f"note: {note}")
    if outside:
        tell(f"the dashboard will be at {flags.url_of(outside)}")
    passed_on = [f"--public-url={arguments.public_url}"] if arguments.public_url else []
    passed_on += [f"--app={name}" for name in arguments.app]
    options = Options(
        ready.relays,
        arguments.video,
        previews,
        outside,
        passed_on,
        arguments.quality,
        recorder,
        not arguments.no_measure,
        arguments.plugin,
    )
    try:
        document = run_lab(ready.scenario, options, _watching, seconds, arguments.shell)
        document["notes"][:0] = ready.notes
        if recorder:
            recorder.write("result.json", document)
    finally:
        if recorder:
            with working("drawing the timeline") as progress:
                recorder.finish()
                if recorder.has_started:
                    progress.tell(f"the recording is in {recorder.folder}")
    show_status(document, arguments.json)


def _check(arguments: Namespace, scenario: "Scenario") -> None:
    from layercast.experiments.lab.namespaces import SCRATCH, lab_obstacle
    from layercast.model.schemes import UNICAST

    playing.check_video(arguments)
    if arguments.video:
        import_extra("av", "video")
    if scenario.policy.scheme == UNICAST:
        raise InputError("the scheme 'unicast' is only simulated; use `layercast simulate`")
    if arguments.record and Path(arguments.record).resolve().is_relative_to(SCRATCH):
        raise InputError(f"{arguments.record}: the lab has a {SCRATCH} of its own; name another")
    if obstacle := lab_obstacle():
        raise LayercastError(obstacle)


@contextmanager
def _watching() -> Iterator[Callable[[str], object]]:
    with ProgressLine("the lab is running") as progress:
        yield progress.tell
