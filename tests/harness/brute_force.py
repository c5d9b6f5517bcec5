"""The best plans for small networks, by trying everything. Rates are in Mb/s.

A network is a mapping from each arc, as (tail, head, number), to its capacity.
"""

from functools import cache
from itertools import accumulate, chain, combinations, pairwise, product
from math import inf

import networkx as nx
import numpy as np

CLOSE = 1 + 1e-9


def small_topology(random, switches, receivers, extra_links, rates=(1, 2, 3, 4, 5, 6, 7, 8)):
    """A random tree and some further links. The source is `src`, and the receivers h0, h1 ..."""
    names = [f"s{n}" for n in range(switches)]
    pairs = [(random.choice(names[:n]), names[n]) for n in range(1, switches)]
    pairs += [random.sample(names, 2) for _ in range(extra_links)]
    links = [(*pair, random.choice(rates)) for pair in pairs]
    links.append(("src", "s0", random.choice([rates[-1], 20, 20])))
    hosts = [f"h{n}" for n in range(receivers)]
    links += [
        (random.choice(names[1:]), h, random.choice([*rates, *[20] * 4 * extra_links]))
        for h in hosts
    ]
    listed = [{"between": ends, "capacity": f"{rate}M"} for *ends, rate in links]
    return {"hosts": ["src", *hosts], "links": listed}


class Network:
    """A topology's arcs, and every tree from a source to some of the receivers."""

    def __init__(self, topology, source="src"):
        self.source, self.receivers = source, [h for h in topology["hosts"] if h != source]
        self._graph, capacities = nx.MultiDiGraph(), []
        for link in topology["links"]:
            for ends in (link["between"], link["between"][::-1]):
                self._graph.add_edge(*ends, key=len(capacities))
                capacities.append(float(link["capacity"].removesuffix("M")))
        self.capacities = np.array(capacities)
        self.paths, self.trees = cache(self._paths), cache(self._trees)
        self.widths = [
            max(self.capacities[list(p)].min() for p in self.paths(h)) for h in self.receivers
        ]

    def _paths(self, host):
        listed = nx.all_simple_edge_paths(self._graph, self.source, host)
        return [frozenset(number for _, _, number in path) for path in listed]

    def _trees(self, hosts):
        """Each row marks the arcs of one minimal way to reach these hosts."""
        unions = {frozenset().union(*paths) for paths in product(*map(self.paths, hosts))}
        minimal = [arcs for arcs in unions if not any(other < arcs for other in unions)]
        return np.array([[n in arcs for n in range(len(self.capacities))] for arcs in minimal])

    def max_flow(self, host):
        graph = nx.DiGraph()
        for tail, head, number in self._graph.edges(keys=True):
            before = graph.get_edge_data(tail, head, {"capacity": 0})["capacity"]
            graph.add_edge(tail, head, capacity=before + self.capacities[number])
        return nx.maximum_flow_value(graph, self.source, host)

    def can_carry(self, rates, selections):
        """Whether some trees give each receiver its selection of these layers."""
        loads = np.zeros((1, len(self.capacities)))
        for k, rate in enumerate(rates):
            hosts = tuple(h for h, s in zip(self.receivers, selections, strict=True) if k in s)
            loads = (loads[:, None] + rate * self.trees(hosts)).reshape(-1, loads.shape[1])
            loads = loads[(loads <= self.capacities * CLOSE).all(axis=1)]
        return bool(len(loads))

    def best(self, rate_sets, kind, score, to_beat=-inf):
        """The highest score of the receivers' rates, over these sets of layer rates."""
        flows = [self.max_flow(host) * CLOSE for host in self.receivers]
        trials = []
        for rates in rate_sets:
            total = {s: sum(rates[k] for k in s) for s in selections(kind, len(rates))}
            options = (
                [s for s in total if total[s] <= flow and all(rates[k] <= width for k in s)]
                for flow, width in zip(flows, self.widths, strict=True)
            )
            for chosen in product(*options):
                if (value := score([total[s] for s in chosen])) > to_beat:
                    trials.append((value, rates, chosen))
        trials.sort(reverse=True)
        return next((value for value, *trial in trials if self.can_carry(*trial)), to_beat)


def selections(kind, count):
    if kind == "replicated":
        return [(), *((k,) for k in range(count))]
    if kind == "cumulative":
        return [tuple(range(size)) for size in range(count + 1)]
    return up_to(range(count), count, least=0)


def up_to(items, most, least=1):
    return list(chain.from_iterable(combinations(items, n) for n in range(least, most + 1)))


def layer_rates(totals, layers, caps=()):
    """Every way to choose the groups' rates among the totals, as the layers' own rates."""
    for chosen in up_to(sorted(totals), layers):
        if all(total <= cap for total, cap in zip(chosen, caps, strict=False)):
            yield tuple(high - low for low, high in pairwise((0, *chosen)))


def promised(rates, width):
    """The rate of all the lower layers that fit a path."""
    return max(total for total in accumulate((0, *rates)) if total <= width)
