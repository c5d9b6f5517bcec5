"""Rip-up and reroute: a search for trees that give receivers more of a session's layers.

Routing the layers one after another lets an early one take the only link that a later one fits.
Each step here gives one receiver better layers by force, takes whatever is in their way off the
links, and reconnects the receivers that this has cut off. A step is kept unless it lowers the
score.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import inf
from random import Random
from typing import NamedTuple

from layercast.model.modes import Selection
from layercast.model.network import Arc
from layercast.model.units import fits
from layercast.planner.rates.audience import Floats
from layercast.planner.routing.layer_trees import LayerTrees

Score = tuple[float, ...]  # compared in order; higher is better

# Where layers are not cumulative, this many sets of them are tried for one receiver.
_SELECTIONS_TRIED = 8
# This many receivers that a step has not touched are offered the capacity that it frees.
_OTHERS_TRIED = 8


class Demands(NamedTuple):
    """What a session's members may get, and what that is worth."""

    # Each member's selections are in ascending order of rate, starting with ().
    selections: Sequence[Sequence[Selection]]
    least_bps: Sequence[float]  # what each member is given before any gets more
    score: Callable[[Floats], Score]  # It scores all members' rates together.
    is_cumulative: bool
    # Says whether a member could have a selection if it were alone. It may be slow, and may err
    # only towards yes.
    is_possible: Callable[[int, Selection], bool] = lambda _member, _selection: True


class RipUp:
    """The search for one set of layer rates. `work` counts the arcs that it has looked at."""

    def __init__(self, demands: Demands, random: Random) -> None:
        self._demands, self._random = demands, random
        self._selections = list(demands.selections)
        self.work = 0

    def score(self, trees: LayerTrees) -> Score:
        return self._demands.score(trees.received_bps())

    def fill(self, trees: LayerTrees, members: Sequence[int], most_bps: Sequence[float]) -> None:
        """Give these members their least rates, and then what else fits up to `most_bps`."""
        for limits_bps in (self._demands.least_bps, most_bps):
            for index in members:
                self._raise(trees, index, limits_bps[index])
        self.work, trees.work = self.work + trees.work, 0

    def improved(self, trees: LayerTrees, patience: int, work: float) -> LayerTrees:
        """Return better trees, or else the same ones after so many steps without a gain."""
        best, best_score, failures = trees, self.score(trees), 0
        unlimited = [inf] * len(trees.members)
        while failures < patience and self.work < work:
            if (chosen := self._choose(trees)) is None:
                break
            trial, failures = trees.copy(), failures + 1
            touched = self._force(trial, *chosen)
            if touched is None:
                self.work += trial.work
                continue
            self._random.shuffle(touched)
            others = [index for index in self._wanting(trial) if index not in touched]
            others = self._random.sample(others, min(len(others), _OTHERS_TRIED))
            self.fill(trial, [*touched, chosen[0], *others], unlimited)
            if (score := self.score(trial)) >= best_score:
                # An equal score is accepted too, since another step may gain from there.
                trees = trial
                if score > best_score:
                    best, best_score, failures = trial, score, 0
        return best

    def _wanting(self, trees: LayerTrees) -> list[int]:
        return [
            index
            for index, selections in enumerate(self._selections)
            if not fits(trees.rate_of(selections[-1]), trees.rate_of(trees.received[index]))
        ]

    def _better(self, trees: LayerTrees, index: int) -> list[Selection]:
        rate_bps = trees.rate_of(trees.received[index])
        return [s for s in self._selections[index] if not fits(trees.rate_of(s), rate_bps)]

    def _choose(self, trees: LayerTrees) -> tuple[int, Selection] | None:
        """Return a member and the layers to force through to it, or None if no one wants more."""
        random, wanting = self._random, self._wanting(trees)
        while wanting:
            index = wanting.pop(random.randrange(len(wanting)))
            better = self._better(trees, index)
            impossible = {s for s in better if not self._demands.is_possible(index, s)}
            self._selections[index] = [s for s in self._selections[index] if s not in impossible]
            if better := [s for s in better if s not in impossible]:
                # Moving a receiver that lacks nothing may free capacity for another.
                if random.random() < 0.2:
                    other = random.randrange(len(trees.members))
                    return other, trees.received[other]
                return index, better[0] if random.random() < 0.5 else random.choice(better)
        return None

    def _force(self, trees: LayerTrees, index: int, selection: Selection) -> list[int] | None:
        """Route these layers to a member, and return those who lose layers, or None on failure."""
        random, forced_bps = self._random, dict[Arc, float]()
        # Some arcs are closed at random, and more of the full ones, so that the steps differ.
        chances = random.choice((0.0, 0.0, 0.15)), random.choice((0.0, 0.2, 0.5, 1.0))
        draw = cache(lambda _arc, _k: random.random())
        touched: dict[int, None] = {}
        trees.release(index, trees.received[index])
        for k in random.sample(selection, len(selection)):
            rate_bps = trees.rates_bps[k]

            def could_fit(arc: Arc, rate_bps: float = rate_bps) -> bool:
                return fits(forced_bps.get(arc, 0.0) + rate_bps, trees.limit_bps(arc))

            def is_open(arc: Arc, k: int = k) -> bool:
                is_full = not trees.has_capacity(arc, trees.rates_bps[k])
                return could_fit(arc) and draw(arc, k) >= chances[is_full]

            branch = trees.branch(index, k, is_open)
            if branch is None and (branch := trees.branch(index, k, could_fit)) is None:
                return None
            trees.add(index, k, branch)
            for arc in trees.trees[k].path_to(trees.members[index].node):
                forced_bps[arc] = forced_bps.get(arc, 0.0) + rate_bps
            for arc in branch:
                touched |= dict.fromkeys(self._clear(trees, arc, index))
        return list(touched)

    def _clear(self, trees: LayerTrees, arc: Arc, favoured: int) -> Iterable[int]:
        """Take layers off an overloaded arc, and yield the members that lose them."""
        if trees.has_capacity(arc):
            return
        count = len(trees.rates_bps)
        for k in self._random.sample(range(count), count):
            below = trees.members_below(k, arc)
            if favoured not in below and not trees.has_capacity(arc):
                for index in below:
                    trees.release(index, range(k, count) if self._demands.is_cumulative else [k])
                    yield index

    def _raise(self, trees: LayerTrees, index: int, most_bps: float) -> None:
        """Give a member the best layers up to this rate that fit the capacity that is left."""
        better = [s for s in self._better(trees, index) if fits(trees.rate_of(s), most_bps)]
        if self._demands.is_cumulative:
            for selection in better:
                if not trees.switch(index, selection):
                    break
        else:
            for selection in reversed(better[-_SELECTIONS_TRIED:]):
                if trees.switch(index, selection):
                    break
