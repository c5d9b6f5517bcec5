"""The baselines, against NetworkX and arithmetic."""

from random import Random

import networkx as nx
import pytest

import layercast
from harness.networks import random_topology, topology_of, two_paths
from layercast import InputError

SHARED = topology_of("studio h1 h2 h3", "studio-s1:50M s1-s2:9M s2-h1:1M s2-h2:20M s2-h3:20M")


def measured_bps(topology, **settings):
    (session,) = layercast.simulate(topology, **settings)["sessions"]
    return [receiver["measured_bps"] for receiver in session["receivers"]]


@pytest.mark.parametrize("seed", range(5))
def test_pim_takes_a_least_cost_path_to_each_receiver_whatever_its_capacity(seed):
    settings = {"scheme": "pim", "layer_rates": "15M", "source": "a"}
    document = layercast.simulate(random_topology(Random(seed), one_way=0), **settings)
    costs = {(link["id"], link["from"]): link["cost"] for link in document["links"]}
    (session,) = document["sessions"]
    network, tree = (
        nx.MultiDiGraph((k["from"], k["to"], {"weight": costs[k["id"], k["from"]]}) for k in links)
        for links in (document["links"], session["layers"][0]["links"])
    )
    least, taken = (nx.single_source_dijkstra_path_length(graph, "a") for graph in (network, tree))
    assert len(session["receivers"]) == 7 and taken.items() <= least.items()
    assert all(receiver["at"] in taken for receiver in session["receivers"])


def test_pim_overloads_the_short_path_where_layercast_takes_the_wide_one():
    network, settings = two_paths("2M", "10M", detour=True), {"layer_rates": "1M,2M,4M"}
    assert measured_bps(network, receivers="h1", **settings) == pytest.approx([7e6])
    blind = layercast.simulate(network, receivers="h1", scheme="pim", seconds=90, **settings)
    assert blind["over_time"]["mean_rate_bps"] == pytest.approx(2e6, rel=0.01)
    # The highest layers are dropped first, so the base layer stays whole.
    assert blind["over_time"]["useful_rate_bps"] == pytest.approx(1e6, rel=0.05)
    assert blind["over_time"]["no_picture_share"] < 0.01


def test_unicast_viewers_get_max_min_shares_and_the_best_rate_that_fits():
    assert measured_bps(SHARED, scheme="unicast") == pytest.approx([1e6, 4e6, 4e6])
    ladder = {"scheme": "unicast", "layer_rates": "800k,2M,2M"}
    assert measured_bps(SHARED, **ladder) == pytest.approx([0.8e6, 2.8e6, 2.8e6])


def test_a_single_rate_suits_the_slowest_and_simulcast_pays_for_each_stream():
    assert measured_bps(SHARED, scheme="single", headroom=0) == pytest.approx([1e6] * 3, rel=0.02)
    # The shared link has room for both layers, but not for both streams.
    rates = {"layer_rates": "900k,7M"}
    assert measured_bps(SHARED, **rates) == pytest.approx([0.9e6, 7.9e6, 7.9e6])
    assert measured_bps(SHARED, scheme="simulcast", **rates) == pytest.approx([0.9e6] * 3)


def test_a_users_adaptation_sees_its_losses_and_chooses_the_layers():
    seen = []

    def cautious(viewer):
        seen.append(viewer)
        viewer.memory["most"] = viewer.layers - 1 if viewer.lost else viewer.memory.get("most", 9)
        return min(viewer.memory["most"], 1 + int(viewer.seconds // 5))

    settings = {"layer_rates": "800k,2M,2M", "receivers": "h1,h2", "seconds": 30}
    assert measured_bps(SHARED, scheme=cautious, **settings) == pytest.approx([0.8e6, 4.8e6])
    assert seen[-1].rates == (0.8e6, 2.8e6, 4.8e6)
    assert any(3 in viewer.experiments for viewer in seen)


def test_a_fault_in_a_users_adaptation_is_blamed_on_it():
    def careless(viewer):
        return "two"

    with pytest.raises(InputError, match=r"careless.*not a number of layers"):
        layercast.simulate(SHARED, scheme=careless)
