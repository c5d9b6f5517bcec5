"""The plan in force, carried into the installer: one channel per strand."""

from functools import partial

from layercast.control.detours import Detours
from layercast.control.site import Site
from layercast.control.stops import all_stops, stops_at
from layercast.model.network import Arc
from layercast.model.session import Session
from layercast.model.units import fits
from layercast.openflow.installer import DRAIN_S
from layercast.openflow.pipeline import Channel, Ingress, Stop
from layercast.planner.delivery import Delivery, StrandId
from layercast.planner.live import LivePlan

FIRST_STRAND_PORT = 40_000


def strand_port(index: int) -> int:
    return FIRST_STRAND_PORT + index


def _channel(session: Session, strand: StrandId) -> Channel:
    return Channel(
        session.groups[strand[0]], udp_port=strand_port(strand[1]) if session.coded else 0
    )


class Forwarding:
    def __init__(self, site: Site, live: LivePlan) -> None:
        self.detours: dict[str, Detours] = {}
        self.source_addresses: dict[str, str] = {}  # by session, where known
        self._site, self._live = site, live
        self._installed: dict[str, Delivery] = {}
        self._channels: dict[str, set[Channel]] = {}
        self._owners: dict[Channel, str] = {}

    def settled(self, name: str) -> bool:
        return all(map(self._site.installer.settled, self._channels.get(name, ())))

    def reinstall(self, *names: str) -> None:
        """Work these trees out anew, since ports or addresses changed. Only differences go out."""
        for name in names:
            self._installed.pop(name, None)
        self._live.changed.update(names)

    def sync(self, names: set[str]) -> None:
        edits: list[tuple[Channel, dict[int, Stop | None], list[int]]] = []
        fabric, whole = self._site.fabric, []
        for name in sorted(names):
            delivery = self._live.deliveries.get(name)
            if delivery and self._installed.get(name) is delivery and not delivery.session.protect:
                for strand, nodes in delivery.touched.items():
                    changes = stops_at(fabric, delivery.trees[strand], nodes)
                    turned = [fabric.dpids[node] for node in delivery.turned.get(strand, ())]
                    edits.append((_channel(delivery.session, strand), changes, turned))
                delivery.mark_installed()
            else:
                whole.append(name)
        installer = self._site.installer
        if len(edits) > 1:  # prune before grafting, so that no link carries both for a moment
            edits.sort(key=lambda edit: not installer.narrows(*edit[:2]))
        for channel, changes, turned in edits:
            if channel in self._owners:
                installer.edit(channel, changes, turned)
        for name in whole:
            self._install(name)

    def short_of_room(self, name: str) -> list[Arc]:
        """The protected arcs whose detour could not take their traffic."""
        delivery, paths = self._live.deliveries[name], self.detours[name].paths
        return [
            arc
            for arc, path in paths.items()
            if path and not all(self._has_room(delivery, arc, other) for other in path)
        ]

    def _has_room(self, delivery: Delivery, arc: Arc, other: Arc) -> bool:
        load_bps = self._live.loads_bps.get(other, 0.0) + delivery.load_bps(arc)
        return fits(load_bps, self._live.network.capacity_bps(other))

    def _install(self, name: str) -> None:
        delivery = self._live.deliveries.get(name)
        channels = set()
        if delivery:
            self._installed[name] = delivery
            delivery.mark_installed()
            channels = self._install_strands(delivery)
        else:
            self._installed.pop(name, None)
            self.detours.pop(name, None)
        for channel in sorted(self._channels.pop(name, set()) - channels):
            if self._owners.get(channel) == name:
                del self._owners[channel]
                if delivery and channel.udp_port:  # the sender uses a strand until it is told
                    self._site.clock.after(DRAIN_S / 2, partial(self._remove, channel))
                else:
                    self._remove(channel)
        if delivery:
            self._channels[name] = channels

    def _install_strands(self, delivery: Delivery) -> set[Channel]:
        fabric, session = self._site.fabric, delivery.session
        detours = self.detours.setdefault(session.name, Detours())
        arcs = (arc for tree in delivery.trees.values() for arc in tree.arcs())
        detours.cover(fabric, arcs if session.protect else (), partial(self._has_room, delivery))
        channels = set()
        for strand, tree in delivery.trees.items():
            if tree.root not in fabric.port_of:
                continue
            address = (
                self.source_addresses.get(session.name, "")
                if tree.root == delivery.plan.source
                else ""
            )
            channel, stops = _channel(session, strand), all_stops(fabric, tree)
            if session.protect:
                stops = detours.added_to(fabric, tree, stops)
            ingress = Ingress(*fabric.port_of[tree.root], address)
            self._site.installer.install(channel, ingress, stops, delivery.strand_rate_bps(strand))
            self._owners[channel] = session.name
            channels.add(channel)
        return channels

    def _remove(self, channel: Channel) -> None:
        if channel not in self._owners:
            self._site.installer.remove(channel)
