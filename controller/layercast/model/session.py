"""What users ask for: sessions, the policy that holds them, and their members."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import ip_address, ip_network
from math import inf
from typing import Any, NamedTuple

from layercast.model.curve import Curve
from layercast.model.modes import CUMULATIVE, Mode
from layercast.model.names import Scoped
from layercast.model.schemes import PLANNED, is_blind
from layercast.model.settings import (
    Addressing,
    AudienceSettings,
    CodingSettings,
    QosSettings,
    RateSettings,
    ReceiverSettings,
    RoutingSettings,
)

SILENT_BPS = 1e3  # the rate that is planned for a layer which a stock sender leaves out


class Member(NamedTuple):
    """A host that has joined a session, with its settings resolved."""

    host: str
    node: str  # Hosts behind one port share a node.
    requested: tuple[int, ...]  # layer indices, from 0, ascending
    reported_bps: float = inf
    weight: float = 1.0
    max_delay_s: float = inf
    loss_tolerance: float = 0.0
    is_adaptive: bool = False  # The host has joined the adaptive group.
    is_damped: bool = False  # `reported_bps` is a cap that keeps it from moving up too soon.
    repair_share: float = 0.0  # of its rate, which repair packets add on its path
    limit_bps: float = inf  # An operator has set this, and `reported_bps` is no higher.


def delay_bounds_s(members: Iterable[Member]) -> dict[str, float]:
    """Return the tightest delay bound at each of the members' nodes."""
    bounds_s: dict[str, float] = {}
    for member in members:
        bounds_s[member.node] = min(member.max_delay_s, bounds_s.get(member.node, inf))
    return bounds_s


def mixed_nodes(members: Iterable[Member]) -> set[str]:
    """Return the nodes with members both at the adaptive group and at a stream's own address."""
    nodes: tuple[set[str], set[str]] = set(), set()
    for member in members:
        nodes[member.is_adaptive].add(member.node)
    return nodes[False] & nodes[True]


class Override(NamedTuple):
    """What an operator has set for one host in one session."""

    static: bool = False  # a member, whatever IGMP says
    rate_bps: float = inf


Overrides = Mapping[str, Mapping[str, Override]]  # session -> host name or address -> override


@dataclass(frozen=True)
class Session:
    """One source's stream. docs/files.md explains each setting under its key in the policy."""

    name: str
    source: str
    weight: float = 1.0
    mode: Mode = CUMULATIVE
    addressing: Addressing = field(default_factory=Addressing)
    rates: RateSettings = field(default_factory=RateSettings)
    routing: RoutingSettings = field(default_factory=RoutingSettings)
    coding: CodingSettings = field(default_factory=CodingSettings)
    qos: QosSettings = field(default_factory=QosSettings)
    audience: AudienceSettings = field(default_factory=AudienceSettings)
    backups: tuple[str, ...] = ()  # the other sources, in order of preference
    scheme: str = PLANNED  # All sessions have their policy's scheme.

    @property
    def is_blind(self) -> bool:
        """Whether a host is sent whatever it joins, however little its path carries."""
        return is_blind(self.scheme)

    @property
    def sources(self) -> tuple[str, ...]:
        return self.source, *self.backups

    @property
    def layer_count(self) -> int:
        rates = self.rates
        return rates.layers if rates.is_measured else len(rates.fixed_bps) or rates.layers

    @property
    def is_coded(self) -> bool:
        return self.routing.traits.is_coded

    @property
    def may_be_measured(self) -> bool:
        """Whether a stock sender could send the session, at rates that the policy leaves open."""
        return not self.is_coded and (self.rates.is_measured or not self.rates.fixed_bps)

    @property
    def uses_multipath(self) -> bool:
        """Whether `multipath` has an effect. Fixed or coded layers take several paths anyway."""
        may_choose_trees = self.routing.is_load_aware and not self.routing.traits.is_users
        return (
            self.routing.multipath
            and may_choose_trees
            and not (self.rates.fixed_bps or self.is_coded)
        )

    @property
    def has_delay_bound(self) -> bool:
        own = any(settings.max_delay_s is not None for settings in self.audience.receivers.values())
        return own or self.audience.max_delay_s < inf

    @property
    def is_delay_sensitive(self) -> bool:
        """Whether a change in a link's delay can make the session's trees wrong."""
        return self.has_delay_bound or self.routing.traits.follows_delay

    @property
    def highest_loss_tolerance(self) -> float:
        """The session's loss tolerance, or a single receiver's if that is higher."""
        own = (settings.loss_tolerance or 0.0 for settings in self.audience.receivers.values())
        return max([self.audience.loss_tolerance, *own])

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """The multicast address of each layer."""
        first = ip_address(self.addressing.group)
        return tuple(str(first + index) for index in range(self.layer_count))

    @cached_property
    def scoped_groups(self) -> tuple[Scoped, ...]:
        return tuple(Scoped(group, self.addressing.vlan) for group in self.groups)

    @cached_property
    def joinable_groups(self) -> tuple[Scoped, ...]:
        """The layers' groups, and then the adaptive group if there is one."""
        adaptive = (
            [Scoped(self.addressing.adaptive_group, self.addressing.vlan)]
            if self.addressing.adaptive_group
            else []
        )
        return *self.scoped_groups, *adaptive

    def layer_at(self, group: Scoped) -> int | None:
        """Return the index of the layer that has this address, or None if no layer has."""
        return self.scoped_groups.index(group) if group in self.scoped_groups else None

    @property
    def group_count(self) -> int:
        """The number of addresses that the session takes, with all its channels if it has any."""
        return self.layer_count * max(1, self.addressing.channels)

    def expanded(self) -> tuple["Session", ...]:
        """Return the channels of a line-up, or else the session itself.

        >>> line_up = Session("tv", "h1", addressing=Addressing("239.1.0.1", channels=2))
        >>> [(s.name, s.groups[0]) for s in line_up.expanded()]
        [('tv-1', '239.1.0.1'), ('tv-2', '239.1.0.4')]
        """
        return self._channels or (self,)

    @cached_property
    def _channels(self) -> tuple["Session", ...]:
        addressing = self.addressing
        return tuple(
            replace(
                self,
                name=f"{self.name}-{k + 1}",
                addressing=addressing.of_channel(k, self.layer_count),
            )
            for k in range(addressing.channels)
        )

    def with_rates(self, **changes: Any) -> "Session":
        return replace(self, rates=replace(self.rates, **changes))

    def as_measured(self, sent_bps: Sequence[float]) -> "Session":
        """Return the session with its layers fixed at these rates, of which 0 is a silent layer."""
        rates_bps: list[float] = []
        for rate_bps in sent_bps[: 1 + max(k for k, rate in enumerate(sent_bps) if rate)]:
            # A silent layer keeps its place, and replicated streams stay in ascending order.
            below_bps = rates_bps[-1] if rates_bps and not self.mode.combines_layers else SILENT_BPS
            rates_bps.append(rate_bps or below_bps)
        rates_bps[0] = min(rates_bps[0], self.rates.max_bps)
        silent = (k for k, rate in enumerate(sent_bps) if not (rate or self.mode.combines_layers))
        return self.with_rates(fixed_bps=tuple(rates_bps), is_measured=True, silent=tuple(silent))

    def with_curve(self, curve: Curve) -> "Session":
        """Return the session for a video with this curve, whose points yield to the policy's."""
        rates = self.rates
        return self.with_rates(
            curve=curve._replace(points=rates.curve.points) if rates.curve else curve,
            utility=rates.utility if rates.names_utility else "quality",
        )

    def allows(self, addresses: Iterable[str]) -> bool:
        """Return whether a host with these addresses may join."""
        return not self.audience.allow or any(
            ip_address(address) in ip_network(network)
            for address in addresses
            for network in self.audience.allow
        )

    def member(
        self,
        host: str,
        node: str,
        requested: Iterable[int] | None = None,
        reported_bps: float = inf,
        aliases: Iterable[str] = (),
        limit_bps: float = inf,
    ) -> Member:
        """Return the host as a member, with the settings listed for its name or an alias."""
        listed = (
            self.audience.receivers[name]
            for name in (host, *aliases)
            if name in self.audience.receivers
        )
        own = next(listed, _NO_SETTINGS)
        wanted = range(self.layer_count) if requested is None else sorted(requested)
        limit_bps = min(limit_bps, own.max_rate_bps)
        return Member(
            host,
            node,
            tuple(k for k in wanted if k < own.max_layers and k not in self.rates.silent),
            min(reported_bps, limit_bps),
            own.weight,
            self.audience.max_delay_s if own.max_delay_s is None else own.max_delay_s,
            self.audience.loss_tolerance if own.loss_tolerance is None else own.loss_tolerance,
            limit_bps=limit_bps,
        )


_NO_SETTINGS = ReceiverSettings()


@dataclass(frozen=True)
class Policy:
    """The sessions, and the settings that apply to all of them."""

    sessions: tuple[Session, ...] = ()
    scheme: str = PLANNED
    headroom: float = 0.05
    sharing: str = "max-min"
    query_interval_s: float = 30.0
    querier: tuple[str, ...] = ()  # at most one address of each family
    router_ports: tuple[str, ...] = ()  # patterns such as "s1:eth0"
    detect_routers: bool = True
    host_ports: tuple[str, ...] = ()  # patterns of the same kind
    storm_limit: int = 10_000  # flooded packets per second and switch
    hosts_per_port: int = 4096
    groups_per_port: int = 8192
    senders_per_port: int = 8192  # A sender counts once for each plain group that it sends to.
    packets_per_port: int = 400  # of each kind that go to the controller, per second
