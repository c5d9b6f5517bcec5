"""The `layercast simulate` command, which plays a scenario among model switches."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from socket import socket
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from layercast.cli import flags, playing, settings
from layercast.cli.progress import ProgressLine, working
from layercast.model.errors import InputError

if TYPE_CHECKING:
    from layercast.experiments.scenario import Scenario
    from layercast.experiments.simulation.simulated import Simulated


def configure(parser: ArgumentParser) -> None:
    flags.add_timing(playing.add_flags(parser, None, "multiply all capacities"))
    settings.add_flags(parser)


def run(arguments: Namespace) -> None:
    with ExitStack() as while_busy:
        progress = while_busy.enter_context(working("reading and planning"))
        from layercast.cli.display import show_status
        from layercast.experiments.playback.preparing import prepared
        from layercast.experiments.simulation.simulated import Options
        from layercast.experiments.simulation.simulating import run_simulation
        from layercast.experiments.simulation.timing import seconds_of, timing_of

        scenario = flags.scenario(arguments)
        given = flags.given(arguments, ("seconds", "scale", "control_delay", "planning_time"))
        seconds, timing = seconds_of(given), timing_of(given)
        factor = given["scale"].positive() if "scale" in given else 1.0
        _check(arguments)
        scenario = _with_video(scenario, arguments.video, progress) if arguments.video else scenario
        hint = "no video is decoded here, so the scores are estimates from its curve"
        ready = prepared(scenario, factor, not arguments.no_relays)
        ready = playing.with_notes(ready, arguments, *[hint] * arguments.quality)
        outside = playing.dashboard_socket(arguments)
        options = Options((), playing.recorder(arguments, ready), not arguments.no_measure, timing)
        for note in ready.notes:
            progress.tell(f"note: {note}")
        if outside:
            while_busy.close()
            play = partial(_stay, arguments, outside, progress)
            document = run_simulation(ready, options, seconds, play, progress.tell)
        else:
            document = run_simulation(ready, options, seconds, partial(_play, progress))
    if arguments.record:
        progress.tell(f"the recording is in {arguments.record}")
    if arguments.quality:
        _add_scores(document)
    show_status(document, arguments.json)


def _check(arguments: Namespace) -> None:
    playing.check_video(arguments)
    if arguments.shell or arguments.app:
        flag = "--shell" if arguments.shell else "--app"
        raise InputError(f"{flag} needs real switches; use `layercast lab`")


def _with_video(scenario: "Scenario", video: str, progress: ProgressLine) -> "Scenario":
    """Give the sessions the curve that a real sender of this video would report."""
    from layercast.model.curve import DEFAULT_CURVE

    curve = DEFAULT_CURVE
    if video != "generated":
        from layercast.cli.curve import SECONDS
        from layercast.hosts.video.trial import measured_curve
        from layercast.wire.video import DEFAULT_MAX_HEIGHT

        curve = measured_curve(video, SECONDS, DEFAULT_MAX_HEIGHT, progress)
    points = {f"{rate_bps}bps": score for rate_bps, score in curve.points}
    sessions = [{"curve": points} | keys for keys in scenario.policy_document["sessions"]]
    document = scenario.policy_document | {"sessions": sessions}
    return replace(scenario, policy_document=document).with_overrides({})


def _play(progress: ProgressLine, simulation: "Simulated", seconds: float | None) -> None:
    length_s = seconds or max((event.at_s for event in simulation.scenario.events), default=0)
    for second in range(0, int(length_s), 1 + int(length_s) // 1000):
        simulation.agenda.after(second, progress, "simulating seconds", second, int(length_s))
    simulation.play(seconds)
    progress("writing the results")


def _stay(
    arguments: Namespace,
    outside: socket,
    progress: ProgressLine,
    simulation: "Simulated",
    seconds: float | None,
) -> None:
    from layercast.experiments.simulation.live import LiveSimulation
    from layercast.web.proxy import PublicUrl
    from layercast.web.served import LabLink
    from layercast.web.server import build_app, serve

    public_url = PublicUrl.parse(arguments.public_url) if arguments.public_url else None
    with TemporaryDirectory(prefix="layercast-") as folder:
        live = LiveSimulation(simulation, Path(folder))
        link = LabLink(live.answer, is_simulated=True)
        serve(build_app(live, flags.tokens(arguments), link, public_url), [outside])
        progress.tell(f"the dashboard is at {flags.url_of(outside)}")
        live.play(seconds, progress.tell)


def _add_scores(document: dict[str, Any]) -> None:
    """Give each receiver the lab's keys for its video, as far as rates can tell them."""
    from layercast.hosts.intact import RECOVERY_S

    over_time = {(r["session"], r["host"]): r for r in document["over_time"]["receivers"]}
    for session in document["sessions"]:
        for receiver in session["receivers"]:
            measured, first_ms = (
                over_time.get((session["name"], receiver["at"]), {}),
                receiver["first_packet_ms"],
            )
            receiver |= {
                "vmaf": measured.get("quality"),
                "psnr_db": None,
                "frozen_s": measured.get("no_picture_s"),
                "first_picture_ms": None if first_ms is None else first_ms + 1e3 * RECOVERY_S,
            }
