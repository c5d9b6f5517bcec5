"""A simulation that keeps real time, as the REST API and the dashboard need it."""

import json
import logging
import signal
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from layercast.app.history import History
from layercast.app.settings import Settings
from layercast.app.state import FolderStore
from layercast.control.changes import DrainsChanged
from layercast.control.controller import Controller
from layercast.experiments.playback.player import LEAST_MEASURE_S
from layercast.experiments.simulation.simulated import Simulated
from layercast.model.errors import LayercastError
from layercast.model.pace import Pace, unpaced
from layercast.model.schemes import UNICAST
from layercast.model.status import Status

T = TypeVar("T")

# Python would otherwise print each warning among the simulation's own lines.
logging.getLogger(History.__module__).addHandler(logging.NullHandler())


class LiveSimulation:
    """Stands in for `app.runtime.Runtime`. What is changed through the API ends with it."""

    def __init__(self, simulation: Simulated, folder: Path) -> None:
        """The policy and the state are kept in `folder`."""
        self._simulation, scenario = simulation, simulation.scenario
        self.report_seconds: deque[float] = deque()  # A simulated controller takes no time.
        self.history = History()
        self.paced: Pace = unpaced
        simulation.chronicle(self.history.add)
        policy = dict(scenario.policy_document)
        if scenario.policy.scheme == UNICAST:
            del policy["scheme"]  # which the settings of a controller refuse
        (path := folder / "policy.json").write_text(json.dumps(policy))
        self.settings = Settings(
            str(path), scenario.topology, FolderStore(folder), scenario.methods
        )

    @property
    def revision(self) -> object:
        return self._simulation.revision, self.settings.describe()

    def call(self, action: Callable[[], T]) -> T:
        with self._simulation.lock:
            return action()

    def status(self) -> Status:
        return cast(Status, self._simulation.status() | {"stored": self.settings.describe()})

    def consult(self, question: Callable[[Controller], T]) -> T:
        if (controller := self._simulation.controller) is None:
            raise LayercastError("ideal unicast has no controller")
        return self.call(lambda: question(controller))

    @contextmanager
    def changing_settings(self) -> Iterator[None]:
        yield
        current, simulation = self.settings.current, self._simulation
        with simulation.lock:
            simulation.configure(current.policy, current.overrides)
            if simulation.controller:
                simulation.controller.handle(DrainsChanged(current.state.drains), simulation.now)

    def answer(self, request: dict[str, Any]) -> Any:
        """Answer the dashboard as a lab does. There are no pictures."""
        simulation = self._simulation
        if "event" in request:
            return simulation.apply_entry(request["event"])
        with simulation.lock:
            return [
                {
                    "session": session,
                    "host": host,
                    "measured_bps": 8 * receiver.rate(simulation.now - LEAST_MEASURE_S),
                    "frames_per_s": 0.0,
                    "lost": receiver.counted()["lost"],
                    **dict.fromkeys(("width", "height", "preview")),
                }
                for (session, host), receiver in simulation.receivers.items()
            ]

    def play(self, seconds: float | None, tell: Callable[[str], object]) -> None:
        """Play the events in real time, and stay until `seconds` or Ctrl-C."""
        simulation = self._simulation
        signal.signal(signal.SIGINT, lambda *_: setattr(simulation, "is_interrupted", True))
        simulation.keep_real_time()
        with suppress(KeyboardInterrupt):
            simulation.play(seconds, stays=True)
            if seconds is None:
                tell("the events are played, and the simulation stays up until Ctrl-C")
                simulation.watch_until(lambda: False)
