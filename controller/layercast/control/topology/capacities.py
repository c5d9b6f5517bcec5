"""Choosing a link's capacity, delay and cost from what is declared and what is discovered."""

from math import inf

from layercast.control.events import Port
from layercast.control.topology.switches import PortState
from layercast.model.network import Arc, Link, Topology

_UNDECLARED = Link(inf, 0.0, 1.0, "default")


def describe_link(
    topology: Topology, arc: Arc, port: PortState, measured_delay_s: float = 0.0
) -> Link:
    """Return the properties of the arc out of this switch port.

    Its capacity is the stated one, unless a measurement has shown that it carries less.
    """
    link = stated_link(topology, arc, port, measured_delay_s)
    if port.measured_bps is not None and port.measured_bps < link.capacity_bps:
        return link._replace(capacity_bps=port.measured_bps, capacity_source="measured")
    return link


def stated_link(
    topology: Topology, arc: Arc, port: PortState, measured_delay_s: float = 0.0
) -> Link:
    """Return an arc at this port with the lower of its declared capacity and the port's shaper.

    Without either, its capacity is the port's speed. A host's own shaper cannot be seen, so its
    link is taken to be shaped alike both ways, unless the topology file says that they differ.
    """
    links = topology.network.links
    declared, opposite = links.get(arc, _UNDECLARED), links.get(arc.reverse, _UNDECLARED)
    delay_s = declared.delay_s if has_declared_delay(topology, arc) else measured_delay_s
    is_declared = declared.capacity_source == "declared"
    is_symmetric = opposite.capacity_source == "declared" and (
        opposite.capacity_bps == declared.capacity_bps
    )
    differs = is_declared and not is_symmetric
    shaper_bps = None if differs and arc.tail in topology.network.host_set else port.shaper_bps
    # A shaper holds whole bytes a second, so it may be a little under the rate that it was given.
    if shaper_bps is not None and not (is_declared and 0.999 * declared.capacity_bps <= shaper_bps):
        capacity_bps, source = shaper_bps, "shaper"
    elif is_declared:
        capacity_bps, source = declared.capacity_bps, "declared"
    else:
        capacity_bps, source = port.description.speed_bps or inf, "port"
    return Link(capacity_bps, delay_s, declared.cost, source)


def policed(link: Link, receiving: Port) -> Link:
    """Return a link with no more capacity than the policer of the port at its head lets in."""
    if receiving.policing_bps < link.capacity_bps:
        return link._replace(capacity_bps=receiving.policing_bps, capacity_source="shaper")
    return link


def has_declared_delay(topology: Topology, arc: Arc) -> bool:
    return arc in topology.network.links and arc.id not in topology.undeclared_delays
