"""The bandwidth that the sessions and the cross traffic reserve while a plan is computed."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from math import inf

from layercast.model.network import Arc, Network


class Reservations:
    """The rate that each owner has reserved on each arc.

    A session first reserves its fair share. Once it is routed, it reserves only what it uses.
    """

    def __init__(self, network: Network, headroom: float) -> None:
        self._network, self._usable_fraction = network, 1 - headroom
        self._usable: dict[Arc, float] = {}  # a cache, since routing asks for these most
        self._by_owner: dict[Hashable, Mapping[Arc, float]] = defaultdict(dict)
        self._total: dict[Arc, float] = defaultdict(float)

    def usable_bps(self, arc: Arc) -> float:
        """Return the arc's capacity less the headroom."""
        return self._network.capacity_bps(arc) * self._usable_fraction

    def residual_bps(self, owner: Hashable, arc: Arc) -> float:
        """Return the arc's usable capacity less the reservations of everyone but `owner`."""
        if (usable := self._usable.get(arc)) is None:
            usable = self._usable[arc] = self.usable_bps(arc)
        if (total := self._total.get(arc)) is None:
            return usable
        residual = usable - (total - self._by_owner[owner].get(arc, 0.0))
        return residual if residual > 0 else 0.0

    def reserve(self, owner: Hashable, loads_bps: Mapping[Arc, float]) -> None:
        """Replace the owner's reservations. None can exceed the arc's residual capacity."""
        reserved = {
            arc: min(load, residual)
            for arc, load in loads_bps.items()
            if (residual := self.residual_bps(owner, arc)) < inf
        }
        for arc, load in self._by_owner[owner].items():
            self._total[arc] -= load
        for arc, load in reserved.items():
            self._total[arc] += load
        self._by_owner[owner] = reserved
