"""The status's warnings: what is wrong now, each with its likely cause."""

from collections.abc import Iterable, Iterator
from math import inf

from layercast.control.controller import Controller
from layercast.control.events import PortId
from layercast.control.multicast.sources import Origin
from layercast.control.traffic.delivery import Fault, Place
from layercast.model.names import Scoped
from layercast.model.session import Session
from layercast.model.units import format_rate
from layercast.model.vlans import joined_vlans
from layercast.wire.train import MEASURABLE_BPS

_MOST_LISTED = 10


def warnings(controller: Controller) -> list[str]:
    of_the_network = _of_switches, _of_features, _of_ports, _of_measurements
    kinds = *of_the_network, _of_sources, _of_sessions, _of_delivery, _of_links
    return list(dict.fromkeys(warning for kind in kinds for warning in kind(controller)))


def _of_switches(controller: Controller) -> Iterator[str]:
    name, avoided = (
        controller.topology.network_map.switch_name,
        controller.recovery.avoidance.refusing,
    )
    causes = {
        dpid: refusal.cause
        for dpid, refusal in controller.recovery.auditor.recent_refusals().items()
    }
    for dpid, cause in (avoided | causes).items():
        consequence = "; trees avoid it where they can" if dpid in avoided else ""
        yield f"{name(dpid)} refused a change: {cause}{consequence}"
    for dpid in controller.topology.discovery.switches:
        if dpid not in controller.context.outbox.connected:
            yield (
                f"{name(dpid)} is not connected; the streams through it are left as they are, and "
                "its hosts can neither join nor leave"
            )
    for port, kind in controller.edge.limiter.recently_blocked():
        yield f"{_port(controller, port)} floods the controller with {kind} packets, and is limited"


def _of_features(controller: Controller) -> Iterator[str]:
    network_map, tables, states = (
        controller.topology.network_map,
        controller.context.tables,
        controller.multicast.live.states(),
    )
    is_protecting = any(state.session.routing.protect for state in states)
    without_groups, without_detours = [], []
    for dpid in sorted(controller.context.outbox.connected):
        features = tables.group_features(dpid)
        if tables.has_been_listed(dpid) and not features.replication:
            without_groups.append(network_map.switch_name(dpid))
        if tables.has_been_listed(dpid) and is_protecting and not features.allows_detours:
            without_detours.append(network_map.switch_name(dpid))
    if without_groups:
        yield f"no groups, so lists of output actions are used: {_listed(without_groups)}"
    if without_detours:
        yield (
            "no fast failover or no chaining of groups, so the links out of these switches are "
            f"not protected: {_listed(without_detours)}"
        )
    ports = filter(None, (network_map.port_of(state.source) for state in states))
    for dpid in sorted({port.dpid for port in ports}):
        name, meters = network_map.switch_name(dpid), tables.meter_features(dpid)
        if not meters.highest_id:
            yield f"{name} has no meters, so senders there are not held to their rates"
        elif not meters.bursts:
            yield f"the meters of {name} take no burst size, so `burst` has no effect there"


def _of_ports(controller: Controller) -> Iterator[str]:
    topology, limits = controller.topology, controller.edge.limits
    views = (
        (dpid, topology.ports.views[dpid]) for dpid in sorted(controller.context.outbox.connected)
    )
    if unread := [dpid for dpid, view in views if view.is_open_vswitch and not view.is_readable]:
        yield (
            "the database cannot be read, so bonds, VLAN settings, rate limits and in-band control "
            "are unseen or out of date; run `layercast attach` for: "
            + _listed(map(topology.network_map.switch_name, unread))
        )
    for near, far in topology.discovery.trunks:
        if pair := joined_vlans(*map(topology.discovery.vlans_of, (near, far))):
            yield (
                f"VLAN {pair[0]} at {_port(controller, near)} is VLAN {pair[1]} at "
                f"{_port(controller, far)}, so only flooding joins the two, which leaves multicast "
                "out; give both ports the same `tag`"
            )
    for port, key in sorted(limits.reached_at):
        yield f"{_port(controller, port)} has reached `{key}`, {getattr(limits.policy, key)}"


def _of_measurements(controller: Controller) -> Iterator[str]:
    discovery, network_map = controller.topology.discovery, controller.topology.network_map
    too_fast: set[str] = set()
    paced: set[str] = set()
    for port in (end for ends in discovery.trunks for end in ends):
        state, arc = discovery.port_state(port), network_map.arc_from(port)
        if state and arc and state.measured_bps == inf and network_map.knows_only_port_speed(port):
            (paced if state.limits_packet_ins else too_fast).add(arc.id)
    if too_fast:
        yield (
            f"faster than the {format_rate(MEASURABLE_BPS)} that can be measured, so unlimited if "
            f"virtual, and otherwise taken at port speed: {_listed(sorted(too_fast))}"
        )
    if paced:
        yield (
            "a switch's limit on packet-ins hides the capacity, so taken at port speed: "
            + _listed(sorted(paced))
        )


def _of_sources(controller: Controller) -> Iterator[str]:
    sources = controller.multicast.sources
    yield from sources.warnings(controller.multicast.sessions)
    for state in controller.multicast.live.states():
        session, origin = state.session, sources.origin(state.session)
        if origin and origin.source != session.source:
            yield f"{session.name} comes from its backup {origin.source}, not from {session.source}"
        for vlan in _other_vlans(controller, session, origin):
            yield f"the source of {session.name} is in VLAN {vlan}; give it `vlan: {vlan}`"
        if state.receivers and state.source is None:
            yield f"{session.name} has receivers, but its source {session.source} is not found"


def _other_vlans(controller: Controller, session: Session, origin: Origin | None) -> list[int]:
    """Return the VLANs in which a session's source is, if it is not in the session's own."""
    if origin:
        vlans = controller.topology.discovery.vlans_of(origin.port)
        return [] if vlans.carries(session.addressing.vlan) else [vlans.default_vlan]
    hosts = controller.edge.hosts
    others = set(hosts.vlans()) - {session.addressing.vlan, 0}
    return sorted(vlan for vlan in others if hosts.with_address(Scoped(session.source, vlan)))


def _of_sessions(controller: Controller) -> Iterator[str]:
    for name, dpid in controller.multicast.postponement.waiting.items():
        switch = controller.topology.network_map.switch_name(dpid)
        yield f"{name} keeps its layer rates until {switch} is in contact again"
    for name, hosts in controller.multicast.refused.by_session().items():
        yield f"`allow` keeps these hosts out of {name}: {_listed(host.address for host in hosts)}"
    if controller.recovery.restart.is_relearning:
        yield "relearning members after a restart; the stale trees carry the streams meanwhile"


def _of_delivery(controller: Controller) -> Iterator[str]:
    for fault in controller.traffic.delivery.faults():
        session = controller.multicast.sessions.of_group(fault.tree_id.scoped_group)
        if session and (index := session.layer_at(fault.tree_id.scoped_group)) is not None:
            yield _explain(controller, session, f"layer {index + 1} of {session.name}", fault)


def _explain(controller: Controller, session: Session, layer: str, fault: Fault) -> str:
    where, lost = _port(controller, fault.port), f"{fault.lost_share:.0%}"
    if fault.place is Place.SOURCE:
        if stray := controller.multicast.strays.sender(fault.tree_id.scoped_group):
            port, address = stray
            return (
                f"{layer} does not flow: its packets come from {address} at "
                f"{_port(controller, port)}, but its source is {session.source} at {where}"
            )
        return f"{layer} does not flow: nothing arrives at {where}; is its sender running?"
    if fault.place is Place.READDRESSING:
        switch = controller.topology.network_map.switch_name(fault.port.dpid)
        return (
            f"{switch} drops fragmented datagrams at adaptive groups such as that of "
            f"{session.name}, since its datapath may damage them; send datagrams that fit one frame"
        )
    if fault.place is Place.METER:
        return (
            f"{layer} loses {lost} in its meter at {where}: the sender exceeds the layer's rate, "
            "or needs a larger `burst`"
        )
    arc = controller.topology.network_map.arc_from(fault.port)
    head = arc.head if arc else "the next switch"
    if (
        controller.topology.network_map.dpid_of(head)
        in controller.recovery.auditor.recent_refusals()
    ):
        return f"{layer} does not flow through {head}, which refuses its entries"
    return (
        f"{layer} does not flow from {where} to {head}: the link drops multicast or full-sized "
        "frames, or another program's flow entry takes them"
    )


def _of_links(controller: Controller) -> Iterator[str]:
    network_map, budget = controller.topology.network_map, controller.switching.budget
    for port, loss in sorted(controller.traffic.links.losses.items()):
        if loss.share:
            is_random = controller.traffic.capacities.has_random_loss(port)
            cause = " at random" if is_random else ": it is overloaded"
            yield f"the link out of {_port(controller, port)} loses {loss.share:.0%}{cause}"
    for tree_id in sorted(budget.limits.keys() & budget.streams.keys()):
        held = (
            f"{format_rate(rate_bps)} at {_port(controller, network_map.tail_port(arc))}"
            for arc, rate_bps in budget.limits[tree_id].items()
            if arc in network_map.network.links
        )
        yield (
            f"{tree_id.group} from {tree_id.source} does not fit with its "
            f"{format_rate(budget.streams[tree_id].rate_bps)}, and is held back to {_listed(held)}"
        )


def _port(controller: Controller, port: PortId) -> str:
    return controller.topology.network_map.port_name(port)


def _listed(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:_MOST_LISTED]) + (", ..." if len(listed) > _MOST_LISTED else "")
