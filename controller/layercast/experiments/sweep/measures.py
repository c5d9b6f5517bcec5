"""One run of a sweep: planning a scenario, and measuring the plan."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from math import inf
from statistics import fmean
from typing import NamedTuple

from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import Scenario
from layercast.experiments.sweep.grid import Variant
from layercast.model.network import Arc
from layercast.model.plan import Problem
from layercast.model.status import PlannedSession
from layercast.model.units import MEGABIT, fits
from layercast.planner.coding.flows import UNBOUNDED
from layercast.planner.coding.max_flow import ResidualNetwork
from layercast.planner.isolated import UNLIMITED_RATE_BPS


class Measure(NamedTuple):
    """How one measure of a plan is labelled and scaled."""

    title: str  # of its axis in a figure
    heading: str = ""  # of its column, if the printed table has one
    unit: float = 1


MEASURES = {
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


def run_variant(task: tuple[Scenario, Variant]) -> dict[str, float]:
    """Plan the scenario with the variant's methods, and return each of the `MEASURES`."""
    scenario = task[1].applied_to(task[0])
    document = plan_scenario(scenario)
    sessions = document["sessions"]
    rates_bps = [receiver["rate_bps"] for s in sessions for receiver in s["receivers"]]
    measured = {
        "throughput_bps": sum(s["throughput_bps"] for s in sessions),
        "cost": sum(s["cost"] for s in sessions),
        "table_entries": sum(s["table_entries"] for s in sessions),
        "traffic_cost": sum(s["traffic_cost"] for s in sessions),
        "fairness": _mean([s["fairness"] for s in sessions]),
        "delay_ms": _mean([s["delay_ms"] for s in sessions]),
        "jitter_ms": _mean([s["jitter_ms"] for s in sessions]),
        "satisfaction": _mean([s["satisfaction"] for s in sessions]),
        "quality": _mean([receiver["quality"] for s in sessions for receiver in s["receivers"]]),
        "plan_seconds": document["plan_seconds"],
        "max_flow_share": _mean(_max_flow_shares(scenario.problem(), sessions)),
        "unserved": rates_bps.count(0),
        "receiver_count": len(rates_bps),
        "mean_rate_bps": _mean(rates_bps),
        "slowest_bps": min(rates_bps, default=0.0),
    }
    return {key: measured[key] for key in MEASURES}


def _mean(values: Sequence[float | None]) -> float:
    known = [value for value in values if value is not None]
    return fmean(known) if known else 0.0


def _max_flow_shares(problem: Problem, sessions: list[PlannedSession]) -> list[float]:
    """Return each receiver's rate as a share of its maximum flow in the empty network.

    That flow depends on no method or setting, unlike the isolated rate that fairness divides by.
    """
    network, shares = problem.network, []
    capacities = ((arc, min(network.capacity_bps(arc), UNBOUNDED)) for arc in network.links)
    flow_bps = _max_flows(tuple(pair for pair in capacities if pair[1]))
    for session in sessions:
        pairs = zip(problem.members[session["name"]], session["receivers"], strict=True)
        for member, receiver in pairs:
            most_bps = min(flow_bps(session["source"], member.node), member.reported_bps)
            most_bps = UNLIMITED_RATE_BPS if most_bps == inf else most_bps
            shares.append(min(1.0, receiver["rate_bps"] / most_bps) if most_bps else 0.0)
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
