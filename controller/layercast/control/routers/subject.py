"""The subject routers: what the multicast routers are sent, and what they are asked for."""

from layercast.control import changes
from layercast.control.context import Context
from layercast.control.edge.subject import EdgeSubject
from layercast.control.multicast.subject import MulticastSubject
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
        self.proxy = Proxy(sessions, live, membership, routers, hosts, network_map, outbox, clock)
        self._notes = RouterNotes(routers, context.tables, post)

    def handle(self, change: changes.Change) -> None:
        match change:
            case changes.MembershipChanged(group):
                self.proxy.mark_group(group)
            case changes.SessionsChanged(names):
                self.feeds.mark_sessions(names)
                self.proxy.mark_sessions(names)
            case changes.HostChanged(host):
                self.feeds.mark_port(host.port)
            case changes.QueryReceived(interface, query):
                self.proxy.answer(interface, query)
            case changes.NetworkChanged():
                self.feeds.mark_all()
            case changes.RoutersChanged() | changes.PolicyChanged():
                self._notes.update()
                self.feeds.mark_all()
                self.proxy.mark_all()
            case StaleEntriesFound(dpid, stale):
                self._notes.recall(dpid, stale)
