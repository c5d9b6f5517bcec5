"""Compare a routing method of your own with Layercast's, on the research network GÉANT.

    python examples/own_routing.py

The file is also a plugin, so the same function can route real packets:

    sudo layercast lab --topo campus --plugin examples/own_routing.py --routing nearest_first
"""

import networkx as nx

import layercast

SEED = 3  # of receivers for which the two trees differ


def nearest_first(graph, source, receivers):
    """Keep attaching the receiver that is cheapest to reach (Takahashi and Matsuyama, 1980)."""
    in_tree, edges = {source: None}, []
    while waiting := [receiver for receiver in receivers if receiver not in in_tree]:
        costs, paths = nx.multi_source_dijkstra(graph, in_tree, weight="cost")
        path = paths[min(waiting, key=costs.get)]
        edges += nx.utils.pairwise(path)
        in_tree |= dict.fromkeys(path)
    return edges


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    methods = [nearest_first, "steiner", "shortest"]
    rows = layercast.compare(
        "zoo:Geant2012", routing=methods, partition="exact", receivers=10, seeds=20
    )
    for row in rows[1:]:  # the first row is the baseline
        print(f"{row['routing']:14} cost {row['cost']:5.1f} ± {row['cost_ci']:.1f}")

    figure, panels = plt.subplots(1, 2, figsize=(13, 6.5), layout="constrained")
    for method, axes in zip(methods, panels, strict=False):
        plan = layercast.plan("zoo:Geant2012", routing=method, receivers=10, seed=SEED)
        layercast.draw_plan(plan, axes)
    figure.savefig("own_routing.png")
