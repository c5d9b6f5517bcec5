"""The time that a receiver takes to settle after an event."""

from collections.abc import Sequence
from typing import NamedTuple

NEARLY = 0.9


class Moment(NamedTuple):
    """One row of a receiver: its length, the rate of its picture, and its time without one."""

    seconds: float
    rate_bps: float
    no_picture_s: float


def settling_s(moments: Sequence[Moment]) -> float | None:
    """Return for how long the receiver falls short of its later rate, before it first holds that.

    The later rate is the lower quartile of the second half, since others' joins may raise it for a
    while. Return None if there are too few rows, or if the receiver ends without a picture.

    >>> rows = [(0.5, 1e6, 0.125), (0.5, 3e6, 0), (0.5, 3e6, 0.25), (0.5, 3e6, 0), (0.5, 3e6, 0)]
    >>> settling_s([Moment(*row) for row in rows])
    0.75
    """
    later_bps = sorted(moment.rate_bps for moment in moments[len(moments) // 2 :])
    if len(moments) < 2 or not (least_bps := NEARLY * later_bps[len(later_bps) // 4]):
        return None
    short_s, whole_rows = 0.0, 0
    for seconds, rate_bps, no_picture_s in moments:
        lacking_s = no_picture_s if rate_bps >= least_bps else seconds
        whole_rows = whole_rows + 1 if lacking_s <= (1 - NEARLY) * seconds else 0
        if whole_rows == 2:
            break
        short_s += lacking_s
    return round(short_s, 6)
