"""The public function `layercast.simulate`, and the steps that it shares with the command."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from layercast.experiments.planning import as_seed
from layercast.experiments.playback.preparing import Prepared, prepared
from layercast.experiments.playback.recorder import Recorder
from layercast.experiments.plugins import Files, Plugins
from layercast.experiments.scenario import SETTINGS, Source, load_scenario
from layercast.experiments.simulation.experiment import Simulation
from layercast.experiments.simulation.simulated import Options, Simulated
from layercast.experiments.simulation.timing import seconds_of, timing_of
from layercast.experiments.simulation.unicast import IdealUnicast
from layercast.formats.value import Value
from layercast.model.garbage import rare_garbage_collection
from layercast.model.plan import DEFAULT_SEED
from layercast.model.schemes import UNICAST


def simulate(
    topology: Any,
    policy: Source | None = None,
    events: Source | None = None,
    *,
    seed: int = DEFAULT_SEED,
    seconds: float | None = None,
    scale: float = 1,
    record: str | Path | None = None,
    control_delay: str | None = None,
    planning_time: str | None = None,
    no_relays: bool = False,
    no_measure: bool = False,
    plugin: Files = (),
    **settings: Any,
) -> dict[str, Any]:
    """Play the events in the simulation, and return what `layercast simulate --json` prints.

    The arguments are those of `plan`, and the command's flags. Bad input raises `InputError`.

    >>> result = simulate("ring", layer_rates="1M,2M,4M", receivers=["h1", "h3"])
    >>> [(r["host"], round(r["measured_bps"])) for r in result["sessions"][0]["receivers"]]
    [('h1', 1000000), ('h3', 7000000)]
    """
    plugins = Plugins(plugin)
    values = Value.of(plugins.with_names(settings), "simulate()").fields(SETTINGS)
    given = {
        "seconds": seconds,
        "scale": scale,
        "control_delay": control_delay,
        "planning_time": planning_time,
    }
    numbers = Value.of(given, "simulate()").fields(given)
    timing, length_s = timing_of(numbers), seconds_of(numbers)
    files = topology, plugins.with_names(policy), events
    scenario = load_scenario(*files, values, as_seed(seed), plugins.methods)
    ready = prepared(scenario, numbers.get("scale", Value("1", "")).positive(), not no_relays)
    flags = {key: value.plain() for key, value in (values | numbers).items()} | {"seed": seed}
    recorder = Recorder(Path(record), ready, flags, plugins.files) if record else None
    return run_simulation(ready, Options((), recorder, not no_measure, timing), length_s)


def run_simulation(
    ready: Prepared,
    options: Options,
    seconds: float | None,
    play: Callable[[Simulated, float | None], object] = Simulated.play,
    tell: Callable[[str], object] = lambda _: None,
) -> dict[str, Any]:
    """Start the simulation that the scheme calls for, have it played, and return the results."""
    scenario, recorder = ready.scenario, options.recorder
    kind = IdealUnicast if scenario.policy.scheme == UNICAST else Simulation
    try:
        with rare_garbage_collection():
            simulation: Simulated = kind(scenario, options._replace(relays=ready.relays), tell)
            with _logging_to(recorder, simulation):
                play(simulation, seconds)
            document = simulation.result()
        document["notes"][:0] = ready.notes
        if recorder:
            recorder.write("result.json", document)
    finally:
        if recorder:
            recorder.finish()
    return document


@contextmanager
def _logging_to(recorder: Recorder | None, simulation: Simulated) -> Iterator[None]:
    """Keep the controller's log in a recording, with the seconds since the events' time 0."""
    if recorder is None:
        yield
        return
    logger, started_at = logging.getLogger("layercast.control"), simulation.now

    def with_time(record: logging.LogRecord) -> bool:
        record.time_s = simulation.now - started_at
        return True

    handler, level = (
        logging.FileHandler(recorder.folder / "controller.log", encoding="utf-8"),
        logger.level,
    )
    handler.addFilter(with_time)
    handler.setFormatter(logging.Formatter("%(time_s).3f %(levelname)s %(message)s"))
    logger.addHandler(handler)
    simulation.chronicle(lambda happening: logger.log(happening.level, "%s", happening.text))
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
        handler.close()
