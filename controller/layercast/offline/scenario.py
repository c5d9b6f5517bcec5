"""A topology, a policy and events, read and checked against each other."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from pathlib import Path
from random import Random
from typing import Any

from layercast.formats.events import parse_events, read_events_document
from layercast.formats.foreign import Defaults
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS
from layercast.formats.native import parse_native
from layercast.formats.policy import parse_policy, read_policy_document, with_overrides
from layercast.formats.topology import read_topology
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.network import Topology
from layercast.model.plan import DEFAULT_SEED, Problem, UnicastFlow
from layercast.model.script import Join, Leave, ScriptEvent, outcome
from layercast.model.session import Policy, Session
from layercast.planner.best_effort import BestEffortRouter
from layercast.planner.compose import choices
from layercast.planner.link_loads import LinkLoads

Source = str | Path | Mapping[str, Any]  # a path, a shipped name, or the file's content as data

DEFAULT_SESSION = "tv"
SETTINGS = (*POLICY_KEYS, *SESSION_KEYS, "default_capacity", "default_delay")


@dataclass(frozen=True)
class Scenario:
    """Everything that an offline plan or a lab run starts from."""

    topology: Topology
    policy: Policy
    policy_document: Any  # the policy with every setting applied, as plain data
    events: tuple[ScriptEvent, ...]
    seed: int

    def problem(self) -> Problem:
        """Return the planner's input for the state after the last event."""
        network, joins, traffic = outcome(self.topology.network, self.events)
        addresses = self.topology.addresses
        policy = replace(self.policy, sessions=self.sessions_in_use(joins))
        names = {session.name for session in policy.sessions}
        sources = {name: host for name, host in self.sources().items() if name in names}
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
            path = router.path(flow.sender, flow.receiver) or ()
            router.assume(path, flow.rate_bps)
            unicast_flows.append(UnicastFlow(path, flow.rate_bps))
        return Problem(network, policy, sources, members, tuple(unicast_flows), seed=self.seed)

    def sessions_in_use(self, events: Iterable[ScriptEvent]) -> tuple[Session, ...]:
        """Return the policy's sessions, with only the joined channels in place of each line-up."""
        joined = {event.session for event in events if isinstance(event, Join)}
        sessions = self.policy.sessions
        return tuple(c for s in sessions for c in s.expanded() if c is s or c.name in joined)

    def sources(self) -> dict[str, str]:
        """Return the sending host of each session, line-up and channel, by name."""
        hosts = ((s, self.topology.host_named(s.source)) for s in self.policy.sessions)
        return {each.name: host for s, host in hosts if host for each in (s, *s.expanded())}


def load_topology(source: Source, settings: Mapping[str, Value], seed: int) -> Topology:
    if isinstance(source, Mapping):
        return parse_native(Value.of(dict(source), "topology"))
    defaults = Defaults()
    if "default_capacity" in settings:
        defaults = defaults._replace(capacity_bps=settings["default_capacity"].positive_rate())
    if "default_delay" in settings:
        defaults = defaults._replace(delay_s=settings["default_delay"].time())
    return read_topology(source, defaults, seed)


def with_addresses(topology: Topology) -> Topology:
    """Give hosts without a stated address 10.0.0.1, 10.0.0.2 and so on, as Mininet does."""
    addresses = dict(topology.addresses)
    stated = set(addresses.values())
    free = (a for n in range(1, 2**24) if (a := str(IPv4Address("10.0.0.0") + n)) not in stated)
    for host in topology.network.hosts:
        addresses[host] = addresses.get(host) or next(free)
    return replace(topology, addresses=addresses)


def load_scenario(
    topology_source: Source,
    policy_source: Source | None = None,
    events_source: Source | None = None,
    settings: Mapping[str, Value] | None = None,
    seed: int = DEFAULT_SEED,
) -> Scenario:
    """Read the files. `settings` override the policy's keys, and `receivers` says who joins."""
    overrides = dict(settings or {})
    topology = with_addresses(load_topology(topology_source, overrides, seed))
    chosen = None
    if "receivers" in overrides and not isinstance(overrides["receivers"].content, dict):
        chosen = overrides.pop("receivers")
    if isinstance(policy_source, Mapping):
        document = Value.of(dict(policy_source), "policy")
    elif policy_source is not None:
        document = read_policy_document(policy_source)
    elif topology.network.hosts:
        session = {"name": DEFAULT_SESSION, "source": topology.network.hosts[0]}
        document = Value.of({"sessions": [session]}, "the default policy")
    else:
        raise InputError(f"{topology_source}: has no hosts")
    policy = parse_policy(document, choices(), topology, overrides)
    scenario = Scenario(topology, policy, with_overrides(document, overrides), (), seed)
    receivers = _receivers(scenario, chosen)
    if events_source is None:
        sources = scenario.sources()
        events: Sequence[ScriptEvent] = [
            Join(0.0, host, session.expanded()[0].name)
            for session in policy.sessions
            for host in receivers
            if host != sources.get(session.name)
        ]
    else:
        if isinstance(events_source, Mapping):
            script = Value.of(dict(events_source), "events")
        else:
            script = read_events_document(events_source)
        events = [
            event
            for event in parse_events(script, topology, policy)
            if chosen is None or not isinstance(event, Join | Leave) or event.host in receivers
        ]
    return replace(scenario, events=tuple(events))


def _receivers(scenario: Scenario, chosen: Value | None) -> list[str]:
    hosts, sources = scenario.topology.network.hosts, set(scenario.sources().values())
    others = [host for host in hosts if host not in sources]
    if chosen is None:
        return others
    if (
        isinstance(chosen.content, str)
        and chosen.content.isdecimal()
        and chosen.content not in hosts
    ):
        picked = set(Random(scenario.seed).sample(others, chosen.whole(0, len(others))))
        return [host for host in others if host in picked]
    named = [
        scenario.topology.host_named(item.text()) or item.choice(hosts, "host")
        for item in chosen.listed()
    ]
    if len(sources) == 1 and (both := sources.intersection(named)):
        raise chosen.error(f"'{both.pop()}' is the source")
    return list(dict.fromkeys(named))
