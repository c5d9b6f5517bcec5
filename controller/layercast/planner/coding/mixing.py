"""Turning a coded flow into trees and relays, for a layer that trees alone cannot carry.

Each arc is divided into slots, one for each packet of a generation, and each sink gets disjoint
paths of slots. A slot that is always fed by the same slot only forwards, which a switch can do. A
slot that is fed by several must mix them, and so starts a new tree at a relay. This is the
structure of Jaggi et al.'s code construction (2005), with random coefficients in place of chosen
ones.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from layercast.model.deadline import Deadline
from layercast.model.network import Arc, Network
from layercast.model.plan import Substream
from layercast.planner.coding.flows import Flow, FlowGraph
from layercast.planner.routing.tree import Tree

GENERATIONS = (16, 12, 18, 20, 24, 30, 32, 40, 48)  # tried in turn, for one that divides the flows
_NEW_SLOT, _NEW_MIX = 1, 100

Slot = tuple[Arc, int]


class Mixture(NamedTuple):
    """The substreams of a layer that relays recode, and the size of its generations."""

    substreams: list[Substream]  # each after its inputs
    generation: int
    share: float  # of the layer's rate that whole slots carry


def mix(
    network: Network,
    source: str,
    sinks: Sequence[str],
    rate: float,
    flow: Flow,
    available: Flow,
    deadline: Deadline,
) -> Mixture | None:
    """Return substreams that start at the source or at relays.

    Return None if they form a cycle, or at the deadline.
    """
    best: tuple[float, int, int, FlowGraph] | None = None
    for packets in GENERATIONS:
        if deadline.has_passed:
            return None
        slots = {
            arc: int(min(2.0, residual / rate) * packets + 1e-5)
            for arc, residual in available.items()
        }
        graph = FlowGraph({arc: n for arc, n in slots.items() if n}, {})
        reached = int(min(graph.max_flow(source, sink, packets)[0] for sink in sinks))
        if best is None or reached / packets > best[0]:
            best = reached / packets, reached, packets, graph
        if reached == packets:
            break
    assert best is not None
    share, generation, packets, graph = best
    feeds: dict[Slot, set[Slot | None]] = {}
    in_use: Flow = {}
    for sink in sinks:
        if deadline.has_passed:
            return None
        _, own = graph.route(
            source,
            sink,
            generation,
            lambda arc: (in_use.get(arc, 0), graph.capacities[arc], 1 if arc in flow else 10),
        )
        in_use.update({arc: max(n, in_use.get(arc, 0)) for arc, n in own.items()})
        taken: set[Slot] = set()
        for path in _unit_paths(own, source, sink, generation):
            chosen = _choose_slots(path, graph.capacities, feeds, taken)
            taken.update(chosen)
            for slot, feeder in zip(chosen, (None, *chosen), strict=False):
                feeds.setdefault(slot, set()).add(feeder)
    substreams = _substreams(network, feeds, set(sinks), rate / packets)
    return Mixture(substreams, generation, share) if substreams else None


def _unit_paths(flow: Flow, source: str, sink: str, count: int) -> Iterator[list[Arc]]:
    """Decompose a whole-numbered flow into `count` paths without cycles."""
    leaving: dict[str, list[Arc]] = defaultdict(list)
    for arc, units in flow.items():
        leaving[arc.tail] += [arc] * round(units)
    for _ in range(count):
        path: list[Arc] = []
        node = source
        while node != sink:
            path.append(leaving[node].pop())
            node = path[-1].head
            path = path[: next((at for at, arc in enumerate(path) if arc.tail == node), len(path))]
        yield path


def _choose_slots(
    path: list[Arc],
    slot_counts: Mapping[Arc, float],
    feeds: Mapping[Slot, set[Slot | None]],
    taken: set[Slot],
) -> list[Slot]:
    """Return the slots along `path` that add the least mixing, found by dynamic programming."""
    best: dict[Slot | None, tuple[int, list[Slot]]] = {None: (0, [])}
    for arc in path:
        cheapest_cost, cheapest_chain = min(best.values(), key=lambda option: option[0])
        extended: dict[Slot | None, tuple[int, list[Slot]]] = {}
        has_unused = False
        for slot in ((arc, index) for index in range(int(slot_counts[arc]))):
            if slot in taken or (has_unused and slot not in feeds):  # unused slots are all alike
                continue
            has_unused |= slot not in feeds
            options = [best[feeder] for feeder in feeds.get(slot, ()) if feeder in best]
            penalty = _NEW_MIX if slot in feeds else _NEW_SLOT
            cost, chain = min([*options, (cheapest_cost + penalty, cheapest_chain)])
            extended[slot] = cost, [*chain, slot]
        best = extended
    return min(best.values())[1]


def _substreams(
    network: Network, feeds: Mapping[Slot, set[Slot | None]], sinks: set[str], slot_rate: float
) -> list[Substream] | None:
    """Join the slots that only forward into trees, and order the trees after their inputs."""

    def origin(slot: Slot) -> Slot:
        while len(feeds[slot]) == 1 and (feeder := next(iter(feeds[slot]))):
            slot = feeder
        return slot

    arcs_of: dict[Slot, list[Arc]] = defaultdict(list)
    mixed_at: dict[Slot, set[str]] = defaultdict(set)
    for slot, feeders in feeds.items():
        arcs_of[origin(slot)].append(slot[0])
        if len(feeders) > 1:
            for feeder in filter(None, feeders):
                mixed_at[origin(feeder)].add(slot[0].tail)
    # Packets that take the same tree travel as one substream.
    tree_of = {
        first: (first[0].tail, _as_tree(network, first[0].tail, arcs, sinks | mixed_at[first]))
        for first, arcs in arcs_of.items()
    }
    inputs: dict[tuple, dict[tuple, None]] = {tree: {} for tree in tree_of.values()}
    for first, tree in tree_of.items():
        feeders = feeds[first]
        inputs[tree] |= dict.fromkeys(tree_of[origin(b)] for b in sorted(filter(None, feeders)))
    try:
        order = list(TopologicalSorter(inputs).static_order())
    except CycleError:
        return None
    substreams: list[Substream] = []
    for root, arcs in order:
        packets = list(tree_of.values()).count((root, arcs))
        sources = tuple(sorted(order.index(tree) for tree in inputs[root, arcs]))
        start_delay_s = max(
            (
                substreams[index].start_delay_s
                + Tree(network, substreams[index].root, substreams[index].arcs).delay_s[root]
                for index in sources
            ),
            default=0.0,
        )
        substreams.append(
            Substream(root, packets * slot_rate, arcs, packets, sources, start_delay_s)
        )
    return substreams


def _as_tree(network: Network, root: str, arcs: list[Arc], keep: set[str]) -> tuple[Arc, ...]:
    """Return a tree within these arcs, since one copy of a packet is enough for any switch."""
    tree = Tree(network, root)
    reached, ordered = [root], sorted(set(arcs))
    for node in reached:
        for arc in ordered:
            if arc.tail == node and arc.head not in tree:
                tree.graft((arc,))
                reached.append(arc.head)
    tree.prune_all(keep)
    return tuple(tree.arcs())
