from collections import Counter
from random import Random

import networkx as nx
import pytest

from layercast.model.network import Arc
from layercast.planner.coding.max_flow import ResidualNetwork


@pytest.mark.parametrize("at_most", [1e9, 7.5])
def test_the_flow_is_feasible_and_as_large_as_networkxs(at_most):
    for seed in range(100):
        random, graph = Random(seed), nx.DiGraph()
        graph.add_nodes_from("ab")
        capacities = {
            Arc(str(n), *random.sample("abcdefgh", 2)): random.randint(1, 9) for n in range(30)
        }
        for (_, *ends), capacity in capacities.items():
            before = graph.get_edge_data(*ends, {"capacity": 0})["capacity"]
            graph.add_edge(*ends, capacity=before + capacity)
        value, flow = ResidualNetwork(capacities).max_flow("a", "b", at_most)
        assert value == min(at_most, nx.maximum_flow_value(graph, "a", "b"))
        inflow = Counter(a=value, b=-value)
        for arc, rate in flow.items():
            assert 0 < rate <= capacities[arc]
            inflow.update({arc.head: rate, arc.tail: -rate})
        assert not any(inflow.values())
