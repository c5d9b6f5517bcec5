"""The commands and code in the docs, run as they stand."""

import os
import re
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path
from random import Random

import pytest

import layercast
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


@pytest.mark.parametrize(
    ("rates", "layers", "sizes"),
    [
        (list(range(1, 100)), 3, [33, 33, 33]),
        ([1] * 50 + [2] * 40 + list(range(3, 13)), 2, [50, 50]),
        ([1] * 5 + [2] * 50 + [3] * 45, 2, [55, 45]),  # equal rates cannot be parted
    ],
)
def test_the_guides_quantiles_makes_groups_of_equal_size(monkeypatch, rates, layers, sizes):
    defined = {}
    exec(blocks("methods.md", "python")[0], defined)
    monkeypatch.setitem(PARTITIONS, "quantiles", defined["quantiles"])
    assert layercast.partition(rates, layers=layers, method="quantiles").sizes == sizes


def test_the_worked_example_prints_what_its_comments_say(capsys):
    (code,) = blocks("concepts.md", "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"\)  # (.*)", code)


def test_the_worked_examples_table_is_right():
    rows = re.findall(r"^\| (1.*) \|$", (DOCS / "concepts.md").read_text(), re.MULTILINE)
    assert len(rows) == 4
    for row in rows:
        offered, *shown, mean = row.split(" | ")
        group_rates = [int(rate) for rate in offered.split(" and ")]
        fairness = [Fraction(max(g for g in group_rates if g <= r), r) for r in (1, 2, 5, 6)]
        assert list(map(Fraction, shown)) == fairness
        assert float(mean.strip("*")) == pytest.approx(float(sum(fairness)) / 4, abs=0.0051)


def test_every_link_between_the_pages_leads_somewhere():
    for page in (*DOCS.glob("*.md"), *DOCS.parent.glob("*.md")):
        for target, heading in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            path = page.parent / target
            assert path.exists(), f"{page.name}: {target}"
            if heading:
                title = heading.replace("-", " ")
                assert f"# {title}\n" in path.read_text().lower(), f"{page.name}: {heading}"


def test_every_policy_key_is_documented():
    page = (DOCS / "files.md").read_text()
    assert [key for key in (*POLICY_KEYS, *SESSION_KEYS) if f"`{key}`" not in page] == []
