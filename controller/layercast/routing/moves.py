"""Local search on a Steiner tree: key-path exchange, vertex removal and vertex insertion.

A key vertex is a terminal or a fork, and a key path runs between two with none in between. Moves
are found by cost alone; `Arena.orient` then checks direction and delay.
"""

from collections.abc import Iterator
from heapq import heappop, heappush
from math import inf

from layercast.model.network import Arc
from layercast.routing.arena import Arena, Solution

_GAIN = 1e-9
_TRIES_UNDER_BOUNDS = 4


def descend(arena: Arena, solution: Solution) -> Solution:
    """Apply improving moves until none is left, or the work is spent."""
    shape = _Shape(arena, solution)
    nodes = list(arena.steps_from)
    since_gain = position = 0
    while since_gain < len(nodes) and arena.work_left > 0:
        node = nodes[position % len(nodes)]
        position, since_gain = position + 1, since_gain + 1
        for arcs in shape.moves_at(node):
            trial = arena.orient(arcs)
            if trial and trial.cost < shape.solution.cost - _GAIN:
                shape, since_gain = _Shape(arena, trial), 0
                break
    return shape.solution


class _Shape:
    """A tree, numbered in preorder so that each subtree is one slice."""

    def __init__(self, arena: Arena, solution: Solution) -> None:
        self.arena, self.solution, self.parent = arena, solution, solution.parent
        self.children: dict[str, list[str]] = {node: [] for node in (arena.root, *self.parent)}
        for node, arc in self.parent.items():
            self.children[arc.tail].append(node)
        self.cost_up = {node: arena.links[arc].cost for node, arc in self.parent.items()}
        self.order: list[str] = []
        stack = [arena.root]
        while stack:
            self.order.append(stack.pop())
            stack += self.children[self.order[-1]]
        self.first = {node: index for index, node in enumerate(self.order)}
        self.size = dict.fromkeys(self.order, 1)
        for node in self.order[:0:-1]:
            self.size[self.parent[node].tail] += self.size[node]
        arena.work_left -= 4 * len(self.order)

    def moves_at(self, node: str) -> Iterator[list[Arc]]:
        if node not in self.children:
            yield from self._insert(node)
        elif node in self.parent and self._is_key(node):
            yield from self._reconnect(self._key_path_above(node), [node])
            if node not in self.arena.bounds_s:
                tops = [self._key_vertex_below(child) for child in self.children[node]]
                paths = [end for top in (node, *tops) for end in self._key_path_above(top)]
                yield from self._reconnect(paths, tops)

    def _is_key(self, node: str) -> bool:
        return node in self.arena.bounds_s or len(self.children[node]) > 1

    def _key_path_above(self, node: str) -> list[str]:
        """As the heads of its arcs."""
        heads = [node]
        while not self._is_key(above := self.parent[heads[-1]].tail):
            heads.append(above)
        return heads

    def _key_vertex_below(self, node: str) -> str:
        while not self._is_key(node):
            (node,) = self.children[node]
        return node

    def _beyond(self, node: str) -> list[str]:
        return self.order[self.first[node] : self.first[node] + self.size[node]]

    def _reconnect(self, removed: list[str], tops: list[str]) -> Iterator[list[Arc]]:
        """Drop the arcs into `removed`, and join the subtrees under `tops` again for less."""
        budget = sum(self.cost_up[node] for node in removed) - _GAIN
        loose = set(removed).difference(tops)
        parts = [self._beyond(top) for top in tops]
        gone = set(removed)

        def kept() -> list[Arc]:
            return [arc for node, arc in self.parent.items() if node not in gone]

        if len(parts) == 1 and self.arena.bounded:
            # Entering at the top keeps the subtree's own delays; anywhere else turns it round.
            for start in (tops, parts[0]):
                ways = self._ways_in(start, loose, set(), budget, set(parts[0]))
                for _, (_, path) in zip(range(_TRIES_UNDER_BOUNDS), ways, strict=False):
                    yield kept() + path
            return
        if sum(map(len, parts)) * 2 > len(self.order):
            taken = loose.union(*parts)
            parts.append([node for node in self.order if node not in taken])
            parts.remove(max(parts, key=len))  # the largest part is only ever a destination
        added: list[Arc] = []
        joints: set[str] = set()
        while parts:
            part = parts.pop(parts.index(min(parts, key=len)))
            way = next(self._ways_in(part, loose, joints, budget, set(part)), None)
            if way is None:
                return
            cost, path = way
            budget -= cost
            added += path
            inner = [arc.tail for arc in path[1:]]
            joints.update(inner)
            for other in parts:
                if path[0].tail in other:
                    other += part + inner
        yield kept() + added

    def _ways_in(
        self, starts: list[str], loose: set[str], joints: set[str], budget: float, own: set[str]
    ) -> Iterator[tuple[float, list[Arc]]]:
        """Paths from the rest of the tree to `starts`, cheapest first."""
        steps_into = self.arena.steps_into
        distance = dict.fromkeys(starts, 0.0)
        onward: dict[str, Arc] = {}
        heap = [(0.0, node) for node in starts]
        only_the_best = not self.arena.bounded
        while heap:
            cost, node = heappop(heap)
            if cost > distance[node]:
                continue
            if node in onward and (node in joints or (node in self.first and node not in loose)):
                path = []
                while node in onward:
                    path.append(onward[node])
                    node = path[-1].head
                yield cost, path
                continue
            looked_at = 3
            for tail, arc, arc_cost, _ in steps_into[node]:
                dearer = cost + arc_cost
                if dearer > budget:
                    break
                looked_at += 1
                if dearer < distance.get(tail, inf) and tail not in own:
                    distance[tail], onward[tail] = dearer, arc
                    heappush(heap, (dearer, tail))
                    if only_the_best and tail in self.first and tail not in loose:
                        budget = dearer
            self.arena.work_left -= looked_at

    def _insert(self, node: str) -> Iterator[list[Arc]]:
        """Add a switch with its links to the tree, and drop the dearest link of each cycle."""
        steps = self.arena.steps_from[node]
        spokes = [(cost, head, arc) for head, arc, cost, _ in steps if head in self.first]
        self.arena.work_left -= 2 + len(steps) / 3
        if len(spokes) < 3:
            return  # with two it would be a key-path exchange
        spokes = spokes[:8]
        lowest = min(self.first[head] for _, head, _ in spokes)
        highest = max(self.first[head] for _, head, _ in spokes)
        on_cycles: dict[str, None] = {}
        for _, head, _ in spokes:
            while head not in on_cycles and not (
                self.first[head] <= lowest and highest < self.first[head] + self.size[head]
            ):
                on_cycles[head] = None
                head = self.parent[head].tail
        self.arena.work_left -= 4 * len(on_cycles)
        old = [(self.cost_up[head], False, self.parent[head]) for head in on_cycles]
        leader: dict[str, str] = {}
        gain, added, dropped = 0.0, [], set()
        for cost, is_new, arc in sorted([*old, *((cost, True, arc) for cost, _, arc in spokes)]):
            ends = [_leader_of(end, leader) for end in (arc.tail, arc.head)]
            if ends[0] != ends[1]:
                leader[ends[0]] = ends[1]
                if is_new:
                    gain -= cost
                    added.append(arc)
            elif not is_new:
                top = self._key_vertex_below(arc.head)
                dropped.add(arc)
                gain += sum(self.cost_up[head] for head in self._key_path_above(top))
        if gain > _GAIN:
            yield [arc for arc in self.parent.values() if arc not in dropped] + added


def _leader_of(node: str, leader: dict[str, str]) -> str:
    while node in leader:
        leader[node] = leader.get(leader[node], leader[node])
        node = leader[node]
    return node
