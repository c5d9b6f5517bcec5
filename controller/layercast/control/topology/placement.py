"""Deciding which port of a switch leads to which host of the topology file."""

from collections.abc import Sequence

from layercast.control.topology.switches import PortState, Switch
from layercast.model.network import Arc, Topology
from layercast.openflow.entries import LOCAL


def is_named_port(topology: Topology, arc: Arc, state: PortState) -> bool:
    """Return whether the file says that the arc leaves by this port, by its name or number."""
    port = state.description
    return state.place is not None and topology.port_names.get(arc) in (port.name, str(port.number))


def place_hosts(topology: Topology, switch: Switch, downlinks: Sequence[Arc]) -> dict[int, Arc]:
    """Return the declared downlink of each host port that has one, by the port's number.

    A host is on the port that the file names, else on the port where its address has been heard,
    else on the port that its link's position in the file gives it.
    """
    if not downlinks:
        return {}
    ports = _host_ports(switch)
    named = [arc for arc in downlinks if arc in topology.port_names]
    unnamed = {arc.head: arc for arc in downlinks if arc not in topology.port_names}
    claims = [(n, arc) for arc in named for n in ports if is_named_port(topology, arc, ports[n])]
    claims += [
        (number, unnamed[state.declared_host])
        for number, state in ports.items()
        if state.declared_host in unnamed
    ]
    claims += [claim for claim in by_position(topology, switch, downlinks) if claim[1] not in named]
    placed: dict[int, Arc] = {}
    taken = set()
    for number, arc in claims:
        if number not in placed and arc not in taken:
            placed[number] = arc
            taken.add(arc)
    return placed


def by_position(
    topology: Topology, switch: Switch, downlinks: Sequence[Arc]
) -> list[tuple[int, Arc]]:
    """Return the port's number for each downlink, going by the order of the file alone."""
    ports = _host_ports(switch).items()
    by_place = {state.place or 0: number for number, state in ports if number != LOCAL}
    # If the numbers agree, it does not matter where the file lists the trunks.
    if len(by_place) == len(downlinks):
        places = sorted(by_place)
    else:
        places = [topology.ports[arc] for arc in downlinks]
    return [(by_place[k], arc) for k, arc in zip(places, downlinks, strict=True) if k in by_place]


def _host_ports(switch: Switch) -> dict[int, PortState]:
    return {
        n: state for n, state in switch.ports.items() if state.place and has_host_node(switch, n)
    }


def has_host_node(switch: Switch, number: int) -> bool:
    """Return whether the port leads to hosts, or is the one that serves those of its segment."""
    state = switch.ports[number]
    return state.segment.appointed == (switch.dpid, number) if state.segment else not state.trunk
