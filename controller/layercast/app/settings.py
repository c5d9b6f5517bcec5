"""The controller's settings, and the changes that a reload or the REST API makes to them."""

import logging
import threading
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from layercast.app.overlay import RECEIVER_KEYS, Effective, overlay
from layercast.app.state import State, Store
from layercast.formats.hosts import check_host, host_identity
from layercast.formats.policy import check_hosts, read_policy_document
from layercast.formats.text import suggestion
from layercast.formats.value import Value
from layercast.model import status
from layercast.model.drain import Drain
from layercast.model.errors import InputError, LayercastError, NotFound
from layercast.model.methods import AddedMethods
from layercast.model.names import canonical, is_address
from layercast.model.network import Topology
from layercast.model.schemes import UNICAST
from layercast.planner.methods import NONE_ADDED, choices

T = TypeVar("T")

_NO_POLICY = Value(None, "the default policy")

log = logging.getLogger(__name__)


class Settings:
    """Holds the `current` settings. A change is checked and stored before it becomes current."""

    def __init__(
        self,
        policy_path: str | None,
        topology: Topology | None,
        store: Store,
        methods: AddedMethods = NONE_ADDED,
    ) -> None:
        self.methods = methods
        self.store_error = ""  # why the latest attempt to store has failed
        self._path, self.topology, self._store = policy_path, topology, store
        self._lock = threading.RLock()
        self._stored = store.load()
        self.current = self._after_restart(self._read())
        log.info("changes and the sessions' groups are stored in %s", store.place)
        self._log_differences_from_the_file()
        self.store_groups()

    def describe(self) -> status.Stored:
        """Return where changes are stored, and which of the file's sessions they affect."""
        current = self.current
        return {
            "place": self._store.place,
            "replaced": list(current.replaced),
            "deleted": list(current.deleted),
        }

    # The policy file and the store.

    def reload(self, topology: Topology | None) -> None:
        """Read the policy file again, for this topology. If that fails, neither is taken."""
        with self._lock:
            before, self.topology = self.topology, topology
            try:
                self.reload_policy()
            except InputError:
                self.topology = before
                raise

    def reload_policy(self) -> None:
        with self._lock:
            document = self._read()
            if self._store.is_standby:
                with suppress(LayercastError):  # the election reads it again, and reports a fault
                    self._stored = self._store.load()
                self.current = self._after_restart(document)
                return
            changed = self._changed(document, self.current.state)
            try:
                self._save(changed.state)
            except LayercastError as error:
                if self._after_restart(document).groups != changed.groups:
                    raise InputError(
                        f"{self._path}: a restart would give its sessions other groups, since "
                        f"these cannot be stored ({error}); give each session a 'group'"
                    ) from None
            self._make_current(changed)
            self._log_differences_from_the_file()

    def reload_state(self) -> None:
        with self._lock:
            self._stored = self._store.load()
            self.current = self._after_restart(self.current.document)
            self._log_differences_from_the_file()

    def store_groups(self) -> None:
        """Store the groups that the sessions have been given, or else set `store_error`."""
        with self._lock, suppress(LayercastError):
            if self._store.is_standby:
                self.store_error = ""
            else:
                self._save(self.current.state)

    # Sessions.

    def session(self, name: str) -> dict[str, Any]:
        """Return a session's keys, in the form that `put_session` accepts."""
        current = self.current
        _check_known(name, current.entries)
        group = current.state.groups[name].first
        return current.entries[name].typed() | {"name": name, "group": group}

    def put_session(self, name: str, body: Value) -> bool:
        """Create or replace a session, and return whether it is new."""
        keys = {key: value for key, value in body.mapping().items() if value.content is not None}
        if name != name.strip() or ("name" in keys and keys["name"].text() != name):
            raise body.error(
                f"the session's name must be '{name}', as in the URL, without spaces around it"
            )
        entry = Value(keys | {"name": Value(name, body.place, "name")}, body.place)
        check_hosts(entry, self.topology)
        with self._lock:
            state, is_new = self.current.state, name not in self.current.entries
            if is_new:
                _check_new_name(name)
            self._commit(replace(state, sessions={**state.sessions, name: entry}))
            return is_new

    def patch_session(self, name: str, body: Value) -> None:
        """Change some of a session's keys, and keep the others. An empty value removes its key."""
        with self._lock:
            _check_known(name, self.current.entries)
            keys = self.current.entries[name].mapping() | body.mapping()
            self.put_session(name, Value(keys, body.place))

    def delete_session(self, name: str) -> None:
        with self._lock:
            current = self.current
            _check_known(name, current.entries)
            sessions = _without(current.state.sessions, [name])
            if name in current.replaced or name not in current.state.sessions:  # the file has it
                sessions[name] = Value(None, "")
            self._commit(replace(current.state, sessions=sessions))

    def return_to_file(self, name: str) -> None:
        """Forget all changes to one of the file's sessions, also those to its receivers."""
        with self._lock:
            current, state = self.current, self.current.state
            unchanged = _without(current.entries, state.sessions)
            in_file = [*unchanged, *current.replaced, *current.deleted]
            if name not in in_file:
                hint = suggestion(name, in_file)
                raise NotFound(f"the policy file has no session '{name}'{hint}")
            channels = (c for s in current.policy.sessions if s.name == name for c in s.expanded())
            receivers = _without(state.receivers, {name, *(channel.name for channel in channels)})
            self._commit(
                replace(state, sessions=_without(state.sessions, [name]), receivers=receivers)
            )

    # Receivers.

    def receivers(self, name: str) -> dict[str, Value]:
        """Return what is set for each receiver of a session, a line-up or a channel."""
        current = self.current
        if name not in current.state.receivers and name not in current.names:
            _check_known(name, current.entries)
        return {canonical(h): keys for h, keys in current.state.receivers.get(name, {}).items()}

    def put_receiver(self, name: str, host: str, body: Value) -> None:
        """Set a host's override in a session, in place of any under another of its names."""
        try:
            check_host(host, self.topology)
        except ValueError as error:
            raise InputError(str(error)) from None
        if not (is_address(host) or self.topology):
            raise InputError(f"'{host}' is not an address, and names need --topo")
        with self._lock:
            if name not in self.current.names:
                _check_known(name, self.current.entries)
            keys = Value(body.mapping(), body.place)
            self._commit_receivers(
                name, self._other_receivers(name, host) | {canonical(host): keys}
            )

    def patch_receiver(self, name: str, host: str, body: Value) -> dict[str, Any]:
        """Change some of a host's keys, as `patch_session` does. Return those that it then has."""
        with self._lock:
            others = self._other_receivers(name, host)
            old = [keys.mapping() for h, keys in self.receivers(name).items() if h not in others]
            merged = Value((old[0] if old else {}) | body.mapping(), body.place)
            keys = Value(merged.fields(RECEIVER_KEYS), body.place)
            if keys.content:
                self.put_receiver(name, host, keys)
            elif old:
                self._commit_receivers(name, others)
            return keys.typed()

    def delete_receiver(self, name: str, host: str) -> None:
        with self._lock:
            others = self._other_receivers(name, host)
            if len(others) == len(self.receivers(name)):
                raise NotFound(f"nothing is set for '{host}' in session '{name}'")
            self._commit_receivers(name, others)

    def _other_receivers(self, name: str, host: str) -> dict[str, Value]:
        identity, listed = host_identity(host, self.topology), self.receivers(name)
        return {
            h: keys for h, keys in listed.items() if host_identity(h, self.topology) != identity
        }

    def _commit_receivers(self, name: str, hosts: Mapping[str, Value]) -> None:
        state = self.current.state
        self._commit(replace(state, receivers={**state.receivers, name: hosts}))

    # Drains.

    def set_drained(self, drain: Drain, is_drained: bool) -> None:
        """Add or remove a drain, in place of any of the same link or switch."""
        with self._lock:
            state = self.current.state
            others = tuple(other for other in state.drains if not other.is_like(drain))
            self._commit(replace(state, drains=others + (drain,) * is_drained))

    # The steps of any change.

    def _commit(self, state: State) -> None:
        before, changed = self.current, self._changed(self.current.document, state)
        self._save(changed.state)
        self._make_current(changed)
        if (before.replaced, before.deleted) != (changed.replaced, changed.deleted):
            self._log_differences_from_the_file()

    def _changed(self, document: Value, state: State) -> Effective:
        """Return the settings after a change. Receivers' settings end with their session."""
        changed = self._overlay(document, state)
        lasting = self.current.names & changed.names
        receivers = {name: h for name, h in state.receivers.items() if h and name in lasting}
        return replace(
            changed,
            state=replace(changed.state, receivers=receivers),
            overrides={name: changed.overrides[name] for name in receivers},
        )

    def _save(self, state: State) -> None:
        try:
            self._store.save(state)
        except LayercastError as error:
            if not self._store.is_standby:
                self.store_error = str(error)
            raise
        self._stored, self.store_error = state, ""

    def _make_current(self, changed: Effective) -> None:
        before, self.current = self.current, changed
        for name in sorted(before.state.receivers.keys() - (before.names & changed.names)):
            hosts = {host: keys.plain() for host, keys in before.state.receivers[name].items()}
            log.info("session '%s' has ended, and so have its receivers' settings: %s", name, hosts)

    def _log_differences_from_the_file(self) -> None:
        for verb, names in (("replaces", self.current.replaced), ("deletes", self.current.deleted)):
            for name in names:
                log.warning(
                    "a stored change %s the policy file's session '%s'; "
                    "`layercast session reset NAME` returns a session to the file",
                    verb,
                    name,
                )

    def _after_restart(self, document: Value) -> Effective:
        """Return the settings that follow from this policy file and what has been stored."""
        effective = self._overlay(document, self._stored)
        if self._stored.groups.keys().isdisjoint([*effective.entries, *effective.deleted]):
            # This is another policy altogether, whose groups start at the first.
            return self._overlay(document, replace(self._stored, groups={}))
        return effective

    def _overlay(self, document: Value, state: State) -> Effective:
        effective = overlay(document, state, choices(self.methods), self.topology)
        if effective.policy.scheme == UNICAST:
            raise document.mapping()["scheme"].error("'unicast' is only simulated")
        return effective

    def _read(self) -> Value:
        return read_policy_document(self._path) if self._path else _NO_POLICY


def _without(mapping: Mapping[str, T], names: Collection[str]) -> dict[str, T]:
    return {name: value for name, value in mapping.items() if name not in names}


def _check_known(name: str, sessions: Collection[str]) -> None:
    if name not in sessions:
        raise NotFound(f"no session '{name}'{suggestion(name, sessions)}")


def _check_new_name(name: str) -> None:
    """Refuse a name that comes from a slip in the URL, or that a URL could not lead back to."""
    parts = name.split("/")
    if {"", ".", ".."}.intersection(parts) or "receivers" in parts[1:]:
        raise InputError(f"'{name}' cannot be a session's name; the URL is /api/v1/sessions/NAME")
