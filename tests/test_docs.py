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
from layercast.cli import main
from layercast.experiments.scenario import load_scenario
from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS
from layercast.model.warnings import Code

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


def test_the_guides_methods_keep_the_promises_as_a_plugin(tmp_path):
    (code, _), plugin = blocks("extending.md", "python"), tmp_path / "mine.py"
    plugin.write_text(code)
    keys = {"name": "tv", "source": "a", "max_delay": "1.5ms"}
    for seed in range(10):
        files = random_topology(Random(seed)), {"sessions": [keys]}
        plan = layercast.plan(*files, plugin=plugin, routing="least_delay", partition="quantiles")
        check_promises(plan, load_scenario(*files).policy)
    chosen = layercast.partition(range(1, 100), 3, method="quantiles", plugin=plugin)
    assert chosen.sizes == [33, 33, 33]


def test_the_guides_adaptation_finds_the_layers_that_fit(tmp_path):
    (_, code), plugin = blocks("extending.md", "python"), tmp_path / "mine.py"
    plugin.write_text(code)
    settings = {"layer_rates": "1M,2M,4M", "receivers": "h1,h3", "plugin": plugin}
    slow, fast = layercast.simulate("ring", scheme="cautious", **settings)["over_time"]["receivers"]
    assert 0.9e6 < slow["useful_rate_bps"] < 1.5e6 and fast["useful_rate_bps"] > 6e6


@pytest.mark.parametrize("page", ["concepts.md", "experiments.md"])
def test_a_pages_code_prints_what_its_comments_say(capsys, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks(page, "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"\)  # (.*)", code)


def test_the_readmes_first_plan_has_several_layers(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = re.search(r"^layercast (plan .*)", (DOCS.parent / "README.md").read_text(), re.M)
    assert main(command[1].split()) == 0
    assert "layer 3: " in capsys.readouterr().out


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
                assert f"# {title}\n" in path.read_text().lower().replace("`", "").replace(
                    "'", ""
                ).replace("?", "").replace("-", " "), f"{page.name}: {heading}"


def test_every_policy_key_is_documented():
    page = (DOCS / "files.md").read_text()
    assert [key for key in (*POLICY_KEYS, *SESSION_KEYS) if f"`{key}`" not in page] == []


def test_every_warning_is_documented():
    page = (DOCS / "monitoring.md").read_text()
    assert [code for code in Code if f"`{code}`" not in page] == []
