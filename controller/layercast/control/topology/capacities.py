"""Choosing a link's capacity, delay and cost from what is declared and what is discovered."""

from math import inf

from layercast.control.topology.switches import PortState
from layercast.model.network import Arc, Link, Topology

_UNDECLARED = Link(inf, 0.0, 1.0, "default")


def describe_link(
    topology: Topology, arc: Arc, port: PortState, measured_delay_s: float = 0.0
) -> Link:
    """Return the properties of an arc at this switch port. The topology file takes precedence.

    Without a declared capacity, the order is: the port's shaper, a packet train, the port's speed.
    """
    declared = topology.network.links.get(arc, _UNDECLARED)
    delay_s = declared.delay_s if has_declared_delay(topology, arc) else measured_delay_s
    if declared.capacity_source == "declared":
        capacity_bps, source = declared.capacity_bps, "declared"
    elif port.shaper_bps is not None:
        capacity_bps, source = port.shaper_bps, "shaper"
    elif port.measured_bps is not None and port.measured_bps < inf:
        capacity_bps, source = port.measured_bps, "measured"
    else:
        capacity_bps, source = port.description.speed_bps or inf, "port"
    return Link(capacity_bps, delay_s, declared.cost, source)


def has_declared_delay(topology: Topology, arc: Arc) -> bool:
    return arc in topology.network.links and arc.id not in topology.undeclared_delays
