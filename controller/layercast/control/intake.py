"""Packets from hosts: who sent each, and which part of the controller it is for."""

from layercast.control.events import PortId
from layercast.control.guard import Guard
from layercast.control.plain import PlainGroups
from layercast.control.sessions import Sessions
from layercast.control.site import Site
from layercast.control.stations import Station
from layercast.openflow import messages
from layercast.openflow.pipeline import Channel, muting_flow
from layercast.wire import frames
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT, parse_hello
from layercast.wire.frames import Frame
from layercast.wire.membership import is_membership, parse_report

STATION_IDLE_S = 300.0
MUTE_S = 1


class Intake:
    def __init__(self, site: Site, sessions: Sessions, plain: PlainGroups, guard: Guard) -> None:
        self._site, self._sessions, self._plain, self._guard = site, sessions, plain, guard
        site.membership.on_change = self._membership_changed
        site.clock.every(STATION_IDLE_S / 5, self._forget_idle_stations)

    def take(self, at: PortId, frame: Frame, data: bytes) -> None:
        if frame.source_mac == frames.CONTROLLER_MAC or frame.source_mac[0] & 1:
            return
        udp = frames.parse_udp(frame) if frame.destination == AGENT_GROUP else None
        if is_membership(frame):
            if self._guard.admits(at, "membership") and (station := self._learn(at, frame)):
                self._site.counters["reports"] += 1
                changed = self._site.membership.report(station, parse_report(frame))
                self._site.counters["joins_and_leaves"] += changed
        elif udp and udp[1] == AGENT_PORT:
            station = self._learn(at, frame) if self._guard.admits(at, "agent") else None
            if station and (hello := parse_hello(udp[2])):
                self._sessions.agents.hello(station, udp[0], hello)
        elif self._guard.admits(at, "other"):
            self._other(at, frame, data)

    def clear_port(self, at: PortId) -> None:
        """It is down, or has turned out to lead to a switch."""
        for station in self._site.stations.at(at):
            self._forget(station)
        self._sessions.sources.port_lost(at)

    def _other(self, at: PortId, frame: Frame, data: bytes) -> None:
        unicast, group, source = self._sessions.unicast, frame.destination, frame.source
        if unicast.is_echo(at, data) or not self._learn(at, frame):
            return
        if frame.ethertype == frames.ARP or not frames.is_routed_group(group):
            if frame.destination_mac != frames.CONTROLLER_MAC:
                unicast.forward(at, frame, data, from_host=True)
        elif group not in self._sessions.owner_of and self._plain.heard(at, group, source):
            self._plain.deliver(at, group, source, data)
        else:
            mute = muting_flow(at[1], Channel(group, source), MUTE_S)
            self._site.outbox.send(at[0], messages.add(mute, 0))

    def _learn(self, at: PortId, frame: Frame) -> Station | None:
        site, stations, sources = self._site, self._site.stations, self._sessions.sources
        mac, now = frame.source_mac, site.clock.now
        station = stations.find(at, mac) or stations.add(at, mac, now)
        if station is None:
            return None
        station.heard_at = now
        before, stations.by_mac[mac] = stations.by_mac.get(mac), station
        if before and before is not station:
            site.membership.doubt(before)
            site.membership.ask_everyone(at[0], [at[1]])
            self._sessions.unicast.flush()
        if stations.note_address(station, frame.source) or before is not station:
            self._sessions.station_changed(station)
            site.revision += 1
        if "." in frame.source and frame.destination_mac[0] & 1:
            site.discovery.switches[at[0]].ports[at[1]].has_hosts = True
        sources.heard(frame.source, at)
        if frame.ethertype == frames.IPV6:  # an answer to a query comes from a link-local address
            for address in station.addresses:
                if ":" in address and sources.located.get(address) == at:
                    sources.heard(address, at)
        return station

    def _membership_changed(self, group: str, station: Station) -> None:
        self._sessions.membership_changed(group, station)
        if group in self._plain.senders:
            self._plain.changed.add(group)

    def _forget(self, station: Station) -> None:
        self._site.membership.forget(station)
        self._sessions.agents.forget(station)
        self._site.stations.remove(station)
        self._sessions.station_changed(station)

    def _forget_idle_stations(self) -> None:
        site, long_ago = self._site, self._site.clock.now - STATION_IDLE_S
        for station in [s for s in site.stations.by_key.values() if s.heard_at < long_ago]:
            if not (
                site.membership.has_joined(station) or self._sessions.members.includes(station)
            ):
                self._forget(station)
