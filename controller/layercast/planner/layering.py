"""From isolated rates to layer rates, and to the layers that each receiver may have."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate
from math import inf
from typing import Any

import numpy as np

from layercast.model.curve import DEFAULT_CURVE
from layercast.model.methods import traits_of
from layercast.model.modes import Selection
from layercast.model.plan import Receiver
from layercast.model.session import Member, Session
from layercast.model.settings import MAX_LAYERS
from layercast.model.units import MEGABIT, fits
from layercast.planner.rates import picture
from layercast.planner.rates.aggregate import as_the_sender_sees, assumed_audience
from layercast.planner.rates.audience import Audience, Constraints, Method
from layercast.planner.rates.partition import group_rates
from layercast.planner.rates.utility import UTILITIES, Utility, quality, users_utility

# The current rates stay unless new ones raise the session's utility by this fraction.
WORTHWHILE_GAIN = 0.01


def choose_rates(
    session: Session,
    method: Method,
    receivers: Sequence[Receiver],
    uplink_bps: float = inf,
    current_bps: tuple[float, ...] = (),
) -> tuple[float, ...]:
    """Return each layer's own rate: the policy's, or else those of the receiver partition.

    The `current_bps` stay if they serve the same receivers almost as well, unless the method is a
    user's.
    """
    if session.rates.fixed_bps:
        return session.rates.fixed_bps
    listening = [r for r in receivers if r.isolated.rate_bps > 0 and r.member.requested]
    if not listening:
        return ()
    audience = Audience.of(
        [receiver.isolated.rate_bps for receiver in listening],
        [receiver.member.weight for receiver in listening],
        [receiver.member.loss_tolerance for receiver in listening],
    )
    constraints = constraints_of(session)
    seen = audience
    if session.rates.aggregate:
        rates = [receiver.isolated.rate_bps for receiver in listening]
        routers = [[arc.tail for arc in receiver.isolated.path] for receiver in listening]
        merged = as_the_sender_sees(rates, routers, session.rates.aggregate)
        seen = assumed_audience(merged, audience.tolerances.min())
    budget = session.mode.budget_bps(min(session.rates.max_bps, uplink_bps))
    groups = group_rates(seen, constraints, method, budget)
    worth = partial(audience.utility, utility=constraints.utility)
    if (curve := session.rates.quality_curve) and session.mode.needs_lower_layers:
        worth = partial(picture.summed_scores, curve, audience, constraints)
        if traits_of(method).is_optimal:
            groups = picture.refined(curve, seen, constraints, groups)
    if groups and current_bps and fits(sum(current_bps), budget) and not traits_of(method).is_users:
        old = session.mode.group_rates_bps(current_bps)
        before, after = (audience.choices(rates, constraints.utility) for rates in (old, groups))
        is_allowed = fits(constraints.floor, old[0]) and all(map(fits, old, constraints.caps))
        all_in_use = len(set(before[before >= 0])) == len(old)
        no_one_lost = not ((before < 0) & (after >= 0)).any()
        is_as_good = worth(old) * (1 + WORTHWHILE_GAIN) >= worth(groups)
        if (
            is_allowed
            and len(old) <= constraints.layers
            and all_in_use
            and no_one_lost
            and is_as_good
        ):
            return current_bps
    return session.mode.layer_rates_bps(groups)


def constraints_of(session: Session) -> Constraints:
    """Return what the policy requires of the rates of the session's groups."""
    curve = session.rates.quality_curve
    return Constraints(
        min(session.rates.layers, (curve and curve.max_layers) or MAX_LAYERS),
        utility_of(session),
        session.rates.group_caps_bps,
        session.rates.ceiling_bps,
        session.rates.floor_bps,
        session.rates.ladder_bps,
        session.rates.move_rule,
    )


def utility_of(session: Session) -> Utility:
    rates = session.rates
    if rates.users_utility:
        return users_utility(rates.users_utility)
    if rates.utility == "quality":
        return quality(MEGABIT, rates.curve or DEFAULT_CURVE)
    return UTILITIES[rates.utility](MEGABIT)


def without_users_utility(session: Session) -> Session:
    """Return the session for the event thread, which a user's function could stall or break."""
    is_users = session.rates.users_utility
    return session.with_rates(utility="fairness", users_utility=None) if is_users else session


def weighted_utility(session: Session) -> Callable[[Any, Any], Any]:
    """Return the session's u(r, g), weighted and scaled for adding to other sessions' utility."""
    value = utility_of(session).value
    scale = session.weight / MEGABIT if session.rates.utility == "throughput" else session.weight
    return lambda isolated_bps, rate_bps: scale * value(np.maximum(isolated_bps, 1e-9), rate_bps)


def selections(
    session: Session, rates_bps: Sequence[float], requested: Iterable[int]
) -> list[Selection]:
    """Return the sets of layers that a receiver could get, by ascending rate, from none up."""
    return session.mode.selections(rates_bps, tuple(k for k in requested if k < len(rates_bps)))


def offered_bps(session: Session) -> Sequence[float]:
    """Return in ascending order the only rates that a receiver can get, if the policy fixes any."""
    if not (rates_bps := session.rates.fixed_bps):
        return sorted(session.rates.ladder_bps)
    if session.mode.needs_lower_layers:
        return list(accumulate(rates_bps))
    listed = selections(session, rates_bps, range(len(rates_bps)))
    return [sum(rates_bps[k] for k in layers) for layers in listed[1:]]


def least_useful_bps(session: Session, member: Member) -> float:
    """Return the slowest rate at which the member gets anything, or 0 if any rate will do."""
    if not (rates_bps := session.rates.fixed_bps):
        return constraints_of(session).floor
    slowest = selections(session, rates_bps, member.requested)[1:2]
    return sum(rates_bps[k] for layers in slowest for k in layers)


def allowed_rate_bps(
    session: Session, rates_bps: Sequence[float], member: Member, rate_bps: float
) -> float:
    """Return the most that a member whose isolated rate is `rate_bps` may be sent.

    That is the next group's rate if the member tolerates the loss and values that rate more (Yang,
    section 3.4).
    """
    if member.loss_tolerance and rate_bps:
        totals = [0.0, *session.mode.group_rates_bps(rates_bps), inf]
        fitting = max(index for index, total in enumerate(totals[:-1]) if fits(total, rate_bps))
        below, above = totals[fitting], totals[fitting + 1]
        if above < inf and fits(above, rate_bps / (1 - member.loss_tolerance)):
            value = utility_of(session).value
            if value(rate_bps, above) > value(rate_bps, below):
                rate_bps = above
    return min(rate_bps, session.rates.max_bps)


def may_add_layer(
    session: Session,
    rates_bps: Sequence[float],
    received: Sequence[int],
    layer: int,
    limit_bps: float,
) -> bool:
    """Return whether a receiver that has these layers may have `layer` too."""
    if session.mode.needs_lower_layers and len(received) != layer and not session.is_blind:
        return False
    return fits(sum(rates_bps[k] for k in received) + rates_bps[layer], limit_bps)
