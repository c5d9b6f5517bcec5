"""Limits on what one port may ask of the controller."""

import logging

from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.openflow import messages
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import blocking_flows

PACKETS_PER_S = 400
BURST_PACKETS = 800
BLOCK_S = 2

log = logging.getLogger(__name__)


class Guard:
    """A token bucket per port and kind of packet. The switch itself drops a flood, for a while."""

    def __init__(self, outbox: Outbox, clock: Clock) -> None:
        self.blocked_until: dict[tuple[PortId, str], float] = {}
        self._outbox, self._clock = outbox, clock
        self._buckets: dict[tuple[PortId, str], tuple[float, float]] = {}  # tokens, and when
        clock.every(30.0, self._tidy)

    def admits(self, at: PortId, kind: str) -> bool:
        key, now = (at, kind), self._clock.now
        if self.blocked_until and self.blocked_until.get(key, 0.0) > now:
            return False
        tokens, counted_at = self._buckets.get(key, (BURST_PACKETS, now))
        tokens = min(BURST_PACKETS, tokens + (now - counted_at) * PACKETS_PER_S)
        if tokens >= 1:
            self._buckets[key] = tokens - 1, now
            return True
        if key not in self.blocked_until:
            log.warning(
                "port %x:%d floods the controller with %s packets, and is limited", *at, kind
            )
        self.blocked_until[key] = now + BLOCK_S
        self._buckets[key] = PACKETS_PER_S / 10, now + BLOCK_S
        for flow in blocking_flows(at[1], kind, BLOCK_S):
            self._outbox.send(at[0], messages.add(flow, 0))
        return False

    def _tidy(self) -> None:
        recent = self._clock.now - 10
        self._buckets = {key: bucket for key, bucket in self._buckets.items() if bucket[1] > recent}
        self.blocked_until = {key: end for key, end in self.blocked_until.items() if end > recent}
