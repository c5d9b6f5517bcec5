"""`compare`: its rows, its file of runs, its figures, and where it runs."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
from distributed import LocalCluster
from scipy import stats

import layercast
from harness import methods
from harness.tables import rows_in
from layercast import InputError
from layercast.cli import main
from layercast.experiments.sweep import workers

ONE_METHOD = {"partition": "exact", "routing": "lvmsr", "jobs": 1}


def timeless(rows):
    return [{k: v for k, v in row.items() if not k.startswith("plan_seconds")} for row in rows]


def command(capsys, flags):
    assert main(["compare", *flags.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["rows"]


def test_each_run_is_the_plan_with_its_settings_and_each_row_sums_up_its_runs(tmp_path):
    vary = {"receivers": [3, 8], "max-delay": ["15ms", "1s"]}
    options = {"vary": vary, "seeds": 4, "seed": 7, "runs": tmp_path / "runs.csv", **ONE_METHOD}
    rows = layercast.compare(["waxman:20", "brite:12"], **options)
    runs = rows_in(tmp_path / "runs.csv")
    assert (len(rows), len(runs)) == (2 * 4 * 2, 2 * 4 * 2 * 4)
    assert any(int(run["unserved"]) for run in runs) and runs[0]["headroom"] == "0.05"
    for run in runs:
        keys = ("partition", "routing", "layers", "receivers", "max_delay")
        plan = layercast.plan(run["topology"], seed=int(run["seed"]), **{k: run[k] for k in keys})
        (session,) = plan["sessions"]
        assert [float(run[k]) for k in ("cost", "fairness")] == [
            session["cost"],
            session["fairness"],
        ]
        assert int(run["unserved"]) == sum(not r["layers"] for r in session["receivers"])
    for index, row in enumerate(rows):
        costs = [float(run["cost"]) for run in runs[4 * index : 4 * index + 4]]
        low, high = stats.t.interval(0.95, 3, stats.tmean(costs), stats.sem(costs) or 1e-12)
        assert (row["cost"], row["cost_ci"]) == pytest.approx(
            ((low + high) / 2, (high - low) / 2), abs=1e-9
        )
        assert row["cost_spread"] == pytest.approx(stats.tstd(costs))
        assert all(isinstance(value, str | int | float) for value in row.values())


def test_the_function_and_the_command_agree_however_a_key_is_spelt(capsys):
    vary = {"layer_rates": [["1M", "2M"], ["500k"]], "protect": [False, True]}
    rows = layercast.compare(topo="ring", routing=["lvmsr"], vary=vary, seeds=1)
    flags = "--topo ring --routing lvmsr --seeds 1 --vary layer-rates=[1M,2M],500k"
    assert timeless(command(capsys, f"{flags} --vary=--protect=false,true")) == timeless(rows)
    fixed = [(r["layer_rates"], r["throughput_bps"]) for r in rows if r["partition"] == "fixed"]
    assert fixed[::2] == [("1M,2M", 7e6), ("500k", 1.5e6)]


def test_the_share_of_the_maximum_flow_has_one_denominator_for_coded_and_tree_rows():
    _, trees, coded = layercast.compare("butterfly", **ONE_METHOD | {"routing": ["lvmsr", "coded"]})
    assert trees["fairness"] == coded["fairness"] == 1
    assert (trees["max_flow_share"], coded["max_flow_share"]) == pytest.approx((0.475, 0.95))
    plan, graph = layercast.plan("waxman:20", routing="lvmsr"), nx.DiGraph()
    for link in plan["links"]:
        graph.add_edge(link["from"], link["to"], capacity=link["capacity_bps"] or 1e15)
    (session,) = plan["sessions"]
    shares = [
        r["rate_bps"] / nx.maximum_flow_value(graph, session["source"], r["host"])
        for r in session["receivers"]
    ]
    row = layercast.compare("waxman:20", seeds=1, **ONE_METHOD)[1]
    assert row["max_flow_share"] == pytest.approx(sum(shares) / len(shares))


def test_more_random_sessions_keep_the_earlier_ones():
    def members(count, seed=1):
        plan = layercast.plan("fattree:4", sessions=count, receivers=3, layers=2, seed=seed)
        return [(s["source"], [r["host"] for r in s["receivers"]]) for s in plan["sessions"]]

    assert members(5)[:2] == members(2) != members(2, seed=2)
    assert all(len(hosts) == 3 and source not in hosts for source, hosts in members(5))
    rows = layercast.compare("fattree:4", vary="sessions=1,4", receivers=3, seeds=1, **ONE_METHOD)
    assert [row["receiver_count"] for row in rows] == [3, 3, 12, 12]


def test_a_sweep_resumes_from_its_rows_also_after_a_spreadsheet_has_saved_them(tmp_path):
    calls, path = [], tmp_path / "runs.csv"

    def counted(rates, layers):
        calls.append(rates)
        return rates[:1]

    def sweep(seeds, topology="brite:8"):
        calls.clear()
        options = ONE_METHOD | {"partition": counted, "seeds": seeds, "runs": path}
        return layercast.compare(topology, **options)

    first = sweep(3)
    path.write_bytes(path.read_bytes()[:-30])
    assert timeless(sweep(3)) == timeless(first) and len(calls) == 1
    lines = path.read_text().replace(",", ";").replace(".", ",")
    path.write_text(lines, encoding="utf-16")
    assert sweep(5)[1]["runs"] == 5 and len(calls) == 2
    assert timeless(sweep(3)) == timeless(first) and not calls and len(rows_in(path)) == 10
    assert sweep([2, 9])[1]["runs"] == 2 and len(calls) == 1
    graph = nx.path_graph(3)
    sweep(1, graph)
    graph.add_edge(0, 2)
    with pytest.raises(InputError, match=r"runs.csv:14: this run was made before its topology"):
        sweep(1, graph)


@pytest.mark.parametrize(
    ("ending", "flags"), [(signal.SIGINT, []), (signal.SIGKILL, ["--runs=r.csv"])]
)
def test_an_interrupted_command_shows_progress_keeps_its_rows_and_resumes(tmp_path, ending, flags):
    (tmp_path / "slow.py").write_text(
        "import os, time\n"
        "def slow(rates, layers):\n"
        "    while layers == 3 and os.path.exists('wait'):\n"
        "        time.sleep(0.01)\n"
        "    return rates[:1]\n"
    )
    (tmp_path / "wait").touch()
    words = "compare --topo ring --plugin slow.py --partition slow --routing lvmsr --layers 2,3"
    arguments = [sys.executable, "-m", "layercast", *words.split(), "--jobs=1", "--json", *flags]
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"XDG_CACHE_HOME": f"{tmp_path}/c"},
        "text": True,
    }
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, **options) as running:
        assert any("planning: 2 of 9" in line for line in running.stderr)
        running.send_signal(ending)
    (kept,) = tmp_path.rglob("*.csv")
    assert len(rows_in(kept)) == 2
    (tmp_path / "wait").unlink()
    done = subprocess.run(arguments, capture_output=True, **options)
    assert "resuming with 2 of 9 runs" in done.stderr and len(json.loads(done.stdout)["rows"]) == 3
    assert kept.exists() == bool(flags)


def test_processes_and_a_dask_cluster_give_what_this_process_does(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_START_S", 0)
    plugin = tmp_path / "mine.py"
    plugin.write_text(Path(methods.__file__).read_text())
    options = {
        "routing": ["steiner", "least_delay"],
        "partition": ["exact", lambda rates, layers: rates[:1]],
        "vary": {"sessions": [1, 3]},
        "receivers": 4,
        "plugin": plugin,
        "seeds": 2,
        "per_run": True,
    }
    here = timeless(layercast.compare("brite:15", jobs=1, **options))
    assert timeless(layercast.compare("brite:15", jobs=2, **options)) == here
    with LocalCluster(1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        url = cluster.scheduler_address
        assert timeless(layercast.compare("brite:15", scheduler=url, **options)) == here
        assert cluster.scheduler.n_tasks == len(here)
        with pytest.raises(InputError, match=r"'broken' .*routing broken, layers 3, topology ring"):
            layercast.compare("ring", routing="broken", plugin=plugin, scheduler=url)


def test_a_figure_has_the_varied_key_its_unit_and_each_series(tmp_path):
    options = ONE_METHOD | {"routing": ["lvmsr", "shortest"], "vary": {"max_delay": ["9ms", "1s"]}}
    layercast.compare("brite:8", plot=tmp_path / "a.svg", measures="cost", **options)
    drawn = (tmp_path / "a.svg").read_text()
    assert all(f"<!-- {t} -->" in drawn for t in ("max delay (ms)", "1000", "cost", "shortest"))
    assert drawn.count('id="LineCollection') == 3  # the confidence intervals
    layercast.compare(["ring", "split"], plot=tmp_path / "a.pdf", measures="cost", **ONE_METHOD)
    assert b"/Type3" not in (data := (tmp_path / "a.pdf").read_bytes()) and b"FontFile2" in data


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--csv no/a.csv", "no/a.csv: No such file"),
        ("--runs .", "a folder, not a file"),
        ("--plot a.docx", "cannot draw a .docx file"),
        ("--csv a.csv --runs a.csv", "is also one of the other files"),
        ("--csv mine.py", "is also one of the other files"),
        ("--runs notes.csv", "notes.csv:1: does not have the columns of a file of runs"),
        ("--vary max-dealy=1ms", "did you mean 'max_delay'"),
        ("--vary headroom", "expected KEY=A,B,C"),
        ("--vary headroom=0.1,2", "--vary: headroom: must be below 1"),
        ("--vary receivers=1,9", "--vary: receivers: must be a whole number from 0 to 3"),
        ("--vary layer-rates=[1M,2M", "unbalanced brackets"),
        ("--measures costs", "did you mean 'cost'"),
        ("--topo rign", "did you mean 'ring'"),
    ],
)
def test_a_mistake_is_found_before_any_run(tmp_path, monkeypatch, capsys, flags, complaint):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def f(graph, source, receivers):\n    open('ran', 'w')")
    Path("notes.csv").write_text("a,b\n1,2\n")
    assert main(f"compare --topo ring --plugin mine.py --routing f {flags}".split()) == 2
    assert complaint in capsys.readouterr().err
    assert sorted(os.listdir()) == ["mine.py", "notes.csv"]
    assert Path("notes.csv").read_text() == "a,b\n1,2\n"
