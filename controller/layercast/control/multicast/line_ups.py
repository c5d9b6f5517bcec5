"""Line-ups: opening a channel while it is in use, and dropping the packets of the others."""

from ipaddress import ip_address, summarize_address_range

from layercast.control.edge.membership import GroupMembership
from layercast.control.events import PortId
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.receivers import ReceiverReview
from layercast.control.multicast.sessions import SessionTable
from layercast.control.multicast.sources import SourceLocator
from layercast.control.multicast.standbys import Standbys
from layercast.model.names import Scoped
from layercast.model.session import Session
from layercast.openflow import entries
from layercast.openflow.entries import Flow
from layercast.openflow.pipeline import DISCARD, IPV4, IPV6, in_vlan
from layercast.openflow.tables import SwitchTables
from layercast.planner.live.plan import LivePlan


class LineUps:
    """Opens and closes the channels of the line-ups.

    A closed channel has no plan and no tree. A few entries for each line-up drop its packets at the
    sources' ports.
    """

    def __init__(
        self,
        sessions: SessionTable,
        live: LivePlan,
        sources: SourceLocator,
        standbys: Standbys,
        receivers: ReceiverReview,
        membership: GroupMembership,
        agents: AgentTable,
        tables: SwitchTables,
    ) -> None:
        self._sessions, self._membership, self._agents = sessions, membership, agents
        self._live, self._sources, self._receivers, self._tables = live, sources, receivers, tables
        self._standbys = standbys
        self._drops: dict[str, dict[PortId, list[Flow]]] = {}  # by line-up

    def open(self, session: Session) -> None:
        """Open the session if it is a closed channel."""
        if not self._sessions.is_open(session.name):
            self._sessions.open(session)
            line_up = self._sessions.entry_of(session)
            self._live.open(session, self._sources.add_channel(session, line_up))
            self._receivers.mark_session(session)

    def open_if_joined(self, group: Scoped) -> None:
        """Open the channel that has this group, if the group has members."""
        if (session := self._sessions.of_group(group)) and self._membership.ports_of(group):
            self.open(session)

    def close_idle_channels(self) -> None:
        """Close the channels that have no members and no agents."""
        for channel in [s for s in self._sessions if self._sessions.is_channel(s.name)]:
            if not (self._is_in_use(channel) or self._live[channel.name].receivers):
                self._sessions.close(channel.name)
                self._sources.remove_channel(channel.name)
                self._live.close(channel.name)

    def follow_source(self, line_up: Session) -> None:
        """Put the entries that drop a line-up's closed channels where its sources are now."""
        if line_up.addressing.channels:
            ports = filter(
                None, {self._sources.port_of(line_up.name), *self._standbys.ports_of(line_up)}
            )
            self._set_drops(line_up.name, {port: _drops(line_up, port) for port in ports})

    def policy_changed(self) -> None:
        line_ups = self._sessions.line_ups()
        for name in self._drops.keys() - {line_up.name for line_up in line_ups}:
            self._set_drops(name, {})
        for line_up in line_ups:
            self.follow_source(line_up)
        for group in self._membership.groups():
            self.open_if_joined(group)

    def _set_drops(self, name: str, new: dict[PortId, list[Flow]]) -> None:
        old = self._drops.pop(name, {})
        for port in sorted(old.keys() | new.keys()):
            self._tables.change(port.dpid, old.get(port, ()), new.get(port, ()))
        if new:
            self._drops[name] = new

    def _is_in_use(self, channel: Session) -> bool:
        name, agents = channel.name, self._agents
        if (
            agents.senders(name)
            or agents.receivers(name)
            or self._sessions.has_static_members(name)
        ):
            return True
        return any(map(self._membership.ports_of, channel.joinable_groups))


def _drops(line_up: Session, port: PortId) -> list[Flow]:
    first = ip_address(line_up.addressing.group)
    family, field = (IPV6, "ipv6_dst") if first.version == 6 else (IPV4, "ipv4_dst")
    scope = ("in_port", port.number), in_vlan(line_up.addressing.vlan), family
    blocks = summarize_address_range(first, first + line_up.group_count - 1)
    masked = ((str(block.network_address), str(block.netmask)) for block in blocks)
    return [
        Flow(DISCARD, (*scope, (field, groups)), (), entries.IDLE_CHANNELS) for groups in masked
    ]
