"""The controller's settings: the policy file, with the REST API's changes laid over it."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from layercast.app.state import State, Store
from layercast.formats.policy import parse_policy, read_policy_document
from layercast.formats.text import suggestion
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods
from layercast.model.names import canonical, is_address
from layercast.model.network import Topology
from layercast.model.session import Override, Overrides, Policy
from layercast.planner.methods import NONE_ADDED, choices

_NO_POLICY = Value(None, "the default policy")


class NotFound(InputError):
    """A request names a session, a receiver or a lab that does not exist."""


@dataclass(frozen=True)
class Effective:
    """The policy and overrides that apply now, with the two inputs that they were made from."""

    document: Value  # the policy file
    state: State  # the changes made through the REST API
    entries: Mapping[str, Value]  # each session's keys
    policy: Policy
    overrides: Overrides


class Settings:
    """Holds the `current` settings. A change is checked and stored before it becomes current."""

    def __init__(
        self,
        policy_path: str | None,
        topology: Topology | None,
        store: Store | None,
        methods: AddedMethods = NONE_ADDED,
    ) -> None:
        self.methods = methods
        self._path, self._topology, self._store = policy_path, topology, store
        self._lock = threading.Lock()
        self.current = self._combine(self._read(), store.load() if store else State(), Policy())

    def reload_policy(self) -> None:
        with self._lock:
            self.current = self._combine(self._read(), self.current.state, self.current.policy)

    def reload_state(self) -> None:
        with self._lock:
            if self._store:
                stored = self._store.load()
                self.current = self._combine(self.current.document, stored, self.current.policy)

    def session(self, name: str) -> dict[str, Any]:
        """Return a session's keys, in the form that `put_session` accepts."""
        current = self.current
        if name not in current.entries:
            raise NotFound(f"no session '{name}'{suggestion(name, current.entries)}")
        group = next(session.group for session in current.policy.sessions if session.name == name)
        return current.entries[name].typed() | {"name": name, "group": group}

    def put_session(self, name: str, body: Value) -> bool:
        """Create or replace a session, and return whether it is new."""
        keys = {key: value for key, value in body.mapping().items() if value.content is not None}
        if name != name.strip() or ("name" in keys and keys["name"].text() != name):
            raise body.error(
                f"the session's name must be '{name}', as in the URL, without spaces around it"
            )
        keys["name"] = Value(name, body.place, "name")
        with self._lock:
            current = self.current

            def with_keys() -> State:
                return replace(
                    current.state,
                    sessions={**current.state.sessions, name: Value(keys, body.place)},
                )

            trial = self._combine(current.document, with_keys(), current.policy)
            groups = {session.name: session.group for session in current.policy.sessions}
            for other in trial.policy.sessions:
                if other.name != name and other.group != groups[other.name]:
                    raise body.error(
                        f"'{name}' overlaps session '{other.name}' at {groups[other.name]}"
                    )
            # Store the group too, so that the session has the same one after a restart.
            group = next(session.group for session in trial.policy.sessions if session.name == name)
            keys["group"] = Value(group, body.place, "group")
            self._commit(with_keys())
            return name not in current.entries

    def delete_session(self, name: str) -> None:
        with self._lock:
            self.session(name)
            state = self.current.state
            sessions = {key: value for key, value in state.sessions.items() if key != name}
            if name in _entries(self.current.document):
                sessions[name] = Value(None, "")
            deleted = next(s for s in self.current.policy.sessions if s.name == name)
            gone = {name, *(channel.name for channel in deleted.expanded())}
            self._commit(
                State(sessions, {k: v for k, v in state.receivers.items() if k not in gone})
            )

    def put_receiver(self, name: str, host: str, body: Value | None) -> None:
        """Set a host's override in a session, or remove the override if `body` is None."""
        with self._lock:
            if name not in _channel_names(self.current.policy):
                self.session(name)
            state = self.current.state
            hosts = dict(state.receivers.get(name, {}))
            if body is not None:
                if not is_address(host) and not (
                    self._topology and self._topology.host_named(host)
                ):
                    raise InputError(f"'{host}' is neither an address nor a host of the topology")
                hosts[host] = Value(body.mapping(), body.place)
            elif hosts.pop(host, None) is None:
                raise NotFound(f"nothing is set for '{host}' in session '{name}'")
            self._commit(replace(state, receivers={**state.receivers, name: hosts}))

    def _commit(self, state: State) -> None:
        effective = self._combine(self.current.document, state, self.current.policy)
        if self._store:
            self._store.save(state)
        self.current = effective

    def _read(self) -> Value:
        return read_policy_document(self._path) if self._path else _NO_POLICY

    def _combine(self, document: Value, state: State, running: Policy) -> Effective:
        """Lay the state over the policy file, and check the result."""
        # Sessions keep the groups that they were given, whatever is added or removed around them.
        alone = parse_policy(document, choices(self.methods), self._topology)
        groups = {session.name: session.group for session in (*alone.sessions, *running.sessions)}
        entries = {
            name: keys
            for name, keys in {**_entries(document), **state.sessions}.items()
            if keys.content is not None
        }
        merged = document.mapping() | {"sessions": Value(list(entries.values()), document.place)}
        policy = parse_policy(
            Value(merged, document.place), choices(self.methods), self._topology, groups=groups
        )
        for session, (name, keys) in zip(policy.sessions, entries.items(), strict=True):
            if session.name != name:
                raise keys.error(f"the session stored as '{name}' is named '{session.name}'")
        channels = _channel_names(policy)
        overrides = {
            name: {canonical(host): _override(keys) for host, keys in hosts.items()}
            for name, hosts in state.receivers.items()
            if name in entries or name in channels
        }
        return Effective(document, state, entries, policy, overrides)


def _entries(document: Value) -> dict[str, Value]:
    listed = document.mapping().get("sessions")
    if listed is None:
        return {}
    return {entry.mapping()["name"].text(): entry for entry in listed.items()}


def _channel_names(policy: Policy) -> set[str]:
    return {channel.name for s in policy.sessions if s.channels for channel in s.expanded()}


def _override(keys: Value) -> Override:
    fields = keys.fields(["static", "max_rate"])
    static = "static" in fields and fields["static"].boolean()
    return Override(static, fields["max_rate"].positive_rate() if "max_rate" in fields else inf)
