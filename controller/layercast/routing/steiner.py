"""Cheaper trees than LVMSR's, by local search from several starts."""

from collections.abc import Iterable, Iterator
from itertools import count
from math import ceil, inf
from random import Random

from layercast.model.network import Arc, Step, Steps
from layercast.routing.arena import Arena, Solution
from layercast.routing.ascent import dual_ascent
from layercast.routing.lvmsr import grow
from layercast.routing.moves import descend
from layercast.routing.tree import Demand, Tree

MAX_STARTS = 72
_ELITE = 4


def improve(demand: Demand, tree: Tree, work: float, seed: int) -> Tree:
    """A tree to the same hosts, within the same room and bounds, that costs no more.

    `work` counts arcs looked at, so the result does not depend on the machine. The search also
    ends when a tree meets the dual bound, which proves it optimal.
    """
    if not tree.parent:
        return tree
    arena = Arena(demand, tree, work)
    given = arena.orient(arc for arc in tree.arcs() if arc in arena.links)
    if given is None or not given.parent:
        return tree
    best = _Starts(arena, Random(seed)).search(given)
    if best.cost >= given.cost:
        return tree
    uplink, *downlinks = arena.host_arcs
    return Tree(demand.network, tree.root, (uplink, *best.parent.values(), *downlinks))


class _Starts:
    def __init__(self, arena: Arena, random: Random) -> None:
        self._arena, self._random = arena, random
        self._terminals = list(arena.bounds_s)
        self._elite: list[Solution] = []
        self._bound = 0.0
        self._whole_costs = all(link.cost % 1 == 0 for link in arena.links.values())

    def search(self, given: Solution) -> Solution:
        self._elite = [descend(self._arena, given)]
        for _, start in zip(range(MAX_STARTS), self._starts(), strict=False):
            if start and self._arena.work_left > 0:
                found = descend(self._arena, start)
                if all(found.parent.keys() != known.parent.keys() for known in self._elite):
                    self._elite.append(found)
                elif found.cost < self._elite[0].cost:
                    self._elite[0] = found
                self._elite = sorted(self._elite, key=lambda solution: solution.cost)[:_ELITE]
            if self._arena.work_left <= 0 or self._elite[0].cost <= self._bound + 1e-9:
                break
        return self._elite[0]

    def _starts(self) -> Iterator[Solution | None]:
        """In turn: along a dual ascent, under shaken costs, and within the best trees so far."""
        arena = self._arena
        for turn in count():
            if arena.work_left <= 0:
                return
            root = (
                self._random.choice(self._terminals) if turn and not arena.bounded else arena.root
            )
            bound, tight = dual_ascent(arena, arena.steps_into, root, self._terminals, self._random)
            if root == arena.root:
                self._bound = max(self._bound, ceil(bound - 1e-6) if self._whole_costs else bound)
            yield self._grown(root, self._among(tight))
            yield self._grown(root, self._shaken())
            nodes = {arena.root}.union(*(solution.parent for solution in self._elite))
            within = {
                node: [step for step in steps if step[0] in nodes] if node in nodes else []
                for node, steps in arena.steps_into.items()
            }
            _, tight = dual_ascent(arena, within, root, self._terminals, self._random)
            yield self._grown(root, self._among(tight))

    def _among(self, arcs: Iterable[Arc]) -> Steps:
        steps: dict[str, list[Step]] = {node: [] for node in self._arena.steps_from}
        for arc in arcs:
            link = self._arena.links[arc]
            steps[arc.tail].append((arc.head, arc, link.cost, link.delay_s))
        return steps

    def _shaken(self) -> Steps:
        """Random costs that favour the best tree's switches and, under bounds, the fast arcs."""
        arena, best, random = self._arena, self._elite[0], self._random
        scale = {
            node: random.uniform(0.5, 1.1) if node in best.parent else random.uniform(0.7, 1.3)
            for node in arena.steps_from
        }
        per_second = 0.0
        if arena.bounded:
            total_delay_s = arena.network.delay_s(best.parent.values()) or inf
            per_second = random.random() ** 2 * best.cost / total_delay_s
        return {
            tail: [
                (head, arc, cost * (scale[tail] + scale[head]) / 2 + per_second * delay_s, delay_s)
                for head, arc, cost, delay_s in steps
            ]
            for tail, steps in arena.steps_from.items()
        }

    def _grown(self, root: str, steps: Steps) -> Solution | None:
        arena = self._arena
        arena.work_left -= 2 * sum(map(len, steps.values())) + 10 * len(steps)
        if arena.bounded:
            arena.work_left -= 2 * len(arena.links) + 100 * len(arena.bounds_s)
        demand = Demand(arena.network, root, arena.bounds_s, lambda _: True)
        return arena.orient(grow(Tree(arena.network, root), demand, steps).arcs())
