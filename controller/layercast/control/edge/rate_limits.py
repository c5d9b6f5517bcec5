"""Limits on the packets that one port may send to the controller."""

from collections.abc import Iterable
from typing import NamedTuple

from layercast.control.edge.port_limits import PortLimits
from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.openflow import messages, pipeline
from layercast.openflow.entries import Match
from layercast.openflow.flooding import FloodTables, Role
from layercast.openflow.outbox import Outbox
from layercast.openflow.pipeline import DISCARD, IGNORED, LIMITED, PUNTS, dropping_flow

BURST_S = 10  # All hosts behind an uplink may answer a query at once.
BLOCK_S = 2  # how long the controller is spared a kind of packet that has exceeded its limit
FORGET_S = 10


class Limited(NamedTuple):
    """What one token bucket counts: one kind of a port's packets."""

    port: PortId
    kind: str  # "lldp", "membership", "agent", "stream" or "other"


class RateLimiter:
    """A token bucket for each port and kind of packet. The switch holds back any excess."""

    def __init__(
        self, limits: PortLimits, flooding: FloodTables, outbox: Outbox, clock: Clock
    ) -> None:
        self._flooding, self._outbox, self._clock = flooding, outbox, clock
        self._limits = limits
        # Each bucket has its tokens, and the time at which they were counted.
        self._buckets: dict[Limited, tuple[float, float]] = {}
        self._blocked_until: dict[Limited, float] = {}
        clock.every(30.0, self._forget_quiet_ports)

    def admits(self, port: PortId, kind: str) -> bool:
        """Count one packet, and return whether it is within the limit."""
        key, now = Limited(port, kind), self._clock.now
        if self._blocked_until and self._blocked_until.get(key, 0.0) > now:
            return False
        per_s = self._limits.policy.packets_per_port
        tokens, counted_at = self._buckets.get(key, (per_s * BURST_S, now))
        tokens = min(per_s * BURST_S, tokens + (now - counted_at) * per_s)
        if tokens >= 1:
            self._buckets[key] = tokens - 1, now
            return True
        self._blocked_until[key] = now + BLOCK_S
        self._buckets[key] = per_s / 10, now + BLOCK_S
        self._block(port, kind)
        return False

    def recently_blocked(self) -> list[Limited]:
        now = self._clock.now
        return [key for key, until in self._blocked_until.items() if until + BLOCK_S > now]

    def _block(self, port: PortId, kind: str) -> None:
        """Keep a kind of packet from the controller. The port's streams and flooding go on."""
        role = self._flooding.role(*port)
        if kind in PUNTS:
            self._drop(port, LIMITED, PUNTS[kind], BLOCK_S)
        elif kind == "stream" and role.forwards:
            self._drop(port, IGNORED, pipeline.MULTICAST, BLOCK_S)
        elif role.forwards:
            self._drop(port, IGNORED, [*pipeline.MULTICAST, pipeline.FOR_THE_CONTROLLER], BLOCK_S)
            self._drop(port, DISCARD, [pipeline.PIM_ROUTERS], BLOCK_S)
            if role is Role.EDGE:
                self._flooding.flood_quietly(*port, (), BLOCK_S)
        else:
            self._drop(port, DISCARD, [()], 1)

    def _drop(self, port: PortId, priority: int, matches: Iterable[Match], seconds: int) -> None:
        for match in matches:
            flow = dropping_flow(priority, port.number, match, seconds)
            self._outbox.send(port.dpid, messages.add(flow, 0))

    def _forget_quiet_ports(self) -> None:
        recent = self._clock.now - FORGET_S
        self._buckets = {
            k: (tokens, at) for k, (tokens, at) in self._buckets.items() if at > recent
        }
        self._blocked_until = {k: end for k, end in self._blocked_until.items() if end > recent}
