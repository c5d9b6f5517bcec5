"""The controller's status: captured quickly on the event thread, and made into JSON on another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from layercast.control.controller import Controller
from layercast.control.edge.host_names import in_naming_order, node_or_address
from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.control.traffic_status import TrafficSnapshot, capture_traffic
from layercast.control.warnings.checks import CHECKS
from layercast.model import status
from layercast.model.names import Scoped
from layercast.model.pace import Pace, unpaced
from layercast.model.plan import Plan, SessionPlan
from layercast.model.warnings import Finding, merged
from layercast.planner.report.document import report

SWITCHES_IN_ONE_STEP = 200


@dataclass(frozen=True)
class Snapshot:
    """All that the status document needs, so that it can be written without the controller."""

    plan: Plan
    plan_seconds: float
    hosts: list[Host]
    host_nodes: dict[PortId, str]
    source_addresses: dict[PortId, Scoped]
    declared_hosts: frozenset[str]
    protection: dict[str, status.Protection]  # by session
    refused: dict[str, list[Host]]  # by session
    cut_off: dict[str, list[str]]  # by session
    feeds: dict[str, list[status.Feed]]  # by session
    traffic: TrafficSnapshot
    observed: status.Observed

    def document(self, paced: Pace = unpaced) -> status.ControllerStatus:
        """Return the status document. Host ports where no one has been heard are left out."""
        names, network = self._names(paced), self.plan.network
        unused = network.host_set.difference(names)
        links = {
            arc: link
            for arc, link in paced(network.links.items())
            if arc.tail not in unused and arc.head not in unused
        }
        hosts = tuple(host for host in paced(network.hosts) if host not in unused)
        in_use = replace(network, hosts=hosts, links=links).in_order()
        planned = report(replace(self.plan, network=in_use), self.plan_seconds, names, paced)
        addresses = {host.key: host.address for host in paced(self.hosts)}
        return {
            "hosts": planned["hosts"],
            "links": list(map(self.traffic.link, paced(in_use.links), planned["links"])),
            "sessions": [
                self._session(plan, listed, names, addresses)
                for plan, listed in zip(paced(self.plan.sessions), planned["sessions"], strict=True)
            ],
            "plain_groups": self.traffic.plain_groups(names),
            "plan_seconds": planned["plan_seconds"],
            **self.observed,
        }

    def _session(
        self,
        plan: SessionPlan,
        planned: status.PlannedSession,
        names: dict[str, str],
        addresses: dict[str, str],
    ) -> status.Session:
        name = planned["name"]
        for (member, _, _), receiver in zip(plan.receivers, planned["receivers"], strict=True):
            receiver["address"] = addresses.get(member.host)
        flowing = self.traffic.session(plan, planned)
        return {
            **planned,
            **flowing,
            "cut_off": self.cut_off.get(name, []),
            "rates_are_measured": plan.session.rates.is_measured,
            **self.protection.get(name, status.Protection()),
            "refused": [names.get(host.key, host.address) for host in self.refused.get(name, ())],
            "routers": self.feeds.get(name, []),
        }

    def _names(self, paced: Pace) -> dict[str, str]:
        """Return the name to show for each host node in use, and for each host's key.

        A node that the topology file does not name gets the address of the source behind it, or
        else of its first host with IPv4, or else of its first host.
        """
        names = {host: host for host in self.declared_hosts}
        for port, address in self.source_addresses.items():
            if port in self.host_nodes:
                names.setdefault(self.host_nodes[port], _label(address))
        named: set[str] = set()
        for host in paced(in_naming_order(paced(self.hosts))):
            names[host.key] = host.address
            if (node := self.host_nodes.get(host.port)) and node not in named:
                named.add(node)
                names.setdefault(node, _label(Scoped(host.address, host.vlan)))
                if node in self.declared_hosts:
                    names[host.key] = node
        for session in paced(self.plan.sessions):
            for member in (receiver.member for receiver in session.receivers):
                names.setdefault(member.node, member.node)
                names.setdefault(member.host, member.node)
            if session.source:
                names.setdefault(session.source, session.source)
        return names


def _label(address: Scoped) -> str:
    return f"{address.address} (VLAN {address.vlan})" if address.vlan else address.address


def capture_in_steps(controller: Controller) -> Iterator[Snapshot | None]:
    """Yield None between the steps, and then the snapshot. Only a large network takes several."""
    if len(controller.topology.discovery.switches) <= SWITCHES_IN_ONE_STEP:
        yield capture(controller)
        return
    live, found = controller.multicast.live, list[Finding]()
    for state in filter(None, map(live.get, live.names())):
        state.snapshot()  # The state keeps it, for as long as the session does not change.
        yield None
    for check in CHECKS:
        found += check(controller)
        yield None
    yield _capture(controller, found)


def capture(controller: Controller) -> Snapshot:
    """Copy what the status shows. This must run on the event thread."""
    return _capture(controller, [finding for check in CHECKS for finding in check(controller)])


def _capture(controller: Controller, found: list[Finding]) -> Snapshot:
    warnings = merged(found)
    observed: status.Observed = {
        "switches": _switches(controller),
        "routers": _routers(controller),
        "segments": _segments(controller),
        "line_ups": _line_ups(controller),
        "relay_hosts": _relay_hosts(controller),
        "drains": controller.recovery.drains.describe(),
        "settled": controller.is_settled,
        "warnings": [warning["text"] for warning in warnings],
        "warning_details": warnings,
        "counters": {
            "packets": controller.edge.classifier.packet_count,
            "reports": controller.edge.membership.report_count,
            "refusals": controller.recovery.auditor.refusal_count,
            "plans": controller.multicast.replanner.plan_count,
            "moves": controller.context.installer.moves,
            "repairs": controller.context.tables.corrections,
            "meter_drops": controller.traffic.streams.meter_drop_count,
            "messages": controller.context.outbox.message_count,
            "table_changes": controller.context.outbox.table_change_count,
            "most_entries": controller.context.tables.most_entries,
        },
    }
    return Snapshot(
        replace(
            controller.multicast.live.snapshot(),
            network=controller.topology.network_map.as_discovered(),
        ),
        controller.multicast.replanner.plan_seconds,
        list(controller.edge.hosts.all()),
        controller.topology.network_map.host_nodes(),
        controller.multicast.sources.addresses_by_port(),
        controller.topology.network_map.declared_hosts,
        _protection(controller),
        controller.multicast.refused.by_session(),
        controller.multicast.outages.cut_off(),
        {name: _feeds(controller, name) for name in controller.multicast.live.names()},
        capture_traffic(controller),
        observed,
    )


def _switches(controller: Controller) -> list[status.Switch]:
    return [
        {
            "name": name,
            "dpid": f"{dpid:016x}",
            "bridge": controller.topology.discovery.switches[dpid].bridge,
            "connected": dpid in controller.context.outbox.connected,
            "database": controller.topology.ports.views[dpid].is_readable,
            "entries": controller.context.tables.entry_count(dpid),
        }
        for dpid, name in sorted(controller.topology.network_map.switch_names().items())
    ]


def _relay_hosts(controller: Controller) -> list[str]:
    network_map = controller.topology.network_map
    hosts = (agent.host for agent in controller.multicast.agents.relays().values())
    return sorted(
        node_or_address(network_map, network_map.node_at(host.port), host) for host in hosts
    )


def _routers(controller: Controller) -> list[status.RouterPort]:
    return [
        {
            "port": controller.topology.network_map.port_name(port),
            "addresses": [
                host.address
                for host in controller.edge.hosts.at(port)
                if controller.edge.routers.is_router(host)
            ],
            "joined": [group.address for group in controller.routers.proxy.joined_at(port)],
        }
        for port in sorted(controller.edge.routers.all_ports())
    ]


def _feeds(controller: Controller, name: str) -> list[status.Feed]:
    network_map = controller.topology.network_map
    return [
        {"port": network_map.port_name(port), "layers": [layer + 1 for layer in router.layers]}
        for router in controller.multicast.feeds.routers_of(name)
        if (port := network_map.port_of(router.member.node))
    ]


def _segments(controller: Controller) -> list[status.Segment]:
    name = controller.topology.network_map.port_name
    return [
        {
            "node": controller.topology.network_map.segment_node(segment),
            "appointed": name(segment.appointed),
            "forwarding": [name(port) for port in sorted(segment.active)],
            "blocked": [name(port) for port in sorted(segment.ports.difference(segment.active))],
        }
        for segment in controller.topology.segments.established()
    ]


def _line_ups(controller: Controller) -> list[status.LineUp]:
    is_open = controller.multicast.sessions.is_open
    return [
        {
            "name": line_up.name,
            "channels": line_up.addressing.channels,
            "open": sum(is_open(channel.name) for channel in line_up.expanded()),
        }
        for line_up in controller.multicast.sessions.line_ups()
    ]


def _protection(controller: Controller) -> dict[str, status.Protection]:
    detours = controller.multicast.detours
    return {
        session.name: {
            "unprotected": [arc.id for arc in detours.unprotected(session.name)],
            "detours_short_of_room": [arc.id for arc in detours.short_of_capacity(session.name)],
        }
        for session in controller.multicast.sessions
        if session.routing.protect
    }
