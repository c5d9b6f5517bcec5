"""Other tools' topology files, with the quirks that real ones have."""

import json

import networkx as nx
import pytest

from layercast import InputError, plan
from layercast.formats.topology.reading import read_topology

GML = """Creator "a tool"
graph [
  node [ id 0 label "Paris" Longitude 2.35 Latitude 48.85 ]
  node [ id 1 label "K&#246;ln" Longitude 6.96 Latitude 50.94 ]
  node [ id 2 label "Paris" ]
  node [ id 3 ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000000.0 ]
  edge [ source 0 target 1 LinkLabel "OC-3" ]
  edge [ source 1 target 1 ]
  edge [ source 1 target 2 LinkLabel "Red" ]
]
"""
BRITE = """Topology: ( 3 Nodes, 2 Edges )
Model (5 - TopDown)\0
Model (3 - ASWaxman):  2 1000 100

Nodes: ( 3 )
30\t1\t2\t1\t1\t0\tRT_NODE
31\t3\t4\t2\t2\t0\tRT_BORDER
32\t5\t6\t1\t1\t1\tRT_BORDER

Edges: ( 2 ):
0\t30\t31\t9.5\t1.25\t0.03\t\t0\t0\tE_RT\tU
1\t31\t32\t9.5\t-1\t10.0\t0\t1\tE_AS\tD
"""
STP = """SECTION Graph
Nodes 3
Edges 2
E 1 2 7
E 2 3 4
END
SECTION Terminals
Terminals 2
T 3
T 1
END
EOF
"""


def read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return read_topology(tmp_path / name)


def between_switches(topology):
    network = topology.network
    return {
        (arc.id, arc.tail): link
        for arc, link in network.links.items()
        if network.host_set.isdisjoint((arc.tail, arc.head))
    }


def test_gml_keeps_parallel_links_and_namesakes_and_says_what_it_assumed(tmp_path):
    topology = read(tmp_path, "zoo.gml", GML)
    links = between_switches(topology)
    assert topology.network.switches == ("Paris", "Köln", "Paris#2", "3")
    assert [link.capacity_bps for link in links.values()][::2] == [1e10, 155.52e6, 1e8]
    assert links["Paris-Köln", "Paris"].delay_s == pytest.approx(403 / 200_000, rel=0.01)
    assert [note[:6] for note in topology.notes] == ["1 of 3", "1 of 3", "1 link"]
    stranded = plan(tmp_path / "zoo.gml", default_capacity="2M")["sessions"][0]["receivers"]
    assert [(r["isolated_bps"], r["reason"]) for r in stranded][-1] == (0, "no path from h-Paris")
    assert stranded[1]["isolated_bps"] == 1.9e6


@pytest.mark.parametrize("suffix", [".gml", ".graphml", ".json", ".xml"])
def test_what_networkx_writes_reads_back(tmp_path, suffix):
    graph = nx.MultiGraph()
    graph.add_edge("a", "b", capacity="2M", delay=3.0, weight=4)
    graph.add_edge("a", "b", capacity="5M", delay=1.0, weight=2)
    graph.add_edge("b", "c", capacity="1M", delay=1.0, weight=1)
    path = tmp_path / f"graph{suffix}"
    if suffix == ".json":
        path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    else:
        (nx.write_gml if suffix == ".gml" else nx.write_graphml)(graph, path)
    links = between_switches(read_topology(path))
    assert [link[:3] for link in links.values()][::2] == [
        (2e6, 0.003, 4),
        (5e6, 0.001, 2),
        (1e6, 0.001, 1),
    ]


def test_brite(tmp_path):
    links = between_switches(read(tmp_path, "net.brite", BRITE))
    assert [link[:2] for link in links.values()] == [
        (3e4, 0.00125),
        (3e4, 0.00125),
        (1e7, 0.001),
        (0, 0.001),
    ]


@pytest.mark.parametrize("header", ["", "33D32945 STP File, STP Format Version 1.0\n"])
def test_steinlib_gives_its_terminals_hosts(tmp_path, header):
    assert read(tmp_path, "b.stp", header + STP).network.hosts == ("h-3", "h-1")
    assert plan(tmp_path / "b.stp")["sessions"][0]["cost"] == 11


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("a.gml", GML[:-3], "the file ends inside"),
        ("a.gml", GML.replace("target 2", "target 9"), "a.gml:10: a link ends at node 9"),
        ("a.gml", "graph [" + "a [" * 999, "nested more than"),
        (
            "a.brite",
            BRITE[: BRITE.rindex("1\t31\t32")],
            "a.brite:10: 2 edges are announced, but 1 follow",
        ),
        ("a.stp", STP.replace("E 2 3 4", "E 2 3 x"), "a.stp:5:"),
        ("a.stp", STP.replace("Nodes 3", "Nodes 999999999"), "above the limit"),
        (
            "a.graphml",
            '<!DOCTYPE g [<!ENTITY a "aaaa">]>\n<graphml>&a;</graphml>',
            "a.graphml:1: XML entity",
        ),
        ("a.graphml", "<graphml>\n<graph>\n</graphml>", "a.graphml:3: mismatched tag"),
    ],
)
def test_damage_is_refused_with_its_place(tmp_path, name, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, name, text)


@pytest.mark.parametrize(
    ("name", "switches", "links"),
    [
        ("zoo:abilene", 11, 14),
        ("sndlib:germany50", 50, 88),
        ("fattree:4", 20, 32),
        ("brite:50", 50, 97),
    ],
)
def test_collections_and_generators(name, switches, links):
    topology = read_topology(name)
    assert (len(topology.network.switches), len(between_switches(topology))) == (
        switches,
        2 * links,
    )


def test_the_waxman_network_is_seeded_connected_and_of_the_papers_size():
    first, again, other = (read_topology("waxman:400", seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert nx.is_connected(nx.Graph((arc.tail, arc.head) for arc in first.network.links))
    assert len(between_switches(first)) / 2 == pytest.approx(1182, rel=0.15)
