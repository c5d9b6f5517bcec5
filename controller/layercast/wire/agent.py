"""The messages between host agents and the controller, which are JSON in UDP datagrams."""

import json
from typing import Any, NamedTuple

from layercast.model.curve import Points, fault_in
from layercast.model.schemes import PLANNED

AGENT_GROUP = "224.0.0.254"  # set aside for experiments by RFC 4727; the edge switch takes it
AGENT_PORT = 7667
EXPERIMENTS_PORT = 7668  # of the same group, where receivers that adapt hear of each other
SUBSTREAM_PORTS = range(40_000, 50_000)

# The seconds between hellos, by role. The controller forgets an agent that misses three.
HELLO_PERIODS_S = {"send": 0.5, "receive": 1.0, "relay": 0.5}
FIRST_HELLOS_S = 0.2  # until the controller has answered
_MAX_RATE_BPS = 1e15
_USUAL_SCHEME = "scheme", PLANNED


class Hello(NamedTuple):
    """An agent's periodic message to the controller, with its role and its present state."""

    role: str
    session: str = ""
    reported_bps: float = 0.0  # of a receiver; 0 for no limit
    max_layers: int = 0  # that a receiver wants, or a sender has time to encode; 0 for no limit
    sending_bps: tuple[float, ...] = ()  # of a sender: shows that it has followed an announcement
    wants_train: bool = False
    wants_key: bool = False  # of a receiver: its video cannot go on without a key frame
    is_plain: bool = False  # of a sender: stock players can open its streams
    train_packets: int = 0  # of a receiver that wants a train; 0 for a whole one
    needs_repair: bool = False  # of a receiver: it has lately lost a packet
    loss: float = 0.0  # of a receiver: the share of packets that it keeps losing at random
    curve: Points = ()  # of a video's sender: rising rates and scores

    def lasting(self) -> "Hello":
        """Return the hello without its requests, each of which is made only once."""
        return self._replace(wants_train=False, wants_key=False, train_packets=0)


class SubstreamOffer(NamedTuple):
    """One substream of a coded layer. Switches tell substreams apart by their UDP source port."""

    port: int
    weight: int  # its part of the packets; in a mixed layer, its packets per generation
    inputs: tuple[tuple[int, int], ...] = ()  # for a relay: (port, packets per generation)


class LayerOffer(NamedTuple):
    """One layer in an announcement: its group address, its rate and, if coded, its substreams."""

    group: str
    rate_bps: float  # to a sender, what to send now: 0 while nobody takes the layer
    substreams: tuple[SubstreamOffer, ...] = ()
    generation: int = 0  # of a mixed layer: the packets that each receiver gets per generation


class Announcement(NamedTuple):
    """The controller's message to an agent about a session's layers (Yang et al., section 3.3)."""

    session: str
    port: int = 0
    layers: tuple[LayerOffer, ...] = ()
    granted: tuple[int, ...] = ()  # to a receiver: the layers that are routed to it
    replicated: bool = False
    coded: bool = False
    redundancy: float = 0.0
    loss_tolerance: float = 0.0
    measure: bool = False  # the controller cannot see this receiver's capacity
    max_layers: int = 0  # the most that the session may come to have
    error: str = ""
    source: str = ""  # to a sender: the only address that its packets may come from
    key_requests: int = 0  # to a sender: changes whenever a receiver waits for a key frame
    latency_s: float = 0.0  # for how long a receiver waits for repair
    repair_bps: tuple[float, ...] = ()  # by layer, the rate of the repair that is routed
    viewers: tuple[float, ...] = ()  # to a sender: by layer, the weight of those who end at it
    scheme: str = PLANNED

    def repair_bps_of(self, layer: int) -> float:
        return self.repair_bps[layer] if layer < len(self.repair_bps) else 0.0


def encode(message: Hello | Announcement) -> bytes:
    fields = zip(message._fields, message, strict=True)
    stated = {name: value for name, value in fields if value and (name, value) != _USUAL_SCHEME}
    return json.dumps(stated, separators=(",", ":")).encode()


def parse_hello(payload: bytes) -> Hello | None:
    try:
        fields = json.loads(payload)
        hello = Hello(
            fields["role"],
            fields.get("session", ""),
            _rate(fields.get("reported_bps", 0)),
            int(_rate(fields.get("max_layers", 0))),
            tuple(map(_rate, fields.get("sending_bps", ()))),
            fields.get("wants_train") is True,
            fields.get("wants_key") is True,
            fields.get("is_plain") is True,
            int(_rate(fields.get("train_packets", 0))),
            fields.get("needs_repair") is True,
            min(1.0, _rate(fields.get("loss", 0))),
            _curve(fields.get("curve", ())),
        )
        return hello if hello.role in HELLO_PERIODS_S and isinstance(hello.session, str) else None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None


def parse_announcement(payload: bytes) -> Announcement | None:
    try:
        fields = json.loads(payload)
        layers = tuple(
            LayerOffer(
                str(group),
                _rate(rate),
                tuple(map(_substream_offer, substreams)),
                int(_rate(generation)),
            )
            for group, rate, substreams, generation in fields.get("layers", ())
        )
        return Announcement(
            str(fields.get("session", "")),
            int(_rate(fields.get("port", 0))),
            layers,
            tuple(int(_rate(layer)) for layer in fields.get("granted", ())),
            fields.get("replicated") is True,
            fields.get("coded") is True,
            _rate(fields.get("redundancy", 0)),
            _rate(fields.get("loss_tolerance", 0)),
            fields.get("measure") is True,
            int(_rate(fields.get("max_layers", 0))),
            str(fields.get("error", "")),
            str(fields.get("source", "")),
            int(_rate(fields.get("key_requests", 0))),
            _rate(fields.get("latency_s", 0)),
            tuple(map(_rate, fields.get("repair_bps", ()))),
            tuple(map(_rate, fields.get("viewers", ()))),
            str(fields.get("scheme", PLANNED)),
        )
    except (ValueError, TypeError, AttributeError, RecursionError):
        return None


def encode_experiment(session: str, layers: int) -> bytes:
    """Return a receiver's notice to the others that it has risen to so many layers."""
    return bytes([layers]) + session.encode()


def parse_experiment(payload: bytes, session: str) -> int:
    """Return the number of layers in a notice about this session, or else 0."""
    return payload[0] if payload and payload[1:] == session.encode() else 0


def _curve(listed: Any) -> Points:
    points = tuple((_rate(rate), _rate(score)) for rate, score in listed)
    if points and (fault := fault_in(points)):
        raise ValueError(fault)
    return points


def _substream_offer(fields: Any) -> SubstreamOffer:
    port, weight, inputs = fields
    pairs = tuple((int(_rate(source)), int(_rate(packets))) for source, packets in inputs)
    return SubstreamOffer(int(_rate(port)), int(_rate(weight)), pairs)


def _rate(value: Any) -> float:
    if not isinstance(value, int | float) or not 0 <= value <= _MAX_RATE_BPS:
        raise ValueError(value)
    return float(value)
