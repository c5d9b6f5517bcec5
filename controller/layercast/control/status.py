"""The controller's status: captured quickly on the event thread, and made into JSON on another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

from layercast.control.controller import Controller
from layercast.control.edge.host_table import Host
from layercast.control.events import PortId
from layercast.model.plan import Plan
from layercast.model.units import format_rate
from layercast.planner.report import Json, report
from layercast.wire.train import MEASURABLE_BPS


@dataclass(frozen=True)
class Snapshot:
    """All that the status document needs, so that it can be written without the controller."""

    plan: Plan
    plan_seconds: float
    hosts: list[Host]
    host_nodes: dict[PortId, str]
    source_ports: dict[str, PortId | None]  # by address
    declared_hosts: frozenset[str]
    protection: dict[str, Json]  # further keys for each protected session
    live_keys: Json  # the keys that an offline plan does not have

    def document(self) -> Json:
        """Return the status document. Host ports where no one has been heard are left out."""
        names, network = self._names(), self.plan.network
        unused = network.host_set.difference(names)
        links = {
            arc: link
            for arc, link in network.links.items()
            if arc.tail not in unused and arc.head not in unused
        }
        hosts = tuple(host for host in network.hosts if host not in unused)
        in_use = replace(network, hosts=hosts, links=links).in_order()
        document = report(replace(self.plan, network=in_use), self.plan_seconds, names)
        for session in document["sessions"]:
            session |= self.protection.get(session["name"], {})
        return document | self.live_keys

    def _names(self) -> dict[str, str]:
        """Return the name to show for each host node in use, and for each host's key.

        A node that the topology file does not name gets the address of the source behind it, or
        else of its first host with IPv4, or else of its first host.
        """
        names = {host: host for host in self.declared_hosts}
        for address, port in self.source_ports.items():
            if port in self.host_nodes:
                names.setdefault(self.host_nodes[port], address)
        named: set[str] = set()
        for host in sorted(self.hosts, key=lambda host: "." not in host.address):
            names[host.key] = host.address
            if (node := self.host_nodes.get(host.port)) and node not in named:
                named.add(node)
                names.setdefault(node, host.address)
                if node in self.declared_hosts:
                    names[host.key] = node
        for session in self.plan.sessions:
            for member in (receiver.member for receiver in session.receivers):
                names.setdefault(member.node, member.node)
                names.setdefault(member.host, member.node)
            if session.source:
                names.setdefault(session.source, session.source)
        return names


def capture(controller: Controller) -> Snapshot:
    """Copy what the status shows. This must run on the event thread."""
    live_keys = {
        "switches": _switches(controller),
        "plain_groups": _plain_groups(controller),
        "settled": is_settled(controller),
        "warnings": [*_switch_warnings(controller), *_session_warnings(controller)],
        "counters": {
            "packets": controller.classifier.packet_count,
            "reports": controller.membership.report_count,
            "refusals": controller.auditor.refusal_count,
            "plans": controller.replanner.plan_count,
            "moves": controller.installer.moves,
            "repairs": controller.tables.corrections,
        },
    }
    return Snapshot(
        controller.live.snapshot(),
        controller.replanner.plan_seconds,
        list(controller.hosts.all()),
        controller.network_map.host_nodes(),
        controller.sources.ports(),
        controller.network_map.declared_hosts,
        _protection(controller),
        live_keys,
    )


def revision(controller: Controller) -> tuple[int, ...]:
    """Return a value that changes when the network, the hosts, the plan or a fault does.

    It is cheap, and any thread may ask for it, to learn whether a new capture is worthwhile.
    """
    return (
        controller.network_map.version,
        controller.hosts.version,
        controller.live.version,
        controller.replanner.plan_count,
        controller.restart.is_relearning,
        controller.auditor.refusal_count,
        len(controller.auditor.recent_refusals()),
        len(controller.outbox.connected),
    )


def is_settled(controller: Controller) -> bool:
    """Return whether all that has happened so far is planned and installed."""
    is_waiting = controller.discovery.has_changes or controller.restart.is_relearning
    return not is_waiting and controller.replanner.is_planned() and controller.rollout.is_idle


def _switches(controller: Controller) -> list[Json]:
    return [
        {
            "name": name,
            "dpid": f"{dpid:016x}",
            "connected": dpid in controller.outbox.connected,
            "entries": controller.tables.entry_count(dpid),
        }
        for dpid, name in sorted(controller.network_map.switch_names().items())
    ]


def _plain_groups(controller: Controller) -> list[Json]:
    return [
        {
            "group": group,
            "senders": controller.plain_groups.senders_of(group),
            "ports": len(controller.membership.ports_of(group)),
        }
        for group in controller.membership.groups()
        if not controller.sessions.of_group(group)
    ]


def _protection(controller: Controller) -> dict[str, Json]:
    return {
        state.session.name: {
            "unprotected": [arc.id for arc in detours.unprotected()],
            "detours_short_of_room": [arc.id for arc in detours.short_of_capacity(state)],
        }
        for state in controller.live.states()
        if state.session.protect
        and (detours := controller.forwarding.detours_of(state.session.name))
    }


def _switch_warnings(controller: Controller) -> Iterator[str]:
    network_map = controller.network_map
    for dpid, refusal in controller.auditor.recent_refusals().items():
        yield f"{network_map.switch_name(dpid)} refused a change: {refusal.cause}"
    for dpid, name in network_map.switch_names().items():
        if dpid not in controller.outbox.connected:
            yield f"{name} is not connected"
    for port, kind in controller.limiter.recently_blocked():
        where = f"{network_map.switch_name(port.dpid)}:{port.number}"
        yield f"{where} floods the controller with {kind} packets, and is limited"
    if ids := sorted(_too_fast_to_measure(controller)):
        yield (
            f"faster than the {format_rate(MEASURABLE_BPS)} that can be measured, so taken at port "
            f"speed: {', '.join(ids[:10])}{', ...' if len(ids) > 10 else ''}"
        )


def _too_fast_to_measure(controller: Controller) -> set[str]:
    """Return the ids of the links that a packet train has failed to find a limit for."""
    discovery, network_map, ids = controller.discovery, controller.network_map, set()
    for port in (end for ends in discovery.trunks for end in ends):
        state, arc = discovery.port_state(port), network_map.arc_from(port)
        if state and arc and state.measured_bps == inf and network_map.knows_only_port_speed(port):
            ids.add(arc.id)
    return ids


def _session_warnings(controller: Controller) -> Iterator[str]:
    network_map = controller.network_map
    ports = filter(None, (network_map.port_of(state.source) for state in controller.live.states()))
    for dpid in sorted({port.dpid for port in ports}):
        if not controller.tables.has_meters(dpid):
            name = network_map.switch_name(dpid)
            yield f"{name} has no meters, so senders there are not held to their rates"
    yield from controller.sources.warnings(controller.sessions)
    if controller.restart.is_relearning:
        yield "relearning members after a restart; the stale trees carry the streams meanwhile"
