"""The best honest settings for the baselines whose network chooses nothing."""

from dataclasses import replace

from layercast.experiments.scenario import Scenario
from layercast.experiments.sizing import fullest_plan
from layercast.formats.value import Value
from layercast.model.schemes import PLANNED, is_blind
from layercast.model.session import Session
from layercast.model.units import format_rate

# Each of these has a queue of its own in the lab and the simulation. Further layers share the last.
_DSCPS = 46, 34, 0


def with_best_settings(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Fill in what a blind scheme's sessions leave open, and return notes about that.

    The rates are those that the planner would choose for everyone who ever joins, as if the
    operator knew the audience beforehand. A full link drops the highest layers first.
    """
    if not is_blind(scenario.policy.scheme):
        return scenario, []
    planned = scenario.with_overrides({"scheme": Value(PLANNED, "scheme")})
    on_one_tree = Value.of({"routing": "lvmsr", "multipath": False, "max_delay": "1000s"}, "scheme")
    plans = fullest_plan(planned.with_overrides(on_one_tree.mapping())).sessions
    chosen_bps = {plan.session.name: plan.rates_bps for plan in plans}
    entries, notes = [], []
    for keys, session in zip(
        scenario.policy_document["sessions"], scenario.policy.sessions, strict=True
    ):
        of_channels = (chosen_bps.get(channel.name) for channel in session.expanded())
        rates_bps = session.rates.fixed_bps or next(filter(None, of_channels), ())
        if rates_bps and not session.rates.fixed_bps:
            keys = _with_rates(keys, session, rates_bps)
            listed = " + ".join(map(format_rate, rates_bps))
            notes.append(f"{session.name} has fixed layers of {listed}, which suit all who join")
        if len(rates_bps) > 1 and session.mode.needs_lower_layers and not session.qos.dscp:
            keys = keys | {"dscp": [_DSCPS[min(k, 2)] for k in range(len(rates_bps))]}
        entries.append(keys)
    document = scenario.policy_document | {"sessions": entries}
    return replace(scenario, policy_document=document).with_overrides({}), notes


def _with_rates(keys: dict, session: Session, rates_bps: tuple[float, ...]) -> dict:
    """Return a session's keys with these rates, of which there may be fewer than its `layers`."""
    kept = {key: value for key, value in keys.items() if key not in ("layers", "ladder")}
    for key, values in (("dscp", session.qos.dscp), ("queue", session.qos.queue)):
        if values:
            kept[key] = list(values[: len(rates_bps)])
    return kept | {"layer_rates": [f"{rate_bps}bps" for rate_bps in rates_bps]}
