"""The sessions of the policy, and what an operator has set for their receivers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from layercast.model.curve import Curve
from layercast.model.names import Scoped
from layercast.model.session import Override, Overrides, Policy, Session


class PolicyDifference(NamedTuple):
    """How a new policy differs from the one before, as far as open sessions are concerned."""

    removed: list[str]
    changed: list[Session]  # new sessions, and those with other settings or overrides
    to_replan: list[str] | None  # None if nothing differs


class SessionTable:
    """Looks up the configured sessions by their groups, and their receivers' overrides.

    A channel of a line-up can be looked up at any time, but is *open*, and so is iterated over,
    only while it is in use. Any other session is always open.
    """

    def __init__(self) -> None:
        self.policy = Policy()
        self.overrides: Overrides = {}
        self._by_name: dict[str, Session] = {}
        self._by_group: dict[Scoped, Session] = {}
        self._channels: dict[str, Session] = {}  # the line-up of each channel
        self._open: dict[str, Session] = {}
        self._configured: dict[str, Session] = {}  # as the policy has them, without measured rates
        self._measured_bps: dict[tuple[Scoped, ...], tuple[float, ...]] = {}  # by the groups
        self._curves: dict[str, Curve] = {}  # as the senders have told them

    def __iter__(self) -> Iterator[Session]:
        return iter(self._open.values())

    def open_policy(self) -> Policy:
        """Return the policy with the open channels in place of the line-ups."""
        return replace(self.policy, sessions=tuple(self))

    def line_ups(self) -> list[Session]:
        return [session for session in self.policy.sessions if session.addressing.channels]

    def is_channel(self, name: str) -> bool:
        return name in self._channels

    def entry_of(self, session: Session) -> Session:
        """Return a channel's line-up, or any other session itself."""
        return self._channels.get(session.name, session)

    def is_open(self, name: str) -> bool:
        return name in self._open

    def named(self, name: str) -> Session | None:
        return self._by_name.get(name)

    def of_group(self, group: Scoped) -> Session | None:
        """Return the session that has this address, or None for a plain group."""
        return self._by_group.get(group)

    def overrides_of(self, name: str) -> Mapping[str, Override]:
        """Return a session's overrides, by the host's name or address."""
        return self.overrides.get(name, {})

    def has_static_members(self, name: str) -> bool:
        return any(override.static for override in self.overrides_of(name).values())

    def open(self, channel: Session) -> None:
        self._open[channel.name] = channel

    def close(self, name: str) -> None:
        del self._open[name]

    def measured_bps(self, session: Session) -> tuple[float, ...]:
        """Return the rate that has been measured for each of the session's layers, or else 0."""
        return self._measured_bps.get(session.scoped_groups) or (0.0,) * session.layer_count

    def set_measured(self, name: str, rates_bps: tuple[float, ...]) -> Session:
        """Fix a session's layers at measured rates, or with () no longer. Return the session."""
        self._measured_bps[self._configured[name].scoped_groups] = rates_bps
        return self._update(name)

    def set_curve(self, name: str, curve: Curve | None) -> Session | None:
        """Take the curve of a session's sender. Return the session if that has changed it."""
        if name not in self._configured:
            return None
        self._curves.pop(name, None)
        if curve:
            self._curves[name] = curve
        return self._update(name) if self._as_sent(name) != self._by_name[name] else None

    def has_video_sender(self, name: str) -> bool:
        return name in self._curves

    def _update(self, name: str) -> Session:
        session = self._by_name[name] = self._as_sent(name)
        self._by_group |= dict.fromkeys(session.joinable_groups, session)
        if name in self._open:
            self._open[name] = session
        return session

    def _as_sent(self, name: str) -> Session:
        session = self._configured[name]
        if curve := self._curves.get(name):
            session = session.with_curve(curve)
        rates_bps = self._measured_bps.get(session.scoped_groups)
        return session.as_measured(rates_bps) if rates_bps else session

    def configure(self, policy: Policy, overrides: Overrides) -> PolicyDifference:
        """Take a new policy and new overrides, and return what differs."""
        old, old_overrides, was_open = self.policy, self.overrides, self._open
        self.policy, self.overrides = policy, _by_channel(policy, overrides)
        self._configured = {s.name: s for session in policy.sessions for s in session.expanded()}
        measurable = {s.scoped_groups for s in self._configured.values() if s.may_be_measured}
        self._measured_bps = {g: r for g, r in self._measured_bps.items() if g in measurable}
        self._curves = {name: c for name, c in self._curves.items() if name in self._configured}
        self._by_name = {name: self._as_sent(name) for name in self._configured}
        self._by_group = {g: s for s in self._by_name.values() for g in s.joinable_groups}
        self._channels = {s.name: entry for entry in self.line_ups() for s in entry.expanded()}
        self._open = {
            name: session
            for name, session in self._by_name.items()
            if name in was_open or not self.is_channel(name) or self.has_static_members(name)
        }
        removed = [name for name in was_open if name not in self._open]
        changed = [
            session
            for name, session in self._open.items()
            if session != was_open.get(name) or self.overrides.get(name) != old_overrides.get(name)
        ]
        if removed or (policy.headroom, policy.sharing) != (old.headroom, old.sharing):
            return PolicyDifference(removed, changed, list(self._open))
        if policy != old or changed:
            return PolicyDifference(removed, changed, [session.name for session in changed])
        return PolicyDifference(removed, changed, None)


def _by_channel(policy: Policy, overrides: Overrides) -> Overrides:
    """Give each channel the overrides of its line-up, unless it has its own for that host."""
    merged = dict(overrides)
    for line_up in (s for s in policy.sessions if s.addressing.channels and s.name in overrides):
        shared = merged.pop(line_up.name)
        for channel in line_up.expanded():
            merged[channel.name] = {**shared, **overrides.get(channel.name, {})}
    return merged
