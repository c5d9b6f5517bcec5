"""Receiver-driven Layered Multicast (McCanne, Jacobson and Vetterli, SIGCOMM 1996, section 3).

A receiver adds a layer now and then, which is a *join experiment*, and drops it again if packets
are lost. Each failure doubles the wait before that layer's next experiment. Receivers announce
their experiments, so that all learn from one, and none disturbs an experiment at a lower level.
"""

from collections import defaultdict
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from layercast.hosts.adaptation.viewer import Viewer

BACKOFF, RELAXATION = 2.0, 2 / 3  # α and β
DEVIATIONS = 2.0  # k₂, with k₁ = 1
GAIN = 0.25  # g₁ and g₂
_LEAST_PACKETS = 10  # that a share of lost packets is judged by


class Tuning(NamedTuple):
    """The parameters that depend on the network. `scripts/bench rlm` compares some values."""

    shortest_join_s: float = 0.5  # the least of the join timer T_J
    longest_join_s: float = 60.0
    detection_s: float = 2.0  # the first estimate of the time that a failure takes to show
    deviation_s: float = 0.8
    loss_threshold: float = 0.1


class State(Enum):
    """The states of the paper's figure 6."""

    STEADY = auto()
    HYSTERESIS = auto()  # It has seen loss, and waits whether another's experiment was the cause.
    MEASUREMENT = auto()  # It drops a layer if the loss passes the threshold.
    DROP = auto()  # It has dropped a layer, and ignores loss until the queues have drained.


def rlm(viewer: Viewer, tuning: Tuning = Tuning()) -> int:  # noqa: B008
    """Return the number of layers that the viewer is to have."""
    if not viewer.memory:
        viewer.memory[_Receiver] = _Receiver(viewer, tuning)
    return viewer.memory[_Receiver].step(viewer)


class _Receiver:
    """One receiver's state machine and timers. A *level* is a number of layers."""

    def __init__(self, viewer: Viewer, tuning: Tuning) -> None:
        self._tuning, self._random = tuning, viewer.random
        self._now, self._level = 0.0, viewer.layers
        self._join_timers_s: dict[int, float] = defaultdict(lambda: tuning.shortest_join_s)
        self._detection_s, self._deviation_s = tuning.detection_s, tuning.deviation_s
        self._tried_at: dict[int, float] = {}  # by level, when anyone last began an experiment
        self._added_at = -inf  # when this receiver began its own experiment at the present level
        self._packets = self._lost = 0  # in the present state
        self._enter(State.STEADY)
        self._set_join_timer()

    def step(self, viewer: Viewer) -> int:
        self._now, self._level = viewer.seconds, viewer.layers
        self._tried_at |= dict.fromkeys(viewer.experiments, self._now)
        self._packets, self._lost = self._packets + viewer.packets, self._lost + viewer.lost
        if viewer.lost:
            self._on_loss()
        if self._now >= self._state_ends_at:
            self._on_detection_timer()
        if self._now >= self._join_at:
            if viewer.packets and self._level < len(viewer.rates) and self._may_experiment():
                self._level += 1
                self._added_at = self._tried_at[self._level] = self._now
            self._set_join_timer()
        return self._level

    @property
    def _detection_timer_s(self) -> float:
        return self._detection_s + DEVIATIONS * self._deviation_s

    def _is_recent(self, moment: float) -> bool:
        return self._now < moment + self._detection_timer_s

    def _may_experiment(self) -> bool:
        """Return False while an experiment at a lower level runs, which this one would spoil."""
        lower = (at for level, at in self._tried_at.items() if level <= self._level)
        return self._state is State.STEADY and not any(map(self._is_recent, lower))

    def _on_loss(self) -> None:
        if self._state is State.MEASUREMENT:
            sent = self._packets + self._lost
            if self._packets >= _LEAST_PACKETS and self._lost > self._tuning.loss_threshold * sent:
                self._drop()
        elif self._state is State.STEADY:
            is_trying = self._is_recent(self._added_at)
            higher = [
                k for k, at in self._tried_at.items() if k > self._level and self._is_recent(at)
            ]
            if higher:  # The highest experiment is taken to have failed (section 3.2).
                self._back_off(max(higher))
                self._enter(State.MEASUREMENT if is_trying else State.HYSTERESIS)
            elif is_trying:
                self._note_detection(self._now - self._added_at)
                self._drop()
            else:
                self._enter(State.HYSTERESIS)

    def _on_detection_timer(self) -> None:
        if self._state is State.STEADY:
            relaxed_s = RELAXATION * self._join_timers_s[self._level]
            self._join_timers_s[self._level] = max(relaxed_s, self._tuning.shortest_join_s)
        self._enter(State.MEASUREMENT if self._state is State.HYSTERESIS else State.STEADY)

    def _drop(self) -> None:
        """Leave the top layer, unless it is the base layer, and wait longer before trying it."""
        if self._level > 1:
            self._level, self._added_at = self._level - 1, -inf
            self._back_off(self._level + 1)
        self._enter(State.DROP)

    def _back_off(self, level: int) -> None:
        longer_s = BACKOFF * self._join_timers_s[level]
        self._join_timers_s[level] = min(longer_s, self._tuning.longest_join_s)
        if level == self._level + 1:
            self._set_join_timer()

    def _note_detection(self, seconds: float) -> None:
        self._deviation_s += GAIN * (abs(seconds - self._detection_s) - self._deviation_s)
        self._detection_s += GAIN * (seconds - self._detection_s)

    def _enter(self, state: State) -> None:
        self._state, self._state_ends_at = state, self._now + self._detection_timer_s
        self._packets = self._lost = 0

    def _set_join_timer(self) -> None:
        """Draw the wait at random, so that receivers do not experiment in step."""
        mean_s = self._join_timers_s[self._level + 1]
        self._join_at = self._now + mean_s * (0.5 + min(self._random.expovariate(1), 4))
