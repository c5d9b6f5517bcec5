"""Edge lists, DOT, Rocketfuel, SNDlib, yEd and Mininet's topologies, plain and gzipped."""

import gzip

import networkx as nx
import openpyxl
import pytest
from mininet.topolib import TreeTopo

from layercast import InputError, plan
from layercast.formats import limits, text
from layercast.formats.topology.foreign import Assumptions
from layercast.formats.topology.reading import read_topology

# Each file describes Köln - b with 1.5 Mb/s and 2 ms, and b - c with 1 Gb/s and 0.5 ms.
EXPECTED = {("Köln", "b"): (1.5e6, 0.002), ("b", "c"): (1e9, 0.0005)}
FILES = {
    "plain.csv": "source,target,capacity,delay\nKöln,b,1.5,2\nb,c,1000,0.5\n",
    "units.tsv": "from\tto\tbandwidth\tlatency\nKöln\tb\t1500k\t2ms\nb\tc\t1 Gbit/s\t500 us\n",
    "german.csv": "Netz 2026;;;\n;;;\nNode A;Node B;Speed (kbit/s);Delay [s]\n"
    "Köln;b;1.500,0;0,002\n\nb;c;1.000.000;0,0005\n",
    "pandas.csv": ",delay_ms,target,source,capacity_bps\n0,2,b,Köln,1500000\n1,0.5,c,b,1e9\n",
    "r.csv": '"","from","to","bw","delay"\n"1","Köln","b",1.5,2\n"2","b","c",1000,0.5\n',
    "unknown-ends.csv": "Von,Nach,Mbit/s,Delay\nKöln,b,1.5,2\nb,c,1000,0.5\n",
    "comment.txt": "# Links: all of them\n# src dst capacity delay\nKöln  b 1.5 2\nb c 1000 .5\n",
    "networkx.edgelist": "Köln b {'bw': 1.5, 'delay': np.float64(2)}\nb c {'bw': 1e3, 'delay': .5}",
    "net.dot": '/* a\nnet */ strict graph "N" {\n graph [rankdir=LR]; edge [delay=2]\n'
    'k [label="Kö" + "ln"]\n subgraph x { edge [delay="500us"] b:p:n -- {c} [label="1 Gb/s"] }\n'
    "k -- b; // twice\n b -- k [capacity=<1.5M>] }",
}
SNDLIB = """?SNDlib native format; type: network; version: 1.0
NODES (
  Paris ( 2.35 48.85 )
  Köln ( 6.96 50.94 )
  Far ( 7.00 51.00 )
)
LINKS (
  L1 ( Paris Köln ) 40.00 0.00 3.00 0.00 ( 155.00 156.00 )
  L2 ( Köln Far ) 0.00 0.00 0.00 9.00 (  )  # nothing is installed
)
DEMANDS (
  D1 ( Paris Far ) 1 195.00 UNLIMITED
)
"""
INTRA = "Köln,+NRW1 Rome,+Italy2 7\nRome,+Italy2 Köln,+NRW1 7\nRome,+Italy2 Bari,+Italy3 2\n"
CCH = "1 @A + bb\t(2) &1 -> <2> <3> {-9}  =a r0\n2 @B \t(1) -> <1>  =b r1\n-9 =ext r0\n"
FARM = """
from mininet.topo import Topo

class Farm(Topo):
    def build(self, n=1, speed=10):
        print("building")
        core = self.addSwitch("s1", dpid="00000000000000ab")
        self.addLink(self.addHost("h1", ip="10.0.9.1/24"), core)
        for number in range(2, n + 2):
            self.addLink(core, self.addHost(f"h{number}"), bw=speed / number, delay="5ms", loss=1)

topos = {"farm": Farm}
if __name__ == "__main__":
    raise SystemExit("a network would be started here")
"""


def read(tmp_path, name, content, encoding="utf-8", **assumed):
    data = content.encode(encoding)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return read_topology(tmp_path / name, Assumptions(**assumed))


def links_of(topology, backwards=False):
    """Each link's first direction, or its second, between switches."""
    network = topology.network
    return {
        (arc.tail, arc.head): link
        for arc, link in list(network.links.items())[backwards::2]
        if network.host_set.isdisjoint((arc.tail, arc.head))
    }


@pytest.mark.parametrize("name", FILES)
def test_every_spelling_encoding_and_packing_gives_the_same_links(tmp_path, name):
    windows = FILES[name].replace("\n", "\r\n")
    for saved in (
        (name, FILES[name]),
        (name.upper(), windows, "utf-16"),
        (f"{name}.gz", windows, "cp1252"),
        ("without-suffix", windows, "utf-8-sig"),
    ):
        links = links_of(read(tmp_path, *saved))
        assert {ends: link[:2] for ends, link in links.items()} == EXPECTED, saved


def test_an_edge_list_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Source", "Target", "Capacity", "Delay"],
        ["Köln", "b", 1.5, 2],
        ["b", "c", 1000, 0.5],
    ):
        book.active.append(row)
    book.save(tmp_path / "net.xlsx")
    links = links_of(read_topology(tmp_path / "net.xlsx"))
    assert {ends: link[:2] for ends, link in links.items()} == EXPECTED


@pytest.mark.parametrize(
    "write",
    [nx.write_edgelist, nx.write_weighted_edgelist, nx.nx_pydot.write_dot],
    ids=lambda write: write.__name__,
)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_what_networkx_writes_reads_back(tmp_path, write, kind):
    graph = nx.les_miserables_graph().subgraph(list(nx.les_miserables_graph())[:20])
    write(kind(graph), str(tmp_path / "graph"))
    links = links_of(read_topology(tmp_path / "graph", Assumptions(undirected=True)))
    expected = {frozenset(ends): weight for *ends, weight in graph.edges(data="weight")}
    assert len(links) == len(expected)
    assert {frozenset(ends): link.cost for ends, link in links.items()} == expected


@pytest.mark.parametrize(
    ("content", "ends", "note"),
    [
        ("1 2\n2 3\n", ["12", "23"], "2 of 2 links state no capacity"),
        ("a b 3\nb c 1,5\n", ["ab", "bc"], "the third column is read as the links' cost"),
        ("a,b,3M\nb,c,1G\n", ["ab", "bc"], "the third column is read as the links' capacity"),
        ("a,b\nb,a\nb,c\n", ["ab", "bc"], "1 links are listed from both ends"),
        ("links,rechts\n1,2\n", ["12"], "line 1 is read as a header"),
        ("l,r\na,b\nb,c\n", ["lr", "ab", "bc"], "line 1 is read as a link"),
        ("node1,node2\nnode2,c\n", ["node1node2", "node2c"], "2 of 2 links state no capacity"),
        ("source,target,owner\na,b,us\n", ["ab"], "these columns are not used: 'owner'"),
        ("source,target,delay\na,b,2\n", ["ab"], "'delay' has no unit, and is read as ms"),
        ("Source,Target,Type\na,b,Directed\n", ["ab"], "1 of 1 links are one-way"),
    ],
)
def test_an_edge_list_says_how_it_was_understood(tmp_path, content, ends, note):
    topology = read(tmp_path, "net.txt", content)
    assert ["".join(pair) for pair in links_of(topology)] == ends
    assert any(text.startswith(note) for text in topology.notes), topology.notes


def test_undirected_joins_opposite_arcs_and_each_direction_keeps_its_capacity(tmp_path):
    dot = "digraph { a -> b [bw=1]; b -> a [bw=2]; b -> c [bw=3]; d -> c [bw=4, dir=both] }"
    assert read(tmp_path, "a.gv", dot).notes[-1].startswith("3 of 4 links are one-way")
    topology = read(tmp_path, "a.gv", dot, undirected=True)
    assert [link.capacity_bps for link in links_of(topology).values()] == [1e6, 3e6, 4e6]
    assert [link.capacity_bps for link in links_of(topology, True).values()] == [2e6, 3e6, 4e6]
    assert "one-way" not in "".join(topology.notes)


def test_yeds_names_and_arrowheads_are_read(tmp_path):
    nodes = "".join(
        f'<node id="n{n}"><data key="g"><y:ShapeNode><y:NodeLabel>r{n}<y:LabelModel>\n'
        "</y:LabelModel></y:NodeLabel></y:ShapeNode></data></node>"
        for n in range(4)
    )
    edges = "".join(
        f'<edge source="n0" target="n{n}"><data key="e"><y:Arrows {arrows}/></data></edge>'
        for n, arrows in enumerate(('target="none"', 'target="standard"', 'source="delta"'), 1)
    )
    content = f'<graphml xmlns:y="y"><graph edgedefault="directed">{nodes}{edges}</graph></graphml>'
    backwards = links_of(read(tmp_path, "yed.graphml", content), backwards=True)
    assert {ends: bool(link.capacity_bps) for ends, link in backwards.items()} == {
        ("r1", "r0"): True,
        ("r2", "r0"): False,
        ("r0", "r3"): False,
    }


def test_sndlib(tmp_path):
    installed, empty = links_of(read(tmp_path, "net.txt", SNDLIB)).values()
    assert installed[:3] == (40e6, pytest.approx(403 / 200_000, rel=0.01), 3)
    assert (empty.capacity_source, empty.cost) == ("default", 1)


def test_rocketfuel(tmp_path):
    delays, costs = (
        links_of(read(tmp_path, f"{n}.intra", INTRA)) for n in ("latencies", "weights")
    )
    assert [link.delay_s for link in delays.values()] == [0.007, 0.002]
    assert [link.cost for link in costs.values()] == [7, 2]
    assert "read as delays" in read(tmp_path, "as1221.txt", INTRA).notes[0]
    (session,) = plan(tmp_path / "latencies.intra", receivers="h-Bari,+Italy3")["sessions"]
    assert session["delay_ms"] == 9
    assert list(links_of(read(tmp_path, "1221.cch", CCH))) == [("1", "2"), ("1", "3")]


def test_a_mininet_file_gives_its_hosts_rates_and_delays(tmp_path, capsys):
    topology = read(tmp_path, "farm.py", FARM)
    assert (topology.addresses, topology.dpids) == ({"h1": "10.0.9.1"}, {"s1": 0xAB})
    assert [note[:20] for note in topology.notes] == [
        "1 of 2 links have no",
        "the loss of 1 links ",
    ]
    (session,) = plan(f"{tmp_path}/farm.py:farm,3,speed=12", headroom=0)["sessions"]
    got = [(r["host"], r["rate_bps"], r["delay_ms"]) for r in session["receivers"]]
    assert got == [("h2", 6e6, 5), ("h3", 4e6, 5), ("h4", 3e6, 5)]
    assert capsys.readouterr().out == ""


def test_mininets_own_topologies_keep_their_nodes_links_and_ports():
    theirs, ours = TreeTopo(depth=2, fanout=3), read_topology("mn:tree,2,fanout=3")
    assert read_topology(theirs) == ours and list(ours.network.hosts) == theirs.hosts()
    assert len(ours.network.links) == 2 * len(theirs.links())
    for arc, port in ours.port_names.items():
        assert int(port) == theirs.port(arc.tail, arc.head)[0]
    assert plan("mn:single,3", default_capacity="2M")["sessions"][0]["throughput_bps"] == 3.8e6


def test_an_odd_fat_tree_has_a_note():
    assert "this is fattree:4" in read_topology("fattree:5").notes[0]


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("a.net", "*Vertices 2\n1 a\n2 b\n*Edges\n1 2", "not in a known format; those are .*DOT"),
        ("a.txt", "Dear Ann, here is the network.\nYours: Bo", "not in a known format"),
        ("a.toml", "[net]\nname = 'a'", "not in a known format"),
        ("a.xml", "<network><node id='a'/></network>", "not in a known format"),
        ("a.csv", "a,b,1,2\nb,c,3,4", "a.csv:1: 4 columns need a header"),
        ("a.csv", "node,capacity,delay\na,10,1\nb,5,2", "a.csv:1: 'capacity' holds no nodes"),
        ("a.csv", "id,speed\n1,8\n2,3", "a.csv:1: 'speed' holds no nodes"),
        ("a.csv", "source,target\na,b\nc,", "a.csv:3: a link needs two nodes"),
        (
            "a.csv",
            "source;target;delay\na;b;1,500",
            "a.csv:2: 1,500 may have decimals or thousands",
        ),
        ("a.csv", "FROM,TO,SPEED (KB/S)\na,b,1", "the unit of 'SPEED .* is not clear"),
        ("a.csv", "from,to,length (miles)\na,b,1", "the unit of 'length .* is not clear"),
        ("a.csv", "source,target,bw\na,b,fast", "a.csv:2: 'fast' is not a number"),
        ("a.txt", "a b {'w': 1}\nb c {'w': open('x')}", "a.txt:2: expected two nodes and a dict"),
        ("a.dot", "graph {\n a -- b", "a.dot:2: expected a name, not the end of the file"),
        ("a.dot", 'graph {\n a -- "b }', "a.dot:2: a quotation mark is never closed"),
        ("a.dot", "graph " + "{" * 999, "nested more than 50 deep"),
        ("a.txt", SNDLIB[: SNDLIB.index("  L2")], "a.txt:7: the LINKS section is never closed"),
        ("a.txt", SNDLIB.replace("( Köln Far )", "( Köln X )"), "a.txt:9: a link ends at node X"),
        ("a.intra", INTRA + "a b", "a.intra:4: expected two routers and a number"),
        ("a.py", "x = 1", "defines neither `topos` nor"),
        ("a.py", FARM.replace("speed / number", "sped"), "a.py:10: NameError"),
        (
            "a.py",
            FARM.replace("Farm}", 'Farm, "b": Farm}'),
            "choose one of its topologies: farm, b",
        ),
        ("a.py", FARM.replace("addLink(core", 'addLink("h1"'), "a.py: between: links two hosts"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(tmp_path, name, content, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, name, content)


def test_every_reader_keeps_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NODES", 2)
    native = "{hosts: [h], links: [{between: [h, a]}, {between: [a, b]}, {between: [b, c]}]}"
    others = {"a.txt": SNDLIB, "a.intra": INTRA, "a.cch": CCH, "a.py": FARM, "a.yaml": native}
    for name, content in (FILES | others).items():
        with pytest.raises(InputError, match="more than the limit of 2 nodes"):
            read(tmp_path, name, content)
    for source in (
        nx.path_graph(3),
        nx.node_link_data(nx.path_graph(3), edges="edges"),
        "mn:tree,40",
    ):
        with pytest.raises(InputError, match="more than the limit of 2 nodes"):
            read_topology(source)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than the limit of 1 MB"):
        read(tmp_path, "a.gml.gz", " " * 2**21)
    (tmp_path / "cut.gz").write_bytes(gzip.compress(SNDLIB.encode())[:50])
    with pytest.raises(InputError, match=r"cut.gz: a damaged gzip file"):
        read_topology(tmp_path / "cut.gz")
