"""The public function `layercast.plan`."""

from time import perf_counter
from typing import Any

from layercast.formats.value import Value
from layercast.model.plan import DEFAULT_SEED
from layercast.offline.scenario import SETTINGS, Scenario, Source, load_scenario
from layercast.planner.compose import compose
from layercast.planner.report import Json, report


def plan(
    topology: Source,
    policy: Source | None = None,
    events: Source | None = None,
    *,
    seed: int = DEFAULT_SEED,
    **settings: Any,
) -> Json:
    """Plan a network offline, and return what `layercast plan --json` prints.

    The first three arguments are each a path, the name of a shipped file, or such a file's content
    as a dict. `settings` are the command's flags. Bad input raises `InputError`.

    >>> session = plan("campus", layers=2, receivers=["dorm1", "lab1"])["sessions"][0]
    >>> [(receiver["host"], receiver["layers"]) for receiver in session["receivers"]]
    [('dorm1', 1), ('lab1', 2)]
    """
    values = Value.of(settings, "plan()").fields(SETTINGS)
    return plan_scenario(load_scenario(topology, policy, events, values, seed))


def plan_scenario(scenario: Scenario) -> Json:
    problem = scenario.problem()
    if any(session.coded for session in scenario.policy.sessions):
        import layercast.coding.program  # noqa: F401  (so that loading the solver is not timed)
    started = perf_counter()
    planned = compose(problem)
    return report(planned, perf_counter() - started) | {"notes": list(scenario.topology.notes)}
