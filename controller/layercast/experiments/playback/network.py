"""How the lab and the simulation build a topology, and what their controller is told of it."""

from dataclasses import replace
from math import inf

from layercast.model.network import Link, Topology

QUEUE_S = 0.15  # the length of each of a link's queues
LEAST_QUEUE_BYTES = 100_000  # holds a packet train
NOMINAL_PACKET_BYTES = 1200  # A queue has a place for each so many bytes of its length.
# Base layers take the first of three queues. Other packets take the first whose DSCP they reach.
LEAST_DSCPS = 40, 24, 0


def datapath_ids(topology: Topology) -> dict[str, int]:
    free = (number for number in range(1, 2**32) if number not in topology.dpids.values())
    return {
        switch: topology.dpids.get(switch) or next(free) for switch in topology.network.switches
    }


def mac_address(number: int) -> str:
    """Return the address of a topology's first host for 1, and so on."""
    return (0x020000000000 + number).to_bytes(6, "big").hex(":")


def what_the_controller_is_told(topology: Topology, measures_delays: bool) -> Topology:
    """Return a topology with names, costs and only what the controller cannot discover."""
    network, links = topology.network, {}
    for arc, link in network.links.items():
        is_uplink = arc.tail in network.host_set
        is_hidden = is_uplink and link.capacity_bps != network.capacity_bps(arc.reverse)
        if is_hidden or link.capacity_bps in (0, inf):
            links[arc] = link._replace(capacity_source="declared")
        else:
            links[arc] = Link(inf, link.delay_s, link.cost, "default")
    between_switches = (arc for arc in links if network.host_set.isdisjoint((arc.tail, arc.head)))
    return replace(
        topology,
        network=replace(network, links=links),
        dpids=datapath_ids(topology),
        undeclared_delays=frozenset(arc.id for arc in between_switches if measures_delays),
        port_names={},  # The ports are numbered anew, whatever the imitated network calls them.
    )
