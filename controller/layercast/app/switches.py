"""The switches that are connected to this process, with what its machine knows of each."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from layercast.app.databases import Databases
from layercast.app.shapers import Shapers
from layercast.control import events
from layercast.control.events import Port
from layercast.model.bridge import Bridge
from layercast.openflow import messages
from layercast.openflow.entries import LOCAL

# A database connects by itself, a moment before or after its switch. Until it has, the switch's
# access ports would leak, so a new Open vSwitch is left as it is for this long.
DATABASE_WAIT_S = 2.5


class Connection(Protocol):
    """A switch's control connection."""

    address: tuple

    def send(self, buf: bytes) -> object: ...

    def hang_up(self) -> None: ...


@dataclass
class ConnectedSwitch:
    """One switch, for as long as one connection lasts."""

    connection: Connection
    ports: dict[int, Port] = field(default_factory=dict)  # kept for a standby that is elected
    bridge: Bridge | None = None
    wait: asyncio.TimerHandle | None = None  # set while its database is awaited


class Switches:
    """Keeps the connected switches, and says when each may be given to the controller."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        on_ready: Callable[[int], object],
        on_event: Callable[[events.Event], object],
    ) -> None:
        self.connected: dict[int, ConnectedSwitch] = {}
        self.shapers, self.databases = Shapers(), Databases(self._read_bridge)
        self._loop, self._on_ready, self._on_event = loop, on_ready, on_event
        self._is_open_vswitch: dict[int, bool] = {}  # of each switch that has ever said

    def ready(self) -> list[int]:
        return [dpid for dpid, switch in self.connected.items() if not switch.wait]

    def clash(self, event: events.SwitchUp) -> str | None:
        """Return a warning if another switch is connected with this one's datapath id."""
        known = self.connected[event.dpid].ports.values() if event.dpid in self.connected else ()
        if known and {(p.name, p.mac) for p in known}.isdisjoint(
            (p.name, p.mac) for p in event.ports
        ):
            return (
                f"duplicate datapath id {event.dpid:016x}: {_name(event.ports)} is turned away, "
                f"because {_name(known)} has the same id; give each switch its own"
            )
        return None

    def add(self, event: events.SwitchUp, connection: Connection) -> None:
        dpid = event.dpid
        switch = self.connected[dpid] = ConnectedSwitch(connection)
        for port in event.ports:
            switch.ports[port.number] = port
            self.shapers.add(dpid, port)
        switch.bridge = self.databases.bridge(dpid, event.ports)
        if switch.bridge:
            self._is_open_vswitch[dpid] = True
        if dpid in self._is_open_vswitch:
            self._on_ready(dpid)
        else:
            connection.send(messages.description(0))
            switch.wait = self._loop.call_later(DATABASE_WAIT_S, self._end_wait, dpid)

    def remove(self, dpid: int) -> None:
        switch = self.connected.pop(dpid)
        if switch.wait:
            switch.wait.cancel()
        for port in switch.ports.values():
            self.shapers.remove(port)

    def note_port(self, dpid: int, port: Port) -> None:
        switch = self.connected[dpid]
        self.shapers.remove(switch.ports.get(port.number, port))
        switch.ports[port.number] = port
        self.shapers.add(dpid, port)
        if not switch.bridge:
            self._read_bridge(dpid)

    def note_description(self, dpid: int, is_open_vswitch: bool) -> None:
        self._is_open_vswitch[dpid] = is_open_vswitch
        if not is_open_vswitch:
            self._end_wait(dpid)

    def introduce(self, dpid: int) -> Iterable[events.Event]:
        """Yield the events that tell a controller all that is known of a switch."""
        switch = self.connected[dpid]
        yield events.DatabaseRead(dpid, switch.bridge)
        ports = tuple(sorted(switch.ports.values()))
        yield events.SwitchUp(dpid, ports, self._is_open_vswitch.get(dpid, False))
        for port, rate_bps in self.shapers.read(dpid).items():
            yield events.ShaperRead(*port, rate_bps)

    def reserve_ports(self, dpid: int, names: frozenset[str]) -> None:
        if switch := self.connected.get(dpid):
            self.databases.reserve(dpid, switch.ports.values(), names)

    def _read_bridge(self, dpid: int) -> None:
        if (switch := self.connected.get(dpid)) is None:
            return
        if (bridge := self.databases.bridge(dpid, switch.ports.values())) != switch.bridge:
            switch.bridge, self._is_open_vswitch[dpid] = bridge, True
            self._on_event(events.DatabaseRead(dpid, bridge))
            self._end_wait(dpid)

    def _end_wait(self, dpid: int) -> None:
        if wait := self.connected[dpid].wait:
            wait.cancel()
            self.connected[dpid].wait = None
            self._on_ready(dpid)


def _name(ports: Iterable[Port]) -> str:
    return next((port.name for port in ports if port.number == LOCAL), "a switch")
