"""One run of `layercast lab`, from start to end."""

import shutil
import signal
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mininet.cli import CLI
from mininet.log import setLogLevel

from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.namespaces import SCRATCH, run_in_namespaces
from layercast.experiments.lab.remote import serve_remote
from layercast.experiments.playback.recorder import Recorder
from layercast.experiments.scenario import Scenario
from layercast.model.errors import LayercastError

_REMOTE = str(SCRATCH / "lab.sock")


def run_lab(
    scenario: Scenario,
    options: Options,
    watching: Callable[[], AbstractContextManager[Callable[[str], object]]],
    seconds: float | None = None,
    shell: bool = False,
) -> dict[str, Any]:
    """Run the scenario and return the results. With a dashboard, stay until Ctrl-C or `seconds`.

    `watching` is entered in the lab's own process, and gives the function that tells the user.
    """
    stay = options.outside is not None
    if stay:
        arguments = [*options.controller_arguments, f"--lab={_REMOTE}"]
        options = replace(options, controller_arguments=arguments)

    def inside() -> dict[str, Any]:
        signal.signal(signal.SIGINT, _interrupt_once)
        with ExitStack() as at_the_end, ExitStack() as while_busy:
            tell = while_busy.enter_context(watching())
            experiment = Experiment(scenario, options, tell)
            if options.recorder:
                at_the_end.callback(_keep_log, experiment, options.recorder)
            if stay:
                serve_remote(_REMOTE, partial(_answer, experiment))
            with suppress(*[KeyboardInterrupt] * stay):
                experiment.play(seconds, stays=stay or shell)
                if stay and seconds is None and not shell:
                    while_busy.close()
                    tell("the events are played, and the lab stays up until Ctrl-C")
                    experiment.watch_until(lambda: False)
            if shell:
                while_busy.close()
                if options.recorder:
                    tell("the recording goes on until you leave the prompt")
                _open_shell(experiment, tell)
            return experiment.result()

    return run_in_namespaces(inside)


def _keep_log(experiment: Experiment, recorder: Recorder) -> None:
    if recorder.has_started:
        shutil.copy(experiment.controller.log_path, recorder.folder / "controller.log")


def _open_shell(experiment: Experiment, tell: Callable[[str], object]) -> None:
    """Give the user Mininet's prompt, while another thread goes on measuring."""
    has_left = threading.Event()

    def watch() -> None:
        try:
            experiment.watch_until(has_left.is_set)
        except LayercastError as error:
            tell(f"measuring has stopped: {error}")

    watcher = threading.Thread(target=watch, name="measuring")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    setLogLevel("output")
    CLI.readlineInited = True  # no history file is left in the user's home
    watcher.start()
    try:
        CLI(experiment.testbed.net)
    finally:
        has_left.set()
        watcher.join()


def _interrupt_once(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def _answer(experiment: Experiment, request: dict[str, Any]) -> Any:
    if "event" in request:
        return experiment.apply_entry(request["event"])
    since = time.monotonic() - 1.5
    return [
        {
            "session": session,
            "host": host,
            "measured_bps": 8 * process.rate(since),
            "frames_per_s": process.rate(since, "frames"),
            "lost": process.counted().get("lost", 0),
            "width": process.counted().get("width"),
            "height": process.counted().get("height"),
            **experiment.viewers.previews((session, host)),
        }
        for (session, host), process in list(experiment.receivers.items())
    ]
