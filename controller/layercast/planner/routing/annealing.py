"""Simulated annealing on a Steiner tree, for instances whose terminals lie close together.

There, many trees cost nearly the same, and a descent stops among them early. This search also takes
costlier trees, ever more rarely. It ignores delay and direction, so `SteinerInstance.orient` checks
its result.
"""

from itertools import pairwise
from math import inf, log
from random import Random

from layercast.model.network import Arc
from layercast.planner.routing.editable_tree import EditableTree
from layercast.planner.routing.instance import Solution, SteinerInstance

_HOT, _COLD = 0.2, 0.015  # temperatures, as parts of the mean cost of the tree's links
# A move takes place at one of these distances from a terminal, in links.
_STEPS_FROM_TERMINAL = (0, 1, 1, 1, 2)
_MAX_SPOKES = 12
_REMOVALS_PER_INSERTION = 2
_SUBTREE_NODES = 4  # A new link to the tree is looked for at this many nodes of a detached subtree.


def anneal(instance: SteinerInstance, start: Solution, work: float, random: Random) -> Solution:
    """Spend this much of the instance's work, and return the cheapest tree that was met."""
    moves = _Moves(instance, start, random)
    tree, mean_cost = moves.tree, start.cost / len(start.parent)
    best = current = tree.saved()
    while tree.work < work:
        temperature = mean_cost * _HOT * (_COLD / _HOT) ** (tree.work / work)
        tolerated_cost = current.cost - temperature * log(1 - random.random())
        if moves.make_one(temperature) and tree.cost <= tolerated_cost:
            current = tree.saved()
            best = current if current.cost < best.cost else best
        else:
            tree.restore(current)
    instance.work_left -= tree.work
    found = instance.orient(moves.arcs[ends] for ends in best.parent.items())
    return found if found and found.cost < start.cost else start


class _Moves:
    """The random changes to one tree: inserting a switch, removing one, and exchanging links."""

    def __init__(self, instance: SteinerInstance, start: Solution, random: Random) -> None:
        self._terminals, self._random = instance.bounds_s, random
        self.arcs: dict[tuple[str, str], Arc] = {}  # the cheapest between two nodes
        self._costs: dict[str, dict[str, float]] = {node: {} for node in instance.successors}
        links, in_start = instance.links, set(start.parent.values())
        two_way = (arc for arc in links if arc.reverse in links or arc in in_start)
        for arc in sorted(two_way, key=lambda arc: links[arc].cost):
            _, tail, head = arc
            if (tail, head) not in self.arcs:
                self._costs[tail][head] = self._costs[head][tail] = links[arc].cost
                self.arcs[tail, head] = self.arcs[head, tail] = arc
        self._neighbours = {node: list(costs) for node, costs in self._costs.items()}
        self._terminal_list = list(self._terminals)
        self.tree = EditableTree(self._costs, self._terminals, instance.root)
        self.tree.work += 3 * len(links)
        for arc in start.parent.values():
            self.tree.link(arc.head, arc.tail)

    def make_one(self, temperature: float) -> bool:
        """Change the tree near a random terminal. Return False if that has left it in pieces."""
        tree, random = self.tree, self._random
        node = random.choice(self._terminal_list)
        for _ in range(random.choice(_STEPS_FROM_TERMINAL)):
            node = random.choice(self._neighbours[node])
        if node in tree.degree and node not in self._terminals and random.random() < 0.5:
            return self._remove(node)
        spokes = [far for far in self._costs[node] if far in tree.degree][:_MAX_SPOKES]
        tree.work += 10 + len(self._costs[node]) / 8
        if node in tree.degree:
            self._exchange(node, spokes, temperature)
        elif len(spokes) > 1:
            self._insert(node, spokes, temperature)
        tree.prune((node,))
        return True

    def _insert(self, node: str, spokes: list[str], temperature: float) -> None:
        """Add a switch with its links to the tree, and remove nearby ones where that saves cost."""
        tree = self.tree
        nearby = (other for far in spokes for other in (far, tree.parent.get(far)))
        rivals = [other for other in nearby if other and other not in self._terminals]
        tree.link(node, spokes[0])
        self._exchange(node, spokes[1:], temperature)
        for rival in self._random.sample(rivals, min(len(rivals), _REMOVALS_PER_INSERTION)):
            if rival in tree.degree:
                before = tree.saved()
                if not self._remove(rival) or tree.cost >= before.cost:
                    tree.restore(before)

    def _exchange(self, node: str, spokes: list[str], temperature: float) -> None:
        """Let the link to each of `spokes` replace its cycle's costliest key path, if that pays."""
        tree, parent = self.tree, self.tree.parent
        line: list[str] = []
        for far in spokes:
            if far not in tree.degree or parent.get(far) == node or parent.get(node) == far:
                continue
            if not line:
                line = tree.line_up_from(node)
                heights = {above: height for height, above in enumerate(line)}
            rising, at = [], far
            while at not in heights:
                rising.append(at)
                at = parent[at]
            cycle = rising + line[heights[at] :: -1]
            saving, first, last = self._costliest_key_path(cycle)
            if self._costs[node][far] < saving + temperature * (self._random.random() - 0.3):
                is_rising = first < len(rising)
                loose_end = tree.unlink(cycle[first if is_rising else last])
                tree.link(*((far, node) if is_rising else (node, far)))
                tree.prune((loose_end,), keep=node)
                line = []

    def _costliest_key_path(self, path: list[str]) -> tuple[float, int, int]:
        """Return the costliest key path's cost, and the places of its ends in a tree's path."""
        costs, degree, terminals = self._costs, self.tree.degree, self._terminals
        self.tree.work += 4 + len(path)
        costliest, start, cost, end = (-inf, 0, 0), 0, 0.0, path[-1]
        for place, (previous, node) in enumerate(pairwise(path), 1):
            cost += costs[previous][node]
            if degree[node] > 2 or node in terminals or node == end:
                if cost > costliest[0]:
                    costliest = cost, start, place
                start, cost = place, 0.0
        return costliest

    def _remove(self, node: str) -> bool:
        """Take a switch out, and reattach each subtree below it by one link, if there is one."""
        tree = self.tree
        tops = [far for far in self._costs[node] if tree.parent.get(far) == node]
        for top in tops:
            tree.unlink(top)
        above = tree.unlink(node)
        del tree.degree[node]
        for top in tops:
            if not (ends := self._cheapest_link_out_of(top)):
                return False
            tree.link(*ends)
        tree.prune((above, *tops))
        return True

    def _cheapest_link_out_of(self, top: str) -> tuple[str, str] | None:
        tree, parent, degree = self.tree, self.tree.parent, self.tree.degree
        least_cost, ends, subtree = inf, None, [top]
        for near in subtree:
            children_unseen, looked_at = degree[near] - (near != top), 0
            for far, cost in self._costs[near].items():
                if cost >= least_cost and not children_unseen:
                    break
                looked_at += 1
                if far not in degree or far == parent.get(near):
                    continue
                if parent.get(far) == near:
                    children_unseen -= 1
                    if len(subtree) < _SUBTREE_NODES:
                        subtree.append(far)
                elif cost < least_cost and tree.line_up_from(far)[-1] != top:
                    least_cost, ends = cost, (near, far)
            tree.work += 3 + looked_at / 4
        return ends
