"""Local search on a Steiner instance from one starting tree after another."""

from collections.abc import Iterable, Iterator
from itertools import count
from math import ceil, inf
from random import Random

from layercast.model.network import Adjacency, Arc, Neighbour
from layercast.planner.routing.dual_ascent import dual_ascent
from layercast.planner.routing.instance import Solution, SteinerInstance
from layercast.planner.routing.local_search import descend
from layercast.planner.routing.lvmsr import grow
from layercast.planner.routing.tree import Demand, Tree

MAX_STARTS = 72
_ELITE = 4


class MultiStart:
    """The best few trees so far, and the dual bound on their cost."""

    def __init__(self, instance: SteinerInstance, given: Solution, random: Random) -> None:
        self._instance, self._random = instance, random
        self._terminals = list(instance.bounds_s)
        self._elite = [given]
        self._coming, self._starts_left = self._starts(), MAX_STARTS
        self._bound = 0.0
        self._whole_costs = all(link.cost % 1 == 0 for link in instance.links.values())

    @property
    def best(self) -> Solution:
        return self._elite[0]

    @property
    def is_proved_optimal(self) -> bool:
        return self.best.cost <= self._bound + 1e-9

    def run(self, work_to_leave: float = 0.0) -> None:
        """Try further starts, until there is only this much work left or the best is optimal."""
        instance = self._instance
        instance.work_left -= work_to_leave
        self.offer(self.best)
        while instance.work_left > 0 and not self.is_proved_optimal and self._starts_left:
            self._starts_left -= 1
            if start := next(self._coming):
                self.offer(start)
        instance.work_left += work_to_leave

    def offer(self, start: Solution) -> None:
        """Descend from a tree, and keep the result if it is among the best."""
        found = descend(self._instance, start)
        if all(found.parent.keys() != known.parent.keys() for known in self._elite):
            self._elite.append(found)
        elif found.cost < self.best.cost:
            self._elite[0] = found
        self._elite = sorted(self._elite, key=lambda solution: solution.cost)[:_ELITE]

    def _starts(self) -> Iterator[Solution | None]:
        """Yield trees from a dual ascent, from perturbed costs and from the best trees, in turn."""
        instance = self._instance
        for turn in count():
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
