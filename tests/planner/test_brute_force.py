"""Every kind of plan, against brute force on small random networks. Rates are in Mb/s."""

from itertools import product
from random import Random
from statistics import fmean

import numpy as np
import pytest

from harness.brute_force import CLOSE, Network, layer_rates, small_topology
from harness.plan_kinds import KINDS, gaps_of, planned, written

SEEDS = range(60)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_is_as_good_as_brute_force_or_nearly(kind):
    gaps, (_, _, on_average, at_worst) = gaps_of(kind, SEEDS), KINDS[kind]
    assert fmean(gaps) <= on_average and max(gaps) <= at_worst, gaps.index(max(gaps))


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
def test_sessions_leave_no_capacity_idle_that_one_of_them_could_use(sharing):
    """On a tree, brute force finds no rates that are higher for one and lower for no one."""
    for seed in range(150):
        random = Random(seed)
        topology = small_topology(random, random.randint(2, 4), random.randint(1, 2), 0)
        network, sessions, offers = Network(topology), [], []
        for _ in range(random.randint(2, 3)):
            rungs = sorted(random.sample(range(1, 7), random.randint(1, 2)))
            keys, offered = random.choice(
                [
                    ({"ladder": written(rungs)}, rungs),
                    ({"layer_rates": written(next(layer_rates(rungs, 1)))}, rungs[:1]),
                    ({"min_rate": f"{rungs[0]}M"}, np.arange(rungs[0], 8.1, 0.5)),
                    ({}, np.arange(0.5, 8.1, 0.5)),
                ]
            )
            sessions.append(keys | {"routing": random.choice(["steiner", "steiner", "coded"])})
            offers.append(offered)
        rates = np.array([rates for _, rates in planned(topology, *sessions, sharing=sharing)])
        on_path = np.array([network.trees((host,))[0] for host in network.receivers])
        for s, r in product(*map(range, rates.shape)):
            for higher in (rate for rate in offers[s] if rate >= rates[s, r] + 0.5):
                raised = rates.copy()
                raised[s, r] = higher
                loads = (raised[:, :, None] * on_path).max(axis=1).sum(axis=0)
                assert (loads > network.capacities * CLOSE).any(), seed
