"""Choosing replicated streams' rates together with who takes each, on links that they share.

Unlike layers, streams add up on a link (Yang et al., section 4.2.2). For given rates, a dynamic
program over the tree of the receivers' paths finds the best set of streams for each link. A local
search then varies the rates, and adds one stream at a time. The slowest stream always has the rate
of the slowest receiver, so more streams never leave anyone below a single one.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations
from math import inf
from random import Random

import numpy as np

from layercast.model.network import Arc, Path
from layercast.model.units import SLACK, fits
from layercast.planner.rates.audience import Audience, Constraints, Floats

Rates = tuple[float, ...]  # ascending

MAX_OPEN_STREAMS = 5  # the program's work doubles with each; slower ones keep their receivers
WORK = 1_000_000  # table entries, for all the rates that one step of the search tries
_MAX_STEPS = 8
_STARTS = 3
_UNSERVED = -1e30


class PathTree:
    """The receivers' paths from the source, reduced to the links that several of them share."""

    def __init__(
        self, paths: Sequence[Path], limit_bps: Callable[[Arc], float], total_bps: float
    ) -> None:
        parents, depths, capacities_bps = [0], [0], [total_bps]
        self.homes = np.zeros(len(paths), np.intp)  # each receiver's last shared node
        self.own_bps = np.full(len(paths), inf)  # the capacity of the rest of its path
        waiting = [(0, 0, list(range(len(paths))))]
        for node, hop, receivers in waiting:
            by_arc: dict[Arc, list[int]] = {}
            for index in receivers:
                self.homes[index] = node
                if hop < len(paths[index]):
                    by_arc.setdefault(paths[index][hop], []).append(index)
            for arc, below in by_arc.items():
                if len(below) == 1:
                    self.own_bps[below[0]] = min(map(limit_bps, paths[below[0]][hop:]))
                elif len(below) == len(receivers):
                    capacities_bps[node] = min(capacities_bps[node], limit_bps(arc))
                    waiting.append((node, hop + 1, below))
                else:
                    waiting.append((len(parents), hop + 1, below))
                    parents.append(node)
                    depths.append(depths[node] + 1)
                    capacities_bps.append(limit_bps(arc))
        self.parents, self.capacities_bps = np.array(parents), np.array(capacities_bps)
        self.levels = [np.flatnonzero(np.equal(depths, d)) for d in range(max(depths) + 1)]


class StreamProgram:
    """The dynamic program that says which stream each receiver takes, for given rates.

    For a node and a set S of streams, the table holds the best utility of the receivers below the
    node if only the streams in S reach it. A set is a bit mask.
    """

    def __init__(self, audience: Audience, constraints: Constraints, tree: PathTree) -> None:
        """The audience is in the order of the tree's paths."""
        self._audience, self._value, self._tree = audience, constraints.utility.value, tree
        self._limits_bps = np.minimum(audience.limits, tree.own_bps)
        self.spare_bps = tree.capacities_bps.copy()  # beside the closed streams
        self.closed_bps: Rates = ()
        self._taken_bps = np.zeros(len(audience))  # by the receivers of the closed streams

    def entries(self, streams: int) -> int:
        """Return the size of the table for one set of so many rates."""
        return (len(self._audience) + len(self.spare_bps)) << streams

    def utilities(self, batch: Sequence[Rates]) -> Floats:
        """Return the best utility for each of several sets of rates, which are equally long."""
        return self._tables(np.array(batch))[0][0].max(axis=1)

    def received_bps(self, rates: Rates) -> Floats:
        """Return each receiver's rate in the best assignment."""
        table, worth = (part[:, 0] for part in self._tables(np.array([rates])))
        masks = np.arange(table.shape[1])
        sets = np.full(len(table), masks[-1])
        for nodes in self._tree.levels:
            is_offered = masks & ~sets[self._tree.parents[nodes], None] == 0
            sets[nodes] = np.where(is_offered, table[nodes], -inf).argmax(axis=1)
        reaches = sets[self._tree.homes, None] >> np.arange(len(rates)) & 1
        worth = np.where(reaches, worth, _UNSERVED)
        chosen_bps = np.where(
            worth.max(axis=1) > _UNSERVED, np.take(rates, worth.argmax(axis=1)), 0
        )
        return np.where(self._taken_bps > 0, self._taken_bps, chosen_bps)

    def close_slowest(self, rates: Rates) -> Rates:
        """Keep the slowest of these streams as it is from now on, and return the others."""
        takers = self.received_bps(rates) == rates[0]
        self._taken_bps[takers], self.closed_bps = rates[0], (*self.closed_bps, rates[0])
        is_loaded = np.zeros(len(self.spare_bps), bool)
        is_loaded[self._tree.homes[takers]] = True
        for nodes in reversed(self._tree.levels):
            is_loaded[self._tree.parents[nodes[is_loaded[nodes]]]] = True
        self.spare_bps = np.maximum(self.spare_bps - rates[0] * is_loaded, 0)
        return rates[1:]

    def _tables(self, batch: Floats) -> tuple[Floats, Floats]:
        """Return the table by node, rates and set, and the worth by receiver, rates and stream."""
        audience, tree, is_open = self._audience, self._tree, self._taken_bps == 0
        worth = audience.weights[:, None, None] * self._value(audience.rates[:, None, None], batch)
        worth[batch > self._limits_bps[:, None, None] * SLACK] = _UNSERVED
        best = np.full((is_open.sum(), len(batch), 1), _UNSERVED)
        loads_bps = np.zeros((len(batch), 1))
        for k in range(batch.shape[1]):
            best = np.concatenate((best, np.maximum(best, worth[is_open, :, k, None])), axis=2)
            loads_bps = np.concatenate((loads_bps, loads_bps + batch[:, k, None]), axis=1)
        table = np.zeros((len(self.spare_bps), *loads_bps.shape))
        _add_rows(table, tree.homes[is_open], best)
        for depth, nodes in reversed(list(enumerate(tree.levels))):
            is_over = loads_bps > self.spare_bps[nodes, None, None] * SLACK
            table[nodes] = np.where(is_over, -inf, table[nodes])
            if depth:
                _add_rows(table, tree.parents[nodes], _best_of_subsets(table[nodes]))
        return table, worth


def _add_rows(table: Floats, places: np.ndarray, rows: Floats) -> None:
    for place, row in zip(places.tolist(), rows, strict=True):  # far quicker than `np.add.at`
        table[place] += row


def _best_of_subsets(table: Floats) -> Floats:
    for bit in range(table.shape[-1].bit_length() - 1):
        halves = table.reshape(-1, 2, 1 << bit)
        np.maximum(halves[:, 0], halves[:, 1], out=halves[:, 1])
    return table


def best_streams(
    audience: Audience, constraints: Constraints, tree: PathTree, seed: int
) -> Iterator[tuple[Rates, Floats]]:
    """Yield the streams' rates and each receiver's rate: for one stream, for two, and so on.

    The audience is in the order of the tree's paths, and all of it tolerates the floor.
    """
    program = StreamProgram(audience, constraints, tree)
    search = _RateSearch(audience, constraints, program, Random(seed))
    rates: Rates | None = search.best_of([(search.base_bps,)])
    while rates:
        yield (*program.closed_bps, *rates), program.received_bps(rates)
        if len(rates) == MAX_OPEN_STREAMS:
            rates = program.close_slowest(rates)
        rates = search.best_of([(*rates, rate) for rate in search.candidates_beside(rates)])


class _RateSearch:
    """A local search over the rates of the program's open streams."""

    def __init__(
        self, audience: Audience, constraints: Constraints, program: StreamProgram, random: Random
    ) -> None:
        self._constraints, self._program, self._random = constraints, program, random
        self.base_bps = constraints.at_most(min(audience.rates.min(), constraints.caps[0]))
        self._slowest_limit_bps = audience.limits.min()
        self._top_bps = min(audience.limits.max(), constraints.caps[-1])
        own = constraints.candidates(audience)
        # A utility that is not linear can have its optimum between the receivers' rates.
        between = np.linspace(self.base_bps, self._top_bps, 0 if constraints.ladder else 17)
        self._usual_bps = [*self._some(own.tolist(), 64), *between[1:-1].tolist()]

    def best_of(self, starts: list[Rates]) -> Rates | None:
        """Climb from the best few of these rates, and return the best that is reached."""
        peaks = []
        for utility, rates in self._ranked(starts)[:_STARTS]:
            for _ in range(_MAX_STEPS):
                step = self._ranked(list(self._neighbours(rates)))[:1]
                if not step or step[0][0] <= utility + 1e-9 * abs(utility):
                    break
                utility, rates = step[0]
            peaks.append((utility, rates))
        return max(peaks, key=lambda peak: peak[0])[1] if peaks else None

    def candidates_beside(self, others: Rates) -> list[float]:
        """Return rates for one more stream: the receivers' own, and those that just fill a link."""
        sums_bps = [0.0]
        for rate_bps in others:
            sums_bps += [total + rate_bps for total in sums_bps]
        capacities_bps = np.unique(self._program.spare_bps)
        filling = np.unique(np.subtract.outer(capacities_bps, sums_bps))
        filling = filling[(filling >= self.base_bps) & (filling < self._top_bps)]
        return [*self._usual_bps, *self._some(filling.tolist(), 64)]

    def _neighbours(self, rates: Rates) -> Iterator[Rates]:
        """Yield the rates with one changed, alone or at the cost of another."""
        candidates = [self.candidates_beside(rates[:j] + rates[j + 1 :]) for j in range(len(rates))]
        for j, listed in enumerate(candidates):
            yield from ((*rates[:j], *rates[j + 1 :], rate) for rate in listed)
        for j, k in permutations(range(not self._program.closed_bps, len(rates)), 2):
            rest = tuple(rate for at, rate in enumerate(rates) if at not in (j, k))
            yield from ((*rest, rate, rates[j] + rates[k] - rate) for rate in candidates[j])

    def _ranked(self, listed: list[Rates]) -> list[tuple[float, Rates]]:
        """Return the allowed ones among these rates with their utilities, the best first."""
        if self._constraints.ladder:
            listed = [tuple(map(self._constraints.at_most, rates)) for rates in listed]
        allowed = [r for r in dict.fromkeys(map(tuple, map(sorted, listed))) if self._allows(r)]
        if not allowed:
            return []
        allowed = self._some(allowed, max(16, WORK // self._program.entries(len(allowed[0]))))
        ranked = zip(self._program.utilities(allowed).tolist(), allowed, strict=True)
        return sorted(ranked, key=lambda pair: (-pair[0], pair[1]))

    def _allows(self, rates: Rates) -> bool:
        whole = (*self._program.closed_bps, *rates)
        return (
            fits(self.base_bps, whole[0])
            and fits(whole[0], self._slowest_limit_bps)
            and not any(map(fits, whole[1:], whole))
            and all(map(fits, whole, self._constraints.caps))
        )

    def _some(self, items: list, most: int) -> list:
        return items if len(items) <= most else self._random.sample(items, most)
