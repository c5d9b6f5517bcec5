"""Wong's dual ascent for the Steiner arborescence problem (Mathematical Programming 28, 1984)."""

from collections.abc import Collection
from heapq import heappop, heappush
from random import Random

from layercast.model.network import Adjacency, Arc
from layercast.planner.routing.instance import SteinerInstance


def dual_ascent(
    instance: SteinerInstance,
    predecessors: Adjacency,
    root: str,
    terminals: Collection[str],
    random: Random,
) -> tuple[float, list[Arc]]:
    """Return a lower bound on a Steiner tree's cost, and the arcs whose reduced cost is zero.

    Every tree must enter each set of nodes that holds a terminal but not the root. The method grows
    such sets, smallest cut first. It adds the least reduced cost in the cut to the bound, and
    subtracts that from every arc of the cut. The arcs that fall to zero connect the root to every
    terminal, so they are likely to be in a good tree.
    """
    entering: dict[str, list[list]] = {}  # node -> [reduced cost, tail, arc] of each arc into it

    def arcs_into(node: str) -> list[list]:
        if node not in entering:
            entering[node] = [[cost, tail, arc] for tail, arc, cost, _ in predecessors[node]]
        return entering[node]

    active = {node for node in terminals if node != root}
    heap = sorted(
        (len(predecessors[node]), random.random(), node, {node}, arcs_into(node))
        for node in terminals
        if node != root
    )
    bound = 0.0
    while heap and instance.work_left > 0:
        _, tie, terminal, inside, cut = heappop(heap)
        cut = list(cut)
        for reduced, tail, _ in cut:
            if reduced <= 0 and tail not in inside:
                if tail == root or tail in active:
                    active.remove(terminal)
                    break
                inside.add(tail)
                cut += arcs_into(tail)
        instance.work_left -= 5 + len(cut) / 2
        if terminal not in active:
            continue
        cut = [entry for entry in cut if entry[1] not in inside]
        if not cut:
            continue
        if not heap or len(cut) <= 1.25 * heap[0][0]:
            cheapest = min([entry[0] for entry in cut])
            bound += cheapest
            for entry in cut:
                entry[0] -= cheapest
        heappush(heap, (len(cut), tie, terminal, inside, cut))
    return bound, [entry[2] for entries in entering.values() for entry in entries if entry[0] <= 0]
