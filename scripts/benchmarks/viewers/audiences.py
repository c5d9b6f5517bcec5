"""The default's layers for mixed audiences, beside the best fixed rates that a search finds.

The search scores the real encoder's output, without a clock. It tries every choice of up to three
of the viewers' own rates and some rounder ones, by `Curve.layered_score` first and then by encoding
the most promising. Both its best and the default then run on real switches.
"""

from functools import cache
from itertools import combinations
from statistics import fmean

import numpy as np

from benchmarks.viewers.clips import cartoon, slides
from benchmarks.viewers.watching import watch
from figures import print_table
from layercast.hosts.video.trial import layer_scores, measured_curve

AUDIENCES_MBPS = (
    (0.6, 2.2, 2.6, 9, 10, 30, 32),
    (0.6, 0.6, 1, 1, 2.2, 2.6, 9),
    (2.2, 2.6, 4, 9, 10, 30, 32),
    (0.3, 1, 2.2, 4, 4, 10, 30),
    (1, 9, 10, 10, 30, 32, 50),
)
ROUND_BPS = 1e6, 1.5e6, 3e6, 4.5e6, 6e6, 8.5e6, 12e6
USABLE = 0.95
ENCODED = 5  # of the search's candidates


def mean_score(limits_bps, totals_bps, scores):
    return fmean(scores[np.searchsorted(totals_bps, limit, "right") - 1] for limit in limits_bps)


def own_rates(totals_bps):
    return tuple(np.diff([0, *totals_bps]).tolist())


@cache
def curve_of(clip):
    return measured_curve(clip, 3, 720)


@cache
def encoded_scores(clip, totals_bps):
    return layer_scores(clip, own_rates(totals_bps), 6, 720)


def best_fixed_rates(clip, capacities_bps):
    limits_bps = [round(USABLE * capacity) for capacity in capacities_bps]
    steps = sorted(
        {r for r in (*limits_bps, *ROUND_BPS) if r <= min(ROUND_BPS[-1], max(limits_bps))}
    )
    candidates = [c for n in (1, 2, 3) for c in combinations(steps, n) if c[0] == min(limits_bps)]

    def estimate(totals):
        own = own_rates(totals)
        scores = [curve_of(clip).layered_score(own[: k + 1]) for k in range(len(own))]
        return mean_score(limits_bps, totals, scores)

    promising = sorted(candidates, key=estimate, reverse=True)[:ENCODED]
    return own_rates(
        max(promising, key=lambda c: mean_score(limits_bps, c, encoded_scores(clip, c)))
    )


def measured(clip, capacities_bps, **keys):
    hosts = [f"h{n}" for n in range(1, len(capacities_bps) + 1)]
    seen = watch(clip, capacities_bps, hosts, seconds=12, **keys).values()
    totals = " ".join(f"{rate_bps / 1e6:.3g}" for rate_bps in sorted({s.rate_bps for s in seen}))
    means = (fmean(getattr(s, key) for s in seen) for key in ("vmaf", "expected"))
    traffic_bps = np.sum([(s.rate_bps, s.totals["measured_bps"]) for s in seen], axis=0)
    return totals, *means, traffic_bps


def audiences():
    def rows():
        for clip in (cartoon, slides):
            for audience in AUDIENCES_MBPS:
                capacities_bps = [1e6 * mbps for mbps in audience]
                *default, default_bps = measured(clip(), capacities_bps)
                fixed = best_fixed_rates(clip(), capacities_bps)
                rates, vmaf, _, fixed_bps = measured(clip(), capacities_bps, layer_rates=fixed)
                links = " ".join(map(str, audience))
                yield clip.__name__, links, *default, rates, vmaf, *(default_bps / fixed_bps)

    columns = "default Mb/s", "VMAF", "expected", "best fixed Mb/s", "VMAF"
    columns += "ratio of the planned traffic", "and of the received"
    print_table("Mixed audiences", ("clip", "links in Mb/s", *columns), rows())
