"""Methods as a user writes them. This file is also loaded as a plugin."""

import networkx as nx


def least_delay(graph, source, receivers):
    paths = nx.shortest_path(graph, source, weight="delay")
    return [edge for receiver in receivers for edge in nx.utils.pairwise(paths[receiver])]


def costliest(graph, source, receivers):
    """No method of Layercast's would take these paths."""
    paths = (
        max(nx.all_simple_paths(graph, source, r), key=lambda p: nx.path_weight(graph, p, "cost"))
        for r in receivers
    )
    parents = {}
    for path in paths:
        for tail, head in reversed(list(nx.utils.pairwise(path))):
            if parents.setdefault(head, tail) != tail:
                break
    return [(tail, head) for head, tail in parents.items()]


def to_every_switch(graph, source, receivers):
    return nx.bfs_tree(graph, source)


def broken(graph, source, receivers):
    return []


def halves(rates, layers):
    return [rates[0] / 2, rates[0]][:layers]


def at_least_two(isolated, rate):
    """A utility for a service that is of no use below 2 Mb/s, and no better above."""
    return 1.0 if rate >= 2e6 else 0.001
