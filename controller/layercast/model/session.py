"""What users ask for: sessions, the policy that holds them, and their members."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import ip_address, ip_network
from math import inf
from typing import NamedTuple

from layercast.model.methods import ORDINARY, Traits
from layercast.model.names import Scoped

MAX_LAYERS = 64
DATA_PORT = 5004


@dataclass(frozen=True)
class ReceiverSettings:
    """What the policy says about one receiver."""

    weight: float = 1.0
    max_rate_bps: float = inf
    max_layers: int = MAX_LAYERS
    max_delay_s: float | None = None  # None: the session's
    loss_tolerance: float | None = None


class Member(NamedTuple):
    """A host that has joined a session, with its settings resolved."""

    host: str
    node: str  # where it attaches; hosts behind one port share a node
    requested: tuple[int, ...]  # layer indices, from 0, ascending
    reported_bps: float = inf
    weight: float = 1.0
    max_delay_s: float = inf
    loss_tolerance: float = 0.0
    is_adaptive: bool = False  # it has joined the adaptive group, and is sent its stream there
    is_damped: bool = False  # `reported_bps` only keeps it from moving up again too soon


def delay_bounds_s(members: Iterable[Member]) -> dict[str, float]:
    """Return the tightest delay bound at each of the members' nodes."""
    bounds_s: dict[str, float] = {}
    for member in members:
        bounds_s[member.node] = min(member.max_delay_s, bounds_s.get(member.node, inf))
    return bounds_s


class Override(NamedTuple):
    """What an operator has set for one host in one session."""

    static: bool = False  # a member, whatever IGMP says
    rate_bps: float = inf


Overrides = Mapping[str, Mapping[str, Override]]  # session -> host name or address -> override


@dataclass(frozen=True)
class Session:
    """One stream. docs/files.md explains each field under its key in the policy."""

    name: str
    source: str
    group: str = ""
    layers: int = 3
    layer_rates_bps: tuple[float, ...] = ()
    max_rate_bps: float = inf
    min_rate_bps: float = 0.0
    group_caps_bps: tuple[float, ...] = ()
    ladder_bps: tuple[float, ...] = ()
    max_delay_s: float = inf
    utility: str = "fairness"
    loss_tolerance: float = 0.0
    weight: float = 1.0
    mode: str = "layered"
    partition: str = "exact"
    move_rule: str = "release"
    aggregate: int = 0
    routing: str = "steiner"
    coding: str = "auto"
    sizing: str = "anneal"
    cumulative: bool = True
    redundancy: float = 0.0
    solver_limit_s: float = 30.0
    protect: bool = False
    allow: tuple[str, ...] = ()
    port: int = DATA_PORT
    receivers: Mapping[str, ReceiverSettings] = field(default_factory=dict)
    multipath: bool = False
    burst_s: float | None = None
    vlan: int = 0
    dscp: tuple[int, ...] = ()  # one for all layers, or one for each
    queue: tuple[int, ...] = ()  # likewise
    channels: int = 0  # if set, this is a line-up, which stands for so many sessions
    adaptive_group: str = ""
    routing_traits: Traits = ORDINARY  # of the method that `routing` names
    partition_traits: Traits = ORDINARY  # likewise

    @property
    def layer_count(self) -> int:
        return len(self.layer_rates_bps) or self.layers

    @property
    def replicated(self) -> bool:
        return self.mode == "replicated"

    @property
    def coded(self) -> bool:
        return self.routing_traits.is_coded

    @property
    def is_load_aware(self) -> bool:
        """Whether the session's paths may be chosen by the load on the links."""
        return not self.routing_traits.follows_delay

    @property
    def uses_multipath(self) -> bool:
        """Whether `multipath` has an effect. Fixed or coded layers take several paths anyway."""
        may_choose_trees = self.is_load_aware and not self.routing_traits.is_users
        return self.multipath and may_choose_trees and not (self.layer_rates_bps or self.coded)

    @property
    def needs_lower_layers(self) -> bool:
        """Whether a layer is useful only together with all those below it."""
        return self.cumulative and not self.replicated

    @property
    def has_delay_bound(self) -> bool:
        own = any(settings.max_delay_s is not None for settings in self.receivers.values())
        return own or self.max_delay_s < inf

    @property
    def is_delay_sensitive(self) -> bool:
        """Whether a change in a link's delay can make the session's trees wrong."""
        return self.has_delay_bound or self.routing_traits.follows_delay

    @property
    def highest_loss_tolerance(self) -> float:
        """The session's loss tolerance, or a single receiver's if that is higher."""
        own = (settings.loss_tolerance or 0.0 for settings in self.receivers.values())
        return max([self.loss_tolerance, *own])

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """The multicast address of each layer."""
        first = ip_address(self.group)
        return tuple(str(first + index) for index in range(self.layer_count))

    @cached_property
    def scoped_groups(self) -> tuple[Scoped, ...]:
        return tuple(Scoped(group, self.vlan) for group in self.groups)

    @cached_property
    def joinable_groups(self) -> tuple[Scoped, ...]:
        """The layers' groups, and then the adaptive group if there is one."""
        adaptive = [Scoped(self.adaptive_group, self.vlan)] if self.adaptive_group else []
        return *self.scoped_groups, *adaptive

    @property
    def group_count(self) -> int:
        """The number of addresses that the session takes, with all its channels if it has any."""
        return self.layer_count * max(1, self.channels)

    def dscp_of(self, layer: int) -> int | None:
        return self.dscp[layer % len(self.dscp)] if self.dscp else None

    def queue_of(self, layer: int) -> int | None:
        return self.queue[layer % len(self.queue)] if self.queue else None

    def expanded(self) -> tuple["Session", ...]:
        """Return the channels of a line-up, or else the session itself.

        >>> [(s.name, s.group) for s in Session("tv", "h1", "239.1.0.1", channels=2).expanded()]
        [('tv-1', '239.1.0.1'), ('tv-2', '239.1.0.4')]
        """
        return self._channels or (self,)

    @cached_property
    def _channels(self) -> tuple["Session", ...]:
        return tuple(
            replace(
                self,
                name=f"{self.name}-{k + 1}",
                group=str(ip_address(self.group) + k * self.layer_count),
                adaptive_group=self.adaptive_group and str(ip_address(self.adaptive_group) + k),
                channels=0,
            )
            for k in range(self.channels)
        )

    def allows(self, addresses: Iterable[str]) -> bool:
        """Return whether a host with these addresses may join."""
        return not self.allow or any(
            ip_address(address) in ip_network(network)
            for address in addresses
            for network in self.allow
        )

    def member(
        self,
        host: str,
        node: str,
        requested: Iterable[int] | None = None,
        reported_bps: float = inf,
        aliases: Iterable[str] = (),
    ) -> Member:
        """Return the host as a member, with the settings listed for its name or an alias."""
        listed = (self.receivers[name] for name in (host, *aliases) if name in self.receivers)
        own = next(listed, _NO_SETTINGS)
        wanted = range(self.layer_count) if requested is None else sorted(requested)
        return Member(
            host,
            node,
            tuple(layer for layer in wanted if layer < own.max_layers),
            min(reported_bps, own.max_rate_bps),
            own.weight,
            self.max_delay_s if own.max_delay_s is None else own.max_delay_s,
            self.loss_tolerance if own.loss_tolerance is None else own.loss_tolerance,
        )


_NO_SETTINGS = ReceiverSettings()


@dataclass(frozen=True)
class Policy:
    """The sessions, and the settings that apply to all of them."""

    sessions: tuple[Session, ...] = ()
    headroom: float = 0.05
    sharing: str = "max-min"
    query_interval_s: float = 30.0
    querier: tuple[str, ...] = ()  # at most one address of each family
    router_ports: tuple[str, ...] = ()  # patterns such as "s1:eth0"
    detect_routers: bool = True
    host_ports: tuple[str, ...] = ()  # likewise
    storm_limit: int = 10_000  # flooded packets per second and switch
