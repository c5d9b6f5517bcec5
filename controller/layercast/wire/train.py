"""Packet trains. Packets that are sent back to back arrive spaced by the narrowest link."""

from collections.abc import Sequence
from math import inf

TRAIN_PACKETS = 60
FRAME_BYTES = 1500
MEASURABLE_BPS = 60e6  # beyond it a train times the controller, not the link
HOST_TRAIN_PACKETS_PER_S = 30  # The controller sends a host no more than this, on average.
TRAIN_MARK = b"LCTRAIN"  # starts the datagrams of a train to a host; the position follows

_BURST_PACKETS = 15  # the head of a train passes a shaper at once, and is not timed


def train_rate_bps(arrivals: Sequence[float]) -> float:
    """Return the bottleneck rate that a train's arrival times show, or 0 if too few came.

    The rate comes from the median time that half the train takes, which one late packet cannot
    spoil.
    """
    head = min(max(_BURST_PACKETS, len(arrivals) // 4), len(arrivals) // 2)
    timed = arrivals[head:]
    span = len(timed) // 2
    if span < 2:
        return 0.0
    times = sorted(later - earlier for earlier, later in zip(timed, timed[span:], strict=False))
    seconds = times[len(times) // 2]
    return 8 * FRAME_BYTES * span / seconds if seconds > 0 else inf


def tail_rate_bps(arrivals: Sequence[float]) -> float:
    """Return the rate of a short train's tail, which has had to queue, or 0 if it has none."""
    queued_from = arrivals[0] + (arrivals[-1] - arrivals[0]) / 3
    timed = [at for at in arrivals if at >= queued_from]
    seconds = timed[-1] - timed[0]
    return 8 * FRAME_BYTES * (len(timed) - 1) / seconds if seconds > 0 else 0.0
