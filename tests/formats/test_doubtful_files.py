"""Files that could be misread in silence: each is read rightly, or its doubt is named."""

import gzip
import re
import zipfile

import networkx as nx
import openpyxl
import pytest

from layercast import InputError
from layercast.experiments.checking import check
from layercast.formats import events, limits, series
from layercast.formats.tables import trace
from layercast.formats.tables.audience import read_rates
from layercast.formats.tables.trace import read_trace
from layercast.formats.topology import edgelist, foreign, gml
from layercast.formats.topology import reading as topology
from layercast.formats.topology.reading import read_topology
from layercast.model.names import UniqueNames, unique_name

HEADER = "source", "target", "capacity (Mb/s)"


def saved(tmp_path, name, content, encoding="utf-8"):
    (tmp_path / name).write_bytes(content.encode(encoding))
    return tmp_path / name


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def mbps(source):
    """The capacity from each switch to each that it has a link with."""
    network = read_topology(source).network
    return {
        arc.tail + arc.head: link.capacity_bps / 1e6
        for arc, link in network.links.items()
        if network.host_set.isdisjoint(arc[1:])
    }


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("shift_jis", "京都 名古屋 札幌"),
        ("gb18030", "北京 上海 广州"),
        ("euc_kr", "서울 부산 대구"),
        ("cp1251", "Москва Казань Самара"),
        ("cp1250", "Łódź Kraków Gdańsk"),
        ("cp1252", "Köln Zürich Düsseldorf"),
        ("utf-16-be", "Köln Łódź 京都"),
        ("ascii", "a+AGE- b~{ab~} c"),
    ],
)
def test_names_in_any_common_encoding_are_kept(tmp_path, encoding, names):
    a, b, c = names.split()
    path = saved(tmp_path, "a.csv", f"source,target,bw\n{a},{b},10\n{a},{c},1\n", encoding)
    read = read_topology(path)
    assert read.network.switches == (a, b, c)
    assert ("the text is read as" in read.notes[-1]) == (encoding not in ("ascii", "utf-16-be"))


def test_a_name_far_into_a_file_decides_its_encoding_too(tmp_path):
    path = saved(tmp_path, "a.txt", "# nothing but a comment\n" * 20_000 + "Zürich 東京\n")
    assert read_topology(path).network.switches == ("Zürich", "東京")


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("capacity 100000 10", "'capacity' has no unit, and is read as Mb/s"),
        ("capacity 400000 1e9 0 1G", "'capacity' has no unit, and is read as b/s"),
        ("capacity 10 2Mbps", "'capacity' has no unit, and is read as Mb/s"),
        ("capacity 100000 400000", "a.csv:3: .*100000 and 400000 have no unit"),
        ("capacity 64000 2e6", "a.csv:3: .*64000 and 2000000 have no unit"),
        ("capacity 500k 800", "a.csv:3: 800 has no unit, and the other rows differ"),
        ("delay 900 200us", "a.csv:2: 900 has no unit, and the other rows differ"),
        ("bw 1000000 622080", "a.csv:2: too large for Mb/s"),
    ],
)
def test_a_column_has_one_unit_which_a_note_names_or_else_a_question(tmp_path, column, expected):
    title, *cells = column.split()
    rows = "".join(f"n{n},n{n + 1},{cell}\n" for n, cell in enumerate(cells))
    (finding,) = check([str(saved(tmp_path, "a.csv", f"source,target,{title}\n{rows}"))])
    assert re.search(expected, finding.message) and finding.ok == expected.startswith("'")


def test_a_graphs_capacities_have_one_unit_too():
    graph = nx.Graph([("a", "b", {"capacity": 64_000}), ("b", "c", {"capacity": 2e6})])
    with pytest.raises(InputError, match="would need different ones"):
        read_topology(graph)


def test_an_audiences_bare_numbers_have_the_titles_unit(tmp_path):
    path = saved(tmp_path, "a.csv", "rate (Mb/s),loss tolerance (%)\n2,0.5\n500k,10\n")
    table = read_rates(path)
    assert (table.rates, table.unit, table.tolerances) == ([2e6, 5e5], "b/s", [0.005, 0.1])
    with pytest.raises(InputError, match=r"b\.csv:3: 2000000 has no unit"):
        read_rates(saved(tmp_path, "b.csv", "rate\n10M\n2000000\n"))


@pytest.mark.parametrize("text", ["1 500", "1\xa0500", "1\u202f500", "１５００", "1'500", " 1500 "])
def test_a_workbooks_text_reads_as_in_a_csv_file(tmp_path, text):
    path = workbook(tmp_path, Links=[HEADER, ("a", "b", text), ("b", "c", 1.125)])
    assert mbps(path) == {"ab": 1500, "ba": 1500, "bc": 1.125, "cb": 1.125}
    assert read_rates(path).rates == [1500, 1.125]


@pytest.mark.parametrize("cells", [("1,5", 1.125), ("1.500", 20), ("1,500", 20)])
def test_a_workbooks_text_never_changes_how_its_numbers_read(tmp_path, cells):
    with pytest.raises(InputError, match=r"book\.xlsx:[23]: "):
        mbps(workbook(tmp_path, Links=[HEADER, ("a", "b", cells[0]), ("b", "c", cells[1])]))


@pytest.mark.parametrize("read", [read_topology, read_rates, read_trace])
def test_a_formula_without_a_stored_value_is_named(tmp_path, read):
    with pytest.raises(InputError, match="the formula in cell C3 of sheet 'Links' has no stored"):
        read(workbook(tmp_path, Links=[HEADER, ("a", "b", 10), ("b", "c", "=C2*8")]))


def test_a_formulas_stored_value_is_used_unless_it_is_a_placeholder(tmp_path):
    def with_value(value):
        path = workbook(tmp_path, Links=[HEADER, ("a", "b", "=5*8")])
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, old.read(name)))
        return tmp_path / "new.xlsx"

    assert mbps(with_value(40))["ab"] == 40
    with pytest.raises(InputError, match="cell C2"):
        mbps(with_value(0))


def test_the_sheet_of_links_is_found_or_asked_for(tmp_path):
    nodes, old, new = [("Id", "Label"), ("a", "Arts")], ("a", "b", 1), ("a", "b", 2)
    path = workbook(tmp_path, Nodes=nodes, Links=[HEADER, old])
    assert mbps(path)["ab"] == 1
    assert read_topology(path).notes[0] == "the sheet 'Links' is read, and not 'Nodes'"
    path = workbook(tmp_path, Old=[HEADER, old], New=[HEADER, new])
    with pytest.raises(InputError, match=r"choose one as in book.xlsx:SHEET:\n  Old\n  New"):
        read_topology(path)
    assert mbps(f"{path}:New")["ab"] == 2
    with pytest.raises(InputError, match="has several sheets"):
        read_topology(workbook(tmp_path, Nodes=nodes, Untitled=[("a", "b"), ("b", "c")]))


def test_the_sheet_of_a_trace_is_found_or_asked_for(tmp_path):
    bus, tram = ([("time", "rate"), (0, rate)] for rate in ("1M", "2M"))
    assert read_trace(workbook(tmp_path, About=[["A ride"]], Bus=bus)) == [(0, 1e6)]
    path = workbook(tmp_path, Bus=bus, Tram=tram)
    with pytest.raises(InputError, match="has several sheets"):
        read_trace(path)
    assert read_trace(f"{path}:Tram") == [(0, 2e6)]


def test_repetitas_two_tables_and_its_units(tmp_path):
    nodes = "NODES 2\nlabel x y\nA 0 2\nB 0 1\n\n"
    arcs = "EDGES 2\nlabel src dest weight bw delay\ne0 0 1 7 2500000 800\ne1 1 0 7 40000 800\n"
    path = saved(tmp_path, "a.graph", nodes + arcs)
    assert mbps(path) == {"AB": 2500, "BA": 40}
    assert next(iter(read_topology(path).network.links.values()))[1:3] == (0.0008, 7)


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.csv", "x,y\ny,z\n\nsource,target\na,b", "lines 1 to 2 are above the header"),
        ("a.csv", "source,target\na,b\n\nsource,target\nc,d", "a.csv:4: a second table"),
        ("a.csv", "source,target\na,b\n\nid,label\na,Arts", "a.csv:4: a second table"),
        ("a.csv", "source,target,,\na,b,c,d", "not used: number 3, number 4"),
        ("a.gml", "graph [ node [ id 1 ] ]\ngraph [ node [ id 2 ] ]", "a.gml:2: a second graph"),
        ("a.gml", "graph [ node [ id 1 graph [ ] ] ]", "a.gml:1: holds a graph of its own"),
        ("a.graphml", "<graphml><graph/>\n<graph/></graphml>", "a.graphml:2: a second graph"),
        ("a.graphml", "<graphml><graph><hyperedge/></graph></graphml>", ":1: a hyperedge"),
        ("a.json", '{"nodes": [], "edges": [{}], "links": [{}]}', "there are 'edges' too"),
    ],
)
def test_what_could_be_the_network_is_never_skipped_in_silence(tmp_path, name, content, said):
    assert said in check([str(saved(tmp_path, name, content))])[0].message


@pytest.mark.parametrize(
    ("outer", "inner"), [("undirected", "directed"), ("directed", "undirected")]
)
def test_a_nested_graphs_direction_holds_for_its_own_edges_only(tmp_path, outer, inner):
    content = (
        f'<graphml><graph edgedefault="{outer}"><node id="a"><graph edgedefault="{inner}">'
        '<node id="x"/><node id="y"/><edge source="x" target="y"/></graph></node>'
        '<node id="b"/><edge source="a" target="b"/></graph></graphml>'
    )
    found = mbps(saved(tmp_path, "a.graphml", content))
    assert (found["ba"], found["yx"]) == ((100, 0) if outer == "undirected" else (0, 100))


TOO_MANY_LINKS = {
    "a.csv.gz": "source,target\n" + "a,b\n" * 9,
    "a.gml": "graph [\n" + "edge [ source 1 target 2 ]\n" * 9,
    "a.graphml": "<graphml>\n" + '<edge source="a" target="b"/>\n' * 9,
    "a.dot": "graph {\n" + "a -- b\n" * 9,
    "a.yaml": "links:\n" + "- {between: [a, b]}\n" * 9,
    "a.json": '{"links": [\n' + '{"source": 1, "target": 2},\n' * 9,
    "a.stp": "SECTION Graph\n" + "E 1 2 1\n" * 9,
    "a.brite": "Edges:\n" + "0 1 2 1 1 1 0 0 E_RT U\n" * 9,
    "a.intra": "a b 1\n" * 9,
    "a.cch": "1 @A -> <2>\n" * 9,
    "a.txt": "?SNDlib\nLINKS (\n" + "L ( a b ) 1 0 1 0 ( )\n" * 9,
}


@pytest.mark.parametrize("name", TOO_MANY_LINKS)
def test_too_many_links_are_refused_before_any_is_parsed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_LINKS", 5)
    for owner, parser in (
        (foreign.Graph, "add_edge"),
        (edgelist, "text_table"),
        (gml, "_entries"),
        (topology, "parse_document"),
    ):
        monkeypatch.delattr(owner, parser)
    data = TOO_MANY_LINKS[name].encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    with pytest.raises(InputError, match=rf"{name}:[678]: more than the limit of 5 links"):
        read_topology(tmp_path / name)


def test_too_many_events_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "MAX_EVENTS", 5)
    monkeypatch.setattr(events, "MAX_EVENTS", 5)
    monkeypatch.delattr(trace, "text_table")
    saved(tmp_path, "ride.csv", "time,rate\n" + "0,1M\n" * 9)
    for content, place in (
        ("events:\n" + "- {join: h1}\n" * 9 + "[", "a.yaml:7"),
        ("events: [{link: s1-s2, trace: ride.csv}]", "ride.csv:7"),
    ):
        (finding,) = check([str(saved(tmp_path, "a.yaml", content))])
        assert finding.message.endswith(f"{place}: more than the limit of 5 events")


def test_a_repeated_name_is_numbered_without_trying_every_earlier_number():
    class Name(str):
        tries = 0

        def __format__(self, spec):
            Name.tries += 1
            return str(self)

    asked, names, taken = ["a#3", *[Name("a")] * 500, "a#3", "a#2"], UniqueNames(), []
    given = list(map(names.take, asked))
    assert Name.tries <= len(asked)
    for name in asked:
        taken.append(unique_name(name, set(taken)))
    assert given == taken
