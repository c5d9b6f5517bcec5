"""The `reason` in a receiver's status: why it gets less than it requested, or than it could."""

from collections.abc import Callable
from math import inf

from layercast.model.network import Arc
from layercast.model.plan import Receiver, SessionPlan
from layercast.model.units import fits, format_delay, format_rate
from layercast.planner.isolated import (
    UNLIMITED_RATE_BPS,
    demand_bps,
    has_default_rate,
    most_sent_bps,
)
from layercast.planner.kinds.table import kind_of
from layercast.planner.layering import offered_bps

Namer = Callable[[str], str]

_LIMITED = "an operator limits it to"


def reasons(plan: SessionPlan, name: Namer = str) -> list[str | None]:
    """Return the reason of each of the plan's receivers, or None if nothing holds it back."""
    held_back = [
        receiver for receiver in plan.receivers if _loses_to_other_sessions(plan, receiver)
    ]
    # A group's rate is the isolated rate of its slowest member, so that member slows the others.
    pace_setters = {
        receiver.layers: receiver
        for receiver in held_back
        if not plan.session.rates.fixed_bps
        and fits(receiver.isolated.rate_bps, plan.rate_bps(receiver))
    }
    held_hosts = {receiver.member.host for receiver in held_back}
    listed = []
    for receiver in plan.receivers:
        clauses = [_missing_layer(plan, receiver, name)]
        if not any(clauses) and has_default_rate(receiver) and most_sent_bps(plan.session) == inf:
            clauses.append(
                f"no limit is known on its path, so it counts as {format_rate(UNLIMITED_RATE_BPS)}"
                "; to raise that, set the session's max_rate or declare a capacity"
            )
        if _is_limited(plan, receiver) and _LIMITED not in (clauses[0] or ""):
            clauses.append(f"{_LIMITED} {format_rate(receiver.member.limit_bps)}")
        if plan.session.is_blind and not fits(plan.rate_bps(receiver), receiver.isolated.rate_bps):
            clauses.append(f"its path carries only {format_rate(receiver.isolated.rate_bps)}")
        if (share := receiver.member.repair_share) and receiver.layers:
            clauses.append(
                f"it loses packets, so {share:.0%} more than its rate is kept for repair"
            )
        if receiver.member.host in held_hosts:
            clauses.append(
                f"other sessions leave it {format_rate(receiver.isolated.rate_bps)} "
                f"of the {format_rate(receiver.isolated.alone_bps)} that it could have alone"
            )
        elif (slowest := pace_setters.get(receiver.layers)) and not fits(
            receiver.isolated.rate_bps, plan.rate_bps(receiver)
        ):
            slow_host = name(slowest.member.host)
            clauses.append(f"it gets the rate of {slow_host}, which other sessions hold back")
        listed.append("; ".join(filter(None, clauses)) or None)
    return listed


def bottleneck(plan: SessionPlan, receiver: Receiver) -> Arc | None:
    """Return the arc that keeps the receiver below the most that it could make use of."""
    member, isolated, _ = receiver
    return (
        None if fits(demand_bps(plan.session, member), isolated.rate_bps) else isolated.bottleneck
    )


def _is_limited(plan: SessionPlan, receiver: Receiver) -> bool:
    """Return whether an operator's limit is what keeps the receiver from a higher rate."""
    member, isolated, _ = receiver
    return fits(member.limit_bps, isolated.rate_bps) and not fits(
        most_sent_bps(plan.session, member.requested), member.limit_bps
    )


def _loses_to_other_sessions(plan: SessionPlan, receiver: Receiver) -> bool:
    """Return whether the receiver could be sent more if no other session existed."""
    session, (member, isolated, _) = plan.session, receiver
    most_bps = min(isolated.alone_bps, demand_bps(session, member))
    if steps_bps := offered_bps(session):
        most_bps = max((step for step in steps_bps if fits(step, most_bps)), default=0.0)
    if not fits(session.rates.floor_bps, most_bps):
        return False
    return not fits(most_bps, max(isolated.rate_bps, plan.rate_bps(receiver)))


def _missing_layer(plan: SessionPlan, receiver: Receiver, name: Namer) -> str | None:
    """Explain the first layer that the receiver lacks, or return None if it lacks none."""
    session, (member, isolated, received) = plan.session, receiver
    if plan.source is None:
        return f"the source {session.source} has not been seen yet"
    if not received and not isolated.path and not isolated.rate_bps:
        within = f" within {format_delay(member.max_delay_s)}" if member.max_delay_s < inf else ""
        return f"no path from {name(plan.source)}{within}"
    rates, floor_bps = plan.rates_bps, session.rates.floor_bps
    if (
        not received
        and floor_bps > session.rates.min_bps
        and not fits(floor_bps, isolated.rate_bps)
    ):
        return (
            f"its {format_rate(isolated.rate_bps)} is below the {format_rate(floor_bps)} "
            "that a usable picture needs"
        )
    missing = session.mode.lacking((k for k in member.requested if k < len(rates)), received)
    if not missing:
        if received:
            return kind_of(session).missed_rate(plan, receiver)
        if rates:
            return f"it has joined none of the {len(rates)} {session.mode.noun}s in use"
        return f"its {format_rate(isolated.rate_bps)} is below the session's lowest rate"
    layer = missing[0]
    what = f"{session.mode.noun} {layer + 1}"
    if session.mode.needs_lower_layers and layer > len(received):
        return f"{what} needs layer {len(received) + 1}, which it has not joined"
    needed_bps = session.mode.received_bps((rates[layer], plan.rate_bps(receiver)))
    if member.is_damped and not fits(needed_bps, member.reported_bps):
        return f"it has just moved down, and waits before it tries {what} again"
    if not fits(needed_bps, member.reported_bps):
        cause = _LIMITED if member.limit_bps == member.reported_bps else "it reports"
        most, needed = format_rate(member.reported_bps), format_rate(needed_bps)
        return f"{cause} {most}, and {what} takes {needed}"
    if not fits(needed_bps, session.rates.max_bps):
        return f"{what} would pass the session's max_rate of {format_rate(session.rates.max_bps)}"
    if fits(needed_bps, isolated.rate_bps):
        return f"the links lack the capacity for {what} beside what other receivers get"
    if kind_of(session).follows_max_flows(plan):
        return f"its maximum flow of {format_rate(isolated.rate_bps)} is too small for {what}"
    if (arc := isolated.bottleneck) is None:
        return f"no path has the capacity for {what}"
    shared = " beside other traffic" if isolated.shared else ""
    return f"{name(arc.tail)} -> {name(arc.head)} lacks the capacity for {what}{shared}"
