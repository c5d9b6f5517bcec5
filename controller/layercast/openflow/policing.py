"""Holding a tree to a lower rate on some of a switch's ports, while the others get all of it.

In OpenFlow 1.3 a meter belongs to a flow entry, and cannot sit in a group's bucket. So the packets
go on from table 0 through further tables, the *stages*. Each stage has a slower meter than the one
before, and sends what passes to the ports that may have that rate.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from layercast.openflow.entries import Meter

FIRST_TABLE, MAX_STAGES = 1, 8
PRIORITY = 0xFFFF  # No other program's entry in those tables takes our packets.
_BURST_S, _LEAST_BURST_KBITS = 0.1, 30


class Limit(NamedTuple):
    """The most that a tree may send out of one port."""

    port: int
    kbps: int


class Stage(NamedTuple):
    """One meter, and the ports that are sent what it passes."""

    meter: Meter
    ports: tuple[int, ...]


def stages(limits: Sequence[Limit], meter_ids: Iterable[int], has_bursts: bool) -> list[Stage]:
    """Return the stages for these limits, the fastest first.

    If there are too few meters, the faster ports share a stage. With none, they are sent nothing.
    """
    rates = sorted({limit.kbps for limit in limits} - {0})
    made: list[Stage] = []
    waiting = [limit for limit in limits if limit.kbps]
    for kbps, meter_id in reversed(list(zip(rates, meter_ids, strict=False))):
        burst = max(round(kbps * _BURST_S), _LEAST_BURST_KBITS) if has_bursts else 0
        ports = tuple(limit.port for limit in waiting if limit.kbps >= kbps)
        waiting = [limit for limit in waiting if limit.kbps < kbps]
        made.append(Stage(Meter(meter_id, kbps, burst), ports))
    return made


def port_order(limits: Sequence[Limit]) -> list[list[int]]:
    """Return the ports of each rate. Limits that agree in this need no port to change its stage."""
    rates = sorted({limit.kbps for limit in limits} - {0})
    return [[limit.port for limit in limits if limit.kbps == kbps] for kbps in rates]
