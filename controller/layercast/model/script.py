"""The events of an experiment, and the state that they lead to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from layercast.model.network import Arc, Network
from layercast.model.settings import MAX_LAYERS
from layercast.model.units import format_rate


@dataclass(frozen=True)
class Join:
    """A host joins a session."""

    at_s: float
    host: str
    session: str
    max_rate_bps: float = inf
    max_layers: int = MAX_LAYERS


@dataclass(frozen=True)
class Leave:
    """A host leaves a session."""

    at_s: float
    host: str
    session: str


@dataclass(frozen=True)
class LinkState:
    """A link fails or is restored."""

    at_s: float
    arc: Arc
    up: bool


@dataclass(frozen=True)
class CapacityChange:
    """One or both directions of a link get another capacity."""

    at_s: float
    capacities_bps: Mapping[Arc, float]


@dataclass(frozen=True)
class LossChange:
    """One or both directions of a link drop another share of their packets, at random."""

    at_s: float
    shares: Mapping[Arc, float]


@dataclass(frozen=True)
class Traffic:
    """Unicast UDP between two hosts, until a later event sets its rate to 0."""

    at_s: float
    sender: str
    receiver: str
    rate_bps: float


NetworkEvent = LinkState | CapacityChange | LossChange | Traffic
ScriptEvent = Join | Leave | NetworkEvent

FASTEST_TRAFFIC_BPS = 1e9  # A `traffic` event with a higher rate sends only this much.
FAILS, IS_RESTORED = "fails", "is restored"


def describe(event: ScriptEvent) -> str:
    match event:
        case Join(_, host, session):
            return f"{host} joins {session}"
        case Leave(_, host, session):
            return f"{host} leaves {session}"
        case LinkState(_, arc, up):
            return f"link {arc.id} {IS_RESTORED if up else FAILS}"
        case CapacityChange(_, rates_bps):
            changed = ((arc, format_rate(rate_bps)) for arc, rate_bps in rates_bps.items())
            return ", ".join(f"{arc.tail} -> {arc.head} is now {rate}" for arc, rate in changed)
        case LossChange(_, shares):
            return ", ".join(f"{a.tail} -> {a.head} loses {100 * s:g}%" for a, s in shares.items())
        case Traffic(_, sender, receiver, rate_bps):
            return f"{sender} sends {format_rate(rate_bps)} of unicast to {receiver}"


def seed_of(join: Join, seed: int) -> str:
    """Return the seed for the random choices of the receiver that a join starts."""
    return f"{seed} {join.at_s} {join.session} {join.host}"


class Outcome(NamedTuple):
    """The network, the members and the unicast traffic after some events."""

    network: Network
    joins: tuple[Join, ...]
    traffic: tuple[Traffic, ...]


def outcome(network: Network, events: Iterable[ScriptEvent]) -> Outcome:
    """Return the state after the last event."""
    joins: dict[tuple[str, str], Join] = {}
    traffic: dict[tuple[str, str], Traffic] = {}
    for event in events:
        match event:
            case Join():
                joins[event.session, event.host] = event
            case Leave():
                joins.pop((event.session, event.host), None)
            case LinkState(up=True):
                network = replace(network, failed=network.failed - {event.arc.id})
            case LinkState():
                network = replace(network, failed=network.failed | {event.arc.id})
            case CapacityChange():
                network = network.with_capacities(event.capacities_bps)
            case Traffic():
                traffic[event.sender, event.receiver] = event
    flowing = tuple(flow for flow in traffic.values() if flow.rate_bps)
    return Outcome(network, tuple(joins.values()), flowing)
