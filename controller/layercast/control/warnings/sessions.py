"""Findings about the sessions: their sources, their viewers, and where their packets go missing."""

from collections.abc import Iterator, Sequence

from layercast.control.controller import Controller
from layercast.control.edge.host_names import member_name
from layercast.control.multicast.sources import Origin
from layercast.control.traffic.delivery import Fault, Place
from layercast.model.names import Scoped, is_address
from layercast.model.session import Session
from layercast.model.warnings import Code, Finding, listed


def of_sources(controller: Controller) -> Iterator[Finding]:
    multicast = controller.multicast
    if not controller.topology.network_map.declared_hosts:
        for entry in multicast.sessions.policy.sessions:
            for source in (source for source in entry.sources if not is_address(source)):
                text = (
                    f"the source of {entry.name}, '{source}', is no address, and names need --topo"
                )
                yield Finding(Code.SOURCE_UNNAMED, source, text, entry.name)
    for state in multicast.live.states():
        session, origin = state.session, multicast.sources.origin(state.session)
        name, source = session.name, session.source
        if origin and origin.source != source:
            text = f"{name} comes from its backup {origin.source}, not from {source}"
            yield Finding(Code.BACKUP_SOURCE, source, text, name)
        for vlan in _other_vlans(controller, session, origin):
            text = f"the source of {name} is in VLAN {vlan}; give it `vlan: {vlan}`"
            yield Finding(Code.SOURCE_IN_OTHER_VLAN, source, text, name)
        if state.receivers and state.source is None:
            text = f"{name} has receivers, but its source {source} is not found"
            yield Finding(Code.SOURCE_NOT_FOUND, source, text, name)
        elif origin and (layers := multicast.on_air.silent_layers(state)):
            yield _silence(controller, session, origin, layers[0], multicast.on_air.is_on(state))


def _other_vlans(controller: Controller, session: Session, origin: Origin | None) -> list[int]:
    """Return the VLANs in which a session's source is, if it is not in the session's own."""
    if origin:
        vlans = controller.topology.discovery.vlans_of(origin.port)
        return [] if vlans.carries(session.addressing.vlan) else [vlans.default_vlan]
    hosts = controller.edge.hosts
    others = set(hosts.vlans()) - {session.addressing.vlan, 0}
    return sorted(vlan for vlan in others if hosts.with_address(Scoped(session.source, vlan)))


def _silence(
    controller: Controller, session: Session, origin: Origin, layer: int, is_on_air: bool
) -> Finding:
    name_of, name = controller.topology.network_map.port_name, session.name
    where = name_of(origin.port)
    symptom = f"{_layer(session, layer)} does not flow" if is_on_air else f"{name} is off air"
    if stray := controller.multicast.strays.sender(session.scoped_groups[layer]):
        port, address = stray
        text = (
            f"{symptom}: its packets come from {address} at {name_of(port)}, but its source is "
            f"{origin.source} at {where}"
        )
        return Finding(Code.WRONG_SENDER, origin.source, text, name)
    text = f"{symptom}: nothing arrives at {where}; is its sender running?"
    return Finding(Code.LAYER_SILENT if is_on_air else Code.OFF_AIR, origin.source, text, name)


def of_viewers(controller: Controller) -> Iterator[Finding]:
    multicast = controller.multicast

    def finding(code: Code, name: str, text: str, hosts: Sequence[str]) -> Finding:
        session = multicast.sessions.named(name)
        entry = multicast.sessions.entry_of(session).name if session else name
        return Finding(code, entry, f"{text}: {listed(hosts)}", name, len(hosts))

    for state in multicast.live.states():
        if members := multicast.outages.unserved(state):
            known = controller.edge.hosts, controller.topology.network_map
            name, hosts = state.session.name, [member_name(*known, member) for member in members]
            yield finding(
                Code.VIEWERS_UNSERVED, name, f"these viewers get nothing of {name}", hosts
            )
    for name, hosts in multicast.outages.cut_off().items():
        text = f"the links of these viewers went down while they watched {name}"
        yield finding(Code.VIEWERS_CUT_OFF, name, text, hosts)
    for name, refused in multicast.refused.by_session().items():
        hosts = [host.address for host in refused]
        yield finding(Code.VIEWERS_REFUSED, name, f"`allow` keeps these hosts out of {name}", hosts)


def of_delivery(controller: Controller) -> Iterator[Finding]:
    for fault in controller.traffic.delivery.faults():
        session = controller.multicast.sessions.of_group(fault.tree_id.scoped_group)
        if session and (index := session.layer_at(fault.tree_id.scoped_group)) is not None:
            yield Finding(
                *_explain(controller, session, _layer(session, index), fault), session.name
            )


def _explain(
    controller: Controller, session: Session, layer: str, fault: Fault
) -> tuple[Code, str, str]:
    """Return a fault's code, subject and text."""
    network_map = controller.topology.network_map
    where = network_map.port_name(fault.port)
    if fault.place is Place.READDRESSING:
        switch = network_map.switch_name(fault.port.dpid)
        text = (
            f"{switch} drops fragmented datagrams at adaptive groups such as that of "
            f"{session.name}, since its datapath may damage them"
        )
        return Code.FRAGMENTS_DROPPED, switch, text
    if fault.place is Place.METER:
        text = (
            f"{layer} loses {fault.lost_share:.0%} in its meter at {where}: the sender exceeds "
            f"the {session.mode.noun}'s rate, or needs a larger `burst`"
        )
        return Code.METER_DROPS, where, text
    arc = network_map.arc_from(fault.port)
    head = arc.head if arc else "the next switch"
    if network_map.dpid_of(head) in controller.recovery.auditor.recent_refusals():
        text = f"{layer} does not flow through {head}, which refuses its entries"
    else:
        text = (
            f"{layer} does not flow from {where} to {head}: the link drops multicast or "
            "full-sized frames, or another program's flow entry takes them"
        )
    return Code.LAYER_BLOCKED, where, text


def _layer(session: Session, index: int) -> str:
    return f"{session.mode.noun} {index + 1} of {session.name}"
