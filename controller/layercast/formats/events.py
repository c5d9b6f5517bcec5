"""Reading events files, and writing them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from math import inf
from pathlib import Path
from typing import Any

from layercast.formats.document import locate, parse_document
from layercast.formats.keys import layer_count
from layercast.formats.limits import check_count
from layercast.formats.series import MAX_EVENTS, churn, failures, replay, seconds
from layercast.formats.text import read_text
from layercast.formats.topology.native import capacity_pair
from layercast.formats.value import Value
from layercast.model.network import Arc, Topology
from layercast.model.plan import DEFAULT_SEED
from layercast.model.script import (
    CapacityChange,
    Join,
    Leave,
    LinkState,
    LossChange,
    ScriptEvent,
    Traffic,
)
from layercast.model.session import Policy, Session
from layercast.model.settings import MAX_LAYERS

# Each kind of event, and the keys that go with it.
_KINDS = {
    "join": ("session", "max_rate", "max_layers"),
    "leave": ("session",),
    "fail": (),
    "restore": (),
    "churn": ("session", "max_rate", "max_layers", "for", "stay", "away", "seed"),
    "failures": ("for", "every", "down", "seed"),
    "link": ("capacity", "loss"),
    "traffic": ("rate",),
}
_TRACE_KEYS = ("trace", "unit", "scale", "skip", "for")  # of a `link`, in place of its others
_REQUIRED = {
    "traffic": ("rate",),
    "churn": ("for", "stay", "away"),
    "failures": ("for", "every", "down"),
}
_ALL_KEYS = [*dict.fromkeys(chain(["at"], _KINDS, *_KINDS.values(), _TRACE_KEYS))]
_KIND_AS_A_KEY = f":(?:{'|'.join(f'(?<={kind}:)|(?<={kind}.:)' for kind in _KINDS)})"


def read_events_document(name: str | Path) -> Value:
    path = locate(name, "layercast.policies", ".events.yaml")
    check_event_count(text := read_text(path), str(path))
    return parse_document(text, str(path))


def check_event_count(text: str, name: str) -> None:
    """Refuse a file with too many entries, in far less time than parsing takes."""
    check_count(text, name, _KIND_AS_A_KEY, MAX_EVENTS, "events")


def events_folder(name: str | Path) -> Path:
    """Return the folder from which the paths in an events file count."""
    return locate(name, "layercast.policies", ".events.yaml").parent


def parse_events(
    document: Value,
    topology: Topology | None,
    policy: Policy | None,
    folder: Path = Path(),
    seed: int = DEFAULT_SEED,
) -> tuple[ScriptEvent, ...]:
    """Return the events in order of time. Names are checked against whichever files are given."""
    listed = document.fields(["events"]).get("events")
    events: list[ScriptEvent] = []
    for entry in listed.items() if listed else []:
        kind, at_s, fields = _fields(entry)
        if kind == "churn":
            joins = _membership(kind, at_s, fields, topology, policy)
            events += churn([join for join in joins if isinstance(join, Join)], fields, seed)
        elif kind == "failures":
            events += failures(at_s, _links(fields[kind], topology), fields, seed)
        elif "trace" in fields:
            events += replay(at_s, _arc(fields[kind], topology), fields, folder)
        else:
            events += parse_event(entry, topology, policy)
        if len(events) > MAX_EVENTS:
            raise entry.error(f"more than the limit of {MAX_EVENTS:,} events")
    return tuple(sorted(events, key=lambda event: event.at_s))


def parse_event(
    entry: Value, topology: Topology | None, policy: Policy | None
) -> list[ScriptEvent]:
    """Read an entry for one moment. It names no file, so it may come from a request."""
    kind, at_s, fields = _fields(entry)
    subject = fields[kind]
    if "for" in _REQUIRED.get(kind, ()) or "trace" in fields:
        raise entry.error("a trace, churn or failures take time, so they belong in an events file")
    if kind in ("join", "leave"):
        return _membership(kind, at_s, fields, topology, policy)
    if kind == "traffic":
        ends = [_host(end, topology) for end in subject.items()]
        if len(set(ends)) != 2 or len(ends) != 2:
            raise subject.error("name the sending and the receiving host, as in [h1, h2]")
        return [Traffic(at_s, ends[0], ends[1], fields["rate"].rate())]
    arc = _arc(subject, topology)
    if kind != "link":
        return [LinkState(at_s, arc, up=kind == "restore")]
    events: list[ScriptEvent] = []
    if "capacity" in fields:
        events.append(CapacityChange(at_s, _by_direction(arc, capacity_pair(fields["capacity"]))))
    if "loss" in fields:
        events.append(LossChange(at_s, _by_direction(arc, _loss_pair(fields["loss"]))))
    return events


def events_document(events: Iterable[ScriptEvent], topology: Topology) -> dict[str, Any]:
    """Return the data that `parse_events` reads back as these events, with the same topology."""
    arcs = topology.arcs_by_id
    return {"events": [{"at": event.at_s} | _entry(event, arcs) for event in events]}


def _fields(entry: Value) -> tuple[str, float, dict[str, Value]]:
    """Return an entry's kind, its time, and its keys, which have been checked."""
    given = entry.fields(_ALL_KEYS)
    kinds = [key for key in given if key in _KINDS]
    if len(kinds) != 1:
        raise entry.error(f"an event has exactly one of: {', '.join(_KINDS)}")
    kind = kinds[0]
    keys = _TRACE_KEYS if kind == "link" and "trace" in given else _KINDS[kind]
    fields = entry.fields(["at", kind, *keys], _REQUIRED.get(kind, ()))
    if kind == "link" and fields.keys().isdisjoint(keys):
        raise entry.error("'capacity', 'loss' or 'trace' is missing")
    return kind, seconds(fields["at"]) if "at" in fields else 0.0, fields


def _loss_pair(value: Value) -> list[float | None]:
    pair = value.content if isinstance(value.content, list) else [value, value]
    if len(pair) != 2:
        raise value.error("give one share, or two: [there, back]")
    return [None if item.content is None else item.share() for item in pair]


def _by_direction(arc: Arc, pair: Sequence[float | None]) -> dict[Arc, float]:
    stated = zip((arc, arc.reverse), pair, strict=True)
    return {direction: value for direction, value in stated if value is not None}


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
    items = subject.content if isinstance(subject.content, list) else [subject]
    is_everyone = kind == "churn" and subject.content == "all"
    if is_everyone and topology:
        items = [Value(host, subject.place) for host in topology.network.hosts]
    if len(items) * len(names) > MAX_EVENTS:
        raise subject.error(f"more than the limit of {MAX_EVENTS:,} events")
    for item in items:
        host = _host(item, topology)
        for name in names:
            if sessions and topology and host == topology.host_named(sessions[name].source):
                if "session" in fields and not is_everyone:
                    raise item.error(f"'{host}' is the source of '{name}'")
                continue
            joins = kind != "leave"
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


def _links(value: Value, topology: Topology | None) -> list[Arc]:
    """Return the listed links or, for `all`, every link between switches."""
    if value.content != "all":
        listed = value.content if isinstance(value.content, list) else [value]
        return list({arc.id: arc for arc in (_arc(item, topology) for item in listed)}.values())
    if topology is None:
        return []
    hosts = topology.network.host_set
    return [arc for arc in topology.arcs_by_id.values() if hosts.isdisjoint((arc.tail, arc.head))]


def _arc(value: Value, topology: Topology | None) -> Arc:
    if isinstance(value.content, str):
        if topology is None:
            return Arc(value.text(), "", "")
        return topology.arcs_by_id[value.choice(topology.arcs_by_id, "link")]
    ends = value.items()
    if len(ends) != 2:
        raise value.error("name a link by its two ends, as in [s1, s2], or by its id")
    if topology is None:
        return Arc("", ends[0].text(), ends[1].text())
    tail, head = (end.choice(topology.network.successors, "node") for end in ends)
    arcs = topology.arcs_by_ends.get((tail, head))
    if not arcs:
        raise value.error(f"there is no link between {tail} and {head}")
    if len(arcs) > 1:
        ids = ", ".join(arc.id for arc in arcs)
        raise value.error(f"several links join {tail} and {head}; name one by its id: {ids}")
    return arcs[0]


def _entry(event: ScriptEvent, arcs: Mapping[str, Arc]) -> dict[str, Any]:
    def of_link(key: str, values: Mapping[Arc, object]) -> dict[str, Any]:
        arc = arcs[next(iter(values)).id] if values else next(iter(arcs.values()))
        return {"link": arc.id, key: [values.get(arc), values.get(arc.reverse)]}

    def rate(rate_bps: float) -> str:
        return f"{rate_bps}bps" if rate_bps < inf else "unlimited"

    match event:
        case Join(_, host, session, rate_bps, layers):
            limits = {"max_rate": rate(rate_bps), "max_layers": layers}
            is_limited = rate_bps < inf or layers < MAX_LAYERS
            return {"join": host, "session": session} | (limits if is_limited else {})
        case Leave(_, host, session):
            return {"leave": host, "session": session}
        case LinkState(_, arc, up):
            return {"restore" if up else "fail": arc.id}
        case CapacityChange(_, capacities_bps):
            return of_link("capacity", {arc: rate(bps) for arc, bps in capacities_bps.items()})
        case LossChange(_, shares):
            return of_link("loss", shares)
        case Traffic(_, sender, receiver, rate_bps):
            return {"traffic": [sender, receiver], "rate": rate(rate_bps)}
