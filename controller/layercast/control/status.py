"""The controller's state: captured quickly on the event thread, and written out on any other."""

from dataclasses import dataclass, replace
from math import inf

from layercast.control.controller import Controller
from layercast.control.guard import BLOCK_S
from layercast.model.names import is_address
from layercast.model.plan import Plan
from layercast.model.units import format_rate
from layercast.planner.report import Json, report
from layercast.wire.train import MEASURABLE_BPS


@dataclass(frozen=True)
class Snapshot:
    plan: Plan
    seconds: float
    names: dict[str, str]
    unused_ports: frozenset[str]
    protection: dict[str, Json]
    rest: Json

    def document(self) -> Json:
        plan = replace(self.plan, network=self.plan.network.in_order())
        document = report(plan, self.seconds, self.names)
        unused = self.unused_ports
        document["hosts"] = [host for host in document["hosts"] if host not in unused]
        document["links"] = [
            link
            for link in document["links"]
            if link["from"] not in unused and link["to"] not in unused
        ]
        for session in document["sessions"]:
            session |= self.protection.get(session["name"], {})
        return document | self.rest


def capture(controller: Controller) -> Snapshot:
    site, sessions = controller.site, controller.sessions
    fabric, plan = site.fabric, sessions.live.snapshot()
    names = {key: site.name_of(station) for key, station in site.stations.by_key.items()}
    names |= {
        fabric.node_at[at]: a for a, at in sessions.sources.located.items() if at in fabric.node_at
    }
    for at in site.stations.on_port:
        if at in fabric.node_at and (station := site.stations.main(at)):
            names.setdefault(fabric.node_at[at], names[station.key])
    for delivery in sessions.live.deliveries.values():
        unheard = (r.member for r in delivery.receivers.values() if r.member.host not in names)
        names |= {member.host: member.node for member in unheard}
    for node in site.topology.network.hosts:
        names[node] = node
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
            for dpid, name in sorted(fabric.switch_names.items())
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
        "warnings": _warnings(controller),
        "counters": {
            "packets": site.counters["packets"],
            "reports": site.counters["reports"],
            "refusals": site.counters["refusals"],
            "plans": sessions.replanning.plans,
            "moves": site.installer.moves,
            "repairs": site.tables.repairs,
        },
    }
    unused = frozenset(fabric.port_of.keys() - names.keys())
    return Snapshot(plan, sessions.replanning.seconds, names, unused, protection, rest)


def is_settled(controller: Controller) -> bool:
    """Whether all that has happened so far is planned and installed."""
    current = not controller.site.discovery.changed
    return current and controller.sessions.replanning.idle and not controller.adoption.active


def _warnings(controller: Controller) -> list[str]:
    site = controller.site
    name_of = site.fabric.switch_names
    warnings = [
        f"{name_of.get(dpid, dpid)} refused a change: {cause}"
        for dpid, (_, cause) in controller.upkeep.refusals.items()
    ]
    warnings += [
        f"{name} is not connected"
        for dpid, name in name_of.items()
        if dpid not in site.outbox.connected
    ]
    warnings += [
        f"{name_of.get(dpid)}:{port} floods the controller with {kind} packets, and is limited"
        for ((dpid, port), kind), until in controller.guard.blocked_until.items()
        if until + BLOCK_S > site.clock.now
    ]
    too_fast = {
        arc.id
        for at, arc in site.fabric.arc_from.items()
        if site.fabric.network.links[arc].capacity_source == "port"
        and (state := site.discovery.port(at))
        and state.measured_bps == inf
    }
    if too_fast:
        listed = ", ".join(sorted(too_fast)[:10]) + (", ..." if len(too_fast) > 10 else "")
        warnings.append(
            f"faster than the {format_rate(MEASURABLE_BPS)} that can be measured, "
            f"so taken at port speed: {listed}"
        )
    sources = (
        site.fabric.port_of.get(d.plan.source or "")
        for d in controller.sessions.live.deliveries.values()
    )
    for dpid in sorted({at[0] for at in sources if at and not site.tables.has_meters(at[0])}):
        warnings.append(
            f"{name_of[dpid]} has no meters, so senders there are not held to their rates"
        )
    warnings += [
        f"the source of {session.name}, '{session.source}', is no address, and names need --topo"
        for session in controller.sessions.policy.sessions
        if not site.topology.network.hosts and not is_address(session.source)
    ]
    if controller.adoption.active:
        warnings.append("relearning members after a restart; the earlier trees carry the streams")
    return warnings
