"""Getting a scenario ready to be played."""

from collections.abc import Sequence
from typing import NamedTuple

from layercast.experiments.baselines import with_best_settings
from layercast.experiments.scenario import Scenario
from layercast.experiments.sizing import scaled, with_relays


class Prepared(NamedTuple):
    """A scenario as it is played."""

    scenario: Scenario
    relays: Sequence[str]  # the hosts that have been added to recode
    without_relays: Scenario  # A recording has this one, since playing it adds the relays again.
    notes: Sequence[str]


def prepared(scenario: Scenario, scale: float | None, adds_relays: bool = True) -> Prepared:
    """Scale the capacities, give a baseline its settings, and attach relays.

    Without a `scale`, the capacities are scaled only if a lab could not carry the streams.
    """
    scenario, about_the_scale = scaled(scenario, scale)
    scenario, about_the_baseline = with_best_settings(scenario)
    notes = (*scenario.topology.notes, *about_the_scale, *about_the_baseline)
    played, relays = with_relays(scenario) if adds_relays else (scenario, [])
    return Prepared(played, relays, scenario, notes)
