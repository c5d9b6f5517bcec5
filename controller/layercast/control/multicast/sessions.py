"""The sessions of the policy, and what an operator has set for their receivers."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from layercast.model.session import Override, Overrides, Policy, Session


class PolicyChange(NamedTuple):
    """How a new policy differs from the one before."""

    removed: list[str]
    changed: list[Session]  # new sessions, and those with other settings or overrides
    to_replan: list[str] | None  # None if nothing differs


class SessionTable:
    """Looks up the configured sessions by their groups, and their receivers' overrides."""

    def __init__(self) -> None:
        self.policy = Policy()
        self.overrides: Overrides = {}
        self._by_name: dict[str, Session] = {}
        self._by_group: dict[str, Session] = {}

    def __iter__(self) -> Iterator[Session]:
        return iter(self.policy.sessions)

    def named(self, name: str) -> Session | None:
        return self._by_name.get(name)

    def of_group(self, group: str) -> Session | None:
        """Return the session that has a layer at this address, or None for a plain group."""
        return self._by_group.get(group)

    def overrides_of(self, name: str) -> Mapping[str, Override]:
        """Return a session's overrides, by the host's name or address."""
        return self.overrides.get(name, {})

    def coded_names(self) -> list[str]:
        return [session.name for session in self if session.coded]

    def configure(self, policy: Policy, overrides: Overrides) -> PolicyChange:
        """Take a new policy and new overrides, and return what differs."""
        old, old_overrides, old_sessions = self.policy, self.overrides, self._by_name
        self.policy, self.overrides = policy, overrides
        self._by_name = {session.name: session for session in self}
        self._by_group = {group: session for session in self for group in session.groups}
        removed = [name for name in old_sessions if name not in self._by_name]
        changed = [
            session
            for name, session in self._by_name.items()
            if session != old_sessions.get(name) or overrides.get(name) != old_overrides.get(name)
        ]
        if removed or (policy.headroom, policy.sharing) != (old.headroom, old.sharing):
            return PolicyChange(removed, changed, list(self._by_name))
        if policy != old or changed:
            return PolicyChange(removed, changed, [session.name for session in changed])
        return PolicyChange(removed, changed, None)
