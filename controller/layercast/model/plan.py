"""The planner's input, a `Problem`, and its output, a `Plan`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from layercast.model.methods import AddedMethods
from layercast.model.network import Arc, Network, Path
from layercast.model.session import Member, Policy, Session

DEFAULT_SEED = 1


class CrossTraffic(NamedTuple):
    """A unicast flow, or one sender's stream to a plain group. Both compete with the sessions."""

    paths: tuple[Path, ...]  # one to each of its receivers
    rate_bps: float
    is_unicast: bool = True


class CrossShares(NamedTuple):
    """The rate that a plan leaves to the cross traffic on each arc."""

    unicast_bps: Mapping[Arc, float] = {}
    plain_bps: Mapping[Arc, float] = {}  # for plain groups

    def total_bps(self, arc: Arc) -> float:
        return self.unicast_bps.get(arc, 0.0) + self.plain_bps.get(arc, 0.0)


NO_CROSS_TRAFFIC = CrossShares()


@dataclass(frozen=True)
class Problem:
    """Everything that a plan depends on."""

    network: Network
    policy: Policy
    sources: Mapping[str, str]  # session name -> node; absent until the source is seen
    members: Mapping[str, tuple[Member, ...]]
    cross_traffic: tuple[CrossTraffic, ...] = ()
    relays: frozenset[str] | None = None  # hosts that recode; None: wherever the plan needs one
    seed: int = DEFAULT_SEED
    methods: AddedMethods = field(default_factory=dict)

    def network_of(self, session: Session) -> Network:
        """Return the network with only the links up that carry the session's VLAN."""
        return self.network.in_vlan(session.addressing.vlan)


class Substream(NamedTuple):
    """A part of a layer that travels on one tree. A layer has one, unless it is coded."""

    root: str
    rate_bps: float
    arcs: tuple[Arc, ...]  # parents before children
    packets: int = 0  # per generation, in a layer that relays recode
    inputs: tuple[int, ...] = ()  # the layer's substreams that a relay recodes into this one
    start_delay_s: float = 0.0  # from the source to `root`


class Layer(NamedTuple):
    """A layer's rate, and the substreams that carry it."""

    rate_bps: float
    substreams: tuple[Substream, ...] = ()
    flows_bps: Mapping[Arc, float] | None = None  # of a recoded layer: the coded flow on each arc
    generation: int = 0  # of a recoded layer: packets that a receiver gets per generation
    # These arcs to hosts carry a stream twice: at its own address, and at the adaptive group.
    doubled: tuple[Arc, ...] = ()

    @property
    def loads_bps(self) -> Mapping[Arc, float]:
        """The rate that the layer puts on each arc."""
        if self.flows_bps is not None:
            return self.flows_bps
        if len(self.substreams) == 1 and not self.doubled:
            return dict.fromkeys(self.substreams[0].arcs, float(self.substreams[0].rate_bps))
        loads: dict[Arc, float] = {}
        for substream in self.substreams:
            for arc in substream.arcs:
                loads[arc] = loads.get(arc, 0.0) + substream.rate_bps
        for arc in self.doubled:
            loads[arc] += self.rate_bps
        return loads


class IsolatedRate(NamedTuple):
    """What a receiver could get as its session's only one (Yang, section 2.1), and its path."""

    rate_bps: float
    path: Path = ()
    bottleneck: Arc | None = None
    shared: bool = False  # other traffic takes part of the bottleneck
    alone_bps: float = 0.0  # the rate if no other session existed, where that is higher


class Receiver(NamedTuple):
    """A member of a session, with its isolated rate and the indices of the layers that it gets."""

    member: Member
    isolated: IsolatedRate
    layers: tuple[int, ...] = ()


class CodingReport(NamedTuple):
    """How a coded session was solved, and how close to the optimum its plan is."""

    method: str
    bound_bps: float  # no plan that the session's keys allow has a higher summed throughput
    optimal: bool
    relay_switches: tuple[str, ...] = ()
    cut_short: bool = False  # by `solver_limit`


@dataclass(frozen=True)
class SessionPlan:
    """One session's layers and receivers. `source` is None until the source has been seen."""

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
        """Return the summed rate of the layers that the receiver gets."""
        return sum(self.layers[index].rate_bps for index in receiver.layers)


@dataclass(frozen=True)
class Plan:
    """The plans of all sessions, on the network for which they were made."""

    network: Network
    sessions: tuple[SessionPlan, ...]
    cross_shares: CrossShares = NO_CROSS_TRAFFIC


def summed_loads_bps(layers: Iterable[Layer]) -> Mapping[Arc, float]:
    """Return the rate that these layers together put on each arc."""
    total: dict[Arc, float] = {}
    for layer in layers:
        for arc, load_bps in layer.loads_bps.items():
            total[arc] = total.get(arc, 0.0) + load_bps
    return total
