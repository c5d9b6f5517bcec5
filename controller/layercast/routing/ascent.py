"""Wong's dual ascent: a lower bound on a Steiner tree's cost, and the arcs likely to be in it."""

from collections.abc import Collection
from heapq import heappop, heappush
from random import Random

from layercast.model.network import Arc, Steps
from layercast.routing.arena import Arena


def dual_ascent(
    arena: Arena, steps_into: Steps, root: str, terminals: Collection[str], random: Random
) -> tuple[float, list[Arc]]:
    """Every tree must enter each set of nodes that holds a terminal but not the root.

    So grow such sets, smallest cut first, charging the bound for the cheapest way in and taking
    that much off every way in. The arcs that fall to zero connect the root to every terminal.
    """
    entering: dict[str, list[list]] = {}  # node -> [reduced cost, tail, arc] of each arc into it

    def ways_into(node: str) -> list[list]:
        if node not in entering:
            entering[node] = [[cost, tail, arc] for tail, arc, cost, _ in steps_into[node]]
        return entering[node]

    active = {node for node in terminals if node != root}
    heap = sorted(
        (len(steps_into[node]), random.random(), node, {node}, ways_into(node))
        for node in terminals
        if node != root
    )
    bound = 0.0
    while heap and arena.work_left > 0:
        _, tie, terminal, inside, cut = heappop(heap)
        cut = list(cut)
        for reduced, tail, _ in cut:
            if reduced <= 0 and tail not in inside:
                if tail == root or tail in active:
                    active.remove(terminal)
                    break
                inside.add(tail)
                cut += ways_into(tail)
        arena.work_left -= 5 + len(cut) / 2
        if terminal not in active or not (cut := [way for way in cut if way[1] not in inside]):
            continue
        if not heap or len(cut) <= 1.25 * heap[0][0]:
            cheapest = min([way[0] for way in cut])
            bound += cheapest
            for way in cut:
                way[0] -= cheapest
        heappush(heap, (len(cut), tie, terminal, inside, cut))
    return bound, [way[2] for ways in entering.values() for way in ways if way[0] <= 0]
