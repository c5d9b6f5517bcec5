"""Layercast's own topology format, in YAML or JSON."""

from collections import Counter
from collections.abc import Container
from ipaddress import IPv4Address
from math import inf
from typing import Any

from layercast.formats.limits import check_size
from layercast.formats.value import Value
from layercast.model.names import UniqueNames
from layercast.model.network import Arc, Link, Network, Topology

_LINK_KEYS = ("between", "capacity", "delay", "cost", "id", "ports")


def parse_native(document: Value) -> Topology:
    fields = document.fields(["hosts", "switches", "links"], required=["hosts", "links"])
    hosts, addresses = _hosts(fields["hosts"])
    listed = _switches(fields["switches"]) if "switches" in fields else {}
    switches = dict.fromkeys(name for name in listed if name not in hosts)
    entries = [item.fields(_LINK_KEYS, ["between"]) for item in fields["links"].items()]
    ids = UniqueNames(_stated_ids(entries))
    links: dict[Arc, Link] = {}
    undeclared_delays = set()
    attached: set[str] = set()
    port_names: dict[Arc, str] = {}
    named_ports: set[tuple[str, str]] = set()
    for entry in entries:
        tail, head = _ends(entry["between"], hosts, attached)
        switches |= dict.fromkeys(end for end in (tail, head) if end not in hosts)
        check_size(len(switches), len(entries), entry["between"].place)
        link_id = entry["id"].text() if "id" in entry else ids.take(f"{tail}-{head}")
        if "delay" not in entry:
            undeclared_delays.add(link_id)
        delay_s = entry["delay"].time() if "delay" in entry else 0.0
        cost = entry["cost"].number() if "cost" in entry else 1.0
        capacities = capacity_pair(entry["capacity"]) if "capacity" in entry else (None, None)
        arc = Arc(link_id, tail, head)
        for direction, capacity in zip((arc, arc.reverse), capacities, strict=True):
            if capacity is None:
                links[direction] = Link(inf, delay_s, cost, "default")
            else:
                links[direction] = Link(capacity, delay_s, cost)
        if "ports" in entry:
            port_names |= _port_names(entry["ports"], arc, hosts, named_ports)
    for host, value in hosts.items():
        if host not in attached:
            raise value.error(f"host '{host}' has no link")
    network = Network(tuple(switches), tuple(hosts), links)
    dpids = {name: dpid for name, dpid in listed.items() if dpid is not None}
    return Topology(network, addresses, dpids, frozenset(undeclared_delays), (), port_names)


def native_document(topology: Topology) -> dict[str, Any]:
    """Return the data that `parse_native` reads back as this topology."""
    network = topology.network
    entries: dict[str, dict[str, Any]] = {}
    for arc, link in network.links.items():
        if arc.id not in entries:
            entries[arc.id] = {
                "id": arc.id,
                "between": [arc.tail, arc.head],
                "capacity": [_written(link), _written(network.links[arc.reverse])],
                "delay": None if arc.id in topology.undeclared_delays else f"{link.delay_s}s",
                "cost": link.cost,
            }
            ends = (end for end in (arc, arc.reverse) if end in topology.port_names)
            if ports := {end.tail: topology.port_names[end] for end in ends}:
                entries[arc.id]["ports"] = ports
    return {
        "hosts": {host: topology.addresses.get(host) for host in network.hosts},
        "switches": {switch: topology.dpids.get(switch) for switch in network.switches},
        "links": list(entries.values()),
    }


def capacity_pair(value: Value) -> tuple[float | None, float | None]:
    """Return a link's capacities in its two directions, with None for an unstated one."""
    if not isinstance(value.content, list):
        return value.rate(), value.rate()
    if len(value.content) != 2:
        raise value.error("give one rate, or two: [there, back]")
    there, back = (None if item.content is None else item.rate() for item in value.content)
    return there, back


def _written(link: Link) -> str | None:
    if link.capacity_bps == inf:
        return "unlimited" if link.capacity_source == "declared" else None
    return f"{link.capacity_bps}bps"


def _hosts(value: Value) -> tuple[dict[str, Value], dict[str, str]]:
    if isinstance(value.content, dict):
        stated = {name: item for name, item in value.content.items() if item.content is not None}
        addresses = {name: str(item.parsed(IPv4Address)) for name, item in stated.items()}
        uses = Counter(addresses.values())
        for name, address in addresses.items():
            if uses[address] > 1:
                raise stated[name].error(f"two hosts have the address {address}")
        return value.content, addresses
    hosts: dict[str, Value] = {}
    for item in value.items():
        if item.text() in hosts:
            raise item.error(f"host '{item.text()}' is listed twice")
        hosts[item.text()] = item
    return hosts, {}


def _switches(value: Value) -> dict[str, int | None]:
    if not isinstance(value.content, dict):
        return {item.text(): None for item in value.items()}
    return {
        name: None if item.content is None else item.parsed(_datapath_id)
        for name, item in value.content.items()
    }


def _datapath_id(text: str) -> int:
    """Read a datapath id: decimal, hexadecimal with 0x, or Open vSwitch's sixteen digits."""
    try:
        return int(text, 16 if len(text) == 16 or text.startswith("0x") else 10)
    except ValueError:
        raise ValueError(f"'{text}' is not a datapath id such as 7 or 0x1f") from None


def _stated_ids(entries: list[dict[str, Value]]) -> set[str]:
    ids: set[str] = set()
    for value in (entry["id"] for entry in entries if "id" in entry):
        if value.text() in ids:
            raise value.error(f"two links have the id '{value.text()}'")
        ids.add(value.text())
    return ids


def _port_names(
    value: Value, arc: Arc, hosts: Container[str], named: set[tuple[str, str]]
) -> dict[Arc, str]:
    """Read a link's ports, as in {s1: vnet0}, and add each switch and port to `named`."""
    directions = {end.tail: end for end in (arc, arc.reverse) if end.tail not in hosts}
    if not isinstance(value.content, dict):
        raise value.error(f"name each switch's port, as in {{{next(iter(directions))}: eth1}}")
    names = {}
    for switch, port in value.fields(list(directions)).items():
        if (switch, port.text()) in named:
            raise port.error(f"two links use the port '{port.text()}' of {switch}")
        named.add((switch, port.text()))
        names[directions[switch]] = port.text()
    return names


def _ends(value: Value, hosts: Container[str], attached: set[str]) -> tuple[str, str]:
    ends = [end.text() for end in value.items()]
    if len(ends) != 2:
        raise value.error("name the link's two ends, as in [s1, s2]")
    if ends[0] == ends[1]:
        raise value.error(f"links '{ends[0]}' to itself")
    if all(end in hosts for end in ends):
        raise value.error("links two hosts; a host attaches to a switch")
    for host in (end for end in ends if end in hosts):
        if host in attached:
            raise value.error(f"host '{host}' has a second link; a host has one")
        attached.add(host)
    return ends[0], ends[1]
