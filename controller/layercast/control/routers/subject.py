"""The subject routers: what the multicast routers are sent, and what they are asked for."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.multicast.subject import MulticastSubject
from layercast.control.queue import ChangeQueue
from layercast.control.routers.feeds import RouterFeeds
from layercast.control.routers.notes import RouterNotes
from layercast.control.routers.proxy import Proxy
from layercast.control.topology.subject import TopologySubject
from layercast.openflow.tables import StaleEntriesFound
from layercast.planner.live.feeds import Feeds


class RoutersSubject:
    """Keeps the feeds, the proxy's joins and the routers' notes in step with the rest."""

    def __init__(
        self,
        context: Context,
        topology: TopologySubject,
        edge: EdgeSubject,
        multicast: MulticastSubject,
        feeds: Feeds,
    ) -> None:
        post, outbox, clock = context.post, context.outbox, context.clock
        sessions, live, network_map = multicast.sessions, multicast.live, topology.network_map
        routers, hosts, membership = edge.routers, edge.hosts, edge.membership
        self.feeds = RouterFeeds(feeds, sessions, live, routers, hosts, network_map, post, clock)
        is_measured = multicast.stock_rates.applies_to
        self.proxy = Proxy(
            sessions, live, membership, routers, hosts, network_map, is_measured, outbox, clock
        )
        self._notes = RouterNotes(routers, context.tables, post)
        self._subscribe(context.queue)

    def _subscribe(self, queue: ChangeQueue) -> None:
        on = queue.on
        on(changes.MembershipChanged, lambda c: self.proxy.mark_group(c.group))
        on(changes.SessionsChanged, lambda c: self.feeds.mark_sessions(c.names))
        on(changes.SessionsChanged, lambda c: self.proxy.mark_sessions(c.names))
        on(changes.HostChanged, lambda c: self.feeds.mark_port(c.host.port))
        on(changes.QueryReceived, lambda c: self.proxy.answer(c.interface, c.query))
        on(changes.PortReconfigured, lambda c: self.proxy.rejoin(c.port))
        on(changes.NetworkChanged, lambda _: self.feeds.mark_all())
        on(changes.SharesChanged, lambda _: self.feeds.mark_all())
        on(changes.RoutersChanged, lambda _: self._review_all())
        on(changes.PolicyChanged, lambda _: self._review_all())
        on(StaleEntriesFound, lambda c: self._notes.recall(c.dpid, c.stale))

    def _review_all(self) -> None:
        self._notes.update()
        self.feeds.mark_all()
        self.proxy.mark_all()
