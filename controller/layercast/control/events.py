"""What can happen to the controller."""

from typing import Any, NamedTuple

PortId = tuple[int, int]  # datapath id, port number


class Port(NamedTuple):
    number: int
    name: str = ""
    mac: str = ""
    up: bool = True
    speed_bps: float = 0.0  # 0: unknown


class SwitchUp(NamedTuple):
    dpid: int
    ports: tuple[Port, ...]  # the bridge's own port among them gives it its name


class SwitchDown(NamedTuple):
    dpid: int


class PortChanged(NamedTuple):
    dpid: int
    port: Port


class PacketIn(NamedTuple):
    dpid: int
    port: int
    data: bytes
    arrived_at: float


class Answered(NamedTuple):
    """A whole reply to a request: True for a barrier, else the entries or figure asked for."""

    dpid: int
    xid: int
    body: Any


class Refused(NamedTuple):
    dpid: int
    xid: int
    cause: str


class FlowRemoved(NamedTuple):
    dpid: int
    cookie: int
    match: dict[str, Any]
    idle: bool  # it timed out; nobody deleted it


class ShaperRead(NamedTuple):
    dpid: int
    port: int
    rate_bps: float | None


Event = (
    SwitchUp | SwitchDown | PortChanged | PacketIn | Answered | Refused | FlowRemoved | ShaperRead
)
