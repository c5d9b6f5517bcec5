from math import inf
from random import Random
from statistics import fmean

import numpy as np
import pytest

from harness.oracle import best_priced_utility
from layercast import plan
from layercast.model.network import Arc
from layercast.planner.rates.filling import Filling
from layercast.planner.rates.maxmin import Claim, max_min_shares
from layercast.planner.rates.prices import PricedSession, priced_levels


def random_paths(random, nodes=10):
    """From the root of a random tree to each of its nodes, with capacities."""
    paths = [()]
    for node in range(1, nodes):
        parent = random.randrange(node)
        paths.append((*paths[parent], Arc(str(node), str(parent), str(node))))
    return paths[1:], {path[-1]: random.uniform(1.5, 8) for path in paths[1:]}


def fill_in_small_steps(claims, capacities, step=0.002):
    rates, rising = [0.0] * len(claims), set(range(len(claims)))

    def load(arc, session):
        return max(
            (
                r
                for r, c in zip(rates, claims, strict=True)
                if c.session == session and arc in c.route
            ),
            default=0,
        )

    while rising:
        full = {arc for arc in capacities if sum(load(arc, s) for s in range(3)) >= capacities[arc]}
        rising = {
            i
            for i in rising
            if rates[i] < claims[i].demand_bps and full.isdisjoint(claims[i].route)
        }
        for index in rising:
            rates[index] += step * claims[index].weight
    return load


@pytest.mark.parametrize("seed", range(8))
def test_max_min_agrees_with_filling_in_small_steps(seed):
    random = Random(seed)
    paths, capacities = random_paths(random, 7)
    claims = [
        Claim(session, dict.fromkeys(path, 1.0), random.choice([inf, inf, 1.0]), 1 + session % 2)
        for session in range(3)
        for path in random.sample(paths, 3)
    ]
    load = fill_in_small_steps(claims, capacities)
    for session, shares in max_min_shares(claims, capacities.get).items():
        assert shares == pytest.approx({arc: load(arc, session) for arc in shares}, abs=0.02)


def test_the_quick_filling_agrees_with_the_shares_while_sessions_are_replaced():
    for seed in range(40):
        random = Random(seed)
        paths, capacities = random_paths(random)
        filling, claims = Filling(capacities.get), {}
        for session in (0, 1, 2, 1, 0):
            claims[session] = [
                Claim(session, dict.fromkeys(path, 1.0), random.choice([inf, 1.0]), 1 + session)
                for path in random.sample(paths, 3)
            ]
            filling.place(session, claims[session])
        shares = max_min_shares([c for listed in claims.values() for c in listed], capacities.get)
        for session, levels in filling.fill().levels.items():
            rates = [min(c.demand_bps, *map(shares[session].get, c.route)) for c in claims[session]]
            assert [level * (1 + session) for level in levels] == pytest.approx(rates)


def test_yangs_chain_gives_his_isolated_rates():
    receivers = plan("chain", None, "chain", headroom=0)["sessions"][0]["receivers"]
    assert [receiver["isolated_bps"] for receiver in receivers] == pytest.approx(
        [9e6, 10e6 / 3, 1e6]
    )


def test_prices_come_within_two_percent_of_the_integer_optimum():
    shares = []
    for seed in range(15):
        random = Random(seed)
        paths, capacities = random_paths(random)
        sessions = []
        for _ in range(3):
            levels = np.cumsum([0, *(random.choice([0.25, 0.5, 1]) for _ in range(6))])
            sessions.append(
                PricedSession(
                    levels,
                    random.sample(paths, 4),
                    [random.uniform(0.5, 2) * np.log1p(levels) for _ in range(4)],
                )
            )
        chosen = priced_levels(sessions, capacities.get)
        for arc, capacity in capacities.items():
            loads = (
                max(
                    (s.levels_bps[k] for k, path in zip(ks, s.paths, strict=True) if arc in path),
                    default=0,
                )
                for s, ks in zip(sessions, chosen, strict=True)
            )
            assert sum(loads) <= capacity
        utility = sum(
            u[k]
            for s, ks in zip(sessions, chosen, strict=True)
            for u, k in zip(s.utilities, ks, strict=True)
        )
        shares.append(utility / best_priced_utility(sessions, capacities))
    assert fmean(shares) >= 0.98 and max(shares) <= 1 + 1e-6


@pytest.mark.parametrize("halved", [{"weight": 0.5}, {"receivers": {"h2": {"weight": 0.5}}}])
def test_two_sessions_on_one_link_land_within_a_layer_of_the_relaxed_optimum(halved):
    links = [
        {"between": ["s1", "s2"], "capacity": "5M"},
        *({"between": pair} for pair in (["a", "s1"], ["b", "s1"], ["h1", "s2"], ["h2", "s2"])),
    ]
    common = {"utility": "log", "layer_rates": ["250k"] * 20}
    sessions = [
        {"name": "a", "source": "a", **common},
        {"name": "b", "source": "b", **common, **halved},
    ]
    events = [{"join": "h1", "session": "a"}, {"join": "h2", "session": "b"}]
    document = plan(
        {"hosts": ["a", "b", "h1", "h2"], "links": links},
        {"headroom": 0, "sharing": "prices", "sessions": sessions},
        {"events": events},
    )
    assert [session["throughput_bps"] for session in document["sessions"]] == [3.75e6, 1.25e6]
