"""The reader of events files."""

from pathlib import Path

from layercast.formats.document import locate, read_document
from layercast.formats.keys import layer_count
from layercast.formats.native import capacity_pair
from layercast.formats.value import Value
from layercast.model.network import Arc, Network, Topology
from layercast.model.script import CapacityChange, Join, Leave, LinkState, ScriptEvent, Traffic
from layercast.model.session import Policy, Session

# Each kind of event, and the keys that go with it.
_KINDS = {
    "join": ("session", "max_rate", "max_layers"),
    "leave": ("session",),
    "fail": (),
    "restore": (),
    "link": ("capacity",),
    "traffic": ("rate",),
}
_ALL_KEYS = ["at", *_KINDS, *dict.fromkeys(key for keys in _KINDS.values() for key in keys)]


def read_events_document(name: str | Path) -> Value:
    return read_document(locate(name, "layercast.policies", ".events.yaml"))


def parse_events(
    document: Value, topology: Topology | None, policy: Policy | None
) -> tuple[ScriptEvent, ...]:
    """Return the events in order of time. Names are checked against whichever files are given."""
    listed = document.fields(["events"]).get("events")
    entries = listed.items() if listed else []
    events = [event for entry in entries for event in parse_event(entry, topology, policy)]
    return tuple(sorted(events, key=lambda event: event.at_s))


def parse_event(
    entry: Value, topology: Topology | None, policy: Policy | None
) -> list[ScriptEvent]:
    kinds = [key for key in entry.fields(_ALL_KEYS) if key in _KINDS]
    if len(kinds) != 1:
        raise entry.error(f"an event has exactly one of: {', '.join(_KINDS)}")
    kind = kinds[0]
    required = _KINDS[kind] if kind in ("link", "traffic") else ()
    fields = entry.fields(["at", kind, *_KINDS[kind]], required)
    at_s = _time(fields["at"]) if "at" in fields else 0.0
    subject = fields[kind]
    if kind in ("join", "leave"):
        return _membership(kind, at_s, fields, topology, policy)
    if kind == "traffic":
        ends = [_host(end, topology) for end in subject.items()]
        if len(set(ends)) != 2 or len(ends) != 2:
            raise subject.error("name the sending and the receiving host, as in [h1, h2]")
        return [Traffic(at_s, ends[0], ends[1], fields["rate"].rate())]
    arc = _arc(subject, topology.network if topology else None)
    if kind == "link":
        there, back = capacity_pair(fields["capacity"])
        stated = ((arc, there), (arc.reverse, back))
        return [CapacityChange(at_s, {key: rate for key, rate in stated if rate is not None})]
    return [LinkState(at_s, arc, up=kind == "restore")]


def _time(value: Value) -> float:
    """Return an event's time. A bare number is taken as seconds."""
    return value.number() if value.text()[-1].isdigit() else value.time()


def _membership(
    kind: str,
    at_s: float,
    fields: dict[str, Value],
    topology: Topology | None,
    policy: Policy | None,
) -> list[ScriptEvent]:
    subject = fields[kind]
    sessions = _joinable(policy) if policy else None
    if "session" not in fields:
        names = [session.expanded()[0].name for session in policy.sessions] if policy else []
    elif sessions is None:
        names = [fields["session"].text()]
    else:
        names = [sessions[fields["session"].choice(sessions, "session")].name]
    limits: dict = {}
    if "max_rate" in fields:
        limits["max_rate_bps"] = fields["max_rate"].positive_rate()
    if "max_layers" in fields:
        limits["max_layers"] = layer_count(fields["max_layers"])
    events: list[ScriptEvent] = []
    for item in subject.content if isinstance(subject.content, list) else [subject]:
        host = _host(item, topology)
        for name in names:
            if sessions and topology and host == topology.host_named(sessions[name].source):
                if "session" in fields:
                    raise item.error(f"'{host}' is the source of '{name}'")
                continue
            joins = kind == "join"
            events.append(Join(at_s, host, name, **limits) if joins else Leave(at_s, host, name))
    return events


def _joinable(policy: Policy) -> dict[str, Session]:
    """Return the sessions and channels by name. A line-up's name stands for its first channel."""
    first = {session.name: session.expanded()[0] for session in policy.sessions}
    return first | {channel.name: channel for s in policy.sessions for channel in s.expanded()}


def _host(value: Value, topology: Topology | None) -> str:
    if topology is None:
        return value.text()
    return topology.host_named(value.text()) or value.choice(topology.network.hosts, "host")


def _arc(value: Value, network: Network | None) -> Arc:
    if isinstance(value.content, str):
        if network is None:
            return Arc(value.text(), "", "")
        by_id = {arc.id: arc for arc in reversed(list(network.links))}
        return by_id[value.choice(by_id, "link")]
    ends = value.items()
    if len(ends) != 2:
        raise value.error("name a link by its two ends, as in [s1, s2], or by its id")
    if network is None:
        return Arc("", ends[0].text(), ends[1].text())
    tail, head = (end.choice(network.successors, "node") for end in ends)
    arcs = [arc for arc in network.links if (arc.tail, arc.head) == (tail, head)]
    if not arcs:
        raise value.error(f"there is no link between {tail} and {head}")
    if len(arcs) > 1:
        ids = ", ".join(arc.id for arc in arcs)
        raise value.error(f"several links join {tail} and {head}; name one by its id: {ids}")
    return arcs[0]
