"""Laying the stored state over the policy file, so that each session keeps its groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf

from layercast.app.state import GroupRange, State
from layercast.formats.policy import Choices, parse_policy
from layercast.formats.value import Value
from layercast.model.names import canonical
from layercast.model.network import Topology
from layercast.model.session import Override, Overrides, Policy, Session

MAX_ENDED_SESSIONS = 256  # whose groups are kept from other sessions
RECEIVER_KEYS = "static", "max_rate"


@dataclass(frozen=True)
class Effective:
    """The policy and overrides that apply now, with the two inputs that they were made from."""

    document: Value  # the policy file
    state: State  # with the groups that the sessions now have
    entries: Mapping[str, Value]  # each session's keys
    policy: Policy
    overrides: Overrides
    replaced: tuple[str, ...]  # the file's sessions for which the state has other keys
    deleted: tuple[str, ...]  # the file's sessions that the state ends

    @property
    def groups(self) -> dict[str, str]:
        """The first group of each session."""
        return {session.name: session.addressing.group for session in self.policy.sessions}

    @property
    def names(self) -> set[str]:
        """The names of all sessions, line-ups and channels."""
        return _names(self.policy)


def overlay(
    document: Value, state: State, choices: Choices, topology: Topology | None
) -> Effective:
    """Combine a policy file with the stored state, and check the result."""
    alone = parse_policy(document, choices, topology)
    listed = document.mapping().get("sessions", Value(None, "")).items()
    in_file = {session.name: keys for session, keys in zip(alone.sessions, listed, strict=True)}
    entries = {n: keys for n, keys in (in_file | dict(state.sessions)).items() if keys.content}
    # Until groups have been stored, a session that is replaced or deleted holds its place.
    kept = state.groups or {s.name: _range(s) for s in alone.sessions if s.name in state.sessions}
    sessions = [_with_group(keys, kept.get(name)) for name, keys in entries.items()]
    merged = document.mapping() | {"sessions": Value(sessions, document.place)}
    reserved = {address for groups in kept.values() for address in groups.addresses()}
    policy = parse_policy(
        Value(merged, document.place), choices, topology, reserved=reserved, checks_hosts=False
    )
    for session, (name, keys) in zip(policy.sessions, entries.items(), strict=True):
        if session.name != name:
            raise keys.error(f"the session stored as '{name}' is named '{session.name}'")
        if name in state.groups and not _names_its_group(keys):
            _check_channels_stay(session, keys, state.groups[name])
    names = _names(policy)
    overrides = {
        name: {canonical(host): _override(keys) for host, keys in hosts.items()}
        for name, hosts in state.receivers.items()
        if name in names
    }
    return Effective(
        document,
        replace(state, groups=_groups_to_keep(kept, policy)),
        entries,
        policy,
        overrides,
        tuple(name for name in in_file if name in state.sessions and name in entries),
        tuple(name for name in in_file if name not in entries),
    )


def _names(policy: Policy) -> set[str]:
    return {s.name for session in policy.sessions for s in (session, *session.expanded())}


def _range(session: Session) -> GroupRange:
    per_channel = session.layer_count if session.addressing.channels > 1 else 0
    return GroupRange(session.addressing.group, session.group_count, per_channel)


def _names_its_group(keys: Value) -> bool:
    group = keys.mapping().get("group")
    return group is not None and group.content is not None


def _with_group(keys: Value, kept: GroupRange | None) -> Value:
    if kept is None or _names_its_group(keys):
        return keys
    return replace(keys, content=keys.mapping() | {"group": Value(kept.first, keys.place, "group")})


def _check_channels_stay(session: Session, keys: Value, kept: GroupRange) -> None:
    if kept.per_channel and _range(session).per_channel not in (0, kept.per_channel):
        raise keys.error(
            f"the channels of '{session.name}' have {kept.per_channel} groups each, and would move "
            f"to other groups with {session.layer_count}; name a 'group' if that is intended"
        )


def _groups_to_keep(kept: Mapping[str, GroupRange], policy: Policy) -> dict[str, GroupRange]:
    """Return the groups of the sessions that have ended last, and then those of the present ones.

    Viewers may still be at an ended session's groups, and must not be sent another programme.
    """
    present = {session.name: _range(session) for session in policy.sessions}
    in_use = {address for groups in present.values() for address in groups.addresses()}
    ended = [
        (name, groups._replace(per_channel=0))
        for name, groups in kept.items()
        if name not in present and in_use.isdisjoint(groups.addresses())
    ]
    return dict(ended[-MAX_ENDED_SESSIONS:]) | present


def _override(keys: Value) -> Override:
    fields = keys.fields(RECEIVER_KEYS)
    static = "static" in fields and fields["static"].boolean()
    return Override(static, fields["max_rate"].positive_rate() if "max_rate" in fields else inf)
