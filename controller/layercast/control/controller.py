"""The controller without its sockets: `handle` events, then `flush` what they lead to.

A join runs one way through the parts:

    Intake -> Membership -> Members -> LivePlan -> Forwarding -> Installer -> Tables -> Outbox
"""

from functools import partial
from typing import NamedTuple

from layercast.control import events
from layercast.control.adoption import Adoption
from layercast.control.discovery import Trunk
from layercast.control.events import Event, PortId
from layercast.control.guard import Guard
from layercast.control.intake import Intake
from layercast.control.plain import PlainGroups
from layercast.control.sessions import Sessions
from layercast.control.site import Site
from layercast.control.trains import Trains
from layercast.control.upkeep import Upkeep
from layercast.model.network import Network, Topology
from layercast.model.session import Overrides, Policy
from layercast.openflow import entries
from layercast.openflow.pipeline import group_and_source
from layercast.openflow.tables import Inheritance
from layercast.planner.job import Job, Result
from layercast.wire import frames
from layercast.wire.frames import Frame
from layercast.wire.lldp import parse_probe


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
        self.upkeep = Upkeep(site)
        self._intake = Intake(site, self.sessions, self.plain, self.guard)
        self._has_installed = False
        self._key, self._probe = key, probe
        self._trains = Trains(
            site.discovery, site.outbox, site.clock, key, self._is_unmeasured, self._is_idle
        )
        self._unlisted: set[int] = set()
        site.tables.on_inheritance = self._inherit
        site.discovery.on_new_trunk = self._new_trunk
        self.configure(policy, {})

    def configure(self, policy: Policy, overrides: Overrides) -> None:
        self.sessions.configure(policy, overrides)
        for group in self.sessions.owner_of.keys() & self.plain.senders.keys():
            self.plain.forget(group)
        self.site.revision += 1

    def handle(self, event: Event, now: float) -> None:
        site = self.site
        site.clock.now = now
        match event:
            case events.PacketIn():
                self._packet_in(event)
            case events.Answered(dpid, xid, body):
                site.outbox.answer(dpid, xid, body)
            case events.FlowRemoved():
                self._flow_removed(event)
            case events.SwitchUp():
                self._switch_up(event)
            case events.SwitchDown(dpid):
                site.outbox.disconnect(dpid)
                self.site.revision += 1
            case events.PortChanged(dpid, port):
                site.discovery.port_changed(dpid, port)
                if port.up:
                    site.membership.ask_everyone(dpid, [port.number])
                else:
                    self._intake.clear_port((dpid, port.number))
            case events.ShaperRead(dpid, port, rate_bps):
                site.discovery.shaper_read((dpid, port), rate_bps)
            case events.Refused():
                self.upkeep.refused(event)

    def planned(self, result: Result | None, now: float) -> None:
        self.site.clock.now = now
        self._update_network()
        self.sessions.replanning.finish(result)
        self.site.revision += 1

    def step(self, now: float) -> bool:
        """Take one step of whatever long work is under way. If there was any, `flush` again."""
        self.site.clock.now = now
        return self.site.clock.step()

    def flush(self, now: float) -> Output:
        """Act on all events since the last call together, and on the timers that are due."""
        site, sessions = self.site, self.sessions
        site.clock.now = now
        site.clock.run_due()
        self._update_network()
        sessions.members.review()
        # At the start, wait to hear whether a switch holds the trees of an earlier run.
        holding = self.adoption.active or bool(self._unlisted and not self._has_installed)
        sessions.agents.muted = holding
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
            self._has_installed |= bool(live.loads_bps)
            self.site.revision += 1
        if self.plain.changed:
            self.plain.sync()

    def _update_network(self) -> None:
        if not self.site.discovery.changed:
            return
        amendment = self.site.fabric.update()
        self.site.revision += 1
        self.sessions.network_changed(amendment)
        if not amendment.at_hosts_only:
            self.plain.changed.update(self.plain.senders)

    def _packet_in(self, event: events.PacketIn) -> None:
        at = (event.dpid, event.port)
        frame, port = frames.parse_frame(event.data), self.site.discovery.port(at)
        if frame is None or port is None or not port.port.up:
            return
        self.site.counters["packets"] += 1
        if frame.ethertype == frames.LLDP:
            if port.trunk or self.guard.admits(at, "lldp"):
                self._lldp(at, frame, event.arrived_at)
        elif port.trunk:
            if not frame.destination_mac[0] & 1 and self.guard.admits(at, "other"):
                self.sessions.unicast.forward(at, frame, event.data, from_host=False)
        elif frame.source_mac.hex(":") != port.port.mac:  # not the switch's own kernel talking
            self._intake.take(at, frame, event.data)

    def _lldp(self, at: PortId, frame: Frame, arrived_at: float) -> None:
        if probe := parse_probe(frame.payload, self._key):
            if probe.position:
                self._trains.heard(probe, arrived_at)
            else:
                self.site.discovery.heard(at, probe, arrived_at)

    def _switch_up(self, event: events.SwitchUp) -> None:
        site, dpid = self.site, event.dpid
        site.outbox.disconnect(dpid)
        site.outbox.connected.add(dpid)
        if not site.tables.is_listed(dpid):
            self._unlisted.add(dpid)
        site.tables.connect(dpid, partial(self._switch_listed, dpid))
        site.discovery.switch_up(dpid, event.ports)
        for number, state in site.discovery.switches[dpid].ports.items():
            if not state.port.up:
                self._intake.clear_port((dpid, number))

    def _inherit(self, dpid: int, inheritance: Inheritance) -> None:
        for at, group, source in self.adoption.inherit(dpid, inheritance):
            self.sessions.sources.heard(source, at)
            if source and group not in self.sessions.owner_of:
                self.plain.heard(at, group, source)

    def _switch_listed(self, dpid: int) -> None:
        site = self.site
        self._unlisted.discard(dpid)
        site.discovery.time_round_trip(dpid)
        site.discovery.probe_all(dpid)
        site.membership.start_querying(dpid)
        site.clock.after(0.5, partial(site.membership.ask_everyone, dpid))
        self.sessions.search_for_hosts(dpid)

    def _adopted(self) -> None:
        self.sessions.unicast.flush(everywhere=True)
        self.site.revision += 1

    def _new_trunk(self, trunk: Trunk) -> None:
        for end in trunk.ends:
            self._intake.clear_port(end)
            if self._probe:
                self.site.clock.after(0.05, partial(self._trains.measure, end))

    def _is_unmeasured(self, at: PortId) -> bool:
        self._update_network()
        arc = self.site.fabric.arc_from.get(at)
        return bool(arc and self.site.fabric.network.links[arc].capacity_source == "port")

    def _is_idle(self, at: PortId) -> bool:
        arc = self.site.fabric.arc_from.get(at)
        busy = arc in self.sessions.live.loads_bps or (arc and self.plain.uses(arc))
        return not (busy or self.adoption.active)

    def _flow_removed(self, event: events.FlowRemoved) -> None:
        dpid, cookie, match, idle = event
        if cookie & entries.OWN_MASK != entries.OWN_COOKIE:
            return
        if entries.kind_of(cookie) == entries.UNICAST:
            self.sessions.unicast.expired(dpid, cookie)
        elif self.site.tables.wants(dpid, cookie):
            if idle:
                self.plain.forget(*group_and_source(match))
            else:
                self.site.tables.audit(dpid)
