"""Findings about switches, ports and links."""

from collections.abc import Iterator, Sequence
from math import inf

from layercast.control.controller import Controller
from layercast.model.units import format_rate
from layercast.model.vlans import joined_vlans
from layercast.model.warnings import Code, Finding, listed
from layercast.wire.train import MEASURABLE_BPS


def of_switches(controller: Controller) -> Iterator[Finding]:
    name_of, recovery = controller.topology.network_map.switch_name, controller.recovery
    avoided = recovery.avoidance.refusing
    causes = {dpid: refusal.cause for dpid, refusal in recovery.auditor.recent_refusals().items()}
    for dpid, cause in (avoided | causes).items():
        consequence = "; trees avoid it where they can" if dpid in avoided else ""
        name = name_of(dpid)
        yield Finding(Code.SWITCH_REFUSES, name, f"{name} refused a change: {cause}{consequence}")
    disconnected = (
        controller.topology.discovery.switches.keys() - controller.context.outbox.connected
    )
    for name in map(name_of, sorted(disconnected)):
        text = (
            f"{name} is not connected; the streams through it are left as they are, and its hosts "
            "can neither join nor leave"
        )
        yield Finding(Code.SWITCH_DISCONNECTED, name, text)
    for session, dpid in controller.multicast.postponement.waiting.items():
        text = f"{session} keeps its layer rates until {name_of(dpid)} is in contact again"
        yield Finding(Code.RATES_POSTPONED, name_of(dpid), text, session)
    if recovery.restart.is_relearning:
        text = "relearning members after a restart; the stale trees carry the streams meanwhile"
        yield Finding(Code.RELEARNING, "controller", text)


def of_features(controller: Controller) -> Iterator[Finding]:
    network_map, tables = controller.topology.network_map, controller.context.tables
    states = controller.multicast.live.states()
    is_protecting = any(state.session.routing.protect for state in states)
    without_groups, without_detours = [], []
    for dpid in filter(tables.has_been_listed, sorted(controller.context.outbox.connected)):
        features = tables.group_features(dpid)
        if not features.replication:
            without_groups.append(network_map.switch_name(dpid))
        if is_protecting and not features.allows_detours:
            without_detours.append(network_map.switch_name(dpid))
    text = "no groups, so lists of output actions are used"
    yield from _of_several(Code.NO_GROUPS, "switches", text, without_groups)
    text = (
        "no fast failover or no chaining of groups, so the links out of these switches are not "
        "protected"
    )
    yield from _of_several(Code.NO_FAST_FAILOVER, "switches", text, without_detours)
    ports = filter(None, (network_map.port_of(state.source) for state in states))
    for dpid in filter(tables.has_been_listed, sorted({port.dpid for port in ports})):
        name, meters = network_map.switch_name(dpid), tables.meter_features(dpid)
        if not meters.highest_id:
            text = f"{name} has no meters, so senders there are not held to their rates"
            yield Finding(Code.NO_METERS, name, text)
        elif not meters.bursts:
            text = f"the meters of {name} take no burst size, so `burst` has no effect there"
            yield Finding(Code.NO_METER_BURSTS, name, text)


def of_ports(controller: Controller) -> Iterator[Finding]:
    topology, limits = controller.topology, controller.edge.limits
    name_of = topology.network_map.port_name
    unread = [
        topology.network_map.switch_name(dpid)
        for dpid in sorted(controller.context.outbox.connected)
        if (view := topology.ports.views[dpid]).is_open_vswitch and not view.is_readable
    ]
    text = (
        "the database cannot be read, so bonds, VLAN settings, rate limits and in-band control "
        "are unseen or out of date on"
    )
    yield from _of_several(Code.DATABASE_UNREAD, "switches", text, unread)
    for near, far in topology.discovery.trunks:
        if pair := joined_vlans(*map(topology.discovery.vlans_of, (near, far))):
            text = (
                f"VLAN {pair[0]} at {name_of(near)} is VLAN {pair[1]} at {name_of(far)}, so only "
                "flooding joins the two, which leaves multicast out"
            )
            yield Finding(Code.VLANS_JOINED, name_of(near), text)
    for port, kind in controller.edge.limiter.recently_blocked():
        text = f"{name_of(port)} floods the controller with {kind} packets, and is limited"
        yield Finding(Code.PORT_FLOODS, name_of(port), text)
    for port, key in sorted(limits.reached_at):
        text = f"{name_of(port)} has reached `{key}`, {getattr(limits.policy, key)}"
        yield Finding(Code.PORT_LIMIT, name_of(port), text)


def of_measurements(controller: Controller) -> Iterator[Finding]:
    discovery, network_map = controller.topology.discovery, controller.topology.network_map
    too_fast: set[str] = set()
    paced: set[str] = set()
    for port in (end for ends in discovery.trunks for end in ends):
        state, arc = discovery.port_state(port), network_map.arc_from(port)
        is_too_fast = state and state.measured_bps == inf
        if is_too_fast and arc and network_map.network.links[arc].capacity_source == "port":
            (paced if state and state.limits_packet_ins else too_fast).add(arc.id)
    text = (
        f"faster than the {format_rate(MEASURABLE_BPS)} that can be measured, so unlimited if "
        "virtual, and otherwise taken at port speed"
    )
    yield from _of_several(Code.CAPACITY_UNKNOWN, "fast links", text, sorted(too_fast))
    text = "a switch's limit on packet-ins hides the capacity, so taken at port speed"
    yield from _of_several(Code.CAPACITY_UNKNOWN, "paced links", text, sorted(paced))


def of_links(controller: Controller) -> Iterator[Finding]:
    network_map, budget = controller.topology.network_map, controller.switching.budget
    for port, loss in sorted(controller.traffic.links.losses.items()):
        if loss.share:
            name = network_map.port_name(port)
            text = f"the link out of {name} loses {loss.share:.0%}"
            if controller.traffic.capacities.has_random_loss(port):
                yield Finding(Code.LINK_LOSSY, name, f"{text} at random")
            else:
                yield Finding(Code.LINK_OVERLOADED, name, f"{text}: it is overloaded")
    for tree_id in sorted(budget.limits.keys() & budget.streams.keys()):
        held = (
            f"{format_rate(rate_bps)} at {network_map.port_name(network_map.tail_port(arc))}"
            for arc, rate_bps in budget.limits[tree_id].items()
            if arc in network_map.network.links
        )
        text = (
            f"{tree_id.group} from {tree_id.source} does not fit with its "
            f"{format_rate(budget.streams[tree_id].rate_bps)}, and is held back to {listed(held)}"
        )
        yield Finding(Code.GROUP_HELD_BACK, tree_id.source, text)


def _of_several(code: Code, subject: str, text: str, names: Sequence[str]) -> Iterator[Finding]:
    if names:
        yield Finding(code, subject, f"{text}: {listed(names)}", affected=len(names))
