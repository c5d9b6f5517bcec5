"""Each kind of plan on a small random network, beside brute force. Rates are in Mb/s."""

from math import inf, log1p
from random import Random

import numpy as np

from harness.brute_force import CLOSE, Network, layer_rates, promised, small_topology, up_to
from harness.promises import check_promises
from layercast.experiments.planning import plan_scenario
from layercast.experiments.scenario import load_scenario

KEYS = {"cumulative": {}, "unordered": {"cumulative": False}, "replicated": {"mode": "replicated"}}


def written(rates):
    return [f"{rate}M" for rate in rates]


def planned(topology, *sessions, sharing="max-min"):
    """Returns each session's document and its receivers' rates, once the promises are checked."""
    named = [{"name": f"s{n}", "source": "src"} | keys for n, keys in enumerate(sessions)]
    scenario = load_scenario(topology, {"headroom": 0, "sharing": sharing, "sessions": named})
    document = plan_scenario(scenario)
    check_promises(document, scenario.policy)
    return [(s, [r["rate_bps"] / 1e6 for r in s["receivers"]]) for s in document["sessions"]]


def fairness(rates, best_rates):
    return sum(rate / best for rate, best in zip(rates, best_rates, strict=True))


def mesh(random, most_receivers=3):
    sizes = random.randint(3, 5), random.randint(1, most_receivers), random.randint(1, 3)
    topology = small_topology(random, *sizes)
    return topology, Network(topology)


def random_limits(random, layers, limit):
    """Returns the keys of a ladder or of caps, the groups' rates that they allow, and the caps."""
    if limit == "ladder":
        rungs = sorted([1, *random.sample(range(2, 13), random.randint(1, 4))])
        return {"ladder": written(rungs)}, rungs, ()
    if limit == "caps":
        caps = sorted(random.sample(range(1, 12), random.randint(1, layers)))
        return {"group_caps": written(caps)}, range(1, 21), caps
    return {}, range(1, 21), ()


# Each kind returns the plan's score, and the best score that brute force finds if that is higher.


def chosen_layers(random, limit=None, sharing="max-min", **keys):
    (topology, network), layers = mesh(random, 4), random.randint(1, 3)
    limits, totals, caps = random_limits(random, layers, limit)

    def score(rates):
        fit = all(0 < g <= r * CLOSE for g, r in zip(rates, network.widths, strict=True))
        return fairness(rates, network.widths) if fit else -inf

    ((_, rates),) = planned(topology, {"layers": layers} | limits | keys, sharing=sharing)
    offered = layer_rates([total for total in totals if total <= 8], layers, caps)
    return score(rates), network.best(offered, "cumulative", score, score(rates))


def fixed_layers(random, kind, **keys):
    topology, network = mesh(random)
    fixed = [random.randint(1, 4) for _ in range(random.randint(2, 4))]
    fixed = sorted(set(fixed)) if kind == "replicated" else fixed
    if kind == "cumulative":
        least = [promised(fixed, width) for width in network.widths]
    else:
        least = [min(fixed) * (min(fixed) <= width) for width in network.widths]

    def score(rates):
        return sum(rates) if all(g * CLOSE >= r for g, r in zip(rates, least, strict=True)) else 0

    ((_, rates),) = planned(topology, {"layer_rates": written(fixed)} | KEYS[kind] | keys)
    found = sum(rates) if keys else score(rates)  # coding promises only the sum
    return found, network.best([fixed], kind, score, found)


def chosen_streams(random, extra_links, utility="fairness", ladder=False):
    sizes = random.randint(2, 5), random.randint(2, 5 - extra_links // 2), extra_links
    topology, streams = small_topology(random, *sizes), random.randint(2, 4 - extra_links // 2)
    network = Network(topology)
    slowest, keys = min(network.widths), {"mode": "replicated", "utility": utility}
    faster = np.arange(slowest + 0.5, max(network.widths) + 0.1, 0.5).tolist()
    if ladder:
        faster = random.sample(faster, min(len(faster), 3))
        keys["ladder"] = written([slowest, *faster])

    def score(rates):
        if min(rates) * CLOSE < slowest:
            return -inf
        return fairness(rates, network.widths) if utility == "fairness" else sum(map(log1p, rates))

    scores = []
    for count in range(1, streams + 1):
        ((session, rates),) = planned(topology, keys | {"layers": count})
        assert all(stream["links"] for stream in session["layers"]), "a stream reaches nobody"
        scores.append(score(rates))
    assert (np.diff(scores) > -1e-9).all(), "more streams score less"
    offered = [(slowest, *others) for others in up_to(sorted(faster), streams - 1, least=0)]
    return scores[-1], network.best(offered, "replicated", score, scores[-1])


def multipath(random, limit=None):
    (topology, network), layers = mesh(random), random.randint(2, 3)
    limits, totals, caps = random_limits(random, layers, limit)
    flows = [network.max_flow(host) for host in network.receivers]

    def score(rates):
        return fairness(rates, flows) if min(rates) > 0 else -inf

    ((_, rates),) = planned(topology, {"layers": layers, "multipath": True} | limits)
    offered = layer_rates([total for total in totals if total <= max(flows)], layers, caps)
    return score(rates), network.best(offered, "cumulative", score, score(rates))


# Each with the most by which brute force may be better: on average, and in any one network.
KINDS = {
    "layers": (chosen_layers, {}, 0, 0),
    "layers on a ladder": (chosen_layers, {"limit": "ladder"}, 0, 0),
    "layers under caps": (chosen_layers, {"limit": "caps"}, 0, 0),
    "layers on least-delay trees": (chosen_layers, {"routing": "shortest"}, 0, 0),
    "layers under prices": (chosen_layers, {"sharing": "prices"}, 0, 0),
    "unordered layers, as if ordered": (chosen_layers, {"cumulative": False}, 0, 0),
    "fixed layers": (fixed_layers, {"kind": "cumulative"}, 0.005, 0.15),
    "fixed unordered layers": (fixed_layers, {"kind": "unordered"}, 0.005, 0.15),
    "fixed streams": (fixed_layers, {"kind": "replicated"}, 0.005, 0.15),
    "coded layers": (fixed_layers, {"kind": "cumulative", "routing": "coded"}, 0, 0),
    "coded unordered layers": (fixed_layers, {"kind": "unordered", "routing": "coded"}, 0, 0),
    "streams on a tree": (chosen_streams, {"extra_links": 0}, 0.002, 0.02),
    "streams on a tree, log": (chosen_streams, {"extra_links": 0, "utility": "log"}, 0.002, 0.02),
    "streams on a ladder": (chosen_streams, {"extra_links": 0, "ladder": True}, 0.002, 0.02),
    "streams on a mesh": (chosen_streams, {"extra_links": 2}, 0.005, 0.07),
    "multipath": (multipath, {}, 0.01, 0.15),
    "multipath on a ladder": (multipath, {"limit": "ladder"}, 0.01, 0.15),
    "multipath under caps": (multipath, {"limit": "caps"}, 0.01, 0.15),
}


def gaps_of(kind, seeds):
    trial, options, _, _ = KINDS[kind]
    pairs = (trial(Random(seed), **options) for seed in seeds)
    return [round(1 - found / best, 6) if best else 0.0 for found, best in pairs]
