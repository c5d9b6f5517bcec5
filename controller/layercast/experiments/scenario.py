"""A topology, a policy and events, read and checked against each other."""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from os import PathLike
from pathlib import Path
from random import Random
from typing import Any

from layercast.experiments.access import ACCESS_SETTINGS, with_access_rates
from layercast.experiments.random_sessions import with_random_sessions
from layercast.formats.events import events_folder, parse_events, read_events_document
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS
from layercast.formats.policy import parse_policy, read_policy_document, with_overrides
from layercast.formats.topology.foreign import Assumptions
from layercast.formats.topology.reading import read_topology
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods
from layercast.model.network import Topology
from layercast.model.plan import DEFAULT_SEED, CrossTraffic, Problem
from layercast.model.script import Join, Leave, ScriptEvent, outcome
from layercast.model.session import Policy, Session
from layercast.planner.live.best_effort import BestEffortRouter
from layercast.planner.live.link_loads import LinkLoads
from layercast.planner.methods import NONE_ADDED, choices

Source = str | Path | Mapping[str, Any]  # a path, a shipped name, or the file's content as data

DEFAULT_SESSION = "tv"
TOPOLOGY_SETTINGS = ("default_capacity", "default_delay", "undirected")
SETTINGS = (*POLICY_KEYS, *SESSION_KEYS, "sessions", *TOPOLOGY_SETTINGS, *ACCESS_SETTINGS)


@dataclass(frozen=True)
class Scenario:
    """Everything that an offline plan or a lab run starts from."""

    topology: Topology
    policy: Policy
    policy_document: Any  # the policy with every setting applied, as plain data
    events: tuple[ScriptEvent, ...]
    seed: int
    methods: AddedMethods = field(default_factory=dict)

    def with_overrides(self, overrides: Mapping[str, Value]) -> "Scenario":
        """Return the scenario with other values for some of the policy's keys."""
        document = Value.of(self.policy_document, "the policy")
        policy = parse_policy(document, choices(self.methods), self.topology, overrides)
        return replace(self, policy=policy, policy_document=with_overrides(document, overrides))

    def problem(self) -> Problem:
        """Return the planner's input for the state after the last event."""
        network, joins, traffic = outcome(self.topology.network, self.events)
        addresses = self.topology.addresses
        policy = replace(self.policy, sessions=self.sessions_in_use(joins))
        names = {session.name for session in policy.sessions}
        sources = {
            name: next((host for host in hosts if network.successors[host]), hosts[0])
            for name, hosts in self.sources().items()
            if name in names
        }
        members = {
            session.name: tuple(
                session.member(
                    join.host,
                    join.host,
                    range(min(session.layer_count, join.max_layers)),
                    join.max_rate_bps,
                    [addresses[join.host]],
                )
                for join in joins
                if join.session == session.name and session.allows([addresses[join.host]])
            )
            for session in policy.sessions
        }
        router, unicast_flows = BestEffortRouter(LinkLoads(network, self.policy.headroom)), []
        for flow in traffic:
            path = router.path(flow.sender, flow.receiver, vlan=0) or ()
            router.assume(path, flow.rate_bps)
            unicast_flows.append(CrossTraffic((path,), flow.rate_bps))
        flows = tuple(unicast_flows)
        return Problem(network, policy, sources, members, flows, None, self.seed, self.methods)

    def sessions_in_use(self, events: Iterable[ScriptEvent]) -> tuple[Session, ...]:
        """Return the policy's sessions, with only the joined channels in place of each line-up."""
        joined = {event.session for event in events if isinstance(event, Join)}
        sessions = self.policy.sessions
        return tuple(c for s in sessions for c in s.expanded() if c is s or c.name in joined)

    def sources(self) -> dict[str, list[str]]:
        """Return the sending hosts of each session, line-up and channel, the preferred first."""
        named, sessions = self.topology.host_named, self.policy.sessions
        found = ((s, list(filter(None, map(named, s.sources)))) for s in sessions)
        return {each.name: hosts for s, hosts in found if hosts for each in (s, *s.expanded())}

    def senders(self) -> set[str]:
        return {host for hosts in self.sources().values() for host in hosts}


def assumptions(settings: Mapping[str, Value]) -> Assumptions:
    capacity, delay, undirected = map(settings.get, TOPOLOGY_SETTINGS)
    return Assumptions(
        capacity.positive_rate() if capacity else None,
        delay.time() if delay else None,
        bool(undirected and undirected.boolean()),
    )


def with_addresses(topology: Topology) -> Topology:
    """Give hosts without a stated address 10.0.0.1, 10.0.0.2 and so on, as Mininet does."""
    addresses = dict(topology.addresses)
    stated = set(addresses.values())
    free = (a for n in range(1, 2**24) if (a := str(IPv4Address("10.0.0.0") + n)) not in stated)
    for host in topology.network.hosts:
        addresses[host] = addresses.get(host) or next(free)
    return replace(topology, addresses=addresses)


def load_scenario(
    topology_source: Any,
    policy_source: Source | None = None,
    events_source: Source | None = None,
    settings: Mapping[str, Value] | None = None,
    seed: int = DEFAULT_SEED,
    methods: AddedMethods = NONE_ADDED,
) -> Scenario:
    """Read the files. `settings` override the policy's keys, and `receivers` says who joins."""
    overrides = dict(settings or {})
    topology = topology_source
    if not isinstance(topology, Topology):
        topology = with_addresses(read_topology(topology_source, assumptions(overrides), seed))
    topology = with_access_rates(topology, overrides, seed)
    chosen = None
    if "receivers" in overrides and not isinstance(overrides["receivers"].content, dict):
        chosen = overrides.pop("receivers")
    if policy_source is not None:
        document = _document(policy_source, "policy", read_policy_document)
    elif topology.network.hosts:
        session = {"name": DEFAULT_SESSION, "source": topology.network.hosts[0]}
        document = Value.of({"sessions": [session]}, "the default policy")
    else:
        raise InputError(f"{topology_source}: has no hosts")
    if count := overrides.pop("sessions", None):
        if events_source is not None:
            raise count.error("random sessions have random receivers, so they take no events")
        document = with_random_sessions(document, count, topology.network.hosts, seed)
    policy = parse_policy(document, choices(methods), topology, overrides)
    scenario = Scenario(
        topology, policy, with_overrides(document, overrides), (), seed, dict(methods)
    )
    if events_source is None:
        return replace(scenario, events=tuple(_joins(scenario, chosen, is_random=bool(count))))
    receivers = _receivers(scenario, chosen, scenario.senders(), Random(seed))
    script = _document(events_source, "events", read_events_document)
    folder = Path() if isinstance(events_source, Mapping) else events_folder(events_source)
    events = (
        event
        for event in parse_events(script, topology, policy, folder, seed)
        if chosen is None or not isinstance(event, Join | Leave) or event.host in receivers
    )
    return replace(scenario, events=tuple(events))


def _document(source: Source, kind: str, read: Callable[[Any], Value]) -> Value:
    if isinstance(source, Mapping):
        return Value.of(source, kind)
    if not isinstance(source, str | PathLike):
        raise InputError(f"{kind}: expected a name, a path or a dict, not {type(source).__name__}")
    return read(source)


def _joins(scenario: Scenario, chosen: Value | None, is_random: bool) -> Iterator[Join]:
    """Yield the joins at time 0. All sessions have the same receivers, unless they are random."""
    sources, seed = scenario.sources(), scenario.seed
    common = [] if is_random else _receivers(scenario, chosen, scenario.senders(), Random(seed))
    for session in scenario.policy.sessions:
        own, receivers = sources.get(session.name, []), common
        if is_random:
            receivers = _receivers(
                scenario, chosen, set(own), Random(f"{session.name} {seed}"), False
            )
        yield from (
            Join(0.0, host, session.expanded()[0].name) for host in receivers if host not in own
        )


def _receivers(
    scenario: Scenario,
    chosen: Value | None,
    sources: set[str],
    random: Random,
    is_strict: bool = True,
) -> list[str]:
    """Return the hosts that join. With `is_strict`, naming the only source is an error."""
    hosts = scenario.topology.network.hosts
    others = [host for host in hosts if host not in sources]
    if chosen is None:
        return others
    text = chosen.content
    if isinstance(text, str) and re.fullmatch(r"\d+(\.0)?", text) and text not in hosts:
        picked = set(random.sample(others, chosen.whole(0, len(others))))
        return [host for host in others if host in picked]
    named = [
        scenario.topology.host_named(item.text()) or item.choice(hosts, "host")
        for item in _listed_hosts(chosen, hosts)
    ]
    if is_strict and len(sources) == 1 and (both := sources.intersection(named)):
        raise chosen.error(f"'{both.pop()}' is the source")
    return list(dict.fromkeys(named))


def _listed_hosts(chosen: Value, hosts: Container[str]) -> list[Value]:
    """Split a flag's list at its commas, but not at one in a name such as "h-Perth,+Australia"."""
    if not isinstance(chosen.content, str):
        return chosen.items()
    names: list[str] = []
    for part in chosen.content.split(","):
        if names and f"{names[-1]},{part}".strip() in hosts:
            names[-1] += f",{part}"
        else:
            names.append(part)
    return [replace(chosen, content=name) for name in names]
