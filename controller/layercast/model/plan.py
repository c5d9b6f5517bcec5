"""The planner's question and its answer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from layercast.model.network import Arc, Network, Path
from layercast.model.session import Member, Policy, Session

DEFAULT_SEED = 1


class CrossFlow(NamedTuple):
    """Unicast traffic that competes with the sessions."""

    path: Path
    rate_bps: float


@dataclass(frozen=True)
class Problem:
    network: Network
    policy: Policy
    sources: Mapping[str, str]  # session name -> node; absent until the source is seen
    members: Mapping[str, tuple[Member, ...]]
    cross_flows: tuple[CrossFlow, ...] = ()
    relays: frozenset[str] | None = None  # hosts that recode; None: wherever the plan needs one
    seed: int = DEFAULT_SEED


class Strand(NamedTuple):
    """One tree of group entries. A layer is one strand, unless it is coded."""

    root: str
    rate_bps: float
    arcs: tuple[Arc, ...]  # parents before children
    packets: int = 0  # per generation, in a layer that is mixed
    inputs: tuple[int, ...] = ()  # the layer's strands that a relay mixes into this one
    start_delay_s: float = 0.0  # from the source to `root`


class Layer(NamedTuple):
    rate_bps: float
    strands: tuple[Strand, ...] = ()
    flows_bps: Mapping[Arc, float] | None = None  # of a mixed layer: the program's flow
    generation: int = 0  # of a mixed layer: packets that a receiver gets per generation

    @property
    def loads_bps(self) -> Mapping[Arc, float]:
        if self.flows_bps is not None:
            return self.flows_bps
        loads: dict[Arc, float] = {}
        for strand in self.strands:
            for arc in strand.arcs:
                loads[arc] = loads.get(arc, 0.0) + strand.rate_bps
        return loads


class Isolation(NamedTuple):
    """A receiver's isolated rate, and how it came about."""

    rate_bps: float
    path: Path = ()
    bottleneck: Arc | None = None
    shared: bool = False  # other traffic takes part of the bottleneck


class Receiver(NamedTuple):
    member: Member
    isolation: Isolation
    layers: tuple[int, ...] = ()


class CodingReport(NamedTuple):
    method: str
    bound_bps: float  # no plan with these layers has a higher summed throughput
    optimal: bool
    relay_switches: tuple[str, ...] = ()


@dataclass(frozen=True)
class SessionPlan:
    session: Session
    source: str | None = None
    layers: tuple[Layer, ...] = ()
    receivers: tuple[Receiver, ...] = ()
    coding: CodingReport | None = None
    notes: tuple[str, ...] = ()

    @property
    def rates_bps(self) -> tuple[float, ...]:
        return tuple(layer.rate_bps for layer in self.layers)

    def rate_bps(self, receiver: Receiver) -> float:
        return sum(self.layers[index].rate_bps for index in receiver.layers)


@dataclass(frozen=True)
class Plan:
    network: Network
    sessions: tuple[SessionPlan, ...]
    cross_bps: Mapping[Arc, float] = field(default_factory=dict)  # left to unicast traffic


def summed_loads_bps(layers: Iterable[Layer]) -> Mapping[Arc, float]:
    total: dict[Arc, float] = {}
    for layer in layers:
        for arc, load_bps in layer.loads_bps.items():
            total[arc] = total.get(arc, 0.0) + load_bps
    return total
