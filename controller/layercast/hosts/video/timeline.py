"""Turning an input's timestamps into times that run on across loops, resets and still pictures."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from math import inf

from layercast.hosts.video.media import Picture, Sound

MAX_STEP_BACK_S = 0.2  # a track that goes back further has been reset
MAX_STEP_FORWARD_S = 10.0  # likewise, in formats whose timestamps may jump; ffmpeg's limit
MAX_SKEW_S = 2.0  # between the tracks, at a reset
LONGEST_STILL_S = 0.26  # a picture that stays longer is repeated, so that a joiner need not wait
REPEAT_PERIOD_S = 0.1
SHORTEST_INTERVAL_S = 1 / 70


class Timeline:
    """Gives all tracks of an input one offset from their timestamps, so that they stay in step."""

    def __init__(self, frame_rate: Fraction, may_jump: bool) -> None:
        self._frame_s = float(1 / frame_rate)
        self._max_step_s = MAX_STEP_FORWARD_S if may_jump else inf
        self._start_s = 0.0  # of this turn of the loop
        self._offset_s: float | None = None  # since the latest reset of any track
        self._offsets_s: dict[str, float] = {}  # the one that each track is still using
        self._spans_s: dict[str, tuple[float, float]] = {}  # of each track's latest item

    def place(
        self, track: str, stamp_s: float | None, duration_s: float, first_stamp_s: float | None
    ) -> float:
        """Return the time of a track's next item. `first_stamp_s` is the input's, if known."""
        start_s, end_s = self._spans_s.get(track, (self._start_s, self._start_s))
        time_s = end_s
        if stamp_s is not None:
            if self._offset_s is None:
                origin_s = stamp_s if first_stamp_s is None else first_stamp_s
                self._offset_s = self._start_s - origin_s
            time_s = stamp_s + self._offsets_s.setdefault(track, self._offset_s)
            if not start_s - MAX_STEP_BACK_S <= time_s <= end_s + self._max_step_s:
                if abs(stamp_s + self._offset_s - end_s) > MAX_SKEW_S or self._is_current(track):
                    self._offset_s = end_s - stamp_s
                self._offsets_s[track] = self._offset_s
                time_s = stamp_s + self._offset_s
        self._spans_s[track] = time_s, time_s + (duration_s or self._frame_s)
        return time_s

    def start_again(self) -> None:
        """Let the input's start follow the end of its longest track, after whole frames."""
        end_s = max((end_s for _, end_s in self._spans_s.values()), default=self._start_s)
        self._start_s = round(end_s / self._frame_s) * self._frame_s
        self._offset_s, self._offsets_s, self._spans_s = None, {}, {}

    def _is_current(self, track: str) -> bool:
        """Return whether no other track has been reset since this one was."""
        return self._offsets_s[track] == self._offset_s


def at_steady_pace(
    items: Iterable[Picture | Sound], frame_rate: Fraction, is_in_order: bool
) -> Iterator[Picture | Sound]:
    """Repeat a picture that stays long, and leave out one that comes too soon.

    If the items are in the order of their times, the sound too shows how long a picture stays.
    """
    repeat_s = float(max(1, round(REPEAT_PERIOD_S * frame_rate)) / frame_rate)
    shown, is_still = None, False
    for item in items:
        if shown and (is_in_order or isinstance(item, Picture)):
            is_still |= item.time_s - shown.time_s > LONGEST_STILL_S
            while is_still and item.time_s - shown.time_s > repeat_s + 1 / frame_rate - 0.002:
                yield (shown := shown._replace(time_s=shown.time_s + repeat_s))
        if isinstance(item, Sound):
            yield item
        elif shown is None or item.time_s - shown.time_s >= SHORTEST_INTERVAL_S:
            shown, is_still = item._replace(time_s=max(0.0, item.time_s)), False
            yield shown
