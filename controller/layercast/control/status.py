"""The controller's state: captured quickly on the event thread, and written out on any other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.guard import BLOCK_S
from layercast.control.stations import Station
from layercast.model.plan import Plan
from layercast.model.units import format_rate
from layercast.planner.report import Json, report
from layercast.wire.train import MEASURABLE_BPS


@dataclass(frozen=True)
class Snapshot:
    plan: Plan
    seconds: float
    stations: list[Station]
    node_at: dict[PortId, str]
    sources: dict[str, PortId | None]
    declared_hosts: frozenset[str]
    protection: dict[str, Json]
    rest: Json

    def document(self) -> Json:
        names, network = self._names(), self.plan.network.in_order()
        unused = network.host_set.difference(names)
        in_use = replace(
            network,
            hosts=tuple(host for host in network.hosts if host not in unused),
            links={arc: link for arc, link in network.links.items() if unused.isdisjoint(arc[1:])},
        )
        document = report(replace(self.plan, network=in_use), self.seconds, names)
        for session in document["sessions"]:
            session |= self.protection.get(session["name"], {})
        return document | self.rest

    def _names(self) -> dict[str, str]:
        """A port is named after its source; else its first host with IPv4; else its first host."""
        names = {host: host for host in self.declared_hosts}
        for address, at in self.sources.items():
            if at in self.node_at:
                names.setdefault(self.node_at[at], address)
        named: set[str] = set()
        for station in sorted(self.stations, key=lambda station: "." not in station.address):
            names[station.key] = station.address
            if (node := self.node_at.get(station.at)) and node not in named:
                named.add(node)
                names.setdefault(node, station.address)
                if node in self.declared_hosts:
                    names[station.key] = node
        for session in self.plan.sessions:
            for member in (r.member for r in session.receivers):
                names.setdefault(member.node, member.node)
                names.setdefault(member.host, member.node)
            if session.source:
                names.setdefault(session.source, session.source)
        return names


def capture(controller: Controller) -> Snapshot:
    site, sessions = controller.site, controller.sessions
    protection = {
        name: {
            "unprotected": [arc.id for arc, path in detours.paths.items() if not path],
            "detours_short_of_room": [arc.id for arc in sessions.forwarding.short_of_room(name)],
        }
        for name, detours in sessions.forwarding.detours.items()
        if name in sessions.live.deliveries and sessions.live.deliveries[name].session.protect
    }
    rest = {
        "switches": [
            {
                "name": name,
                "dpid": f"{dpid:016x}",
                "connected": dpid in site.outbox.connected,
                "entries": site.tables.entry_count(dpid),
            }
            for dpid, name in sorted(site.fabric.switch_names.items())
        ],
        "plain_groups": [
            {
                "group": group,
                "senders": sorted(controller.plain.senders.get(group, ())),
                "ports": len(ports),
            }
            for group, ports in site.membership.ports_of.items()
            if group not in sessions.owner_of
        ],
        "settled": is_settled(controller),
        "warnings": [*_about_switches(controller), *_about_sessions(controller)],
        "counters": {
            "packets": site.counters["packets"],
            "reports": site.counters["reports"],
            "refusals": site.counters["refusals"],
            "plans": sessions.replanning.plans,
            "moves": site.installer.moves,
            "repairs": site.tables.repairs,
        },
    }
    return Snapshot(
        sessions.live.snapshot(),
        sessions.replanning.seconds,
        list(site.stations.by_key.values()),
        site.fabric.node_at.copy(),
        sessions.sources.located.copy(),
        site.topology.network.host_set,
        protection,
        rest,
    )


def is_settled(controller: Controller) -> bool:
    """Whether all that has happened so far is planned and installed."""
    waiting = controller.site.discovery.changed or controller.adoption.active
    return not waiting and controller.sessions.replanning.idle


def _about_switches(controller: Controller) -> Iterator[str]:
    site, name_of = controller.site, controller.site.fabric.switch_names
    for dpid, (_, cause) in controller.upkeep.refusals.items():
        yield f"{name_of.get(dpid, dpid)} refused a change: {cause}"
    for dpid, name in name_of.items():
        if dpid not in site.outbox.connected:
            yield f"{name} is not connected"
    for ((dpid, port), kind), until in controller.guard.blocked_until.items():
        if until + BLOCK_S > site.clock.now:
            where = f"{name_of.get(dpid)}:{port}"
            yield f"{where} floods the controller with {kind} packets, and is limited"
    ends = (at for ends in site.discovery.trunks for at in ends)
    fast = (at for at in ends if site.discovery.switches[at[0]].ports[at[1]].measured_bps == inf)
    arcs = filter(None, map(site.fabric.arc_from.get, fast))
    ids = sorted({a.id for a in arcs if site.fabric.network.links[a].capacity_source == "port"})
    if ids:
        yield (
            f"faster than the {format_rate(MEASURABLE_BPS)} that can be measured, so taken at port "
            f"speed: {', '.join(ids[:10])}{', ...' if len(ids) > 10 else ''}"
        )


def _about_sessions(controller: Controller) -> Iterator[str]:
    site, sessions = controller.site, controller.sessions
    sources = (
        site.fabric.port_of.get(d.plan.source or "") for d in sessions.live.deliveries.values()
    )
    for dpid in sorted({at[0] for at in sources if at and not site.tables.has_meters(at[0])}):
        name = site.fabric.switch_names[dpid]
        yield f"{name} has no meters, so senders there are not held to their rates"
    yield from sessions.sources.complaints(sessions.policy.sessions)
    if controller.adoption.active:
        yield "relearning members after a restart; the earlier trees carry the streams"
