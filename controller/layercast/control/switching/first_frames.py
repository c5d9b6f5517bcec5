"""A host's first frames, which come while its port is probed and cannot be flooded yet."""

from layercast.control.events import PortId
from layercast.control.packets import Packet
from layercast.model.clock import Clock
from layercast.openflow.flooding import FloodTables, Role

MAX_HELD = 256  # frames of one port
HELD_S = 2.0  # An older frame has been repeated or given up by its sender.


class FirstFrames:
    """Holds such frames, and floods them if their port turns out to lead only to hosts."""

    def __init__(self, flooding: FloodTables, clock: Clock) -> None:
        self._flooding, self._clock = flooding, clock
        self._held: dict[int, dict[int, list[Packet]]] = {}  # by switch and port
        clock.every(HELD_S, self._release_all)

    def flood(self, packet: Packet) -> None:
        """Flood a frame that the switch has not flooded: now, or once its port is admitted."""
        held = self._held.setdefault(packet.port.dpid, {}).setdefault(packet.port.number, [])
        if len(held) < MAX_HELD:
            held.append(packet)
        if self._flooding.role(*packet.port) is not Role.LISTENING:
            self.release(packet.port.dpid)

    def release(self, dpid: int) -> None:
        """Flood or drop the frames of a switch's ports whose roles are now known."""
        for number, held in self._held.pop(dpid, {}).items():
            role = self._flooding.role(dpid, number)
            recent = [p for p in held if self._clock.now - p.arrived_at < HELD_S]
            if role is Role.EDGE:
                for packet in recent:
                    self._flooding.send_frame(dpid, packet.data, in_port=number)
            elif role is Role.LISTENING and recent:
                self._held.setdefault(dpid, {})[number] = recent

    def drop(self, port: PortId) -> None:
        self._held.get(port.dpid, {}).pop(port.number, None)

    def _release_all(self) -> None:
        for dpid in list(self._held):
            self.release(dpid)
