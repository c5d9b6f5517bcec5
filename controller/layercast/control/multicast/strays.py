"""Packets to a session's group that no tree has accepted. They show why a layer does not flow."""

from layercast.control.events import PortId
from layercast.model.clock import Clock
from layercast.model.names import Scoped

SHOWN_S = 5.0


class Strays:
    """The latest stray packet of each group."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._latest: dict[Scoped, tuple[PortId, str, float]] = {}

    def note(self, group: Scoped, port: PortId, source: str) -> None:
        self._latest[group] = port, source, self._clock.now

    def sender(self, group: Scoped) -> tuple[PortId, str] | None:
        """Return the port and address of a host that has lately sent such packets, if one has."""
        if group in self._latest and self._clock.now - self._latest[group][2] < SHOWN_S:
            return self._latest[group][:2]
        return None
