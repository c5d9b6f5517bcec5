"""The search for layers whose summed rates must be on a ladder, or under their groups' caps.

The linear program knows neither limit, so its rates are rounded down afterwards, which can cost
most of them. This search takes one session on from there. It tries other rates near the best so
far, the most promising first, and looks for their trees by rip-up and reroute.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import accumulate, islice, pairwise
from math import inf
from random import Random

import numpy as np

from layercast.model.network import Arc, Network
from layercast.model.units import SLACK, fits
from layercast.planner.multipath.problem import SMALLEST_LAYER, MultipathSession
from layercast.planner.rates.audience import Constraints, Floats
from layercast.planner.rates.widest import WidestPaths
from layercast.planner.routing.layer_trees import LayerTrees
from layercast.planner.routing.rip_up import Demands, RipUp, Score

Totals = tuple[float, ...]  # the summed rate of the layers up to each

WORK = 150_000  # arcs that the search may look at, for all sessions
_PATIENCE = 10, 40  # steps without a gain, in the first and the second try of the same rates
# Rates are derived from this many of the links, and as many of the members' ceilings.
_MOST_WIDTHS = 8
_RANDOM_DRAWS = 100
_MOST_TRIES = 60  # without a gain


def _layer_rates_bps(totals: Totals) -> list[float]:
    return [high - low for low, high in pairwise((0.0, *totals))]


class LimitedSearch:
    """Chooses one session's layer rates and trees within its ladder and its caps."""

    def __init__(
        self,
        network: Network,
        session: MultipathSession,
        constraints: Constraints,
        limit_bps: Callable[[Arc], float],
        score: Callable[[Floats], Score],
        random: Random,
    ) -> None:
        self._network, self._session, self._constraints = network, session, constraints
        self._limit_bps, self._score, self._random = limit_bps, score, random
        widest = WidestPaths(network, session.source, limit_bps)
        paths = (widest.to(member.node, member.max_delay_s) or () for member in session.members)
        self._widths_bps = np.array([min(map(limit_bps, path), default=0.0) for path in paths])
        # A member takes only the layers that it has joined without a gap.
        self._most_layers = np.array(
            [sum(k == layer for k, layer in enumerate(m.requested)) for m in session.members]
        )
        self._caps_bps = np.minimum(constraints.caps, session.ceilings_bps.max()).tolist()
        self._at_most = cache(constraints.at_most)
        limits_bps = Counter(map(limit_bps, network.links)).most_common()
        usual_bps = (limit for limit, _ in limits_bps if 0 < limit <= self._widths_bps.max())
        self._usual_limits_bps = list(islice(usual_bps, _MOST_WIDTHS))
        self._work = 0

    def improved(self, start: LayerTrees, work: float) -> LayerTrees:
        """Return the best layers that are found, which may be those at the start."""
        best, best_score = start, self._score(start.received_bps())
        while self._work < work:
            for totals, patience in self._tries(tuple(accumulate(best.rates_bps)), best_score):
                trees = self._routed(totals, patience, work)
                if (score := self._score(trees.received_bps())) > best_score:
                    best, best_score = trees, score
                    break
                if self._work >= work:
                    return best
            else:
                break
        return best

    def _tries(self, totals: Totals, to_beat: Score) -> Iterator[tuple[Totals, int]]:
        """Yield the rates near these that could beat the score, each with a patience."""
        near = dict.fromkeys(filter(None, map(self._allowed, self._neighbours(totals))))
        self._work += len(near) * len(self._session.members)
        bounds = {t: self._score(np.take((0.0, *t), self._layer_counts(t))) for t in near}
        promising = [trial for trial in near if bounds[trial] > to_beat]
        promising.sort(key=lambda trial: (bounds[trial], -len(trial)), reverse=True)
        if len(promising) > _MOST_TRIES:  # the most promising are also the least likely to fit
            rest = self._random.sample(promising[_MOST_TRIES // 4 :], _MOST_TRIES * 3 // 4)
            promising = promising[: _MOST_TRIES // 4] + rest
        for patience in _PATIENCE:
            yield from ((trial, patience) for trial in promising)
            promising = promising[:: 1 + len(promising) // 12]

    def _layer_counts(self, totals: Totals) -> np.ndarray:
        """Return how many of these layers each member could get, if it were the only one."""
        by_flow = np.searchsorted(totals, self._session.ceilings_bps * SLACK, "right")
        largest_bps = np.maximum.accumulate(_layer_rates_bps(totals))
        by_path = np.searchsorted(largest_bps, self._widths_bps * SLACK, "right")
        return np.minimum(np.minimum(by_flow, by_path), self._most_layers)

    def _routed(self, totals: Totals, patience: int, work: float) -> LayerTrees:
        session, counts = self._session, self._layer_counts(totals).tolist()
        rates_bps = _layer_rates_bps(totals)
        selections = [[tuple(range(n)) for n in range(count + 1)] for count in counts]
        least_bps = [totals[0] if count else 0.0 for count in counts]
        search = RipUp(Demands(selections, least_bps, self._score, True), self._random)
        members = session.members
        trees = LayerTrees(self._network, session.source, rates_bps, members, self._limit_bps)
        for total_bps in totals:
            search.fill(trees, range(len(members)), [total_bps] * len(members))
        trees = search.improved(trees, patience, work - self._work)
        self._work += search.work
        return trees

    def _neighbours(self, totals: Totals) -> Iterator[Sequence[float]]:
        """Yield the totals with one layer added, taken out or changed, and some random ones."""
        rungs_bps, widths_bps = self._constraints.rungs.tolist(), self._link_widths_bps(totals)
        marks_bps = rungs_bps or [*self._caps_bps, *self._ceilings_bps()]

        def with_one_more(others: Totals) -> Iterator[Sequence[float]]:
            yield from ((*others, mark_bps) for mark_bps in marks_bps)
            if rungs_bps:
                return
            for k, below_bps in enumerate((0.0, *others)):
                for width_bps in widths_bps:
                    yield (*others, below_bps + width_bps)
                    yield (*others, below_bps - width_bps)
                    # The layers above keep their own rates.
                    yield (*others[:k], *(t + width_bps for t in (below_bps, *others[k:])))

        yield totals
        yield from with_one_more(totals)
        for k, rate_bps in enumerate(_layer_rates_bps(totals)):
            lowered = (*totals[:k], *(t - rate_bps for t in totals[k + 1 :]))
            for others in dict.fromkeys((totals[:k] + totals[k + 1 :], lowered, totals[:k])):
                yield others
                yield from with_one_more(others)
        for _ in range(_RANDOM_DRAWS):
            drawn: Sequence[float] = ()
            for _ in range(self._random.randint(1, self._session.layers)):
                drawn = self._random.choice(list(with_one_more(tuple(sorted(drawn)))))
            yield drawn

    def _allowed(self, totals: Sequence[float]) -> Totals:
        """Return the totals lowered to their caps and rungs, without those that add nothing."""
        allowed = [0.0]
        for total_bps in sorted(total for total in totals if total > 0):
            if len(allowed) <= len(self._caps_bps):
                most_bps = min(total_bps, self._caps_bps[len(allowed) - 1])
                rung_bps = self._at_most(most_bps)
                if fits(rung_bps, most_bps) and rung_bps > allowed[-1] * (1 + SMALLEST_LAYER):
                    allowed.append(rung_bps)
        return tuple(allowed[1:])

    def _ceilings_bps(self) -> list[float]:
        distinct = sorted(set(self._session.ceilings_bps.tolist()))
        return distinct[:: 1 + len(distinct) // _MOST_WIDTHS]

    def _link_widths_bps(self, totals: Totals) -> list[float]:
        """Return rates with which a layer would just fill a link, alone or beside another."""
        rates_bps = [0.0, *_layer_rates_bps(totals)]
        left_bps = {limit - rate for limit in self._usual_limits_bps for rate in rates_bps}
        return sorted(rate for rate in left_bps if 0 < rate < inf)
