"""The plain load-aware method that Layercast's sharing is measured against.

Each session has one tree, grown nearest receiver first, and is rerouted in turn for a dozen rounds.
A link costs what the session would add to (sessions on it / capacity)^4, plus a little noise. Rates
are max-min, and the round with the best geometric mean is kept.
"""

from collections import Counter
from math import inf
from random import Random
from statistics import geometric_mean

import networkx as nx

from layercast.planner.rates.maxmin import Claim, max_min_shares

ROUNDS, NOISE = 12, 0.05


def plain_rates_bps(problem):
    """Return every receiver's rate. The problem must have no headroom, caps or delay bounds."""
    network, random = problem.network, Random(problem.seed)
    graph = nx.MultiDiGraph([(arc.tail, arc.head, arc) for arc in network.links])
    narrowest_bps = min(link.capacity_bps for link in network.links.values())
    sessions_on, trees, rounds = Counter(), {}, []

    def cost(arc):
        share, count = narrowest_bps / network.capacity_bps(arc), sessions_on[arc]
        return (((count + 1) * share) ** 4 - (count * share) ** 4) * random.uniform(1, 1 + NOISE)

    for _ in range(ROUNDS):
        for name, members in problem.members.items():
            sessions_on.subtract({path[-1] for path in trees.get(name, {}).values() if path})
            costs = {arc: cost(arc) for arc in network.links}
            trees[name] = nearest_first(graph, costs, problem.sources[name], members)
            sessions_on.update({path[-1] for path in trees[name].values() if path})
        rounds.append(max_min_rates_bps(problem, trees))
    return max(rounds, key=geometric_mean)


def nearest_first(graph, costs, source, members):
    """Return the path from the source to every node of the tree."""
    paths, waiting = {source: ()}, [member.node for member in members]
    while waiting:
        distances, ways = nx.multi_source_dijkstra(
            graph, list(paths), weight=lambda _, __, arcs: min(map(costs.get, arcs))
        )
        nearest = min(waiting, key=distances.get)
        waiting.remove(nearest)
        for tail, head in nx.utils.pairwise(ways[nearest]):
            paths.setdefault(head, (*paths[tail], min(graph[tail][head], key=costs.get)))
    return paths


def max_min_rates_bps(problem, trees):
    claims = [
        Claim(name, dict.fromkeys(trees[name][member.node], 1.0), inf)
        for name, members in problem.members.items()
        for member in members
    ]
    shares = max_min_shares(claims, problem.network.capacity_bps)
    return [min(shares[c.session].get(arc, inf) for arc in c.route) for c in claims]
