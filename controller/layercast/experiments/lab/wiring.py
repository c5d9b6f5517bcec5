"""Translating a topology into Mininet's switches, hosts and links."""

import re
from collections.abc import Mapping
from math import inf
from typing import Any

from mininet.topo import Topo

from layercast.experiments.playback.network import datapath_ids, mac_address
from layercast.model.network import Topology

_USABLE_NAME = re.compile(r"(?!lo$|ovs)[A-Za-z][A-Za-z0-9_]{0,8}")
MININET_MAX_BPS = 1e9  # it ignores a higher `bw`


def node_names(topology: Topology) -> dict[str, str]:
    """Return each node's Mininet name: its own if that fits an interface name, or a made-up one."""
    nodes = topology.network.switches + topology.network.hosts
    names = {node: node for node in nodes if _USABLE_NAME.fullmatch(node)}
    taken = set(names)
    for number, node in enumerate(nodes, 1):
        if node not in names:
            name = f"{'h' if node in topology.network.host_set else 's'}{number}"
            while name in taken:
                name = f"x{name}"
            names[node] = name
            taken.add(name)
    return names


class Wiring(Topo):
    """A Mininet `Topo`. With `shaped`, its links carry the `bw` that TCLink takes."""

    def build(self, topology: Topology, shaped: bool = True) -> None:
        network, names = topology.network, node_names(topology)
        for switch, dpid in datapath_ids(topology).items():
            self.addSwitch(names[switch], dpid=f"{dpid:016x}")
        for number, host in enumerate(network.hosts, 1):
            self.addHost(names[host], ip=f"{topology.addresses[host]}/8", mac=mac_address(number))
        seen = set()
        for arc in network.links:
            if arc.id not in seen:
                seen.add(arc.id)
                ports = [
                    topology.ports[a] - (a.tail in network.host_set) for a in (arc, arc.reverse)
                ]
                rates = (_bandwidth(network.links[a].capacity_bps) for a in (arc, arc.reverse))
                options = dict(zip(("params1", "params2"), rates, strict=True)) if shaped else {}
                self.addLink(names[arc.tail], names[arc.head], *ports, **options)


def _bandwidth(capacity_bps: float) -> Mapping[str, Any]:
    return {"bw": min(capacity_bps, MININET_MAX_BPS) / 1e6} if 0 < capacity_bps < inf else {}
