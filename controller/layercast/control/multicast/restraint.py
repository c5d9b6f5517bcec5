"""Limits on what one viewer can do to a video, of which every change disturbs all the others.

A join takes a key frame, and may change the layers. So a host that keeps joining, or keeps changing
its report, is not followed until it has calmed down.
"""

import logging
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

from layercast.control.changes import Post, ReceiverDamped
from layercast.model.clock import Clock
from layercast.model.key_requests import KeyRequests


class _Limit(NamedTuple):
    """A host that makes more changes than this within the time has to be calm for a while."""

    changes: int
    within_s: float
    calm_s: float


LIMITS = _Limit(3, 3.0, 2.0), _Limit(30, 120.0, 10.0)
REJOIN_S = 0.75  # Two joins within this time are too many, since no person is so quick.

_Key = tuple[str, str]  # the session, and the host's key

log = logging.getLogger(__name__)


@dataclass
class _History:
    """What one host has last asked for, and when that has changed."""

    request: object = None
    changed_at: deque[float] = field(default_factory=partial(deque, maxlen=LIMITS[-1].changes + 1))
    joined_at: float = -inf
    restless_until: float = -inf


class Restraint:
    """Knows which viewers are restless, and which may have another key frame."""

    def __init__(self, post: Post, clock: Clock) -> None:
        self._post, self._clock = post, clock
        self._histories: dict[_Key, _History] = {}
        self._key_requests = KeyRequests()
        clock.every(LIMITS[-1].within_s, self._forget_those_who_left)

    def follows(self, name: str, host: str, request: object) -> bool:
        """Note what a host asks for, and return whether to act on it. A leave is None."""
        key, now = (name, host), self._clock.now
        if request is None:
            if history := self._histories.get(key):
                history.request = None
            return True
        history = self._histories.get(key) or self._histories.setdefault(key, _History())
        if request != history.request:
            has_joined, history.request = history.request is None, request
            self._count_change(key, history, has_joined and now < history.joined_at + REJOIN_S)
            if has_joined:
                history.joined_at = now
                if now >= history.restless_until:
                    self._key_requests.forget(key)
        return now >= history.restless_until

    def grants_key(self, name: str, host: str) -> bool:
        return self._key_requests.grants((name, host), self._clock.now)

    def _count_change(self, key: _Key, history: _History, is_hasty: bool) -> None:
        now, times = self._clock.now, history.changed_at
        times.append(now)
        passed = (
            n for n in LIMITS if len(times) > n.changes and times[-n.changes - 1] > now - n.within_s
        )
        was_restless = now < history.restless_until
        least_s = LIMITS[0].calm_s if was_restless or is_hasty else 0.0
        if calm_s := max((n.calm_s for n in passed), default=least_s):
            history.restless_until = now + calm_s
            if not was_restless:
                log.info("%s keeps joining %s or changing its report, and has to wait", *key[::-1])
                self._release_when_calm(key, history)

    def _release_when_calm(self, key: _Key, history: _History) -> None:
        if (wait_s := history.restless_until - self._clock.now) > 0:
            self._clock.after(wait_s + 1e-3, partial(self._release_when_calm, key, history))
        else:
            self._key_requests.forget(key)
            self._post(ReceiverDamped(*key))

    def _forget_those_who_left(self) -> None:
        long_ago = self._clock.now - LIMITS[-1].within_s
        self._histories = {
            key: history
            for key, history in self._histories.items()
            if history.request is not None or history.changed_at[-1] > long_ago
        }
