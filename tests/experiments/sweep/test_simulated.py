"""`compare --simulate`, schemes in sweeps, and the rows of single receivers."""

import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

import layercast
from harness.tables import rows_in
from layercast.cli import main
from layercast.experiments.sweep import running, workers
from layercast.experiments.sweep.measures import MEASURES_OVER_TIME
from layercast.model.schemes import SCHEMES

BUSY = {"events": "busy", "access": "lognormal:3M,1", "seconds": 40}


def test_each_run_is_the_simulation_with_its_scheme_and_seed(tmp_path):
    files = {"per_receiver": tmp_path / "each.csv", "cdf": tmp_path / "each.svg"}
    options = {"scheme": "all", "seeds": [3], "jobs": 1, "plot": tmp_path / "all.svg"}
    rows = layercast.compare("campus", simulate=True, **BUSY, **options, **files)
    assert tuple(row["scheme"] for row in rows) == SCHEMES
    each = rows_in(files["per_receiver"])
    for row in rows:
        alone = layercast.simulate("campus", scheme=row["scheme"], seed=3, **BUSY)["over_time"]
        assert {key: row[key] for key in MEASURES_OVER_TIME}.items() <= alone.items()
        assert [float(r["quality"]) for r in each if r["scheme"] == row["scheme"]] == [
            receiver["quality"] for receiver in alone["receivers"]
        ]
    for figure in (files["cdf"], options["plot"]):
        assert all(f"<!-- {name} -->" in figure.read_text() for name in ("Layercast", *SCHEMES[1:]))


def test_processes_and_a_dask_cluster_simulate_what_this_process_does(monkeypatch):
    monkeypatch.setattr(workers, "_START_S", 0)
    options = {"scheme": ["planned", lambda viewer: 2], "simulate": True, "seeds": 2, **BUSY}
    here = layercast.compare("ring", jobs=1, **options)
    assert layercast.compare("ring", jobs=2, **options) == here
    with LocalCluster(1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        assert layercast.compare("ring", scheduler=cluster.scheduler_address, **options) == here


def test_simulated_runs_resume_from_a_file_that_keeps_a_released_files_runs(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parents[2] / "formats/released/runs.csv", tmp_path)
    released = rows_in(path)
    options = {"scheme": "pim,unicast", "simulate": True, "seeds": 2, "jobs": 1, "runs": path}
    first = layercast.compare("ring", seconds=5, **options)
    assert layercast.compare("ring", seconds=6, **options) != first
    monkeypatch.setattr(running, "make_run", None)
    assert layercast.compare("ring", seconds=5, **options) == first
    now = rows_in(path)
    assert len(now) == len(released) + 8
    assert all(old.items() <= new.items() for old, new in zip(released, now, strict=False))


def test_plans_have_rows_of_receivers_too_also_when_their_runs_are_in_the_file(tmp_path):
    options = {"partition": "exact", "routing": "lvmsr", "seeds": 1, "runs": tmp_path / "runs.csv"}
    layercast.compare("campus", **options)
    layercast.compare("campus", per_receiver=tmp_path / "each.csv", **options)
    (session,) = layercast.plan("campus", routing="lvmsr")["sessions"]
    each = [row for row in rows_in(tmp_path / "each.csv") if row["partition"] == "exact"]
    assert [(row["host"], float(row["mean_rate_bps"])) for row in each] == [
        (receiver["host"], receiver["rate_bps"]) for receiver in session["receivers"]
    ]
    assert len(rows_in(tmp_path / "runs.csv")) == 2


def test_a_method_multiplies_only_the_schemes_that_use_it():
    options = {"scheme": "planned,single,unicast", "routing": "lvmsr,shortest", "layers": "2,3"}
    schemes = [row["scheme"] for row in layercast.compare("ring", seeds=1, jobs=1, **options)]
    assert schemes == ["planned"] * 4 + ["single"] * 2 + ["unicast"] * 2


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--scheme pim", "only `simulate` can compare it"),
        ("--seconds 5", "--seconds: needs `simulate`"),
        ("--measures loss", "'loss' is measured over time"),
        ("--cdf a.docx", "cannot draw a .docx file"),
    ],
)
def test_what_needs_a_simulation_is_refused_without_one(flags, complaint, capsys):
    assert main(["compare", "--topo=ring", *flags.split()]) == 2
    assert complaint in capsys.readouterr().err
