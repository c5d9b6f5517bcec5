"""The public function `layercast.plan`."""

from importlib import import_module
from math import inf
from time import perf_counter
from typing import Any

from layercast.experiments.baselines import with_best_settings
from layercast.experiments.plugins import Files, Plugins
from layercast.experiments.scenario import SETTINGS, Scenario, Source, load_scenario
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.garbage import rare_garbage_collection
from layercast.model.plan import DEFAULT_SEED, Plan
from layercast.model.progress import Progress, unwatched
from layercast.model.schemes import is_blind
from layercast.model.status import CommonBound, OfflinePlan
from layercast.planner.compose import compose
from layercast.planner.kinds.table import kind_of
from layercast.planner.report.document import report


def plan(
    topology: Any,
    policy: Source | None = None,
    events: Source | None = None,
    *,
    seed: int = DEFAULT_SEED,
    bound: bool = False,
    plugin: Files = (),
    **settings: Any,
) -> OfflinePlan:
    """Plan a network offline, and return what `layercast plan --json` prints.

    The first three arguments are each a path, the name of a shipped file, or such a file's content
    as a dict. The topology may also be a NetworkX graph. The other arguments are the command's
    flags, and `routing`, `partition` and `utility` may be functions. Bad input raises `InputError`.

    >>> session = plan("campus", layers=2, receivers=["dorm1", "lab1"])["sessions"][0]
    >>> [(receiver["host"], receiver["layers"]) for receiver in session["receivers"]]
    [('dorm1', 1), ('lab1', 2)]
    """
    plugins = Plugins(plugin)
    values = Value.of(plugins.with_names(settings), "plan()").fields(SETTINGS)
    policy = plugins.with_names(policy)
    scenario = load_scenario(topology, policy, events, values, as_seed(seed), plugins.methods)
    return plan_scenario(scenario, bound)


def as_seed(seed: Any) -> Any:
    """Return one of numpy's numbers as an int. `Random` takes all other seeds as they are."""
    seed = seed.item() if hasattr(seed, "item") else seed
    if not isinstance(seed, int | float | str | bytes | None):
        raise InputError(f"seed: must be a whole number, not {type(seed).__name__}")
    return int(seed) if isinstance(seed, float) and seed.is_integer() else seed


def plan_scenario(
    scenario: Scenario, bound: bool = False, progress: Progress = unwatched
) -> OfflinePlan:
    """Plan the scenario's final state. With `bound`, compare the plan with the common bound."""
    scenario, notes = with_best_settings(scenario)
    if is_blind(scenario.policy.scheme):
        notes.append("these rates are sent whatever fits; `simulate` shows what arrives")
    problem = scenario.problem()
    if any(kind_of(session).uses_solver for session in scenario.policy.sessions):
        import_module("layercast.planner.coding.program")  # Loading the solver is not timed.
    started = perf_counter()
    with rare_garbage_collection():
        planned = compose(problem, stopwatch=perf_counter, progress=progress)
    seconds, notes = perf_counter() - started, [*scenario.topology.notes, *notes]
    document: OfflinePlan = {**report(planned, seconds), "notes": notes}
    if bound:
        progress("solving for the bound")
        document = {**document, **_against_the_bound(planned, scenario.policy.headroom)}
    return document


def _against_the_bound(planned: Plan, headroom: float) -> CommonBound:
    from layercast.planner.report.bound import common_bound_bps

    bound_bps = common_bound_bps(planned, headroom)
    rates_bps = (plan.rate_bps(r) for plan in planned.sessions for r in plan.receivers)
    slowest_bps = min(rates_bps, default=None)
    has_share = slowest_bps is not None and 0 < bound_bps < inf
    return {
        "common_bound_bps": bound_bps if bound_bps < inf else None,
        "slowest_bps": slowest_bps,
        "slowest_share_of_bound": (slowest_bps or 0.0) / bound_bps if has_share else None,
    }
