"""A trunk, which is a link between two switches: whether it works, and its delay."""

from math import inf

from layercast.control.events import PortId

PROBES_FOR_A_DELAY = 8  # the first probes queue behind everything else that a new switch is sent
LEAST_DELAY_S = 1e-3  # a smaller delay, or change of delay, cannot be told from noise
FLAP_MEMORY_S = 60.0
MAX_HOLD_DOWN_S = 30.0


class Trunk:
    """What LLDP probes have shown about the link between two ports."""

    def __init__(self, one_end: PortId, other_end: PortId, now: float) -> None:
        self.ends = min(one_end, other_end), max(one_end, other_end)
        self.working = True
        self.delay_s = 0.0
        self._heard_at = dict.fromkeys(self.ends, now)  # by the end that sent the probe
        self._fastest_probe_s = inf  # including its time on both control channels
        self._probe_count = 0
        self._failed_at: list[float] = []
        self._held_down_until = 0.0

    @property
    def heard_both_ways_at(self) -> float:
        """The time since which a probe has come through in each direction."""
        return min(self._heard_at.values())

    @property
    def last_heard_at(self) -> float:
        """The time of the latest probe in either direction."""
        return max(self._heard_at.values())

    def note_probe(self, origin: PortId, transit_s: float, now: float) -> None:
        self._heard_at[origin] = now
        self._fastest_probe_s = min(self._fastest_probe_s, transit_s)
        self._probe_count += 1

    def fail(self, now: float) -> bool:
        """Mark the trunk as failed, and return whether it was working.

        To damp flapping, the trunk is held down from its third failure in a minute, and for about
        twice as long after each further one.
        """
        if not self.working and self.last_heard_at <= self._failed_at[-1]:
            return False  # the other end is reporting the same failure
        self._failed_at = [at for at in self._failed_at[-8:] if now - at < FLAP_MEMORY_S] + [now]
        self._held_down_until = now + min(MAX_HOLD_DOWN_S, 2.0 ** (len(self._failed_at) - 2) - 1)
        was_working, self.working = self.working, False
        return was_working

    def restore(self, now: float, probe_period_s: float) -> bool:
        """Use a failed trunk again if probes now pass both ways. Return whether that happened."""
        if self.working or now < self._held_down_until:
            return False
        heard_at = self.heard_both_ways_at
        self.working = heard_at > self._failed_at[-1] and now - heard_at < 2 * probe_period_s
        return self.working

    def update_delay(self, control_channels_s: float) -> bool:
        """Estimate the delay, and return whether it has changed noticeably.

        The delay is a probe's time less its time on the control channels. Both are the lowest
        values seen, since only those are free of queueing.
        """
        delay_s = max(0.0, self._fastest_probe_s - control_channels_s)
        has_moved = abs(delay_s - self.delay_s) > max(LEAST_DELAY_S, 0.1 * self.delay_s)
        if not has_moved or self._probe_count < PROBES_FOR_A_DELAY:
            return False
        self.delay_s = round(delay_s, 4) if delay_s > LEAST_DELAY_S else 0.0
        return True
