"""The policy's keys. Files, flags, the REST API and its schema all read these tables."""

from collections.abc import Callable
from dataclasses import replace
from ipaddress import ip_address, ip_network
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

from layercast.formats.value import Value
from layercast.model.curve import Curve, fault_in
from layercast.model.modes import CUMULATIVE, NON_CUMULATIVE, REPLICATED
from layercast.model.names import canonical
from layercast.model.session import Policy, Session
from layercast.model.settings import MAX_LAYERS, ReceiverSettings

MAX_CHANNELS = 4096
MAX_SOURCES = 8


class Key(NamedTuple):
    """One key of the policy: the field that it sets, how its value is read, and its help text."""

    field: str  # such as "weight", or "rates.layers" for a field of a group of settings
    read: Callable[[Value], Any]
    help: str


def read_keys(fields: dict[str, Value], keys: dict[str, Key]) -> dict[str, Any]:
    return {keys[name].field: keys[name].read(value) for name, value in fields.items()}


def read_session(fields: dict[str, Value]) -> Session:
    """Return the session that these keys describe, with the default for every other key."""
    settings = read_keys(fields, SESSION_KEYS)
    layered = CUMULATIVE if settings.pop("cumulative", True) else NON_CUMULATIVE
    settings["mode"] = REPLICATED if settings.get("mode") == REPLICATED.name else layered
    source, *backups = settings.pop("source")
    session = Session(settings.pop("name"), source, backups=tuple(backups))
    for path, value in settings.items():
        field, _, inner = path.partition(".")
        changed = replace(getattr(session, field), **{inner: value}) if inner else value
        session = replace(session, **{field: changed})
    session = session.with_rates(names_utility="utility" in fields)
    return session.with_curve(session.rates.curve) if session.rates.curve else session


def default_of(key: str) -> Any:
    """Return the value that a key of the policy or of a session has when it is left out."""
    if key in ("mode", "cumulative"):
        return CUMULATIVE.name if key == "mode" else True
    owner = Policy() if key in POLICY_KEYS else Session("", "")
    return attrgetter((POLICY_KEYS | SESSION_KEYS)[key].field)(owner)


def layer_count(value: Value) -> int:
    return value.whole(1, MAX_LAYERS)


def layer_rates(value: Value) -> tuple[float, ...]:
    rates = _rates(value)
    if len(rates) > MAX_LAYERS:
        raise value.error(f"at most {MAX_LAYERS} layers")
    return rates


def _finite_rate(value: Value) -> float:
    if (rate := value.rate()) == inf:
        raise value.error("must be a finite rate")
    return rate


def _rates(value: Value) -> tuple[float, ...]:
    rates = tuple(_finite_rate(item) for item in value.listed())
    if not rates or not all(rates):
        raise value.error("expected rates above 0, as in [1M, 2M]")
    return rates


def _caps(value: Value) -> tuple[float, ...]:
    caps = tuple(item.positive_rate() for item in value.listed())
    if list(caps) != sorted(caps):
        raise value.error("each cap must be at least the one before it")
    return caps


def group_address(value: Value) -> str:
    address = value.parsed(ip_address)
    if not address.is_multicast:
        raise value.error(f"{address} is not a multicast address; try 239.10.0.1")
    link_local = address.packed[1] & 15 <= 2 if address.version == 6 else address < _ROUTED
    if link_local:
        raise value.error(f"{address} is reserved for the local link; try 239.10.0.1 or ff15::1")
    return str(address)


_ROUTED: Any = ip_address("224.0.1.0")


def source_values(value: Value) -> list[Value]:
    """Return the items of a session's `source`. One name stays whole, even if it has a comma."""
    return value.items() if isinstance(value.content, list) else [value]


def _sources(value: Value) -> tuple[str, ...]:
    sources = tuple(canonical(item.text()) for item in source_values(value))
    if not 1 <= len(sources) <= MAX_SOURCES:
        raise value.error(f"name one source, or a list of up to {MAX_SOURCES}")
    return sources


def _limit(value: Value) -> int:
    return value.whole(1, 10**6)


def _networks(value: Value) -> tuple[str, ...]:
    if not value.listed():
        raise value.error("name at least one network, or leave the key out to allow all")
    return tuple(str(item.parsed(lambda text: ip_network(text, False))) for item in value.listed())


def _redundancy(value: Value) -> float:
    if (share := value.number()) > 1:
        raise value.error("at most 1, which doubles the packets")
    return share


def _burst(value: Value) -> float:
    if not 0.01 <= (seconds := value.time()) <= 60:
        raise value.error("must be from 10ms to 60s")
    return seconds


def latency(value: Value) -> float:
    if (seconds := value.time()) and not 0.05 <= seconds <= 2:
        raise value.error("must be from 50ms to 2s, or 0 for no repair")
    return seconds


def curve(value: Value) -> Curve:
    """Read a mapping of rates to scores, or the same as a list in the form RATE:SCORE."""
    if isinstance(value.content, dict):
        rows = [(replace(score, content=rate), score) for rate, score in value.mapping().items()]
    else:
        rows = list(map(_point, value.listed()))
    points = tuple(sorted((_finite_rate(rate), score.number()) for rate, score in rows))
    if fault := fault_in(points):
        raise value.error(fault)
    return Curve(points)


def _point(item: Value) -> tuple[Value, Value]:
    rate, colon, score = item.text().partition(":")
    if not colon:
        raise item.error(f"expected RATE:SCORE, as in 1M:80, not '{item.text()}'")
    return replace(item, content=rate), replace(item, content=score)


def _query_interval(value: Value) -> float:
    if not 1 <= (interval := value.time()) <= 125:
        raise value.error("must be from 1s to 125s")
    return interval


def _per_layer(highest: int) -> Callable[[Value], tuple[int, ...]]:
    def read(value: Value) -> tuple[int, ...]:
        if not value.listed():
            raise value.error("give one number, or one for each layer")
        return tuple(item.whole(0, highest) for item in value.listed())

    return read


def _querier(value: Value) -> tuple[str, ...]:
    addresses = [item.parsed(ip_address) for item in value.listed()]
    for address in addresses:
        if address.is_multicast or address.is_unspecified or address.is_loopback:
            raise value.error(f"{address} is no host's address; take a free one of the subnet")
        if address.version == 6 and (not address.is_link_local or "%" in str(address)):
            raise value.error(f"MLD needs a link-local address such as fe80::2, not {address}")
    if len({address.version for address in addresses}) < len(addresses):
        raise value.error("at most one IPv4 and one IPv6 address")
    return tuple(map(str, addresses))


def _ports(value: Value) -> tuple[str, ...]:
    for item in value.listed():
        if not all(item.text().rpartition(":")):
            raise item.error(f"expected SWITCH:PORT, as in s1:eth0 or '*:3', not '{item.text()}'")
    return tuple(item.text() for item in value.listed())


def _receivers(value: Value) -> dict[str, ReceiverSettings]:
    return {
        canonical(host): ReceiverSettings(
            **read_keys(settings.fields(RECEIVER_KEYS), RECEIVER_KEYS)
        )
        for host, settings in value.mapping().items()
    }


RECEIVER_KEYS = {
    "weight": Key("weight", Value.positive, "how much its utility counts"),
    "max_rate": Key("max_rate_bps", Value.positive_rate, "the most that it can take"),
    "max_layers": Key("max_layers", layer_count, "the most layers that it wants"),
    "max_delay": Key("max_delay_s", Value.time, "its own delay bound"),
    "loss_tolerance": Key("loss_tolerance", Value.share, "its own loss tolerance"),
}

SESSION_KEYS = {
    "name": Key("name", Value.text, "the session's name"),
    "source": Key("source", _sources, "the sending host's name or address"),
    "group": Key(
        "addressing.group", group_address, "layer 1's address; layer k uses this + (k - 1)"
    ),
    "channels": Key(
        "addressing.channels", lambda v: v.whole(1, MAX_CHANNELS), "so many like sessions"
    ),
    "vlan": Key(
        "addressing.vlan",
        lambda value: value.whole(1, 4094),
        "the VLAN of its source and receivers",
    ),
    "dscp": Key("qos.dscp", _per_layer(63), "DSCP of its packets, or of each layer's: 46,34,0"),
    "queue": Key(
        "qos.queue", _per_layer(0xFFFF), "the ports' queue for it, or for each layer: 2,1,0"
    ),
    "port": Key(
        "addressing.port", lambda value: value.whole(1, 65535), "UDP port of send and receive"
    ),
    "layers": Key("rates.layers", layer_count, "at most this many layers, at rates chosen for you"),
    "layer_rates": Key("rates.fixed_bps", layer_rates, "each layer's own fixed rate: 1M,2M,4M"),
    "max_rate": Key("rates.max_bps", Value.positive_rate, "cap on all layers together"),
    "min_rate": Key("rates.min_bps", _finite_rate, "floor under the base layer"),
    "burst": Key("qos.burst_s", _burst, "how far the sender may run ahead of a layer's rate: 2s"),
    "group_caps": Key("rates.group_caps_bps", _caps, "cap on each group's cumulative rate"),
    "ladder": Key("rates.ladder_bps", _rates, "the cumulative rates that the encoder can make"),
    "max_delay": Key("audience.max_delay_s", Value.time, "delay bound: 80ms"),
    "utility": Key("rates.utility", Value.text, "fairness, throughput, log, quality or your own"),
    "curve": Key("rates.curve", curve, "the video's score at each rate: 400k:62,1600k:86,6M:95"),
    "latency": Key("audience.latency_s", latency, "the longest wait for repair: 250ms"),
    "loss_tolerance": Key(
        "audience.loss_tolerance", Value.share, "share of packets that may be lost"
    ),
    "weight": Key("weight", Value.positive, "the session's weight when links are shared"),
    "mode": Key("mode", lambda v: v.choice(("layered", "replicated")), "layered or replicated"),
    "adaptive_group": Key(
        "addressing.adaptive_group", group_address, "gives each host the stream that fits"
    ),
    "partition": Key("rates.partition", Value.text, "exact, dp, lmmc, equal, single or your own"),
    "move_rule": Key("rates.move_rule", Value.text, "for lmmc: release, rate, deviation or strict"),
    "aggregate": Key("rates.aggregate", lambda v: v.whole(0, 10**6), "intervals per merged report"),
    "routing": Key("routing.method", Value.text, "steiner, lvmsr, shortest, coded or your own"),
    "multipath": Key("routing.multipath", Value.boolean, "let each layer take a tree of its own"),
    "coding": Key("coding.method", Value.text, "auto, milp, rounding or lion"),
    "sizing": Key("coding.sizing", Value.text, "coded layer sizes: anneal, flows or a progression"),
    "cumulative": Key("cumulative", Value.boolean, "false: layers are of use in any order"),
    "redundancy": Key("coding.redundancy", _redundancy, "repair packets per coded data packet"),
    "solver_limit": Key("coding.solver_limit_s", Value.time, "time allowed for a coded plan: 30s"),
    "protect": Key("routing.protect", Value.boolean, "install fast-failover detours"),
    "allow": Key("audience.allow", _networks, "networks whose hosts may join: 10.0.0.0/24"),
    "receivers": Key("audience.receivers", _receivers, "settings of single receivers"),
}

PORT_LIMIT_KEYS = {
    "hosts_per_port": Key("hosts_per_port", _limit, "the most hosts on one port"),
    "groups_per_port": Key("groups_per_port", _limit, "the most groups that one port may join"),
    "senders_per_port": Key("senders_per_port", _limit, "the most plain streams from one port"),
    "packets_per_port": Key("packets_per_port", _limit, "to the controller, per kind and second"),
}

POLICY_KEYS = {
    "scheme": Key(
        "scheme", Value.text, "planned, single, simulcast, pim, rlm, unicast or your own"
    ),
    "headroom": Key("headroom", Value.share, "share of each link kept free (default 0.05)"),
    "sharing": Key("sharing", Value.text, "between sessions: max-min or prices"),
    "query_interval": Key("query_interval_s", _query_interval, "between membership queries"),
    "querier": Key("querier", _querier, "the address that queries come from"),
    "router_ports": Key("router_ports", _ports, "ports that lead to multicast routers: s1:eth0"),
    "detect_routers": Key("detect_routers", Value.boolean, "false: only `router_ports` count"),
    "host_ports": Key("host_ports", _ports, "ports that never lead to a switch: 's2:*'"),
    "storm_limit": Key("storm_limit", lambda v: v.whole(100, 10**8), "flooded packets per second"),
    **PORT_LIMIT_KEYS,
}
