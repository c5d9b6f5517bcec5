"""Translating a tree of nodes and arcs into a forwarding entry for each switch."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from layercast.control.topology.network_map import NetworkMap
from layercast.openflow.layout import ForwardingEntry
from layercast.planner.routing.tree import Tree


class Outlet(NamedTuple):
    """The addresses at which a tree's packets are sent to a host node."""

    is_direct: bool = True  # The node gets the packets at the stream's own address.
    is_readdressed: bool = False  # The node gets them at the session's adaptive group.


Outlets = Mapping[str, Outlet]  # by node; the others have the default


def entries_at(
    network_map: NetworkMap, tree: Tree, nodes: Iterable[str], outlets: Outlets | None = None
) -> dict[int, ForwardingEntry | None]:
    """Return the entry of each switch among `nodes`, or None for one that is not on the tree."""
    entries: dict[int, ForwardingEntry | None] = {}
    for node in nodes:
        if (dpid := network_map.dpid_of(node)) is not None:
            is_on_tree = node in tree.parent
            entries[dpid] = _entry(network_map, tree, node, outlets) if is_on_tree else None
    return entries


def all_entries(
    network_map: NetworkMap, tree: Tree, outlets: Outlets | None = None
) -> dict[int, ForwardingEntry]:
    """Return the entry of every switch on the tree."""
    entries = entries_at(network_map, tree, tree.parent, outlets)
    return {dpid: entry for dpid, entry in entries.items() if entry}


def switch_above(network_map: NetworkMap, tree: Tree, node: str) -> str | None:
    """Return the last switch on the tree's path to a node, if there is one."""
    while node in tree.parent:
        if network_map.dpid_of(node := tree.parent[node].tail) is not None:
            return node
    return None


def _entry(
    network_map: NetworkMap, tree: Tree, switch: str, outlets: Outlets | None
) -> ForwardingEntry:
    trunk_ports: list[int] = []
    host_ports: list[int] = []
    readdressed_ports: list[int] = []
    for arc in tree.children[switch]:
        port = network_map.tail_port(arc).number
        if network_map.dpid_of(arc.head) is not None:
            trunk_ports.append(port)
        elif not outlets:
            host_ports.append(port)
        else:
            # A shared segment has nodes beyond it.
            beyond = [onward.head for onward in tree.children[arc.head]]
            ends = [outlets.get(node, Outlet()) for node in beyond or [arc.head]]
            if any(end.is_direct for end in ends):
                host_ports.append(port)
            if any(end.is_readdressed for end in ends):
                readdressed_ports.append(port)
    arriving = tree.parent[switch]
    return ForwardingEntry(
        network_map.head_port(arriving).number,
        tuple(sorted(trunk_ports)),
        tuple(sorted(host_ports)),
        is_border=arriving.tail != tree.root and network_map.dpid_of(arriving.tail) is None,
        readdressed_ports=tuple(sorted(readdressed_ports)),
    )
