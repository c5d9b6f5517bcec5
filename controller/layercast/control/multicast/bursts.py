"""The burst size of a layer's meter, as a time at the meter's rate."""

from math import floor, inf

from layercast.model.session import Session
from layercast.openflow.ingress import METER_BURST_S
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.routing.tree import Tree

LONGEST_DEFAULT_S = 2.0  # a common size of a video encoder's buffer
CLEARING_S = 1.0
# Bursts are rounded to this step, so that a small change of load does not rewrite the meter.
_STEP_S = 0.25


def depends_on_load(session: Session) -> bool:
    """Return whether the burst is left to the controller, for a sender with rates of its own."""
    return session.qos.burst_s is None and bool(session.rates.fixed_bps)


def burst_s(session: Session, tree: Tree, loads: LinkLoads) -> float:
    """Return the session's `burst`, or its default for this tree.

    With fixed rates, the default is what every link of the tree could clear from its spare capacity
    within `CLEARING_S`, even if all streams on the link had such a burst at once.
    """
    if not depends_on_load(session):
        return session.qos.burst_s or METER_BURST_S
    loaded = (arc for arc in tree.parent.values() if arc in loads)
    spare = min((loads.residual_bps(arc) / loads.load_bps(arc) for arc in loaded), default=inf)
    return max(METER_BURST_S, _STEP_S * floor(min(LONGEST_DEFAULT_S, spare * CLEARING_S) / _STEP_S))
