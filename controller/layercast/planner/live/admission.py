"""Admission control on the fast path: the layers that one receiver gets at the present rates."""

from math import inf

from layercast.model.plan import IsolatedRate, Receiver
from layercast.model.session import Member, Session
from layercast.model.units import fits
from layercast.planner.isolated import isolated_rate
from layercast.planner.layering import (
    allowed_rate_bps,
    choose_rates,
    may_add_layer,
    without_users_utility,
)
from layercast.planner.live.link_loads import CapacityTest, LinkLoads
from layercast.planner.live.session_state import SessionState
from layercast.planner.rates.exact import exact
from layercast.planner.rates.partition import PARTITIONS
from layercast.planner.rates.widest import WidestPaths
from layercast.planner.reservations import Reservations


def admit(state: SessionState, host: str, loads: LinkLoads) -> None:
    """Graft the layers that the receiver may have and that fit the links, and prune the others.

    A receiver keeps a base layer that has become too fast for it, if the next plan can slow it.
    """
    session, (member, isolated, _) = state.session, state.receivers[host]
    requested = [layer for layer in member.requested if layer < len(state.rates_bps)]
    choose = _admit_layers if session.mode.combines_layers else _admit_one_stream
    choose(state, host, requested, loads.capacity_test(session.audience.loss_tolerance))
    if not isolated.path:
        state.set_isolated_rate(host, _estimated_rate(state, member, loads))


def receiver_limit_bps(state: SessionState, host: str) -> float:
    """Return the most that the receiver may be sent, by its report and its isolated rate."""
    session, (member, isolated, _) = state.session, state.receivers[host]
    rate_bps = member.reported_bps
    if isolated.path and not session.rates.fixed_bps:
        rate_bps = min(rate_bps, isolated.rate_bps)
    return allowed_rate_bps(without_users_utility(session), state.rates_bps, member, rate_bps)


def first_rates_bps(
    session: Session, source: str, member: Member, loads: LinkLoads
) -> tuple[float, ...]:
    """Return layer rates that suit a session's first member, so that it need not await a plan."""
    width_bps = loads.residual_bps if session.routing.is_load_aware else None
    network = loads.network.in_vlan(session.addressing.vlan)
    path = WidestPaths(network, source, width_bps).to(member.node, member.max_delay_s)
    reservations = Reservations(loads.network, loads.headroom)
    arcs, cross_bps = path or (), loads.cross_shares.total_bps
    reservations.reserve(("sessions",), {arc: loads.load_bps(arc) for arc in arcs})
    reservations.reserve(("cross traffic",), {arc: cross_bps(arc) for arc in arcs})
    isolated = isolated_rate(session, member, path, reservations)
    # A user's function could stall or break the event thread, so it runs only on the slow path.
    method = (
        exact if session.rates.partition_traits.is_users else PARTITIONS[session.rates.partition]
    )
    return choose_rates(without_users_utility(session), method, [Receiver(member, isolated)])


def _admit_layers(
    state: SessionState, host: str, requested: list[int], has_capacity: CapacityTest
) -> None:
    member, _, received = state.receivers[host]
    limit_bps = receiver_limit_bps(state, host)
    state.prune(host, set(received).difference(requested))
    granted: list[int] = []
    for layer in sorted(requested, key=lambda layer: layer not in received):
        if may_add_layer(state.session, state.rates_bps, granted, layer, limit_bps):
            if layer in received or state.graft(member, layer, has_capacity):
                granted.append(layer)
        elif layer in received and (layer or not state.has_adjustable_rates):
            state.prune(host, (layer,))


def _admit_one_stream(
    state: SessionState, host: str, requested: list[int], has_capacity: CapacityTest
) -> None:
    """Give a receiver of a replicated session the fastest stream that can reach it."""
    member, _, received = state.receivers[host]
    limit_bps = receiver_limit_bps(state, host)
    streams = [stream for stream in requested if fits(state.rates_bps[stream], limit_bps)]
    awaits_lower_rate = not streams and state.has_adjustable_rates and {*received} <= {*requested}
    if tuple(streams[-1:]) == received or awaits_lower_rate:
        return
    state.prune(host, received)
    for stream in reversed(streams):
        if state.graft(member, stream, has_capacity):
            return


def _estimated_rate(state: SessionState, member: Member, loads: LinkLoads) -> IsolatedRate:
    """Estimate an isolated rate from the receiver's own link, until the next plan computes it."""
    network = loads.network
    incoming = network.predecessors.get(member.node)
    if not incoming or state.source is None:
        return IsolatedRate(0.0)
    _, arc, _, _ = incoming[0]
    rate_bps = min(member.reported_bps, loads.limit_bps(arc))
    return IsolatedRate(sum(state.rates_bps) if rate_bps == inf else rate_bps, (), arc)
