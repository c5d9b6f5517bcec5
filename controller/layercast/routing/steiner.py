"""Steiner trees that are cheaper than LVMSR's, found by local search from several starts."""

from collections.abc import Iterable, Iterator
from itertools import count
from math import ceil, inf
from random import Random

from layercast.model.network import Adjacency, Arc, Neighbour
from layercast.routing.dual_ascent import dual_ascent
from layercast.routing.instance import Solution, SteinerInstance
from layercast.routing.local_search import descend
from layercast.routing.lvmsr import grow
from layercast.routing.tree import Demand, Tree

MAX_STARTS = 72
_ELITE = 4


def improve(demand: Demand, tree: Tree, work: float, seed: int) -> Tree:
    """Return a tree to the same hosts that costs no more, within the same capacities and bounds.

    `work` limits the number of arcs looked at, and not the time, so the result does not depend on
    the machine. The search also ends when a tree meets the dual bound, which proves it optimal.
    """
    if not tree.parent:
        return tree
    instance = SteinerInstance(demand, tree, work)
    given = instance.orient(arc for arc in tree.arcs() if arc in instance.links)
    if given is None or not given.parent:
        return tree
    best = _MultiStart(instance, Random(seed)).search(given)
    if best.cost >= given.cost:
        return tree
    uplink, *downlinks = instance.host_arcs
    return Tree(demand.network, tree.root, (uplink, *best.parent.values(), *downlinks))


class _MultiStart:
    """Runs the local search from one starting tree after another, and keeps the best few."""

    def __init__(self, instance: SteinerInstance, random: Random) -> None:
        self._instance, self._random = instance, random
        self._terminals = list(instance.bounds_s)
        self._elite: list[Solution] = []
        self._bound = 0.0
        self._whole_costs = all(link.cost % 1 == 0 for link in instance.links.values())

    def search(self, given: Solution) -> Solution:
        self._elite = [descend(self._instance, given)]
        for _, start in zip(range(MAX_STARTS), self._starts(), strict=False):
            if start and self._instance.work_left > 0:
                found = descend(self._instance, start)
                if all(found.parent.keys() != known.parent.keys() for known in self._elite):
                    self._elite.append(found)
                elif found.cost < self._elite[0].cost:
                    self._elite[0] = found
                self._elite = sorted(self._elite, key=lambda solution: solution.cost)[:_ELITE]
            if self._instance.work_left <= 0 or self._elite[0].cost <= self._bound + 1e-9:
                break
        return self._elite[0]

    def _starts(self) -> Iterator[Solution | None]:
        """Yield trees from a dual ascent, from perturbed costs and from the best trees, in turn."""
        instance = self._instance
        for turn in count():
            if instance.work_left <= 0:
                return
            root = (
                self._random.choice(self._terminals)
                if turn and not instance.bounded
                else instance.root
            )
            bound, tight = dual_ascent(
                instance, instance.predecessors, root, self._terminals, self._random
            )
            if root == instance.root:
                self._bound = max(self._bound, ceil(bound - 1e-6) if self._whole_costs else bound)
            yield self._grown(root, self._among(tight))
            yield self._grown(root, self._perturbed())
            nodes = {instance.root}.union(*(solution.parent for solution in self._elite))
            within: dict[str, list[Neighbour]] = {node: [] for node in instance.predecessors}
            for node in nodes:
                within[node] = [step for step in instance.predecessors[node] if step[0] in nodes]
            _, tight = dual_ascent(instance, within, root, self._terminals, self._random)
            yield self._grown(root, self._among(tight))

    def _among(self, arcs: Iterable[Arc]) -> Adjacency:
        adjacency: dict[str, list[Neighbour]] = {node: [] for node in self._instance.successors}
        for arc in arcs:
            link = self._instance.links[arc]
            adjacency[arc.tail].append((arc.head, arc, link.cost, link.delay_s))
        return adjacency

    def _perturbed(self) -> Adjacency:
        """Return random costs that favour the best tree's switches and, under bounds, fast arcs."""
        instance, best, random = self._instance, self._elite[0], self._random
        scale = {
            node: random.uniform(0.5, 1.1) if node in best.parent else random.uniform(0.7, 1.3)
            for node in instance.successors
        }
        per_second = 0.0
        if instance.bounded:
            total_delay_s = instance.network.delay_s(best.parent.values()) or inf
            per_second = random.random() ** 2 * best.cost / total_delay_s
        return {
            tail: [
                (head, arc, cost * (scale[tail] + scale[head]) / 2 + per_second * delay_s, delay_s)
                for head, arc, cost, delay_s in adjacency
            ]
            for tail, adjacency in instance.successors.items()
        }

    def _grown(self, root: str, adjacency: Adjacency) -> Solution | None:
        instance = self._instance
        instance.work_left -= 2 * sum(map(len, adjacency.values())) + 10 * len(adjacency)
        if instance.bounded:
            instance.work_left -= 2 * len(instance.links) + 100 * len(instance.bounds_s)
        demand = Demand(instance.network, root, instance.bounds_s, lambda _: True)
        return instance.orient(grow(Tree(instance.network, root), demand, adjacency).arcs())
