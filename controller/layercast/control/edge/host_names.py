"""The names under which users know the hosts."""

from collections.abc import Iterable

from layercast.control.edge.host_table import Host, HostTable
from layercast.control.topology.network_map import NetworkMap
from layercast.model.session import Member


def in_naming_order(hosts: Iterable[Host]) -> list[Host]:
    """Return the hosts with those that have IPv4 first. A port is named after its first host."""
    return sorted(hosts, key=lambda host: "." not in host.address)


def node_or_address(network_map: NetworkMap, node: str | None, host: Host) -> str:
    """Return the name of a host's node if the topology file declares it, or else its address."""
    return node if node and node in network_map.declared_hosts else host.address


def member_name(hosts: HostTable, network_map: NetworkMap, member: Member) -> str:
    """Return the name that the topology file gives a member, or else its address."""
    host = hosts.with_key(member.host)
    if host is None:
        return member.node
    is_declared = member.node in network_map.declared_hosts
    if is_declared and in_naming_order(hosts.at(host.port))[0] is host:
        return member.node
    return host.address
