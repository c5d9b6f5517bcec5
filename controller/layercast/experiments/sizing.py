"""Fitting a scenario to one machine: scaling its capacities, and adding relays where needed."""

from dataclasses import replace
from math import inf
from time import perf_counter

from layercast.experiments.scenario import Scenario, with_addresses
from layercast.model.names import unique_name
from layercast.model.network import Arc, Link
from layercast.model.plan import Plan, summed_loads_bps
from layercast.model.script import CapacityChange, Leave, LinkState, Traffic
from layercast.model.units import MEGABIT, format_rate
from layercast.planner.compose import compose

# Summed over all links, which is what a userspace datapath pays for.
TOO_MUCH_BPS = 400 * MEGABIT
COMFORTABLE_BPS = 120 * MEGABIT
LEAST_CAPACITY_BPS = 0.3 * MEGABIT


def fullest_plan(scenario: Scenario) -> Plan:
    """Return the plan for everyone who ever joins, with no link down."""
    events = tuple(e for e in scenario.events if not isinstance(e, Leave | LinkState | Traffic))
    return _quick_plan(replace(scenario, events=events))


def _quick_plan(scenario: Scenario) -> Plan:
    return compose(scenario.problem(), effort=0, stopwatch=perf_counter)


def scaled(scenario: Scenario, factor: float | None) -> tuple[Scenario, list[str]]:
    """Return the scenario with scaled rates, and notes about that.

    Without a `factor`, it is scaled only if its streams would swamp the machine.
    """
    if factor is None:
        sessions = fullest_plan(scenario).sessions
        chosen = (layer for s in sessions if not s.session.rates.fixed_bps for layer in s.layers)
        load_bps = sum(summed_loads_bps(chosen).values())
        factor = float(f"{COMFORTABLE_BPS / load_bps:.1g}") if load_bps > TOO_MUCH_BPS else 1.0
    if factor == 1:
        return scenario, []

    def scale(capacity_bps: float) -> float:
        if capacity_bps in (0, inf):
            return capacity_bps
        floor_bps = min(capacity_bps, LEAST_CAPACITY_BPS)
        return round(max(capacity_bps * factor, floor_bps), -3) or capacity_bps

    network = scenario.topology.network
    network = network.with_capacities(
        {a: scale(link.capacity_bps) for a, link in network.links.items()}
    )
    events = tuple(
        CapacityChange(e.at_s, {arc: scale(rate) for arc, rate in e.capacities_bps.items()})
        if isinstance(e, CapacityChange)
        else e
        for e in scenario.events
    )
    note = (
        f"capacities are scaled by {factor:g}, but not below "
        f"{format_rate(LEAST_CAPACITY_BPS)} (--scale)"
    )
    topology = replace(scenario.topology, network=network)
    return replace(scenario, topology=topology, events=events), [note]


def with_relays(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Attach a host at each switch where a coded session mixes, and return those hosts too."""
    if not any(session.is_coded for session in scenario.policy.sessions):
        return scenario, []
    plans = (*fullest_plan(scenario).sessions, *_quick_plan(scenario).sessions)
    switches = dict.fromkeys(s for plan in plans if plan.coding for s in plan.coding.relay_switches)
    network, relays = scenario.topology.network, []
    links = dict(network.links)
    for switch in switches:
        relays.append(unique_name(f"relay-{switch}", network.successors))
        arc = Arc(unique_name(relays[-1], {known.id for known in links}), relays[-1], switch)
        links[arc] = links[arc.reverse] = Link(inf, 0.0, 0.0)
    network = replace(network, hosts=(*network.hosts, *relays), links=links)
    topology = with_addresses(replace(scenario.topology, network=network))
    return replace(scenario, topology=topology), relays
