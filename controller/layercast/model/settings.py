"""A session's settings, grouped by subject. `formats/keys` maps the policy's keys to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import ip_address
from math import inf

from layercast.model.curve import DEFAULT_CURVE, Curve
from layercast.model.methods import ORDINARY, Traits, UsersFunction

MAX_LAYERS = 64
DATA_PORT = 5004
LATENCY_S = 0.25


@dataclass(frozen=True)
class Addressing:
    """Where a session's packets are sent."""

    group: str = ""  # the base layer's address, which the other layers' addresses follow
    adaptive_group: str = ""
    channels: int = 0  # If set, this is a line-up, which stands for so many sessions.
    vlan: int = 0
    port: int = DATA_PORT

    def of_channel(self, index: int, layer_count: int) -> "Addressing":
        """Return the addresses of one channel of this line-up."""
        group = str(ip_address(self.group) + index * layer_count)
        adaptive_group = self.adaptive_group and str(ip_address(self.adaptive_group) + index)
        return replace(self, group=group, adaptive_group=adaptive_group, channels=0)


@dataclass(frozen=True)
class RateSettings:
    """The layers' rates, or how the planner is to choose them."""

    layers: int = 3
    fixed_bps: tuple[float, ...] = ()  # each layer's own rate, if the policy fixes them
    is_measured: bool = False  # `fixed_bps` is not the policy's, but what a stock sender sends.
    silent: tuple[int, ...] = ()  # These measured streams are not being sent.
    max_bps: float = inf
    min_bps: float = 0.0
    group_caps_bps: tuple[float, ...] = ()
    ladder_bps: tuple[float, ...] = ()
    utility: str = "fairness"
    names_utility: bool = False  # If the policy names none, a curve makes it "quality".
    users_utility: UsersFunction | None = None
    curve: Curve | None = None  # the policy's, or the sender's
    partition: str = "exact"
    partition_traits: Traits = ORDINARY
    move_rule: str = "release"
    aggregate: int = 0

    @property
    def quality_curve(self) -> Curve | None:
        """The curve by which the rates are chosen, if they are chosen for the picture."""
        is_chosen = self.utility == "quality" and not self.fixed_bps
        return (self.curve or DEFAULT_CURVE) if is_chosen else None

    @cached_property
    def floor_bps(self) -> float:
        """The lowest rate of the base layer: `min_bps`, or what a usable picture needs."""
        if self.fixed_bps or not (curve := self.curve or self.quality_curve):
            return self.min_bps
        allowed_bps = min(self.max_bps, *self.group_caps_bps, inf)
        rungs_bps = (rung for rung in self.ladder_bps if rung <= allowed_bps)
        return max(self.min_bps, min(curve.floor_bps, max(rungs_bps, default=allowed_bps)))

    @cached_property
    def ceiling_bps(self) -> float:
        """The highest rate for one receiver: `max_bps`, or all that the picture can use."""
        if not (curve := self.quality_curve):
            return self.max_bps
        useful_bps = max(curve.useful_bps, self.floor_bps)
        rungs_bps = (rung for rung in self.ladder_bps if rung >= useful_bps)
        return min(self.max_bps, min(rungs_bps, default=useful_bps))


@dataclass(frozen=True)
class RoutingSettings:
    """How the layers' trees are built."""

    method: str = "steiner"
    traits: Traits = ORDINARY
    multipath: bool = False
    protect: bool = False

    @property
    def is_load_aware(self) -> bool:
        """Whether the paths may be chosen by the load on the links."""
        return not self.traits.follows_delay


@dataclass(frozen=True)
class CodingSettings:
    """How a coded session is solved and sent. Other sessions ignore these settings."""

    method: str = "auto"
    sizing: str = "anneal"
    redundancy: float = 0.0
    solver_limit_s: float = 30.0


@dataclass(frozen=True)
class QosSettings:
    """How the switches meter, mark and queue the layers."""

    burst_s: float | None = None
    dscp: tuple[int, ...] = ()  # one code point for all layers, or one for each
    queue: tuple[int, ...] = ()  # one queue for all layers, or one for each

    def dscp_of(self, layer: int) -> int | None:
        return self.dscp[layer % len(self.dscp)] if self.dscp else None

    def queue_of(self, layer: int) -> int | None:
        return self.queue[layer % len(self.queue)] if self.queue else None


@dataclass(frozen=True)
class ReceiverSettings:
    """What the policy says about one receiver."""

    weight: float = 1.0
    max_rate_bps: float = inf
    max_layers: int = MAX_LAYERS
    max_delay_s: float | None = None  # With None, this and the next are the session's.
    loss_tolerance: float | None = None


@dataclass(frozen=True)
class AudienceSettings:
    """Who may receive the session, and what delay and loss the receivers accept."""

    allow: tuple[str, ...] = ()
    max_delay_s: float = inf
    loss_tolerance: float = 0.0
    latency_s: float = LATENCY_S
    receivers: Mapping[str, ReceiverSettings] = field(default_factory=dict)
