"""The public function `layercast.plan`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter
from typing import Any

from layercast.formats.value import Value
from layercast.model.plan import DEFAULT_SEED, Plan
from layercast.offline.scenario import SETTINGS, Scenario, Source, load_scenario
from layercast.planner.compose import compose
from layercast.planner.report import Json, report


def plan(
    topology: Source,
    policy: Source | None = None,
    events: Source | None = None,
    *,
    seed: int = DEFAULT_SEED,
    bound: bool = False,
    **settings: Any,
) -> Json:
    """Plan a network offline, and return what `layercast plan --json` prints.

    The first three arguments are each a path, the name of a shipped file, or such a file's content
    as a dict. `seed`, `bound` and `settings` are the command's flags. Bad input raises
    `InputError`.

    >>> session = plan("campus", layers=2, receivers=["dorm1", "lab1"])["sessions"][0]
    >>> [(receiver["host"], receiver["layers"]) for receiver in session["receivers"]]
    [('dorm1', 1), ('lab1', 2)]
    """
    values = Value.of(settings, "plan()").fields(SETTINGS)
    return plan_scenario(load_scenario(topology, policy, events, values, seed), bound)


def plan_scenario(scenario: Scenario, bound: bool = False) -> Json:
    """Plan the scenario's final state. With `bound`, compare the plan with the common bound."""
    problem = scenario.problem()
    if any(session.coded for session in scenario.policy.sessions):
        import layercast.coding.program  # noqa: F401  (so that loading the solver is not timed)
    started = perf_counter()
    with _with_rare_garbage_collection():
        planned = compose(problem, stopwatch=perf_counter)
    document = report(planned, perf_counter() - started) | {"notes": list(scenario.topology.notes)}
    return document | _against_the_bound(planned, scenario.policy.headroom) if bound else document


@contextmanager
def _with_rare_garbage_collection() -> Iterator[None]:
    """A large plan makes millions of objects and few cycles. Scanning them takes half its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, 50, 100)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _against_the_bound(planned: Plan, headroom: float) -> Json:
    from layercast.planner.bound import common_bound_bps

    bound_bps = common_bound_bps(planned, headroom)
    rates_bps = (plan.rate_bps(r) for plan in planned.sessions for r in plan.receivers)
    slowest_bps = min(rates_bps, default=None)
    has_share = slowest_bps is not None and 0 < bound_bps < inf
    return {
        "common_bound_bps": bound_bps if bound_bps < inf else None,
        "slowest_bps": slowest_bps,
        "slowest_share_of_bound": (slowest_bps or 0.0) / bound_bps if has_share else None,
    }
