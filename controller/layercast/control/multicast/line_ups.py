"""Line-ups: which channels are idle, and keeping their packets from the controller."""

from ipaddress import ip_address, summarize_address_range

from layercast.control.edge.membership import GroupMembership
from layercast.control.events import PortId
from layercast.control.multicast.agents import AgentTable
from layercast.control.multicast.sessions import SessionTable
from layercast.model.session import Session
from layercast.openflow import entries
from layercast.openflow.entries import Flow
from layercast.openflow.pipeline import DISCARD, IPV4, IPV6, in_vlan
from layercast.openflow.tables import SwitchTables


class LineUps:
    """A closed channel has no plan and no entries. A few entries per line-up drop its packets."""

    def __init__(
        self,
        sessions: SessionTable,
        membership: GroupMembership,
        agents: AgentTable,
        tables: SwitchTables,
    ) -> None:
        self._sessions, self._membership, self._agents = sessions, membership, agents
        self._tables = tables
        self._drops: dict[str, tuple[int, list[Flow]]] = {}  # by line-up, with their switch

    def wanted_channels(self) -> list[Session]:
        """Return the closed channels that hosts have joined."""
        joined = filter(None, map(self._sessions.of_group, self._membership.groups()))
        return list({s.name: s for s in joined if not self._sessions.is_open(s.name)}.values())

    def idle_channels(self) -> list[str]:
        """Return the open channels that no host has joined, and that have no agent."""
        channels = (s for s in self._sessions if self._sessions.is_channel(s.name))
        return [channel.name for channel in channels if not self._is_in_use(channel)]

    def set_source(self, line_up: Session, port: PortId | None) -> None:
        """Drop at this port what the source sends to channels without a tree."""
        self._set_drops(
            line_up.name, port.dpid if port else 0, _drops(line_up, port) if port else []
        )

    def policy_changed(self) -> None:
        for name in self._drops.keys() - {line_up.name for line_up in self._sessions.line_ups()}:
            self._set_drops(name, 0, [])

    def _set_drops(self, name: str, dpid: int, flows: list[Flow]) -> None:
        old_dpid, old = self._drops.pop(name, (dpid, []))
        if old_dpid != dpid:
            self._tables.change(old_dpid, old, ())
        if flows:
            self._tables.change(dpid, old if old_dpid == dpid else (), flows)
            self._drops[name] = dpid, flows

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
    first = ip_address(line_up.group)
    family, field = (IPV6, "ipv6_dst") if first.version == 6 else (IPV4, "ipv4_dst")
    scope = ("in_port", port.number), in_vlan(line_up.vlan), family
    blocks = summarize_address_range(first, first + line_up.group_count - 1)
    masked = ((str(block.network_address), str(block.netmask)) for block in blocks)
    return [
        Flow(DISCARD, (*scope, (field, groups)), (), entries.IDLE_CHANNELS) for groups in masked
    ]
