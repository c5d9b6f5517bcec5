"""Translating a tree of nodes and arcs into a forwarding entry for each switch."""

from collections.abc import Iterable

from layercast.control.topology.network_map import NetworkMap
from layercast.openflow.layout import ForwardingEntry
from layercast.routing.tree import Tree


def entries_at(
    network_map: NetworkMap, tree: Tree, nodes: Iterable[str]
) -> dict[int, ForwardingEntry | None]:
    """Return the entry of each switch among `nodes`, or None for one that is not on the tree."""
    entries: dict[int, ForwardingEntry | None] = {}
    for node in nodes:
        if (dpid := network_map.dpid_of(node)) is not None:
            entries[dpid] = _entry(network_map, tree, node) if node in tree.parent else None
    return entries


def all_entries(network_map: NetworkMap, tree: Tree) -> dict[int, ForwardingEntry]:
    """Return the entry of every switch on the tree."""
    entries = entries_at(network_map, tree, tree.parent)
    return {dpid: entry for dpid, entry in entries.items() if entry}


def _entry(network_map: NetworkMap, tree: Tree, switch: str) -> ForwardingEntry:
    trunk_ports: list[int] = []
    host_ports: list[int] = []
    for arc in tree.children[switch]:
        ports = host_ports if network_map.dpid_of(arc.head) is None else trunk_ports
        ports.append(network_map.tail_port(arc).number)
    arriving = tree.parent[switch]
    is_border = arriving.tail != tree.root and network_map.dpid_of(arriving.tail) is None
    ports_out = tuple(sorted(trunk_ports)), tuple(sorted(host_ports))
    return ForwardingEntry(network_map.head_port(arriving).number, *ports_out, is_border=is_border)
