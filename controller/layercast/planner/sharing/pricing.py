"""Sharing by prices: the rates that each session can offer, and what they are worth."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from math import inf
from typing import NamedTuple

import numpy as np

from layercast.model.network import Arc, Network
from layercast.model.plan import Problem
from layercast.model.session import Member, Session
from layercast.model.units import SLACK, fits
from layercast.planner.isolated import Paths, isolated_rate, most_sent_bps
from layercast.planner.layering import offered_bps, weighted_utility
from layercast.planner.rates.prices import PricedSession, priced_levels
from layercast.planner.reservations import Reservations
from layercast.planner.routing.shortest import least_delay_tree
from layercast.planner.routing.tree import Demand

PRICED_STEPS = 40  # Where the policy fixes no rates, a session chooses from this many.


class PricedShares(NamedTuple):
    """Each receiver's rate under prices, and the summed utility of all of them."""

    rates_bps: Mapping[str, Sequence[float]]
    utility: float


def as_one_tree(network: Network, source: str, paths: Paths, members: Sequence[Member]) -> Paths:
    """Merge the receivers' widest paths into one tree, as sharing by prices requires.

    Where two paths meet, the wider one is kept. If that breaks a delay bound, the tree is the
    least-delay one over all the paths' arcs.
    """
    reached = [path for path in paths if path]
    parent: dict[str, Arc] = {}
    for path in sorted(reached, key=lambda path: -min(map(network.capacity_bps, path))):
        for arc in reversed(path):
            if parent.setdefault(arc.head, arc) != arc:
                break
    bounds_s = {m.node: m.max_delay_s for m, path in zip(members, paths, strict=True) if path}
    tree = least_delay_tree(Demand(network, source, bounds_s, set(parent.values()).__contains__))
    if not all(fits(tree.delay_s[node], bound_s) for node, bound_s in bounds_s.items()):
        arcs = {arc for path in reached for arc in path}
        tree = least_delay_tree(Demand(network, source, bounds_s, arcs.__contains__))
    return [tree.path_to(m.node) if path else path for m, path in zip(members, paths, strict=True)]


def share_by_prices(
    problem: Problem,
    sessions: Sequence[Session],
    paths: Mapping[str, Paths],
    widest_paths: Mapping[str, Paths],
    reservations: Reservations,
) -> PricedShares:
    """Share what coded sessions and cross traffic leave, and reserve each session's share.

    A rate is valued against the receiver's widest path, so that a narrow path cannot look fair.
    """
    for session in sessions:
        reservations.reserve(session.name, {})
    priced = [
        _priced_session(
            s, problem.members.get(s.name, ()), paths[s.name], widest_paths[s.name], reservations
        )
        for s in sessions
    ]
    levels = priced_levels(priced, cache(partial(reservations.residual_bps, None)))
    rates, utility = {}, 0.0
    for session, offer, chosen in zip(sessions, priced, levels, strict=True):
        rates[session.name] = [float(offer.levels_bps[level]) for level in chosen]
        utility += sum(worth[level] for worth, level in zip(offer.utilities, chosen, strict=True))
        loads: dict[Arc, float] = defaultdict(float)
        for path, rate_bps in zip(offer.paths, rates[session.name], strict=True):
            for arc in path:
                loads[arc] = max(loads[arc], rate_bps)
        reservations.reserve(session.name, loads)
    return PricedShares(rates, utility)


def _priced_session(
    session: Session,
    members: Sequence[Member],
    paths: Paths,
    widest_paths: Paths,
    reservations: Reservations,
) -> PricedSession:
    """Return the rates that the session can offer, and each receiver's utility for each."""
    own_bps, widest_bps = (
        [
            isolated_rate(session, member, path, reservations).rate_bps
            for member, path in zip(members, listed, strict=True)
        ]
        for listed in (paths, widest_paths)
    )
    steps = np.array(offered_bps(session))
    if not len(steps):
        tops = np.minimum(np.unique([*own_bps, 0.0]), session.rates.ceiling_bps)
        even = np.linspace(0, tops[-1], PRICED_STEPS + 1)
        steps = np.concatenate((tops[:: 1 + len(tops) // PRICED_STEPS], even))
        steps = steps[steps >= session.rates.floor_bps]
    levels = np.unique(np.append(steps[steps <= session.rates.ceiling_bps * SLACK], 0.0))
    value, utilities = weighted_utility(session), []
    for member, rate_bps, best_bps in zip(members, own_bps, widest_bps, strict=True):
        worth = member.weight * value(max(rate_bps, best_bps), levels)
        ceiling = min(rate_bps, most_sent_bps(session, member.requested))
        utilities.append(np.where(levels <= ceiling * SLACK, worth, -inf))
    return PricedSession(levels, [path or () for path in paths], utilities)
