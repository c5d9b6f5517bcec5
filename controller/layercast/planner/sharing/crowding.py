"""Prices that grow with the sessions on each arc, computed for a whole network at once."""

from collections.abc import Hashable, Iterable
from itertools import accumulate, pairwise

import numpy as np

from layercast.model.network import Adjacency, Arc, Neighbour, Network
from layercast.planner.coding.flows import UNBOUNDED


class Crowding:
    """The summed weight of the sessions and the cross traffic that use each arc."""

    def __init__(self, network: Network, seed: int) -> None:
        self._noise = np.random.default_rng(abs(seed))
        neighbours = [step for listed in network.successors.values() for step in listed]
        self._heads = [head for head, _, _, _ in neighbours]
        self._arcs = [arc for _, arc, _, _ in neighbours]
        self._delays_s = [delay_s for _, _, _, delay_s in neighbours]
        ends = accumulate(map(len, network.successors.values()), initial=0)
        self._spans = dict(zip(network.successors, pairwise(ends), strict=True))
        self._places = {arc: place for place, arc in enumerate(self._arcs)}
        self._capacities_bps = np.clip([*map(network.capacity_bps, self._arcs)], 1.0, UNBOUNDED)
        self._weights = np.zeros(len(neighbours))
        self._users: dict[Hashable, tuple[list[int], float]] = {}

    def place(self, user: Hashable, arcs: Iterable[Arc], weight: float) -> None:
        """Replace the arcs that a session or a flow uses."""
        old_places, old_weight = self._users.get(user, ([], 0.0))
        self._weights[old_places] -= old_weight
        places = [self._places[arc] for arc in set(arcs) if arc in self._places]
        self._weights[places] += weight
        self._users[user] = places, weight

    def priced(self, user: Hashable, power: float, noise: float) -> Adjacency:
        """Price each arc by what the user adds there to (weight / capacity) ** power.

        Each price is then raised by a random part of itself, up to `noise`.
        """
        places, weight = self._users[user]
        others = self._weights.copy()
        others[places] -= weight
        added = ((others + weight) ** power - others**power) * self._capacities_bps**-power
        prices = (added * (1 + noise * self._noise.random(len(added)))).tolist()
        steps: list[Neighbour] = [
            *zip(self._heads, self._arcs, prices, self._delays_s, strict=True)
        ]
        return {node: steps[start:end] for node, (start, end) in self._spans.items()}
