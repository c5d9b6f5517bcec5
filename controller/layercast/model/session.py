"""What users ask for: sessions, the policy that holds them, and their members."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_address, ip_network
from math import inf
from typing import NamedTuple

MAX_LAYERS = 64
DATA_PORT = 5004


@dataclass(frozen=True)
class ReceiverSettings:
    weight: float = 1.0
    max_rate_bps: float = inf
    max_layers: int = MAX_LAYERS
    max_delay_s: float | None = None  # None: the session's
    loss_tolerance: float | None = None


class Member(NamedTuple):
    """A host that has joined a session, with its settings resolved."""

    host: str
    node: str  # where it attaches; hosts behind one port share a node
    asks: tuple[int, ...]  # layer indices, from 0, ascending
    reported_bps: float = inf
    weight: float = 1.0
    max_delay_s: float = inf
    loss_tolerance: float = 0.0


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

    @property
    def layer_count(self) -> int:
        return len(self.layer_rates_bps) or self.layers

    @property
    def replicated(self) -> bool:
        return self.mode == "replicated"

    @property
    def coded(self) -> bool:
        return self.routing == "coded"

    @property
    def in_order(self) -> bool:
        """Whether a layer is of use only with all those below it."""
        return self.cumulative and not self.replicated

    @property
    def minds_delay(self) -> bool:
        own = any(settings.max_delay_s is not None for settings in self.receivers.values())
        return own or self.max_delay_s < inf or self.routing == "shortest"

    @cached_property
    def groups(self) -> tuple[str, ...]:
        first = ip_address(self.group)
        return tuple(str(first + index) for index in range(self.layer_count))

    def allows(self, addresses: Iterable[str]) -> bool:
        """Whether a host with these addresses may join."""
        return not self.allow or any(
            ip_address(address) in ip_network(network)
            for address in addresses
            for network in self.allow
        )

    def member(
        self,
        host: str,
        node: str,
        asks: Iterable[int] | None = None,
        reported_bps: float = inf,
        aliases: Iterable[str] = (),
    ) -> Member:
        """Apply the settings listed under the host's name, or under one of its `aliases`."""
        listed = (self.receivers[name] for name in (host, *aliases) if name in self.receivers)
        own = next(listed, _NO_SETTINGS)
        wanted = range(self.layer_count) if asks is None else sorted(asks)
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
    sessions: tuple[Session, ...] = ()
    headroom: float = 0.05
    sharing: str = "max-min"
    query_interval_s: float = 30.0
