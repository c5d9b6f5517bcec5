"""Who holds how much of each arc."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from math import inf

from layercast.model.network import Arc, Network


class Ledger:
    """Until a session is routed it holds its share; after that, what it really uses."""

    def __init__(self, network: Network, headroom: float) -> None:
        self._network, self._fraction = network, 1 - headroom
        self._held: dict[Hashable, Mapping[Arc, float]] = defaultdict(dict)
        self._total: dict[Arc, float] = defaultdict(float)

    def usable_bps(self, arc: Arc) -> float:
        return self._network.capacity_bps(arc) * self._fraction

    def room_bps(self, owner: Hashable, arc: Arc) -> float:
        """What is left of the arc once everyone but `owner` has theirs."""
        usable = self._network.capacity_bps(arc) * self._fraction
        if arc not in self._total:
            return usable
        return max(0.0, usable - (self._total[arc] - self._held[owner].get(arc, 0.0)))

    def hold(self, owner: Hashable, loads_bps: Mapping[Arc, float]) -> None:
        """Replace what `owner` holds. What it sends beyond its room is lost, and takes no one's."""
        held = {
            arc: min(load, room)
            for arc, load in loads_bps.items()
            if (room := self.room_bps(owner, arc)) < inf
        }
        for arc, load in self._held[owner].items():
            self._total[arc] -= load
        for arc, load in held.items():
            self._total[arc] += load
        self._held[owner] = held
