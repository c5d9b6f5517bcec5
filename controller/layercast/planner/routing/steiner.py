"""Steiner trees that are cheaper than LVMSR's, by the searches that suit each instance."""

from functools import partial
from random import Random

from layercast.planner.routing.annealing import anneal
from layercast.planner.routing.instance import Solution, SteinerInstance, host_arcs, instance_of
from layercast.planner.routing.multistart import MultiStart
from layercast.planner.routing.reductions import Reduced
from layercast.planner.routing.tree import Demand, Tree
from layercast.planner.routing.windows import improve_by_windows, suits_windows

_SETUP_WORK = 15  # for each arc of the network
_MANY_TERMINALS = 30  # With fewer terminals than this, neither annealing nor windows help.
_MANY_SWITCHES = 5_000
_LONG_DESCENT = 5_000_000  # terminals times the tree's switches, which is about a descent's work
_CLOSE_TOGETHER = 2.5  # switches of the tree for each terminal
_ANNEALING_PART = 0.75  # of the work
_ANNEALING_WORK_PER_ARC = 500  # at most


def improve(demand: Demand, tree: Tree, work: float, seed: int) -> Tree:
    """Return a tree to the same hosts that costs no more, within the same capacities and bounds.

    `work` limits the number of arcs looked at, and not the time, so the result does not depend on
    the machine. The search also ends when a tree meets the dual bound, which proves it optimal.
    """
    if not tree.parent:
        return tree
    # In a huge network, the first tree and the instance have already taken much of the time.
    instance = instance_of(
        demand, tree, max(work / 2, work - _SETUP_WORK * len(demand.network.links))
    )
    arcs = [arc for arc in tree.arcs() if arc in instance.links]
    if reduced := Reduced(instance) if len(instance.successors) > _MANY_SWITCHES else None:
        instance, arcs = reduced.instance, list(reduced.contracted(arcs))
    given = instance.orient(arcs)
    if given is None or not given.parent:
        return tree
    search = partial(_search, random=(random := Random(seed)))
    if _is_large(instance, given) and suits_windows(instance):
        best = improve_by_windows(instance, given, search, random)
    else:
        best = search(instance, given)
    if best.cost >= given.cost:
        return tree
    uplink, *downlinks = host_arcs(tree)
    between = reduced.expanded(best.parent.values()) if reduced else best.parent.values()
    return Tree(demand.network, tree.root, (uplink, *between, *downlinks))


def _is_large(instance: SteinerInstance, tree: Solution) -> bool:
    terminals = len(instance.bounds_s)
    is_slow = (
        len(instance.successors) > _MANY_SWITCHES or terminals * len(tree.parent) > _LONG_DESCENT
    )
    return is_slow and terminals >= 3 * _MANY_TERMINALS and not instance.bounded


def _search(instance: SteinerInstance, given: Solution, random: Random) -> Solution:
    """Descend from several starts, and anneal the best tree if its terminals lie close together."""
    starts, terminals = MultiStart(instance, given, random), len(instance.bounds_s)
    is_close = _MANY_TERMINALS <= terminals >= len(given.parent) / _CLOSE_TOGETHER
    if is_close and not instance.bounded:
        work = min(
            _ANNEALING_PART * instance.work_left, _ANNEALING_WORK_PER_ARC * len(instance.links)
        )
        starts.run(work_to_leave=work)
        if not starts.is_proved_optimal:
            starts.offer(anneal(instance, starts.best, 0.97 * work, random))
    else:
        starts.run()
    return starts.best
