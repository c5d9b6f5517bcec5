"""The changes that subjects tell each other about, listed by the subject that posts them.

A change says what has happened, and not what to do about it. Other changes may be handled before
it, so a handler asks the owner for the present state.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from layercast.control.events import Event, PortId
from layercast.control.packets import Packet
from layercast.model.drain import Drain
from layercast.model.names import Scoped
from layercast.model.network import Arc, Network
from layercast.model.session import Overrides, Policy, Session
from layercast.openflow.counters import SwitchCounts
from layercast.openflow.layout import TreeId
from layercast.openflow.tables import StaleEntriesFound, SwitchReady
from layercast.wire.frames import Frame
from layercast.wire.routers import Query

if TYPE_CHECKING:
    from layercast.control.edge.host_table import Host
    from layercast.control.edge.router_table import Interface
    from layercast.control.multicast.agents import Agent
    from layercast.control.topology.switches import Segment
    from layercast.control.topology.trunks import Trunk, Use


class PolicyChanged(NamedTuple):
    """The controller has been given a policy, and the operator's overrides."""

    policy: Policy
    overrides: Overrides


class DrainsChanged(NamedTuple):
    """The operator wants these links and switches drained, and no others."""

    drains: tuple[Drain, ...]


class StatusChanged(NamedTuple):
    """Something has changed that only the status shows, such as a warning."""


# Posted by topology.


class SwitchReturned(NamedTuple):
    """A switch that had been connected before has connected again."""

    dpid: int


class EntryRefused(NamedTuple):
    """A switch has answered a change to its tables with an error."""

    dpid: int
    xid: int
    cause: str


class PortOpened(NamedTuple):
    """A port has come up, or has begun to serve the hosts of a shared segment."""

    port: PortId


class PortLost(NamedTuple):
    """A port no longer serves hosts: it is down, or another port or a switch has its place."""

    port: PortId


class PortReconfigured(NamedTuple):
    """A port carries other VLANs, or its bond has other members or another active one."""

    port: PortId


class BridgeChanged(NamedTuple):
    """A switch's database shows something new, or can no longer be read."""

    dpid: int


class ProbationEnded(NamedTuple):
    """Ports of this switch may now flood, since probes have shown what they lead to."""

    dpid: int


class TrunkFound(NamedTuple):
    """Probes have shown that two ports lead to each other."""

    trunk: Trunk


class TrunkRestored(NamedTuple):
    """A trunk that had failed passes probes again."""

    trunk: Trunk


class SegmentChanged(NamedTuple):
    """A port has joined a shared segment, has left it, or is on one that has changed."""

    port: PortId
    before: Segment | None
    after: Segment | None

    @property
    def serves_other_hosts(self) -> bool:
        """Whether the port serves hosts, and these may be others than it has served so far."""
        port, before, after = self
        if after and after.appointed != port:
            return False
        return not before or before.appointed != port or bool(after and after.ports > before.ports)


class NetworkChanged(NamedTuple):
    """Links have appeared, failed, returned or changed. One of these covers a batch of events."""

    before: Network
    after: Network
    switches: list[int]  # the switches whose ports or links have changed
    arcs: list[Arc]  # the arcs that are new, gone or different
    ports: list[PortId]  # the ports that lead to another node than before
    renumbered: bool  # some arc leaves by another port than before
    at_hosts_only: bool  # links to hosts are new or different, and all else is as it was

    def gains_capacity(self) -> bool:
        """Return whether any arc can carry more than before."""
        widened = (self.after.capacity_bps(a) > self.before.capacity_bps(a) for a in self.arcs)
        return any(widened) or self.changes_vlans()

    def loses_capacity(self) -> bool:
        """Return whether any arc can carry less than before, or has appeared or disappeared."""
        kept = self._kept_arcs()
        narrowed = any(self.after.capacity_bps(a) < self.before.capacity_bps(a) for a in kept)
        return narrowed or len(kept) < len(self.arcs)

    def changes_delay(self) -> bool:
        before, after = self.before.links, self.after.links
        return any(before[arc].delay_s != after[arc].delay_s for arc in self._kept_arcs())

    def changes_vlans(self) -> bool:
        before, after = self.before.links, self.after.links
        return any(before[a].barred_vlans != after[a].barred_vlans for a in self._kept_arcs())

    def host_nodes(self) -> set[str]:
        """Return the host nodes whose link has changed."""
        hosts = self.after.host_set
        return {end for arc in self.arcs for end in (arc.tail, arc.head) if end in hosts}

    def failed_links(self) -> list[Arc]:
        """Return one arc of each link that was working, and is now down or gone."""
        return [
            arc
            for arc in self.arcs
            if arc < arc.reverse and self.before.is_up(arc) and not self.after.is_up(arc)
        ]

    def _kept_arcs(self) -> list[Arc]:
        return [arc for arc in self.arcs if arc in self.before.links and arc in self.after.links]


class LinkFailed(NamedTuple):
    """A link is down or gone. This follows the `NetworkChanged` that includes it."""

    arc: Arc  # either direction of the link


# Posted by edge.


class HostHeard(NamedTuple):
    """A host has sent a packet, and is in the host table."""

    host: Host
    packet: Packet
    address: str  # the packet's source address, or "" if the host has only routed the packet


class HelloReceived(NamedTuple):
    """An agent on a host has sent its hello."""

    host: Host
    frame: Frame


class QueryReceived(NamedTuple):
    """A query on a router port has asked which groups are wanted from there."""

    interface: Interface
    query: Query


class HostChanged(NamedTuple):
    """A host is new on its port, or has gained or lost an address."""

    host: Host


class HostMoved(NamedTuple):
    """A MAC address has been heard on another port. Each port has its own record of it."""

    old: Host
    new: Host


class HostForgotten(NamedTuple):
    """A host has been removed from the host table."""

    host: Host


class MembershipChanged(NamedTuple):
    """A host has joined or left a group, or wants other sources of it."""

    group: Scoped
    host: Host


class RoutersChanged(NamedTuple):
    """A multicast router or a router port has appeared or gone."""


# Posted by traffic.


class CountersRead(NamedTuple):
    """A switch has reported its counters."""

    counts: SwitchCounts


class StreamsMeasured(NamedTuple):
    """There is a new sample of the rate of each of these trees, which enter at this switch."""

    dpid: int
    tree_ids: list[TreeId]


class GroupRateChanged(NamedTuple):
    """A plain group's sender sends at a noticeably different rate."""

    tree_id: TreeId


class GroupsSilent(NamedTuple):
    """The switches' counters show that no packets arrive for these groups."""

    groups: set[Scoped]


class CapacityMeasured(NamedTuple):
    """A trial has shown what the link out of a port carries. With inf, it has found no limit."""

    port: PortId
    rate_bps: float


# Posted by multicast.


class SourceMoved(NamedTuple):
    """A session's source has been found, has been lost, or is at another node."""

    session: Session


class SourceRenumbered(NamedTuple):
    """A session's source sends from another address."""

    session: Session


class OriginsChanged(NamedTuple):
    """The packets of a session or a line-up have been seen to come from a further place."""

    entry: Session


class AgentChanged(NamedTuple):
    """An agent has appeared, has fallen silent, or reports something new."""

    agent: Agent


class ReceiverDamped(NamedTuple):
    """A receiver is being held back for changing too often, or is no longer."""

    session: str
    host: str


class RepairNeedsChanged(NamedTuple):
    """These hosts of a session now need repair, or another share of it, or none."""

    session: str
    hosts: list[str]


class RepairRouted(NamedTuple):
    """A session's repair trees are in place. They reach these hosts, or did so before."""

    session: str
    hosts: set[str]


class StreamStopped(NamedTuple):
    """A node's old stream has stopped, so its next one can be sent to the adaptive group."""

    session: str


class StreamStarted(NamedTuple):
    """A node is now sent a stream at the adaptive group, and its player needs a key frame."""

    session: str


class MembersChanged(NamedTuple):
    """These hosts have joined or left a session, or ask for something else of it."""

    members: list[tuple[str, str]]  # each session with a host's key


class SessionsChanged(NamedTuple):
    """The live plan has other trees, rates or receivers for these sessions."""

    names: set[str]
    arcs: set[Arc]  # the arcs whose load may have changed


class SharesChanged(NamedTuple):
    """A new plan leaves other shares of the links to the cross traffic."""


class SessionAsSentChanged(NamedTuple):
    """What is known of a session's stream has changed: its measured rates, or its curve."""

    session: Session


class DetoursChanged(NamedTuple):
    """The detours have room for other layers of these protected sessions."""

    names: set[str]


class TreesInstalled(NamedTuple):
    """These sessions' changes have been queued for the switches."""

    names: list[str]


class PostponementEnded(NamedTuple):
    """A session's new rates need no longer wait for a switch that was out of contact."""

    session: str


class HostTimed(NamedTuple):
    """A host has answered a request that measures the delay of its link."""

    port: PortId
    round_trip_s: float
    period_s: float  # until the next measurement


# Posted by routers.


class FeedsChanged(NamedTuple):
    """Routers may get other layers of these sessions than before."""

    names: set[str]


class StaleRouterFound(NamedTuple):
    """An earlier run of the controller has noted a router on its switch."""

    port: PortId
    mac: bytes
    address: Scoped
    version: int  # of its queries, or 0 if it had sent none


# Posted by switching.


class FloodingChanged(NamedTuple):
    """Some ports of this switch have another part in flooding."""

    dpid: int


class PlainLoadsChanged(NamedTuple):
    """The plain groups put another load on some links, or are held back on others."""


class CrossTrafficChanged(NamedTuple):
    """The unicast traffic or the plain groups that compete with the sessions have changed."""

    is_urgent: bool = False  # A host has joined a group, and may get none of it until a new plan.


# Posted by recovery.


class TrunkUsesChanged(NamedTuple):
    """Trees are to avoid these trunks, or may use them again."""

    uses: Mapping[Trunk, Use]


class RefusingSwitchesChanged(NamedTuple):
    """A switch is now avoided for refusing entries, or no longer is."""


class StaleSenderFound(NamedTuple):
    """An earlier run's tree starts at this port, which shows where its sender is."""

    port: PortId
    group: Scoped
    source: str  # "" if the tree accepts any sender


class StaleMemberFound(NamedTuple):
    """An earlier run's tree delivers a group to this port."""

    port: PortId
    group: Scoped


class StaleMemberDue(NamedTuple):
    """All but the slowest hosts have had the time to report a group of an earlier run's tree."""

    port: PortId
    group: Scoped
    source: str  # "" if the tree accepts any sender
    stream: Scoped  # the tree's own group, which differs if the switch rewrites the address


class MembersAwaited(NamedTuple):
    """No host has reported a stale tree's group at this port, but a slow one still may."""

    port: PortId
    group: Scoped
    source: str


class RelearningEnded(NamedTuple):
    """The graceful restart knows enough to replace the earlier run's trees."""


# Observations come all the time, and do not by themselves alter the status.
Observation = (
    Event | Packet | HostHeard | HelloReceived | QueryReceived | GroupsSilent | HostTimed
    | CountersRead | StreamsMeasured
)  # fmt: skip
Change = (
    Observation
    | PolicyChanged | StatusChanged | SwitchReturned | EntryRefused | PortOpened | PortLost
    | ProbationEnded | TrunkFound | SegmentChanged | NetworkChanged | LinkFailed | HostChanged
    | HostMoved | HostForgotten | MembershipChanged | RoutersChanged | SourceMoved
    | SourceRenumbered | AgentChanged | ReceiverDamped | StreamStopped | StreamStarted
    | SessionsChanged | TreesInstalled | PostponementEnded | FeedsChanged | StaleRouterFound
    | CrossTrafficChanged | TrunkRestored | GroupRateChanged | CapacityMeasured
    | SharesChanged | PlainLoadsChanged | SessionAsSentChanged | DetoursChanged
    | TrunkUsesChanged | RefusingSwitchesChanged | StaleSenderFound
    | StaleMemberFound | StaleMemberDue | MembersAwaited | RelearningEnded | SwitchReady
    | StaleEntriesFound | PortReconfigured | BridgeChanged | FloodingChanged | OriginsChanged
    | RepairNeedsChanged | RepairRouted | DrainsChanged | MembersChanged
)  # fmt: skip

Post = Callable[[Change], object]  # adds a change to the controller's queue
