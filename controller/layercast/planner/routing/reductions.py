"""Making a large Steiner instance smaller, by dropping dead ends and joining chains of links."""

from collections.abc import Iterable, Iterator

from layercast.model.network import Arc, Link, Path
from layercast.planner.routing.instance import SteinerInstance


class Reduced:
    """An instance with the same cheapest tree, in which every other switch is a fork."""

    def __init__(self, whole: SteinerInstance) -> None:
        self._whole = whole
        self._leaving = {
            node: [arc for _, arc, _, _ in listed] for node, listed in whole.successors.items()
        }
        self._fixed = set(whole.bounds_s)  # the terminals, and the ends of one-way links
        for arc in whole.links:
            if (arc.id, arc.head, arc.tail) not in whole.links:
                self._fixed.update((arc.tail, arc.head))
        self._drop_dead_ends()
        self._chains: dict[Arc, Path] = {}
        links: dict[Arc, Link] = {}
        for chain in self._all_chains():
            first, last = chain[0], chain[-1]
            if first is last:
                links[first] = whole.links[first]
            elif first.tail != last.head:
                arc = Arc(min(first.id, last.id), first.tail, last.head)
                self._chains[arc] = chain
                links[arc] = Link(
                    delay_s=whole.network.delay_s(chain), cost=whole.network.cost(chain)
                )
        self.instance = SteinerInstance(links, whole.root, whole.bounds_s, whole.work_left)

    def contracted(self, arcs: Iterable[Arc]) -> Iterator[Arc]:
        """Yield the reduced instance's arcs for a pruned tree of the whole one."""
        joined = {chain[0]: arc for arc, chain in self._chains.items()}
        for arc in arcs:
            if (arc := joined.get(arc, arc)) in self.instance.links:
                yield arc

    def expanded(self, arcs: Iterable[Arc]) -> Iterator[Arc]:
        """Yield the whole instance's arcs for those of the reduced one."""
        for arc in arcs:
            yield from self._chains.get(arc, (arc,))

    def _drop_dead_ends(self) -> None:
        leaving = self._leaving
        for node in list(leaving):
            while node not in self._fixed and len(leaving[node]) == 1:
                arc = leaving[node].pop()
                node = arc.head
                leaving[node].remove(arc.reverse)

    def _all_chains(self) -> Iterator[Path]:
        leaving = self._leaving
        inner = {node for node, arcs in leaving.items() if len(arcs) == 2} - self._fixed
        for node, arcs in leaving.items():
            if node not in inner:
                for arc in arcs:
                    chain = [arc]
                    while arc.head in inner:
                        one, other = leaving[arc.head]
                        arc = other if one.id == arc.id else one
                        chain.append(arc)
                    yield tuple(chain)
