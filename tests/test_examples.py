"""The scripts in examples/, run as they stand."""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median

import pytest

import layercast
from harness.tables import rows_in

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, folder):
    return subprocess.check_output([sys.executable, EXAMPLES / name], cwd=folder, text=True)


def test_own_routing(tmp_path):
    lines = map(str.split, run("own_routing.py", tmp_path).splitlines())
    costs = {name: float(cost) for name, _, cost, *_ in lines}
    assert costs["steiner"] < costs["nearest_first"] < costs["shortest"]
    assert (tmp_path / "own_routing.png").read_bytes().startswith(b"\x89PNG")


def test_sweep(tmp_path):
    *_, by_load, by_delay = run("sweep.py", tmp_path).splitlines()
    assert float(by_load.split()[-4]) > 1.3 * float(by_delay.split()[-4])
    assert len(rows_in(tmp_path / "sweep.csv")) == 4 * 3 * 5
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.lab
def test_replay_trace(tmp_path):
    assert "h3, mean measured_bps" in run("replay_trace.py", tmp_path)
    folder = tmp_path / "replay"
    receivers, links = rows_in(folder / "receivers.csv"), rows_in(folder / "links.csv")
    slowed = [row for row in receivers if row["host"] == "h3"]
    link = [row for row in links if (row["from"], row["to"]) == ("s4", "h3")]

    def between(rows, key, start_s, end_s):
        return median(float(row[key]) for row in rows if start_s < float(row["time_s"]) < end_s)

    narrow, wide = (7.2, 9), (11, 99)  # seconds; the queue drains during the first
    assert [between(link, "capacity_bps", *span) for span in (narrow, wide)] == [1.6e6, 8e6]
    for rows in (slowed, link):
        assert [between(rows, "planned_bps", *span) for span in (narrow, wide)] == [1e6, 7e6]
        assert 0.85e6 < between(rows, "measured_bps", *narrow) < 1.8e6
        assert between(rows, "measured_bps", *wide) == pytest.approx(7e6, rel=0.05)
    result = json.loads((folder / "result.json").read_text())["sessions"][0]["receivers"]
    assert sum(int(row["lost"]) for row in slowed) == pytest.approx(result[1]["lost"], abs=20)
    assert [float(row["due_s"]) for row in rows_in(folder / "events.csv")] == [0, 0, 0, 3, 6, 9]
    assert json.loads((folder / "run.json").read_text())["versions"]["openvswitch"][0].isdigit()
    assert (folder / "timeline.png").read_bytes().startswith(b"\x89PNG")
    again = layercast.plan(*(folder / f"inputs/{n}.json" for n in ("topology", "policy", "events")))
    planned = [receiver["rate_bps"] for receiver in again["sessions"][0]["receivers"]]
    assert planned == [receiver["rate_bps"] for receiver in result]
