"""Improving a very large Steiner tree one neighbourhood at a time.

A *window* is a set of nearby switches. The tree's links within it are set free, and each piece of
the tree outside it is shrunk to one terminal. What is left is a small instance, in which a move
costs little, and whose gain is the whole tree's.
"""

from collections.abc import Callable
from math import inf
from random import Random

from layercast.model.network import Arc, Link
from layercast.planner.routing.instance import Solution, SteinerInstance

Solver = Callable[[SteinerInstance, Solution], Solution]

# A window has this many terminals, unless it would then have too few or too many switches.
_TERMINALS = 16
_LEAST_SWITCHES, _MOST_SWITCHES = 150, 4_000
_WORK_PER_ARC = 15  # the work for each window in the first pass
_CORE = 0.6  # the part of a window that needs no window of its own in the same pass


def improve_by_windows(
    instance: SteinerInstance, start: Solution, solve: Solver, random: Random
) -> Solution:
    """Pass windows over the tree, each time with more work for each, until the work is spent."""
    best, work_per_arc = start, float(_WORK_PER_ARC)
    while instance.work_left > 0:
        one_pass = _Pass(instance, best)
        for centre in random.sample(list(best.parent), len(best.parent)):
            if instance.work_left > 0:
                one_pass.improve_around(centre, solve, work_per_arc)
        best = instance.orient(one_pass.parent.values()) or best
        work_per_arc *= 2
    return best


def suits_windows(instance: SteinerInstance) -> bool:
    """Return whether most links of a neighbourhood stay within it, as they do on a map.

    In a random graph most leave it, and a window would hold little of the tree.
    """
    window = set(_window(instance, instance.root, 1_000))
    heads = [head for node in window for head, _, _, _ in instance.successors[node]]
    return sum(head in window for head in heads) >= 0.75 * len(heads)


def _window(instance: SteinerInstance, centre: str, least_switches: int) -> list[str]:
    """Return the switches around the centre, those fewest links away first."""
    window, seen, terminals = [centre], {centre}, 0
    for node in window:
        has_enough = terminals >= _TERMINALS and len(window) >= least_switches
        if has_enough or len(window) >= _MOST_SWITCHES:
            break
        for head, _, _, _ in instance.successors[node]:
            if head not in seen:
                seen.add(head)
                window.append(head)
                terminals += head in instance.bounds_s
    return window


class _Pass:
    """The tree while windows are laid over it, and the switches that they have covered."""

    def __init__(self, instance: SteinerInstance, start: Solution) -> None:
        self._instance = instance
        self.parent = dict(start.parent)
        self._covered: set[str] = set()

    def improve_around(self, centre: str, solve: Solver, work_per_arc: float) -> None:
        """Solve the window around a switch of the tree, unless an earlier one has covered that."""
        instance, parent = self._instance, self.parent
        if centre in self._covered or centre not in parent:
            return
        window = _window(instance, centre, _LEAST_SWITCHES)
        self._covered.update(window[: int(len(window) * _CORE)])
        inside = set(window)
        freed = [node for node in window if node in parent and parent[node].tail in inside]
        tops = self._tops_of_pieces(window, set(freed))
        original: dict[Arc, Arc] = {}
        links: dict[Arc, Link] = {}
        for node in window:
            for head, arc, _, _ in instance.successors[node]:
                if head in inside and (ends := (tops[node], tops[head]))[0] != ends[1]:
                    shrunk = Arc(arc.id, *ends)
                    original[shrunk], links[shrunk] = arc, instance.links[arc]
        terminals = dict.fromkeys((tops[n] for n in window if self._is_attached(n, inside)), inf)
        work = min(instance.work_left, work_per_arc * len(links))
        small = SteinerInstance(links, instance.root, {instance.root: inf} | terminals, work)
        given = small.orient(Arc(parent[n].id, tops[parent[n].tail], n) for n in freed)
        if given and given.parent and (found := solve(small, given)).cost < given.cost:
            self._replace(freed, [original[arc] for arc in found.parent.values()])
        instance.work_left -= work - small.work_left + 4 * len(links)

    def _tops_of_pieces(self, window: list[str], freed: set[str]) -> dict[str, str]:
        """Return for each node of the window the top of its piece, without the freed links."""
        parent = self.parent
        tops: dict[str, str] = {}
        for node in window:
            line = []
            while node not in tops and node in parent and node not in freed:
                line.append(node)
                node = parent[node].tail
            tops |= dict.fromkeys(line, tops.setdefault(node, node))
        self._instance.work_left -= len(tops) / 2
        return tops

    def _is_attached(self, node: str, inside: set[str]) -> bool:
        """Return whether the node is a terminal, or the tree leaves the window there."""
        instance, parent = self._instance, self.parent
        if node not in parent or node in instance.bounds_s:
            return node in instance.bounds_s
        leaving = (step for step in instance.successors[node] if step[0] not in inside)
        return parent[node].tail not in inside or any(parent.get(h) == a for h, a, _, _ in leaving)

    def _replace(self, freed: list[str], arcs: list[Arc]) -> None:
        """Put these arcs in place of the freed ones, if every piece can be entered as they ask."""
        parent, gone, changes = self.parent, set(freed), {}
        for arc in arcs:
            changes[arc.head] = arc
            while arc.head in parent and arc.head not in gone:
                arc = parent[arc.head].reverse
                if arc not in self._instance.links:
                    return
                changes[arc.head] = arc
        for node in freed:
            del parent[node]
        parent |= changes
