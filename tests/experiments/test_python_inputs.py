"""NetworkX's graphs and numpy's numbers as arguments, and plans on matplotlib's axes."""

import matplotlib
import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import layercast
from layercast import InputError


def without_time(document):
    return document | {"plan_seconds": 0}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_graph_and_its_node_link_data_are_read_as_its_gml_file_is(tmp_path, kind):
    graph = kind(nx.gnm_random_graph(8, 10, seed=1))
    for number, (*_, known) in enumerate(graph.edges(data=True)):
        known |= {"capacity": number % 5 + 1, "weight": number % 3 + 1, "delay": number / 10}
    nx.write_gml(graph, tmp_path / "graph.gml")
    expected = without_time(layercast.plan(tmp_path / "graph.gml"))
    assert len(expected["sessions"][0]["layers"]) > 1
    for *_, known in graph.edges(data=True):
        known |= {"capacity": np.int64(known["capacity"]), "delay": np.float64(known["delay"])}
    for source in (graph, *(nx.node_link_data(graph, edges=key) for key in ("edges", "links"))):
        assert without_time(layercast.plan(source)) == expected


def test_a_grids_nodes_have_the_same_names_in_both_forms():
    grid = nx.grid_2d_graph(2, 2)
    for source in (grid, nx.node_link_data(grid, edges="edges")):
        (receiver,) = layercast.plan(source, receivers="h-(1, 1)")["sessions"][0]["receivers"]
        assert (receiver["host"], receiver["delay_ms"]) == ("h-(1, 1)", 2)


def test_numpys_numbers_and_arrays_do_what_pythons_do():
    plain = {"seed": 4, "receivers": 5, "layer_rates": [1e6, 2e6], "headroom": 0.1, "protect": True}
    as_numpy = {key: np.asarray(value)[()] for key, value in plain.items()}
    expected = without_time(layercast.plan("waxman:20", **plain))
    assert without_time(layercast.plan("waxman:20", **as_numpy)) == expected
    as_floats = as_numpy | {"seed": np.float64(4), "receivers": np.float32(5)}
    assert without_time(layercast.plan("waxman:20", **as_floats)) == expected
    events = {"events": [{"at": np.float64(1), "join": np.array(["h1", "h3"])}]}
    assert len(layercast.plan("ring", None, events)["sessions"][0]["receivers"]) == 2
    options = {"ladder": np.array([1, 3, 8]), "group_caps": np.array([2.0, 9.0])}
    assert layercast.partition(np.arange(1, 10), np.float64(2), **options).rates == [1, 3]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([np.eye(3)], "topology: expected a name, a path, a dict or a NetworkX graph, not ndarray"),
        (["ring", ["tv"]], "policy: expected a name, a path or a dict, not list"),
        ([nx.Graph()], "holds no nodes"),
        ([nx.Graph([(1, 2, {"capacity": -1})])], "link 1 - 2: -1 is negative"),
        ([nx.Graph([(1, "1")])], "two nodes have the id 1"),
    ],
)
def test_what_is_no_topology_is_an_input_error(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        layercast.plan(*arguments)


def test_a_plan_is_drawn_on_the_given_axes_at_the_given_positions():
    graph, settings = nx.Graph(), dict(matplotlib.rcParams.copy())
    graph.add_edges_from([(0, 1, {"capacity": 10}), (1, r"$\x$", {"capacity": 2})])
    axes = Figure().subplots()
    pos = {0: (0, 0), 1: (5, 0), r"$\x$": (5, 5)}
    assert layercast.draw_plan(layercast.plan(graph), axes, pos=pos) is axes
    axes.figure.draw_without_rendering()
    base, upper = (line for line in axes.lines if line.get_label().startswith("layer"))
    assert [5, 5] in base.get_xydata().tolist() and [5, 5] not in upper.get_xydata().tolist()
    assert upper.get_label() == "layer 2: 7.6 Mb/s"
    assert dict(matplotlib.rcParams.copy()) == settings
    with pytest.raises(InputError, match=r"no session 'tw'; .*tv"):
        layercast.draw_plan(layercast.plan(graph), axes, session="tw")
