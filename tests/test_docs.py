"""The commands and code in the docs, run as they stand."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from harness.networks import random_topology
from harness.promises import check_promises
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS
from layercast.offline.planning import plan_scenario
from layercast.offline.scenario import load_scenario
from layercast.rates.partition import PARTITIONS
from layercast.routing.methods import ROUTINGS, Routing

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.lab
def test_the_tutorial_runs(tmp_path):
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        "text": True,
    }
    first, *others = blocks("tutorial.md", "sh")
    staying = subprocess.Popen(["bash", "-c", f"exec {first}"], stderr=subprocess.PIPE, **options)
    assert any("leaves" in line for line in staying.stderr)
    staying.send_signal(signal.SIGINT)
    assert staying.wait(20) == 0
    printed = [subprocess.check_output(["bash", "-ec", block], **options) for block in others]
    assert "5.7 Mb/s" in printed[0] and "down: core-west" in printed[2]
    (code,) = blocks("tutorial.md", "python")
    assert subprocess.check_output([sys.executable, "-c", code], **options).startswith(
        "[0.8, 2.4, 7.5]"
    )


def test_the_methods_in_the_guide_work_once_they_are_in_the_tables(monkeypatch):
    defined = {}
    for code in blocks("methods.md", "python"):
        exec(code, defined)
    monkeypatch.setitem(PARTITIONS, "quantiles", defined["quantiles"])
    monkeypatch.setitem(ROUTINGS, "greedy", Routing(defined["greedy"]))
    session = {
        "name": "tv",
        "source": "a",
        "partition": "quantiles",
        "routing": "greedy",
        "max_delay": "1.5ms",
    }
    for seed in range(10):
        scenario = load_scenario(random_topology(Random(seed)), {"sessions": [session]})
        check_promises(plan_scenario(scenario), scenario.policy)


def test_every_policy_key_is_documented():
    page = (DOCS / "files.md").read_text()
    assert [key for key in (*POLICY_KEYS, *SESSION_KEYS) if f"`{key}`" not in page] == []
