"""The controller without its sockets: `handle` events, then `flush` what they lead to.

A join runs one way through the parts:

    PacketIn -> Membership -> Sessions -> LivePlan -> Forwarding -> Installer -> Tables -> Outbox
"""

import logging
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from layercast.control import events
from layercast.control.adoption import Adoption
from layercast.control.discovery import Trunk
from layercast.control.events import Event, PortId
from layercast.control.fabric import Fabric
from layercast.control.guard import Guard
from layercast.control.plain import PlainGroups
from layercast.control.replanning import Job, Result
from layercast.control.sessions import Overrides, Sessions
from layercast.control.site import Site
from layercast.control.stations import Station
from layercast.control.trains import Trains
from layercast.model.network import Network, Topology
from layercast.model.session import Policy
from layercast.openflow import entries, messages
from layercast.openflow.pipeline import Channel, muting_flow
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT, parse_hello
from layercast.wire.frames import Frame
from layercast.wire.lldp import parse_probe
from layercast.wire.membership import is_membership, parse_report

AUDIT_PERIOD_S = 5.0
AUDITS_PER_S = 4
REFUSAL_SHOWN_S = 12.0
STATION_IDLE_S = 300.0
MUTE_S = 1
_REBUILD_PAUSE_S_PER_ARC = 4e-5

log = logging.getLogger(__name__)


class Output(NamedTuple):
    messages: dict[int, bytes]  # by switch
    job: Job | None  # to run elsewhere, and hand to `planned`


class Controller:
    def __init__(
        self, policy: Policy, topology: Topology | None, key: bytes, now: float, probe: bool = True
    ) -> None:
        """`key` signs LLDP, and should be random. Without `probe`, no link is measured."""
        self.site = site = Site(topology or Topology(Network()), key, now, policy.query_interval_s)
        self.sessions = Sessions(site)
        self.plain = PlainGroups(site)
        self.guard = Guard(site.outbox, site.clock)
        self.adoption = Adoption(site, lambda: self.sessions.replanning.planned, self._adopted)
        self.refusals: dict[int, tuple[float, str]] = {}  # by switch: when, and why
        self.counters: Counter[str] = Counter()
        self.revision = 0  # rises whenever the status may have changed
        self._key, self._probe = key, probe
        self._trains = Trains(
            site.discovery, site.outbox, site.clock, key, self._is_unmeasured, self._is_idle
        )
        self._unlisted: set[int] = set()
        self._rebuild_not_before = now
        self._audit_turns: Iterator[int] = iter(())
        self._audit_round_at = now
        site.membership.on_change = self._membership_changed
        site.discovery.on_new_trunk = self._new_trunk
        site.clock.every(1 / AUDITS_PER_S, self._audit_next)
        site.clock.every(STATION_IDLE_S / 5, self._forget_idle_stations)
        self.configure(policy, {})

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        self.sessions.configure(policy, overrides)
        for group in self.sessions.owner_of.keys() & self.plain.senders.keys():
            self.plain.forget(group)
        self.revision += 1

    def handle(self, event: Event, now: float) -> None:
        site = self.site
        site.clock.now = now
        if isinstance(event, events.PacketIn):
            self._packet_in(event)
            return
        match event:
            case events.Answered(dpid, xid, body):
                site.outbox.answer(dpid, xid, body)
            case events.FlowRemoved():
                self._flow_removed(event)
            case events.SwitchUp():
                self._switch_up(event)
            case events.SwitchDown(dpid):
                site.outbox.disconnect(dpid)
                self.revision += 1
            case events.PortChanged(dpid, port):
                site.discovery.port_changed(dpid, port)
                if port.up:
                    site.membership.ask_everyone(dpid, [port.number])
                else:
                    self._clear_port((dpid, port.number))
            case events.ShaperRead(dpid, port, rate_bps):
                site.discovery.shaper_read((dpid, port), rate_bps)
            case events.Refused():
                self._refused(event)

    def planned(self, result: Result | None, seconds: float, now: float) -> None:
        self.site.clock.now = now
        self._update_network(at_once=True)
        self.sessions.review()
        self.sessions.replanning.finish(result, seconds)
        self.revision += 1

    def flush(self, now: float) -> Output:
        """Act on all events since the last call together, and on the timers that are due."""
        site, sessions = self.site, self.sessions
        site.clock.now = now
        site.clock.run_due()
        self._update_network()
        sessions.review()
        holding = self.adoption.active or bool(self._unlisted and not self.counters["installs"])
        sessions.agents.muted = holding
        if not holding:
            self._install()
        sessions.replanning.adopt_if_lowered()
        if not holding:
            self._install()
            sessions.replanning.raise_if_installed()
        return Output(site.outbox.take(), sessions.replanning.take_job())

    def _install(self) -> None:
        live = self.sessions.live
        if live.changed:
            changed, live.changed = live.changed, set()
            self.sessions.forwarding.sync(changed)
            for name in sorted(changed):
                self.sessions.agents.announce(name)
            self.counters["installs"] += bool(live.loads_bps)
            self.revision += 1
        if self.plain.changed:
            self.plain.sync()

    def _update_network(self, at_once: bool = False) -> None:
        site, old = self.site, self.site.fabric
        if old.version == site.discovery.version or (
            site.clock.now < self._rebuild_not_before and not at_once
        ):
            return
        new = site.fabric = Fabric(site.discovery, site.topology)
        # Rebuilding costs time in proportion to the network, so a burst of changes shares one.
        pause_s = _REBUILD_PAUSE_S_PER_ARC * len(new.network.links)
        self._rebuild_not_before = site.clock.now + pause_s
        site.clock.after(pause_s, lambda: None)
        self.revision += 1
        same_ports = old.exits == new.exits
        if same_ports and new.network == old.network:
            return
        before = old.network
        improved = any(
            new.network.capacity_bps(arc) > before.capacity_bps(arc)
            or link.delay_s != before.links.get(arc, link).delay_s
            for arc, link in new.network.links.items()
        )
        self.sessions.network_changed(improved)
        self.plain.changed.update(self.plain.senders)
        if not same_ports:
            self.sessions.forwarding.reinstall(*self.sessions.live.deliveries)
            self.sessions.review_everyone()

    def _packet_in(self, event: events.PacketIn) -> None:
        at = (event.dpid, event.port)
        frame, port = frames.parse_frame(event.data), self.site.discovery.port(at)
        if frame is None or port is None or not port.port.up:
            return
        self.counters["packets"] += 1
        if frame.ethertype == frames.LLDP:
            if port.trunk or self.guard.admits(at, "lldp"):
                self._lldp(at, frame, event.arrived_at)
        elif port.trunk:
            if not frame.destination_mac[0] & 1 and self.guard.admits(at, "other"):
                self.sessions.unicast.forward(at, frame, event.data, from_host=False)
        elif frame.source_mac != frames.CONTROLLER_MAC and not frame.source_mac[0] & 1:
            self._from_host(at, frame, event.data)

    def _lldp(self, at: PortId, frame: Frame, arrived_at: float) -> None:
        if probe := parse_probe(frame.payload, self._key):
            if probe.position:
                self._trains.heard(probe, arrived_at)
            else:
                self.site.discovery.heard(at, probe, arrived_at)

    def _from_host(self, at: PortId, frame: Frame, data: bytes) -> None:
        udp = frames.parse_udp(frame) if frame.destination == AGENT_GROUP else None
        kind = (
            "membership"
            if is_membership(frame)
            else "agent"
            if udp and udp[1] == AGENT_PORT
            else "other"
        )
        if (
            kind == "other"
            and frame.ethertype != frames.ARP
            and frames.is_routed_group(frame.destination)
        ):
            kind = "multicast"
        if not self.guard.admits(at, "other" if kind == "multicast" else kind):
            return
        if kind == "other" and self.sessions.unicast.is_echo(at, data):
            return
        if (station := self._learn(at, frame)) is None:
            return
        if kind == "membership":
            self.counters["reports"] += 1
            self.site.membership.report(station, parse_report(frame))
        elif udp and kind == "agent":
            if hello := parse_hello(udp[2]):
                self.sessions.agents.hello(station, udp[0], hello)
        elif kind == "multicast":
            self._multicast(at, frame, data)
        elif frame.destination_mac != frames.CONTROLLER_MAC:
            self.sessions.unicast.forward(at, frame, data, from_host=True)

    def _multicast(self, at: PortId, frame: Frame, data: bytes) -> None:
        group, source = frame.destination, frame.source
        if group not in self.sessions.owner_of and self.plain.heard(at, group, source):
            self.plain.deliver(at, group, source, data)
        else:
            self.site.outbox.send(
                at[0], messages.add(muting_flow(at[1], Channel(group, source), MUTE_S), 0)
            )

    def _learn(self, at: PortId, frame: Frame) -> Station | None:
        site, stations = self.site, self.site.stations
        station = stations.find(at, frame.source_mac) or stations.add(
            at, frame.source_mac, site.clock.now
        )
        if station is None:
            return None
        station.heard_at = site.clock.now
        before = stations.by_mac.get(station.mac)
        if before is not station:
            stations.by_mac[station.mac] = station
            if before:
                site.membership.doubt(before)
                site.membership.ask_everyone(at[0], [at[1]])
                self.sessions.unicast.flush()
        if stations.note_address(station, frame.source) or before is not station:
            self.sessions.station_changed(station)
            self.revision += 1
            if "." in frame.source and frame.destination_mac[0] & 1:
                site.discovery.switches[at[0]].ports[at[1]].has_hosts = True
        self.sessions.sources.heard(frame.source, at)
        if frame.ethertype == frames.IPV6:  # an answer to a query comes from a link-local address
            for address in station.addresses:
                if self.sessions.sources.located.get(address) == at:
                    self.sessions.sources.heard(address, at)
        return station

    def _membership_changed(self, at: PortId, group: str, station: Station) -> None:
        self.sessions.membership_changed(at, group, station)
        if group in self.plain.senders:
            self.plain.changed.add(group)

    def _switch_up(self, event: events.SwitchUp) -> None:
        site, dpid = self.site, event.dpid
        site.outbox.disconnect(dpid)
        site.outbox.connected.add(dpid)
        if dpid not in site.discovery.switches:
            self._unlisted.add(dpid)
        site.tables.connect(dpid, partial(self._switch_listed, dpid))
        site.discovery.switch_up(dpid, event.ports)
        for number, state in site.discovery.switches[dpid].ports.items():
            if not state.port.up:
                self._clear_port((dpid, number))

    def _switch_listed(self, dpid: int) -> None:
        site = self.site
        inheritance = site.tables.inheritance(dpid) if dpid in self._unlisted else None
        self._unlisted.discard(dpid)
        for at, group, source in self.adoption.inherit(dpid, inheritance) if inheritance else ():
            self.sessions.sources.heard(source, at)
            if source and group not in self.sessions.owner_of:
                self.plain.heard(at, group, source)
        site.discovery.time_round_trip(dpid)
        site.discovery.probe_all(dpid)
        site.membership.start_querying(dpid)
        site.clock.after(0.5, partial(site.membership.ask_everyone, dpid))
        self.sessions.search_for_hosts(dpid)

    def _adopted(self) -> None:
        self.sessions.unicast.flush(everywhere=True)
        self.revision += 1

    def _new_trunk(self, trunk: Trunk) -> None:
        for end in trunk.ends:
            self._clear_port(end)
            if self._probe:
                self.site.clock.after(0.05, partial(self._trains.measure, end))

    def _is_unmeasured(self, at: PortId) -> bool:
        self._update_network(at_once=True)
        arc = self.site.fabric.arc_from.get(at)
        return bool(arc and self.site.fabric.network.links[arc].capacity_source == "port")

    def _is_idle(self, at: PortId) -> bool:
        arc = self.site.fabric.arc_from.get(at)
        busy = arc in self.sessions.live.loads_bps or (arc and self.plain.uses(arc))
        return not (busy or self.adoption.active)

    def _clear_port(self, at: PortId) -> None:
        for station in list(self.site.stations.on_port.get(at, {}).values()):
            self._forget(station)
        self.sessions.sources.port_lost(at)

    def _forget(self, station: Station) -> None:
        self.site.membership.forget(station)
        self.sessions.agents.forget(station)
        self.site.stations.remove(station)
        self.sessions.station_changed(station)

    def _forget_idle_stations(self) -> None:
        site = self.site
        for station in list(site.stations.by_key.values()):
            idle = site.clock.now - station.heard_at > STATION_IDLE_S
            if idle and not (
                site.membership.has_joined(station) or self.sessions.has_member(station)
            ):
                self._forget(station)

    def _flow_removed(self, event: events.FlowRemoved) -> None:
        dpid, cookie, match, idle = event
        if cookie & entries.OWN_MASK != entries.OWN_COOKIE:
            return
        if entries.kind_of(cookie) == entries.UNICAST:
            self.sessions.unicast.expired(dpid, cookie)
        elif self.site.tables.wants(dpid, cookie):
            if idle:
                group = match.get("ipv4_dst") or match.get("ipv6_dst", "")
                self.plain.forget(group, match.get("ipv4_src") or match.get("ipv6_src", ""))
            else:
                self.site.tables.audit(dpid)

    def _refused(self, event: events.Refused) -> None:
        dpid, xid, cause = event
        if self.site.outbox.answer(dpid, xid, None):
            return  # a question about something that the switch does not have
        if self.refusals.get(dpid, (0, ""))[1] != cause:
            log.warning(
                "%s refused a change: %s", self.site.fabric.switch_names.get(dpid, dpid), cause
            )
        now = self.site.clock.now
        first_at, _ = self.refusals.get(dpid, (-REFUSAL_SHOWN_S, ""))
        if now - first_at > 1:  # what follows at once is only a consequence of the first
            self.refusals[dpid] = now, cause
        self.counters["refusals"] += 1
        self.revision += 1
        self.site.installer.refused(xid)

    def _audit_next(self) -> None:
        site = self.site
        dpid = next(self._audit_turns, None)
        if dpid is not None:
            site.tables.audit(dpid)
            site.discovery.time_round_trip(dpid)
        elif site.clock.now >= self._audit_round_at:
            self._audit_turns = iter(sorted(site.outbox.connected))
            self._audit_round_at = site.clock.now + AUDIT_PERIOD_S
        for dpid, (refused_at, _) in list(self.refusals.items()):
            if site.clock.now - refused_at > REFUSAL_SHOWN_S:
                del self.refusals[dpid]
                self.revision += 1
            elif site.clock.now - refused_at > AUDIT_PERIOD_S:
                site.tables.audit(dpid)
