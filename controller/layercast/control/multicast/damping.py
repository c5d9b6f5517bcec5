"""Damping for adaptive receivers, which move down at once but up again only after a hold time.

Each change of stream disturbs the picture. So the hold time doubles whenever a move up does not
last, and a link that flaps leaves its receivers on the lower stream for ever longer.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from math import inf

from layercast.control.changes import Post, ReceiverDamped
from layercast.model.clock import Clock
from layercast.model.session import Member
from layercast.model.units import fits
from layercast.planner.live.plan import LivePlan
from layercast.planner.live.session_state import SessionState

# A fall is judged only after this long, since a repair may drop a receiver further than the next
# plan does.
SETTLE_S = 0.6
FIRST_HOLD_S, LONGEST_HOLD_S = 5.0, 60.0
# A receiver that has not fallen for this long starts again with the first hold time.
STABLE_S = 60.0

_Key = tuple[str, str]  # the session, and the host's key


@dataclass
class _History:
    """One adaptive receiver's rate, and its latest hold."""

    rate_bps: float = 0.0
    is_falling: bool = False
    cap_bps: float = inf
    hold_s: float = 0.0
    held_until: float = -inf


class Damping:
    """Caps a receiver that has fallen at its lower rate, until its hold time is over."""

    def __init__(self, live: LivePlan, post: Post, clock: Clock) -> None:
        self._live, self._post, self._clock = live, post, clock
        self._histories: dict[str, dict[str, _History]] = {}  # by session, and then by host

    def applied(self, name: str, member: Member) -> Member:
        """Return the member with its cap, if it has one."""
        history = self._histories.get(name, {}).get(member.host)
        if history is None or history.cap_bps >= member.reported_bps:
            return member
        return member._replace(reported_bps=history.cap_bps, is_damped=True)

    def observe(self, names: Iterable[str]) -> None:
        """Look for falls in the sessions that have changed."""
        for name in names:
            old, state = self._histories.pop(name, {}), self._live.get(name)
            if not (state and state.session.addressing.adaptive_group):
                continue
            hosts = (host for host, r in state.receivers.items() if r.member.is_adaptive)
            self._histories[name] = {host: old.get(host) or _History() for host in hosts}
            for host, history in self._histories[name].items():
                if fits(history.rate_bps, rate_bps := _rate_bps(state, host)):
                    history.rate_bps = rate_bps
                elif not history.is_falling:
                    history.is_falling = True
                    self._clock.after(SETTLE_S, partial(self._review, (name, host), history))

    def _review(self, key: _Key, history: _History) -> None:
        name, host = key
        if (state := self._live.get(name)) is None or host not in state.receivers:
            return
        before_bps, now = history.rate_bps, self._clock.now
        history.rate_bps, history.is_falling = _rate_bps(state, host), False
        if not history.rate_bps or fits(before_bps, history.rate_bps):
            return
        if now > history.held_until + STABLE_S:
            history.hold_s = FIRST_HOLD_S
        elif now >= history.held_until:
            history.hold_s = min(2 * history.hold_s, LONGEST_HOLD_S)
        # A receiver may be sent more than it reports, by its loss tolerance.
        history.cap_bps = history.rate_bps * (1 - state.receivers[host].member.loss_tolerance)
        history.held_until = now + history.hold_s
        self._post(ReceiverDamped(*key))
        self._clock.after(history.hold_s, partial(self._release, key, history, history.held_until))

    def _release(self, key: _Key, history: _History, held_until: float) -> None:
        if history.held_until == held_until:
            history.cap_bps = inf
            self._post(ReceiverDamped(*key))


def _rate_bps(state: SessionState, host: str) -> float:
    return sum(state.rates_bps[stream] for stream in state.receivers[host].layers)
