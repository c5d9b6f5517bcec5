"""The subject traffic: what really flows, and the capacities that follow from it."""

from collections.abc import Callable, Collection

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.packets import Packet
from layercast.control.queue import ChangeQueue
from layercast.control.topology.subject import TopologySubject
from layercast.control.traffic.capacities import CapacityFollower
from layercast.control.traffic.delivery import Delivery
from layercast.control.traffic.links import LinkTraffic
from layercast.control.traffic.monitor import TrafficMonitor
from layercast.control.traffic.streams import StreamRates
from layercast.openflow.counters import SwitchCounts
from layercast.openflow.tables import StaleEntriesFound


class TrafficSubject:
    """Turns the switches' counters into the rates and losses of streams and links."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        edge: EdgeSubject,
        entrances: Callable[[], Collection[int]],
    ) -> None:
        """`entrances` returns the switches at which traffic enters whose rate must be known."""
        post, outbox, clock = context.post, context.outbox, context.clock
        discovery, installer = topology.discovery, context.installer
        self.streams = streams = StreamRates(context.tables, post)
        self.delivery = Delivery(installer, streams, discovery, post)
        self.links = links = LinkTraffic(discovery, edge.hosts, post)
        self.capacities = CapacityFollower(
            topology, links, edge.hosts, context.key, post, outbox, clock
        )
        self._monitor = TrafficMonitor(
            lambda: links.suspects(clock.now), entrances, post, outbox, clock
        )
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        on(changes.CountersRead, lambda c: self._take(c.counts))
        on(Packet, self.capacities.receive)
        on(changes.PortOpened, lambda c: self.capacities.try_soon(c.port))
        on(changes.TrunkRestored, lambda c: self.capacities.try_soon(*c.trunk.ends))
        on(StaleEntriesFound, lambda c: self.streams.recall(c.dpid, c.stale))

    def _take(self, counts: SwitchCounts) -> None:
        self.streams.take(counts)
        if counts.ports:
            self.links.take(counts, self.delivery.take(counts))
