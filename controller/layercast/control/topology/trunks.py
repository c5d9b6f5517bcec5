"""A trunk, which is a link between two switches: whether it works, and its delays."""

from dataclasses import dataclass, field
from enum import Enum, auto

from layercast.control.events import PortId
from layercast.control.topology.delays import DelayEstimate

FLAP_MEMORY_S = 60.0
MAX_HOLD_DOWN_S = 30.0


class Use(Enum):
    """How freely trees may be routed over a working trunk."""

    FREE = auto()
    LAST_RESORT = auto()
    WITHHELD = auto()
    DRAINED = auto()  # It is withheld, and flooding leaves it too.

    @property
    def is_withheld(self) -> bool:
        return self in (Use.WITHHELD, Use.DRAINED)


@dataclass(slots=True)
class Direction:
    """What the probes from one end of a trunk have shown."""

    heard_at: float
    is_awaited: bool = False  # no probe has arrived since the latest periodic one was sent
    delay: DelayEstimate = field(default_factory=DelayEstimate)


class Trunk:
    """What LLDP probes have shown about the link between two ports."""

    def __init__(self, one_end: PortId, other_end: PortId, now: float) -> None:
        self.ends = min(one_end, other_end), max(one_end, other_end)
        self.directions = {end: Direction(now) for end in self.ends}  # by the end that sends
        self.working, self.use = True, Use.FREE
        self.cause = ""  # of its latest failure
        self.rounds = 0  # the number of periodic probes so far
        self.quiet_periods = 0
        self._failed_at: list[float] = []
        self._held_down_until = 0.0

    def far_end(self, end: PortId) -> PortId:
        return self.ends[end == self.ends[0]]

    def note_probe(self, origin: PortId, transit_s: float, now: float, period_s: float) -> None:
        direction = self.directions[origin]
        direction.heard_at, direction.is_awaited = now, False
        direction.delay.probes.add(transit_s, now, period_s)

    def fail(self, now: float) -> bool:
        """Mark the trunk as failed, and return whether it was working.

        To damp flapping, the trunk is held down from its third failure in a minute, and for about
        twice as long after each further one.
        """
        if not self.working and max(self._heard_at()) <= self._failed_at[-1]:
            return False  # the other end is reporting the same failure
        self._failed_at = [at for at in self._failed_at[-8:] if now - at < FLAP_MEMORY_S] + [now]
        self._held_down_until = now + min(MAX_HOLD_DOWN_S, 2.0 ** (len(self._failed_at) - 2) - 1)
        was_working, self.working = self.working, False
        return was_working

    def restore(self, now: float, probe_period_s: float) -> bool:
        """Use a failed trunk again if probes now pass both ways. Return whether that happened."""
        if self.working or now < self._held_down_until:
            return False
        heard_at = min(self._heard_at())
        self.working = heard_at > self._failed_at[-1] and now - heard_at < 2 * probe_period_s
        return self.working

    def _heard_at(self) -> list[float]:
        return [direction.heard_at for direction in self.directions.values()]
