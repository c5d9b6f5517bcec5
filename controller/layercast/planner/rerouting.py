"""One random step of load-aware routing: a new tree for one session, which avoids loaded links."""

from collections.abc import Callable
from functools import cache
from math import inf
from random import Random

from layercast.coding.flows import UNBOUNDED
from layercast.model.network import Arc
from layercast.model.plan import Problem
from layercast.model.session import Session
from layercast.planner.isolated import Paths, demand_bps
from layercast.rates.filling import Filled, Filling
from layercast.routing.priced_tree import priced_tree
from layercast.routing.tree import Demand, Tree

_POWERS = (2, 4, 8)  # a low power saves links, and a high one avoids the worst link
_NOISES = (0.1, 0.5, 1.0)

Price = Callable[[Arc], float]


class Rerouter:
    """Draws trees under two kinds of prices. Each kind finds trees that the other misses."""

    def __init__(self, problem: Problem, filling: Filling, random: Random) -> None:
        self._problem, self._filling, self._random = problem, filling, random

    def by_rates(self, session: Session, paths: Paths, filled: Filled) -> Paths:
        """Return new paths, which avoid the arcs where the session would get a low rate.

        An arc costs a power of 1 / rate, as in the max-min fair routing of Ma, Steenkiste and Zhang
        (SIGCOMM 1996).
        """
        random, members = self._random, self._problem.members[session.name]
        power, enough = random.choice(_POWERS), UNBOUNDED
        if random.random() < 0.5:  # then all arcs that meet the demand are equally good
            enough = min(enough, max(demand_bps(session, m) for m in members) / session.weight)

        @cache
        def level(arc: Arc) -> float:
            return self._filling.level_on(arc, session.name, session.weight, filled)

        floor = 0.0
        if any(member.max_delay_s < inf for member in members):
            # A branch that is chosen for its delay ignores the prices, so poor arcs are closed.
            floor = random.choice(filled.levels[session.name]) * random.choice((0, 0.999, 1.001))
        return self._grow(
            session,
            paths,
            lambda arc: max(1.0, min(enough, level(arc))) ** -power,
            lambda arc: arc.head in self._problem.network.host_set or level(arc) > floor,
        )

    def by_sessions(self, session: Session, paths: Paths) -> Paths:
        """Return new paths, which add little to a power of the sessions per unit of capacity.

        Unlike rates, this does not count on a slow session staying slow.
        """
        power, capacity_bps = self._random.choice(_POWERS), self._problem.network.capacity_bps

        def price(arc: Arc) -> float:
            others = self._filling.weight_on(arc, session.name)
            added = (others + session.weight) ** power - others**power
            return added * max(1.0, min(UNBOUNDED, capacity_bps(arc))) ** -power

        return self._grow(session, paths, price, lambda arc: capacity_bps(arc) > 0)

    def _grow(
        self, session: Session, paths: Paths, price: Price, is_open: Callable[[Arc], bool]
    ) -> Paths:
        """Return the paths of a new tree, or the old ones if that does not reach every member."""
        network, source = self._problem.network, self._problem.sources[session.name]
        members, random = self._problem.members[session.name], self._random
        bounds_s: dict[str, float] = {}
        for member, path in zip(members, paths, strict=True):
            if path:
                bounds_s[member.node] = min(member.max_delay_s, bounds_s.get(member.node, inf))
        kept = Tree(network, source)
        if random.random() < 0.5:
            for path in filter(None, paths):
                if random.random() < 0.5:
                    fork = max(at for at, arc in enumerate(path) if arc.tail in kept)
                    kept.graft(path[fork:])
        noise, draw = random.choice(_NOISES), random.random
        demand = Demand(network, source, bounds_s, is_open)
        tree = priced_tree(demand, lambda arc: price(arc) * (1 + noise * draw()), kept)
        if not all(node in tree for node in bounds_s):
            return paths
        return [tree.path_to(m.node) if p else p for m, p in zip(members, paths, strict=True)]
