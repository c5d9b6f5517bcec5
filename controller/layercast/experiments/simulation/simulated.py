"""What the two kinds of simulation share: their options, and a clock that may keep real time."""

import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from layercast.control.chronicle import Chronicle
from layercast.control.controller import Controller
from layercast.experiments.playback.network import LEAST_QUEUE_BYTES
from layercast.experiments.playback.player import Player, R
from layercast.experiments.playback.recorder import Recorder
from layercast.experiments.scenario import Scenario
from layercast.experiments.simulation.agenda import Agenda
from layercast.experiments.simulation.timing import Timing
from layercast.model.happening import Record
from layercast.model.session import Overrides, Policy

_LIVE_STEP_S = 0.02


class Options(NamedTuple):
    """How a scenario is simulated, beyond what it says itself."""

    relays: Sequence[str] = ()
    recorder: Recorder | None = None
    measures: bool = True  # The receivers look for bottlenecks themselves.
    timing: Timing = Timing()
    least_queue_bytes: int = LEAST_QUEUE_BYTES


class Simulated(Player[R]):
    """A player on a simulated clock, which runs as fast as it can unless it is told otherwise."""

    controller: Controller | None = None  # Ideal unicast has none.

    def __init__(self, scenario: Scenario, options: Options, tell: Callable[[str], object]) -> None:
        super().__init__(scenario, options.recorder, tell)
        self.agenda, self._options = Agenda(), options
        self.is_interrupted = False  # A signal handler sets this, and the run ends at a safe point.
        self._ahead_s: float | None = None  # of the real clock, if that sets the pace

    @property
    def now(self) -> float:
        return self.agenda.now

    @property
    @abstractmethod
    def revision(self) -> int:
        """A number that grows whenever the status may have changed."""

    @abstractmethod
    def configure(self, policy: Policy, overrides: Overrides) -> None:
        """Apply what has been changed through the API."""

    def result(self) -> dict[str, Any]:
        return {"stored": {"place": "", "replaced": [], "deleted": []}} | super().result()

    def chronicle(self, record: Record) -> None:
        """Have the controller's joins, leaves, warnings and so on recorded from now on."""
        if self.controller:
            Chronicle(record, self.agenda.after).follow(self.controller)

    def keep_real_time(self) -> None:
        self._ahead_s = self.now - time.monotonic()

    def _wait(self, until: float) -> None:
        if self.is_interrupted:
            raise KeyboardInterrupt
        if self._ahead_s is not None:
            time.sleep(_LIVE_STEP_S)
            until = min(until, time.monotonic() + self._ahead_s)
        with self.lock:
            self.agenda.run_until(until)

    def _machine(self) -> dict[str, Any]:
        return {"datapath": "simulated", "timing": self._options.timing._asdict()}
