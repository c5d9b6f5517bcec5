"""Limits on the packets that one port may send to the controller."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.openflow import messages
from layercast.openflow.entries import Flow
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import Channel, blocking_flows, ignoring_flow

PACKETS_PER_S = 400
BURST_PACKETS = 800
BLOCK_S = 2  # how long the switch drops a kind of packet that has exceeded its limit
IGNORE_S = 1  # how long the switch drops a stream that no tree accepts
FORGET_S = 10

log = logging.getLogger(__name__)


class Limited(NamedTuple):
    """What one token bucket counts: a port's "lldp", "membership", "agent" or "other" packets."""

    port: PortId
    kind: str


class RateLimiter:
    """A token bucket for each port and kind of packet. The switch itself drops any excess."""

    def __init__(self, outbox: Outbox, clock: Clock) -> None:
        self._outbox, self._clock = outbox, clock
        self._buckets: dict[Limited, tuple[float, float]] = {}  # the tokens, and when counted
        self._blocked_until: dict[Limited, float] = {}
        clock.every(30.0, self._forget_quiet_ports)

    def admits(self, port: PortId, kind: str) -> bool:
        """Count one packet, and return whether it is within the limit."""
        key, now = Limited(port, kind), self._clock.now
        if self._blocked_until and self._blocked_until.get(key, 0.0) > now:
            return False
        tokens, counted_at = self._buckets.get(key, (BURST_PACKETS, now))
        tokens = min(BURST_PACKETS, tokens + (now - counted_at) * PACKETS_PER_S)
        if tokens >= 1:
            self._buckets[key] = tokens - 1, now
            return True
        if key not in self._blocked_until:
            message = "port %x:%d floods the controller with %s packets, and is limited"
            log.warning(message, port.dpid, port.number, kind)
        self._blocked_until[key] = now + BLOCK_S
        self._buckets[key] = PACKETS_PER_S / 10, now + BLOCK_S
        self._add_flows(port, blocking_flows(port.number, kind, BLOCK_S))
        return False

    def ignore_stream(self, port: PortId, group: str, source: str) -> None:
        """Have the switch drop a sender's packets to a group for a while."""
        self._add_flows(port, [ignoring_flow(port.number, Channel(group, source), IGNORE_S)])

    def recently_blocked(self) -> list[Limited]:
        now = self._clock.now
        return [key for key, until in self._blocked_until.items() if until + BLOCK_S > now]

    def _add_flows(self, port: PortId, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self._outbox.send(port.dpid, messages.add(flow, 0))

    def _forget_quiet_ports(self) -> None:
        recent = self._clock.now - FORGET_S
        self._buckets = {
            k: (tokens, at) for k, (tokens, at) in self._buckets.items() if at > recent
        }
        self._blocked_until = {k: end for k, end in self._blocked_until.items() if end > recent}
