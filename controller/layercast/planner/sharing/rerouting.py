"""One random step of load-aware routing: a new tree for one session, which avoids loaded links."""

from collections.abc import Callable
from functools import cache, partial
from itertools import compress
from math import inf
from random import Random

from layercast.model.network import Arc, Network
from layercast.model.plan import Problem
from layercast.model.session import Session, delay_bounds_s
from layercast.planner.coding.flows import UNBOUNDED
from layercast.planner.isolated import Paths, demand_bps
from layercast.planner.rates.filling import Filled, Filling
from layercast.planner.routing.lvmsr import grow
from layercast.planner.routing.priced_tree import priced_tree
from layercast.planner.routing.tree import Demand, Tree
from layercast.planner.sharing.crowding import Crowding

_POWERS = (2.0, 4.0, 8.0)  # a low power saves links, and a high one avoids the worst link
_NOISES = (0.1, 0.5, 1.0)
# A rate that is taken from other sessions adds little to their sum, so it is discounted.
_DISCOUNTS = (0.0, 0.5, 0.9)


class Rerouter:
    """Draws trees under two kinds of prices. Each kind finds trees that the other misses."""

    def __init__(
        self, problem: Problem, filling: Filling, crowding: Crowding, random: Random
    ) -> None:
        self._problem, self._filling, self._random = problem, filling, random
        self._crowding = crowding
        self._closed = cache(partial(_closed_arcs, problem.network))

    def by_rates(self, session: Session, paths: Paths, filled: Filled) -> Paths:
        """Return new paths, which avoid the arcs where the session would get a low rate.

        An arc costs a power of 1 / rate, as in the max-min fair routing of Ma, Steenkiste and Zhang
        (SIGCOMM 1996).
        """
        random, members = self._random, self._problem.members[session.name]
        power, enough = random.choice(_POWERS), UNBOUNDED
        # Half of the time, all arcs that meet the session's demand count as equally good.
        if random.random() < 0.5:
            enough = min(enough, max(demand_bps(session, m) for m in members) / session.weight)

        filling, is_summed = self._filling, self._problem.policy.sharing == "prices"
        discount = random.choice(_DISCOUNTS) if is_summed else 0.0

        @cache
        def level(arc: Arc) -> float:
            return filling.level_on(arc, session.name, session.weight, filled)

        def worth(arc: Arc) -> float:
            is_taken = discount and filling.has_rival(arc, session.name, level(arc), filled)
            return level(arc) * (1 - discount) if is_taken else level(arc)

        floor = 0.0
        if any(member.max_delay_s < inf for member in members):
            # A branch that is chosen for its delay ignores the prices, so poor arcs are closed.
            floor = random.choice(filled.levels[session.name]) * random.choice((0, 0.999, 1.001))
        hosts, noise, draw = self._problem.network.host_set, random.choice(_NOISES), random.random

        def price(arc: Arc) -> float:
            return max(1.0, min(enough, worth(arc))) ** -power * (1 + noise * draw())

        demand = self._demand(session, paths, lambda arc: arc.head in hosts or level(arc) > floor)
        tree = priced_tree(demand, price, self._part_kept(demand, paths))
        return self._paths_in(tree, session, paths)

    def by_sessions(self, session: Session, paths: Paths, afresh: bool = False) -> Paths:
        """Return new paths that avoid the arcs with the most sessions for their capacity.

        Unlike `by_rates`, this does not assume that a slow session stays slow. With `afresh` the
        tree is grown with little randomness, for a search that has time for only one try.
        """
        random = self._random
        power, noise = (4, min(_NOISES)) if afresh else map(random.choice, (_POWERS, _NOISES))
        closed = self._closed(session.addressing.vlan)
        demand = self._demand(session, paths, lambda arc: arc not in closed)
        start = Tree(demand.network, demand.root) if afresh else self._part_kept(demand, paths)
        tree = grow(start, demand, self._crowding.priced(session.name, power, noise))
        return self._paths_in(tree, session, paths)

    def _demand(self, session: Session, paths: Paths, is_open: Callable[[Arc], bool]) -> Demand:
        problem = self._problem
        bounds_s = delay_bounds_s(compress(problem.members[session.name], paths))
        return Demand(problem.network_of(session), problem.sources[session.name], bounds_s, is_open)

    def _part_kept(self, demand: Demand, paths: Paths) -> Tree:
        """Return the tree to grow from. Half of the time, it has about half of the old paths."""
        kept, random = Tree(demand.network, demand.root), self._random
        if random.random() < 0.5:
            for path in filter(None, paths):
                if random.random() < 0.5:
                    fork = max(at for at, arc in enumerate(path) if arc.tail in kept)
                    kept.graft(path[fork:])
        return kept

    def _paths_in(self, tree: Tree, session: Session, old: Paths) -> Paths:
        """Return the tree's paths, or the old ones if it does not reach every member."""
        pairs = list(zip(self._problem.members[session.name], old, strict=True))
        if not all(member.node in tree for member, path in pairs if path):
            return old
        return [tree.path_to(member.node) if path else path for member, path in pairs]


def _closed_arcs(network: Network, vlan: int) -> set[Arc]:
    """Return the arcs that can carry nothing in a VLAN."""
    capacity_bps = network.in_vlan(vlan).capacity_bps
    return {arc for arc in network.links if not capacity_bps(arc)}
