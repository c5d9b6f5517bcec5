"""Why a receiver gets less than it asked for, in plain words."""

from collections.abc import Callable
from math import inf

from layercast.model.plan import Receiver, SessionPlan
from layercast.model.units import fits, format_delay, format_rate


def reason(plan: SessionPlan, receiver: Receiver, name: Callable[[str], str] = str) -> str | None:
    session, (member, isolation, held) = plan.session, receiver
    if plan.source is None:
        return f"the source {session.source} has not been seen yet"
    if not held and not isolation.path and not isolation.rate_bps:
        within = f" within {format_delay(member.max_delay_s)}" if member.max_delay_s < inf else ""
        return f"no path from {name(plan.source)}{within}"
    rates = plan.rates_bps
    missing = [k for k in member.asks if k < len(rates) and k not in held]
    if session.replicated:
        missing = [k for k in missing if k > max(held, default=-1)]
    if not missing:
        if held:
            return None
        if rates:
            return f"it has joined none of the {len(rates)} layers in use"
        return f"its {format_rate(isolation.rate_bps)} is below the session's lowest rate"
    layer = missing[0]
    what = f"{'stream' if session.replicated else 'layer'} {layer + 1}"
    if session.in_order and layer > len(held):
        return f"{what} needs layer {len(held) + 1}, which it has not joined"
    needed_bps = rates[layer] + (0 if session.replicated else plan.rate_bps(receiver))
    if not fits(needed_bps, member.reported_bps):
        return (
            f"it reports {format_rate(member.reported_bps)}, and {what} "
            f"takes {format_rate(needed_bps)}"
        )
    if not fits(needed_bps, session.max_rate_bps):
        return f"{what} would pass the session's max_rate of {format_rate(session.max_rate_bps)}"
    if fits(needed_bps, isolation.rate_bps):
        return f"the links have no room for {what} beside what other receivers get"
    if session.coded and plan.coding and not plan.notes:
        return f"its maximum flow of {format_rate(isolation.rate_bps)} has no room for {what}"
    if (arc := isolation.bottleneck) is None:
        return f"no path has room for {what}"
    shared = " beside other traffic" if isolation.shared else ""
    return f"{name(arc.tail)} -> {name(arc.head)} has no room for {what}{shared}"
