"""The policy's limits on the hosts, groups and senders that one port may have."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from layercast.control.changes import Post, StatusChanged
from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.model.session import Policy

SHOWN_S = 60.0
RETRY_S = 1.0  # A port that had no idle entries is searched for some again only after this long.

LimitKey = Literal["hosts_per_port", "groups_per_port", "senders_per_port"]


class Reached(NamedTuple):
    """A port that has reached the limit which this key of the policy sets."""

    port: PortId
    key: LimitKey


class PortLimits:
    """Decides whether a port may have one more entry, and keeps the limits that were reached."""

    def __init__(self, post: Post, clock: Clock) -> None:
        self.policy = Policy()
        self.reached_at: dict[Reached, float] = {}
        self._post, self._clock = post, clock
        self._retry_at: dict[Reached, float] = {}
        clock.every(SHOWN_S / 4, self._forget_old)

    def configure(self, policy: Policy) -> None:
        self.policy = policy

    def has_room(
        self, port: PortId, key: LimitKey, count: int, make_way: Callable[[], bool] = bool
    ) -> bool:
        """Return whether a port with so many entries may have another.

        At the limit, `make_way` is called to remove idle entries. It returns whether it found any.
        """
        if count < getattr(self.policy, key):
            return True
        reached, now = Reached(port, key), self._clock.now
        if reached not in self.reached_at:
            self._post(StatusChanged())
        self.reached_at[reached] = now
        if now < self._retry_at.get(reached, 0.0):
            return False
        if not (has_made_way := make_way()):
            self._retry_at[reached] = now + RETRY_S
        return has_made_way

    def _forget_old(self) -> None:
        for reached, at in list(self.reached_at.items()):
            if self._clock.now - at > SHOWN_S:
                del self.reached_at[reached]
                self._retry_at.pop(reached, None)
                self._post(StatusChanged())
