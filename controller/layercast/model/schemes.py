"""The schemes by which sessions are delivered: Layercast's own, and the baselines."""

from dataclasses import replace
from typing import TYPE_CHECKING

from layercast.model.modes import REPLICATED
from layercast.model.settings import RoutingSettings

if TYPE_CHECKING:
    from layercast.model.session import Session

PLANNED = "planned"  # Layercast's own, and the default
SINGLE, SIMULCAST, PIM, RLM, UNICAST = "single", "simulcast", "pim", "rlm", "unicast"
SCHEMES = PLANNED, SINGLE, SIMULCAST, PIM, RLM, UNICAST
LEAST_COST = "least-cost"  # the routing of the baselines that no planner steers


def is_blind(scheme: str) -> bool:
    """Return whether the network sends whatever is joined. It does so for a user's scheme too."""
    return scheme not in (PLANNED, SINGLE, SIMULCAST, UNICAST)


def adapts(scheme: str) -> bool:
    """Return whether the receivers choose their layers themselves, by what they lose."""
    return is_blind(scheme) and scheme != PIM


def under_scheme(session: "Session", scheme: str) -> "Session":
    """Return the session as a scheme delivers it."""
    session = replace(session, scheme=scheme)
    on_plain_trees = RoutingSettings() if session.is_coded else session.routing
    if scheme == SINGLE:
        qos = replace(session.qos, dscp=session.qos.dscp[:1], queue=session.qos.queue[:1])
        rungs_bps = session.mode.group_rates_bps(session.rates.fixed_bps)
        ladder_bps = tuple(rungs_bps) or session.rates.ladder_bps
        session = session.with_rates(layers=1, fixed_bps=(), ladder_bps=ladder_bps)
        return replace(session, qos=qos, routing=on_plain_trees)
    if scheme == SIMULCAST:
        streams_bps = tuple(session.mode.group_rates_bps(session.rates.fixed_bps))
        routing = replace(on_plain_trees, multipath=False)
        return replace(session.with_rates(fixed_bps=streams_bps), mode=REPLICATED, routing=routing)
    if scheme == PLANNED:
        return session
    return replace(
        session,
        routing=RoutingSettings(LEAST_COST),
        audience=replace(session.audience, latency_s=0.0),  # These have no repair.
    )
