"""The load that the live plan puts on each arc, and the residual capacity that it leaves."""

from collections.abc import Callable, Iterable, Iterator
from math import inf

from layercast.model.network import Arc, Network
from layercast.model.plan import NO_CROSS_TRAFFIC
from layercast.model.units import fits

CapacityTest = Callable[[Arc, float], bool]  # whether an arc can take this many more b/s

_ROUNDING_BPS = 1e-3


class LinkLoads:
    """The summed rate of all sessions on each arc, and the limit that this sum must keep to."""

    def __init__(self, network: Network, headroom: float) -> None:
        self.network, self.headroom = network, headroom
        self.is_blind = False  # Then any load may be put on a link that works.
        self.cross_shares = NO_CROSS_TRAFFIC
        self._changed: set[Arc] = set()
        self._loads_bps: dict[Arc, float] = {}

    def __contains__(self, arc: Arc) -> bool:
        return arc in self._loads_bps

    def __iter__(self) -> Iterator[Arc]:
        return iter(self._loads_bps)

    def __len__(self) -> int:
        return len(self._loads_bps)

    def load_bps(self, arc: Arc) -> float:
        return self._loads_bps.get(arc, 0.0)

    def add(self, arcs: Iterable[Arc], rate_bps: float) -> None:
        """Add a rate to each arc's load. A negative rate takes load off."""
        loads = self._loads_bps
        for arc in arcs:
            self._changed.add(arc)
            loads[arc] = loads.get(arc, 0.0) + rate_bps
            if loads[arc] < _ROUNDING_BPS:
                del loads[arc]

    def take_changed_arcs(self) -> set[Arc]:
        """Return the arcs whose load may have changed since the last call."""
        changed, self._changed = self._changed, set()
        return changed

    def limit_bps(self, arc: Arc, loss_tolerance: float = 0.0) -> float:
        """Return the most that all sessions together may put on the arc."""
        usable_bps = self.network.capacity_bps(arc) * (1 - self.headroom)
        if self.is_blind:
            return inf if usable_bps else 0.0
        if any(self.cross_shares):
            usable_bps -= self.cross_shares.total_bps(arc)
        return usable_bps / (1 - loss_tolerance)

    def residual_bps(self, arc: Arc) -> float:
        """Return the capacity that the sessions and the cross traffic leave on the arc."""
        return max(0.0, self.limit_bps(arc) - self._loads_bps.get(arc, 0.0))

    def is_overloaded(self, arc: Arc, loss_tolerance: float = 0.0) -> bool:
        return arc in self and not fits(self._loads_bps[arc], self.limit_bps(arc, loss_tolerance))

    def capacity_test(self, loss_tolerance: float) -> CapacityTest:
        """Return a function that tells whether a further rate fits an arc's residual capacity."""

        def has_capacity(arc: Arc, more_bps: float) -> bool:
            load_bps = self._loads_bps.get(arc, 0.0) + more_bps
            return fits(load_bps, self.limit_bps(arc, loss_tolerance))

        return has_capacity
