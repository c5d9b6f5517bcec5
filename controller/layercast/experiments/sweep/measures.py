"""One run of a sweep: planning or simulating a scenario, and measuring the result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from math import inf
from statistics import fmean
from typing import Any, NamedTuple

from layercast.experiments.planning import plan_scenario
from layercast.experiments.playback.player import usual_seconds
from layercast.experiments.playback.preparing import prepared
from layercast.experiments.scenario import Scenario
from layercast.experiments.simulation.timing import Timing
from layercast.experiments.sweep.grid import Variant
from layercast.model.network import Arc
from layercast.model.plan import Problem
from layercast.model.schemes import is_blind
from layercast.model.units import MEGABIT, fits
from layercast.planner.coding.flows import UNBOUNDED
from layercast.planner.coding.max_flow import ResidualNetwork
from layercast.planner.isolated import UNLIMITED_RATE_BPS


class Measure(NamedTuple):
    """How one measure is labelled and scaled."""

    title: str  # of its axis in a figure
    heading: str = ""  # of its column, if the printed table has one
    unit: float = 1


PLAN_MEASURES = {
    "fairness": Measure("fairness", "fairness"),
    "throughput_bps": Measure("throughput (Mb/s)", "Mb/s", MEGABIT),
    "cost": Measure("cost", "cost"),
    "delay_ms": Measure("delay (ms)", "delay ms"),
    "jitter_ms": Measure("jitter (ms)", "jitter ms"),
    "table_entries": Measure("table entries", "entries"),
    "plan_seconds": Measure("planning (ms)", "plan ms", 1e-3),
    "max_flow_share": Measure("share of maximum flow", "of max flow"),
    "unserved": Measure("unserved receivers", "unserved"),
    "receiver_count": Measure("receivers"),
    "mean_rate_bps": Measure("mean rate (Mb/s)", unit=MEGABIT),
    "slowest_bps": Measure("slowest receiver (Mb/s)", unit=MEGABIT),
    "satisfaction": Measure("satisfaction"),
    "traffic_cost": Measure("cost × Mb/s"),
    "quality": Measure("expected quality (VMAF)", "quality"),
}
MEASURES_OVER_TIME = {
    "mean_rate_bps": Measure("mean rate (Mb/s)", "Mb/s", MEGABIT),
    "useful_rate_bps": Measure("useful rate (Mb/s)", "useful Mb/s", MEGABIT),
    "quality": PLAN_MEASURES["quality"],
    "loss": Measure("loss (%)", "loss %", 0.01),
    "no_picture_share": Measure("time without a picture (%)", "no picture %", 0.01),
    "rate_changes_per_min": Measure("changes of rate a minute", "changes/min"),
    "settle_s": Measure("time to settle (s)", "settle s"),
    "network_load_bps": Measure("load on all links (Mb/s)", "load Mb/s", MEGABIT),
    "openflow_messages": Measure("OpenFlow messages", "messages"),
    "table_changes": Measure("changes of table entries"),
    "most_table_entries": Measure("most entries in a switch", "most entries"),
}
MEASURES = PLAN_MEASURES | MEASURES_OVER_TIME

Measured = dict[str, float | None]


class Playing(NamedTuple):
    """How each run of a simulated sweep is played."""

    seconds: float | None  # or else as long as is usual for its events
    timing: Timing


class Task(NamedTuple):
    """One run that is to be made."""

    scenario: Scenario
    variant: Variant
    playing: Playing | None


class Run(NamedTuple):
    """The measures of one run, and a row for each of its receivers."""

    measured: Measured
    receivers: list[dict[str, Any]]


def make_run(task: Task) -> Run:
    scenario = task.variant.applied_to(task.scenario)
    return _simulated(scenario, task.playing) if task.playing else _planned(scenario)


def _planned(scenario: Scenario) -> Run:
    document = plan_scenario(scenario)
    receivers = [
        {"session": s["name"], "host": r["host"], "mean_rate_bps": r["rate_bps"]}
        | {key: r[key] for key in ("isolated_bps", "delay_ms", "quality")}
        | {"layers_received": r["layers"]}  # In the same row, `layers` is the run's setting.
        for s in document["sessions"]
        for r in s["receivers"]
    ]
    measured = _of_the_end(scenario, document["sessions"], "rate_bps")
    return Run(measured | {"plan_seconds": document["plan_seconds"]}, receivers)


def _simulated(scenario: Scenario, playing: Playing) -> Run:
    from layercast.experiments.simulation.simulated import Options
    from layercast.experiments.simulation.simulating import run_simulation

    seconds = playing.seconds or usual_seconds(scenario)
    document = run_simulation(prepared(scenario, 1.0), Options(timing=playing.timing), seconds)
    played = replace(scenario, events=tuple(e for e in scenario.events if e.at_s < seconds))
    measured = _of_the_end(played, document["sessions"], "measured_bps")
    if is_blind(scenario.policy.scheme):  # Its plan has what is sent, and not what arrives.
        measured |= {"fairness": None, "satisfaction": None}
    over_time = document["over_time"]
    return Run(
        measured | {key: over_time[key] for key in MEASURES_OVER_TIME}, over_time["receivers"]
    )


def _of_the_end(scenario: Scenario, sessions: Sequence[Any], rate_key: str) -> Measured:
    """Return the measures of the final state. `rate_key` says which of its rates count."""
    by_member = {(s["name"], r["at"]): r[rate_key] for s in sessions for r in s["receivers"]}
    rates_bps = list(by_member.values())
    measured = {
        "throughput_bps": sum(sum(r[rate_key] for r in s["receivers"]) for s in sessions),
        **{k: sum(s[k] for s in sessions) for k in ("cost", "table_entries", "traffic_cost")},
        **{
            key: _mean([s[key] for s in sessions])
            for key in ("fairness", "delay_ms", "jitter_ms", "satisfaction")
        },
        "quality": _mean([receiver["quality"] for s in sessions for receiver in s["receivers"]]),
        "max_flow_share": _mean(_max_flow_shares(scenario.problem(), by_member)),
        "unserved": rates_bps.count(0),
        "receiver_count": len(rates_bps),
        "mean_rate_bps": _mean(rates_bps),
        "slowest_bps": min(rates_bps, default=0.0),
    }
    return {key: measured.get(key) for key in PLAN_MEASURES}


def _mean(values: Sequence[float | None]) -> float:
    known = [value for value in values if value is not None]
    return fmean(known) if known else 0.0


def _max_flow_shares(problem: Problem, rates_bps: Mapping[tuple[str, str], float]) -> list[float]:
    """Return each receiver's rate as a share of its maximum flow in the empty network.

    That flow depends on no method or setting, unlike the isolated rate that fairness divides by.
    """
    network, shares = problem.network, []
    capacities = ((arc, min(network.capacity_bps(arc), UNBOUNDED)) for arc in network.links)
    flow_bps = _max_flows(tuple(pair for pair in capacities if pair[1]))
    for name, members in problem.members.items():
        for member in members:
            rate_bps = rates_bps.get((name, member.node), 0.0)
            most_bps = min(
                flow_bps(problem.sources.get(name, ""), member.node), member.reported_bps
            )
            most_bps = UNLIMITED_RATE_BPS if most_bps == inf else most_bps
            shares.append(min(1.0, rate_bps / most_bps) if most_bps else 0.0)
    return shares


@lru_cache(maxsize=2)  # the next runs are of other methods on the same network
def _max_flows(capacities: tuple[tuple[Arc, float], ...]) -> Callable[[str, str], float]:
    residual = ResidualNetwork(dict(capacities))
    into_bps: dict[str, float] = {}
    for arc, capacity_bps in capacities:
        into_bps[arc.head] = into_bps.get(arc.head, 0.0) + capacity_bps
    tails = {arc.tail for arc, _ in capacities}

    @cache
    def flow_bps(source: str, sink: str) -> float:
        if source not in tails or sink not in into_bps:
            return 0.0
        found_bps, _ = residual.max_flow(source, sink, min(into_bps[sink], UNBOUNDED))
        return inf if fits(UNBOUNDED, found_bps) else found_bps

    return flow_bps
