"""The reader of policy files."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from ipaddress import ip_address
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from layercast.formats.document import locate, read_document
from layercast.formats.hosts import check_host, host_identity
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS, read_keys, read_session, source_values
from layercast.formats.value import Value
from layercast.model.methods import UsersFunction, traits_of
from layercast.model.modes import REPLICATED
from layercast.model.names import Scoped
from layercast.model.network import Topology
from layercast.model.schemes import under_scheme
from layercast.model.session import Policy, Session

T = TypeVar("T")
# The names that each key accepts. For `routing` and `partition`, they map to the methods.
Choices = Mapping[str, Any]

MAX_NAME_LENGTH = 100
_FIRST_AUTOMATIC_GROUP = ip_address("239.10.0.1")


def read_policy_document(name: str | Path) -> Value:
    return read_document(locate(name, "layercast.policies"))


def parse_policy(
    document: Value,
    choices: Choices,
    topology: Topology | None = None,
    overrides: Mapping[str, Value] | None = None,
    reserved: Container[int] = (),
    checks_hosts: bool = True,
) -> Policy:
    """Return the checked policy.

    `overrides` are keys of the policy or of its sessions that replace what the file says. A session
    that names no group is given none of the `reserved` addresses. `checks_hosts` is false for
    sessions that were accepted before, since a stored one must never keep a controller from
    starting.
    """
    overrides = overrides or {}
    fields = document.fields([*POLICY_KEYS, "sessions"])
    entries = fields.pop("sessions").items() if "sessions" in fields else []
    fields |= {key: value for key, value in overrides.items() if key in POLICY_KEYS}
    _check_choices(fields, choices)
    for_sessions = {key: value for key, value in overrides.items() if key in SESSION_KEYS}
    sessions = [_session(entry, for_sessions, choices) for entry in entries]
    if checks_hosts:
        for entry in entries:
            check_hosts(replace(entry, content=entry.mapping() | for_sessions), topology)
    policy = Policy(**read_keys(fields, POLICY_KEYS))
    sessions = [under_scheme(session, policy.scheme) for session in sessions]
    return replace(policy, sessions=_with_groups(sessions, entries, reserved))


def check_hosts(session: Value, topology: Topology | None) -> None:
    """Make sure that a session's source and receivers could be hosts, and that none is repeated."""
    fields = session.fields(SESSION_KEYS)
    listed: set[str] = set()
    for source in source_values(fields["source"]) if "source" in fields else ():
        source.parsed(lambda text: check_host(text, topology))
        if (identity := host_identity(source.text(), topology)) in listed:
            raise source.error(f"lists '{source.text()}' twice")
        listed.add(identity)
    spellings: dict[str, str] = {}
    for host, settings in fields.get("receivers", Value(None, "")).mapping().items():
        Value(host, settings.place, "receivers").parsed(lambda text: check_host(text, topology))
        if (first := spellings.setdefault(host_identity(host, topology), host)) != host:
            raise settings.error(f"is the same receiver as '{first}'")


def with_overrides(document: Value, overrides: Mapping[str, Value]) -> dict[str, Any]:
    """Return the plain data of a policy file that has the overrides written into it."""
    policy, plain = document.plain() or {}, {key: v.plain() for key, v in overrides.items()}
    for_sessions = {key: value for key, value in plain.items() if key in SESSION_KEYS}
    sessions = [_replaced(session, for_sessions) for session in policy.get("sessions") or ()]
    return (
        policy | {key: plain[key] for key in POLICY_KEYS if key in plain} | {"sessions": sessions}
    )


def _replaced(session: Mapping[str, T], overrides: Mapping[str, T]) -> dict[str, T]:
    """Merge the keys. An override of `layers` or `layer_rates` replaces both."""
    ways = {"layers", "layer_rates"}
    dropped = ways if ways & overrides.keys() else ()
    return {key: value for key, value in session.items() if key not in dropped} | dict(overrides)


def _check_choices(fields: Mapping[str, Value], choices: Choices) -> None:
    for key in fields.keys() & choices.keys():
        fields[key].choice(choices[key])


def _session(entry: Value, overrides: Mapping[str, Value], choices: Choices) -> Session:
    fields = entry.fields(SESSION_KEYS, [key for key in ("name", "source") if key not in overrides])
    fields = _replaced(fields, overrides)
    _check_choices(fields, choices)
    session = read_session(fields)
    routing = replace(session.routing, traits=traits_of(choices["routing"][session.routing.method]))
    partition_traits = traits_of(choices["partition"][session.rates.partition])
    session = replace(session, routing=routing).with_rates(partition_traits=partition_traits)
    if isinstance(utility := choices["utility"][session.rates.utility], UsersFunction):
        session = session.with_rates(users_utility=utility)
    _check_consistent(session, fields)
    return session


def _check_consistent(session: Session, fields: Mapping[str, Value]) -> None:
    rates = session.rates.fixed_bps
    if len(session.name) > MAX_NAME_LENGTH:
        raise fields["name"].error(f"longer than {MAX_NAME_LENGTH} characters")
    if rates and "layers" in fields and session.rates.layers != len(rates):
        raise fields["layers"].error("give either 'layers' or 'layer_rates', not both")
    if rates and session.rates.ladder_bps:
        raise fields["ladder"].error("'layer_rates' already fixes the rates")
    if session.mode == REPLICATED:
        _check_streams(session, fields)
    ceiling = min((session.rates.max_bps, *session.rates.group_caps_bps))
    if session.rates.min_bps > ceiling:
        raise fields["min_rate"].error("is above 'max_rate' or a group's cap")
    rungs = [rung for rung in session.rates.ladder_bps if session.rates.min_bps <= rung <= ceiling]
    if session.rates.ladder_bps and not rungs:
        raise fields["ladder"].error("has no rate between 'min_rate' and the caps")
    for key, values in (("dscp", session.qos.dscp), ("queue", session.qos.queue)):
        if len(values) not in (0, 1, session.layer_count):
            raise fields[key].error(
                f"give one number, or one for each of {session.layer_count} layers"
            )
    if session.addressing.group and _runs_past_the_end(
        session.addressing.group, session.group_count
    ):
        raise fields["group"].error("its layers would run past the last multicast address")
    if session.addressing.adaptive_group:
        _check_adaptive_group(session, fields["adaptive_group"])


def _check_streams(session: Session, fields: Mapping[str, Value]) -> None:
    if list(session.rates.fixed_bps) != sorted(session.rates.fixed_bps):
        raise fields["layer_rates"].error("list replicated streams from slowest to fastest")
    if session.is_coded:
        raise fields["mode"].error("coded routing carries layers, not replicated streams")
    if session.routing.multipath:
        raise fields["multipath"].error("needs layers; a replicated stream has only one path")


def _check_adaptive_group(session: Session, value: Value) -> None:
    if session.mode != REPLICATED:
        raise value.error("needs 'mode: replicated', since a player takes one whole stream")
    if (":" in session.addressing.adaptive_group) != (":" in session.addressing.group):
        raise value.error("must be IPv6 if 'group' is, and otherwise IPv4")
    if _runs_past_the_end(session.addressing.adaptive_group, session.addressing.channels):
        raise value.error("its channels would run past the last multicast address")


def _runs_past_the_end(first: str, count: int) -> bool:
    end = 2**128 if ":" in first else int(ip_address("240.0.0.0"))
    return int(ip_address(first)) + count > end


def _with_groups(
    sessions: list[Session], entries: list[Value], reserved: Container[int]
) -> tuple[Session, ...]:
    """Refuse clashes, and give each session without a group a free range."""
    names: set[str] = set()
    owners: dict[Scoped, str] = {}
    for session, entry in zip(sessions, entries, strict=True):
        channels = (f"{session.name}-{k + 1}" for k in range(session.addressing.channels))
        for name in (session.name, *channels):
            if name in names:
                raise entry.error(f"two sessions are named '{name}'")
            names.add(name)
        for key, groups in (("group", _groups), ("adaptive_group", _adaptive_groups)):
            for group in groups(session):
                if (owner := owners.get(group)) is not None:
                    other = "its own streams" if owner == session.name else f"session '{owner}'"
                    clash = f"'{session.name}' overlaps {other} at {group.address}"
                    remedy = "" if owner == session.name else "; give one of them another group"
                    raise entry.mapping().get(key, entry).error(clash + remedy)
                owners[group] = session.name
    firsts = count(int(_FIRST_AUTOMATIC_GROUP), 256)

    def with_free_groups(session: Session) -> Session:
        while True:
            group = str(ip_address(first := next(firsts)))
            trial = replace(session, addressing=replace(session.addressing, group=group))
            is_reserved = any(first + offset in reserved for offset in range(trial.group_count))
            if not is_reserved and owners.keys().isdisjoint(_groups(trial)):
                owners.update(dict.fromkeys(_groups(trial), session.name))
                return trial

    return tuple(
        session if session.addressing.group else with_free_groups(session) for session in sessions
    )


def _groups(session: Session) -> Iterator[Scoped]:
    """Yield the addresses of all of a session's layers, which are none before it has a group."""
    for offset in range(session.group_count if session.addressing.group else 0):
        yield Scoped(str(ip_address(session.addressing.group) + offset), session.addressing.vlan)


def _adaptive_groups(session: Session) -> Iterator[Scoped]:
    for offset in range(
        max(1, session.addressing.channels) if session.addressing.adaptive_group else 0
    ):
        yield Scoped(
            str(ip_address(session.addressing.adaptive_group) + offset), session.addressing.vlan
        )
