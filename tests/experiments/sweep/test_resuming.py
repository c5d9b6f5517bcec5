"""A sweep never mixes rows that different code has made, and leaves no process behind."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import layercast
from harness.tables import rows_in
from layercast import InputError
from layercast.experiments.lab.testbed import wait_for

RELEASED = Path(__file__).parents[2] / "formats" / "released" / "runs.csv"
ONE_METHOD = {"partition": "exact", "routing": "lvmsr", "jobs": 1}
SWEEP = sys.executable, "-m", "layercast", "compare", "--topo=ring", "--routing=lvmsr", "--json"
ONE_RATE, ALL_RATES = "def pick(rates):\n    return rates[:1]\n", "pick = lambda rates: rates[:3]\n"


@pytest.mark.parametrize(
    ("head", "body", "edited"),
    [
        ("from helper import pick", "", "helper.py"),
        ("", "from helper import pick", "helper.py"),
        ("from package.front import pick", "", "package/back.py"),
    ],
)
def test_a_change_in_a_file_that_the_plugin_imports_is_noticed(tmp_path, head, body, edited):
    (tmp_path / "package").mkdir()
    (tmp_path / "package/front.py").write_text("from .back import pick")
    (tmp_path / edited).write_text(ONE_RATE)
    (tmp_path / "mine.py").write_text(
        f"{head}\ndef mine(rates, layers):\n    {body}\n    return pick(rates)\n"
    )

    def sweep(seeds):
        flags = "--plugin=mine.py", "--partition=mine", "--runs=runs.csv", f"--seeds={seeds}"
        return subprocess.run([*SWEEP, *flags], cwd=tmp_path, capture_output=True, text=True)

    assert json.loads(sweep(1).stdout)["rows"][1]["fairness_spread"] is None
    (tmp_path / "package/unused.py").write_text("unused = 1")
    assert "resuming with 2 of 4" in sweep(2).stderr
    (tmp_path / edited).write_text(ALL_RATES)
    refused = sweep(3)
    assert refused.returncode == 2 and "or code that the method imports" in refused.stderr
    assert len(rows_in(tmp_path / "runs.csv")) == 4


def test_a_package_that_is_installed_in_any_folder_is_known_by_its_version(tmp_path):
    files = {
        "library.py": "import helper",
        "library-1.5.dist-info/METADATA": "Name: library\nVersion: 1.5",
        "library-1.5.dist-info/RECORD": "library.py,,",
        "editable.py": "edited = 1",
        "editable.egg-info/PKG-INFO": "Name: editable\nVersion: 1.0",
        "editable.egg-info/top_level.txt": "editable",
        "helper.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    ask = "from layercast.experiments.imports import *\n"
    ask += "print(imported_code('import library,editable'))"
    found = subprocess.check_output([sys.executable, "-c", ask], cwd=tmp_path, text=True)
    assert found.strip() == str({"editable": b"edited = 1", "library": b"1.5"})


def test_one_process_runs_the_edited_version_of_what_a_plugin_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    plugin, helper = tmp_path / "mine.py", tmp_path / "edited_helper.py"
    plugin.write_text("import edited_helper\nmine = lambda rates, _: edited_helper.pick(rates)")
    chosen = []
    for source in (ONE_RATE, ALL_RATES):
        helper.write_text(source)
        chosen.append(layercast.partition([1, 2, 3], 3, method="mine", plugin=plugin).rates)
    assert chosen == [[1], [1, 2, 3]]


def test_a_change_in_a_function_that_a_given_method_calls_is_noticed(tmp_path):
    def pick(rates):
        return rates[:1]

    def mine(rates, layers):
        return pick(rates)

    options = ONE_METHOD | {"partition": mine, "runs": tmp_path / "runs.csv"}
    layercast.compare("ring", seeds=1, **options)
    layercast.compare("ring", seeds=2, **options)
    pick = lambda rates: rates[:2]  # noqa: E731, F811
    with pytest.raises(InputError, match="was made before"):
        layercast.compare("ring", seeds=3, **options)


def test_the_first_releases_runs_are_read_whole_and_never_mixed_with_new_ones(tmp_path, caplog):
    path, stored = Path(shutil.copy(RELEASED, tmp_path)), rows_in(RELEASED)
    runs = layercast.compare("ring", seeds=2, runs=path, per_run=True, **ONE_METHOD)
    assert [run["plan_seconds"] for run in runs] == [float(row["plan_seconds"]) for row in stored]
    assert rows_in(path) == stored and "were made by Layercast 0.1.0" in caplog.text
    layercast.compare("ring", seeds=3, runs=path, **ONE_METHOD)
    assert rows_in(tmp_path / "runs-0.1.0.csv") == stored
    assert [row["inputs"][0] for row in rows_in(path)] == ["v"] * 6


def test_a_new_run_beside_the_first_releases_adds_columns_and_loses_nothing(tmp_path):
    path, stored = Path(shutil.copy(RELEASED, tmp_path)), rows_in(RELEASED)
    for seeds in (1, 2):
        layercast.compare("diamond", seeds=seeds, runs=path, **ONE_METHOD)
    rows = rows_in(path)
    assert [{column: row[column] for column in stored[0]} for row in rows[:4]] == stored
    assert [bool(row["quality"]) for row in rows] == [False] * 4 + [True] * 4


def is_running(process_id):
    command = "ps", "-o", "stat=", "-p", str(process_id)
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()[:1] not in "Z"


@pytest.mark.needs("ps")
def test_the_workers_of_a_killed_sweep_end_in_the_middle_of_their_runs(tmp_path):
    (tmp_path / "busy.py").write_text(
        "import os, time\n"
        "def busy(rates, layers):\n"
        f"    is_worker = os.getppid() != {os.getpid()}\n"
        "    if is_worker:\n"
        "        open(f'{os.getpid()}.worker', 'w')\n"
        "    end = time.monotonic() + (120 if is_worker else 0.6)\n"
        "    while time.monotonic() < end:\n"
        "        pass\n"
        "    return rates[:1]\n"
    )
    flags = "--plugin=busy.py", "--partition=busy", "--seeds=9", "--jobs=2"
    with subprocess.Popen([*SWEEP, *flags], cwd=tmp_path) as sweep:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.worker"))) == 2, "the workers", 60)
            workers = [int(path.stem) for path in tmp_path.glob("*.worker")]
            assert all(map(is_running, workers))
        finally:
            sweep.kill()
    wait_for(lambda: not any(map(is_running, workers)), "the workers to end", 15)
