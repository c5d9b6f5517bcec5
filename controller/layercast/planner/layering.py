"""From isolated rates to layer rates, and to the layers that each receiver may have."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from math import inf

from layercast.model.methods import traits_of
from layercast.model.plan import Receiver
from layercast.model.session import Member, Session
from layercast.model.units import MEGABIT, fits
from layercast.planner.rates.aggregate import as_the_sender_sees, assumed_audience
from layercast.planner.rates.audience import Audience, Constraints, Method
from layercast.planner.rates.partition import group_rates
from layercast.planner.rates.utility import UTILITIES
from layercast.planner.routing.layer_trees import Selection

WORTHWHILE_GAIN = 0.01  # of the session's utility; for less, the current rates stay
_MOST_SUBSETS = 64  # of layers that are not cumulative; of more, an even choice is considered


def choose_rates(
    session: Session,
    method: Method,
    receivers: Sequence[Receiver],
    uplink_bps: float = inf,
    current_bps: tuple[float, ...] = (),
) -> tuple[float, ...]:
    """Return each layer's own rate: the policy's, or else those of the receiver partition.

    Layer k carries the difference between the rates of groups k and k - 1 (Yang, section 3.3). The
    `current_bps` stay if they serve the same receivers almost as well, unless the method is a
    user's.
    """
    if session.layer_rates_bps:
        return session.layer_rates_bps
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
    if session.aggregate:
        rates = [receiver.isolated.rate_bps for receiver in listening]
        routers = [[arc.tail for arc in receiver.isolated.path] for receiver in listening]
        merged = as_the_sender_sees(rates, routers, session.aggregate)
        seen = assumed_audience(merged, audience.tolerances.min())
    budget = min(session.max_rate_bps, uplink_bps) if session.replicated else inf
    groups = group_rates(seen, constraints, method, budget)
    if groups and current_bps and fits(sum(current_bps), budget) and not traits_of(method).is_users:
        old = totals_bps(session, current_bps)
        before, after = (audience.choices(rates, constraints.utility) for rates in (old, groups))
        worth = audience.utility(old, constraints.utility) * (1 + WORTHWHILE_GAIN)
        all_in_use = len(set(before[before >= 0])) == len(old)
        no_one_lost = not ((before < 0) & (after >= 0)).any()
        if all_in_use and no_one_lost and worth >= audience.utility(groups, constraints.utility):
            return current_bps
    if session.replicated:
        return tuple(groups)
    return tuple(high - low for low, high in pairwise([0.0, *groups]))


def constraints_of(session: Session) -> Constraints:
    """Return what the policy requires of the rates of the session's groups."""
    return Constraints(
        session.layers,
        UTILITIES[session.utility](MEGABIT),
        session.group_caps_bps,
        session.max_rate_bps,
        session.min_rate_bps,
        session.ladder_bps,
        session.move_rule,
    )


def totals_bps(session: Session, rates_bps: Sequence[float]) -> list[float]:
    """Return the rate that a receiver of each group gets."""
    return list(rates_bps if session.replicated else accumulate(rates_bps))


def selections(
    session: Session, rates_bps: Sequence[float], requested: Iterable[int]
) -> list[Selection]:
    """Return the sets of layers that a receiver could get, by ascending rate, from none up."""
    offered = tuple(k for k in requested if k < len(rates_bps))
    if session.replicated:
        return [(), *((k,) for k in offered)]
    lowest = [offered[:count] for count in range(len(offered) + 1)]
    if session.cumulative:
        return [layers for layers in lowest if layers == tuple(range(len(layers)))]

    def rate_bps(layers: Selection) -> float:
        return sum(rates_bps[k] for k in layers)

    subsets: list[Selection] = [()]
    for k in offered:
        subsets = sorted([*subsets, *((*layers, k) for layers in subsets)], key=rate_bps)
        subsets = subsets[:: 1 + (len(subsets) > _MOST_SUBSETS)]
    return sorted(dict.fromkeys([*lowest, *((k,) for k in offered), *subsets]), key=rate_bps)


def offered_bps(session: Session) -> Sequence[float]:
    """Return in ascending order the only rates that a receiver can get, if the policy fixes any."""
    if not (rates_bps := session.layer_rates_bps):
        return sorted(session.ladder_bps)
    if session.needs_lower_layers:
        return list(accumulate(rates_bps))
    listed = selections(session, rates_bps, range(len(rates_bps)))
    return [sum(rates_bps[k] for k in layers) for layers in listed[1:]]


def allowed_rate_bps(
    session: Session, rates_bps: Sequence[float], member: Member, rate_bps: float
) -> float:
    """Return the most that a member whose isolated rate is `rate_bps` may be sent.

    That is the next group's rate if the member tolerates the loss and values that rate more (Yang,
    section 3.4).
    """
    if member.loss_tolerance and rate_bps:
        totals = [0.0, *totals_bps(session, rates_bps), inf]
        fitting = max(index for index, total in enumerate(totals[:-1]) if fits(total, rate_bps))
        below, above = totals[fitting], totals[fitting + 1]
        if above < inf and fits(above, rate_bps / (1 - member.loss_tolerance)):
            value = UTILITIES[session.utility](MEGABIT).value
            if value(rate_bps, above) > value(rate_bps, below):
                rate_bps = above
    return min(rate_bps, session.max_rate_bps)


def may_add_layer(
    session: Session,
    rates_bps: Sequence[float],
    received: Sequence[int],
    layer: int,
    limit_bps: float,
) -> bool:
    """Return whether a receiver that has these layers may have `layer` too."""
    if session.needs_lower_layers and len(received) != layer:
        return False
    return fits(sum(rates_bps[k] for k in received) + rates_bps[layer], limit_bps)
