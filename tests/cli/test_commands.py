import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness.server import free_port
from layercast.cli import COMMANDS, main
from layercast.experiments.scenario import SETTINGS

ROOT = Path(__file__).parents[2]
LAYERCAST = sys.executable, "-m", "layercast"


def document(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_plan_has_the_keys_of_the_contract(capsys):
    planned = document(
        capsys,
        "plan",
        "--topo",
        "ring",
        "--layer-rates",
        "1M,2M",
        "--receivers",
        "h1",
        "--max-delay",
        "80ms",
    )
    (session,) = planned["sessions"]
    assert (
        planned["links"][2].items()
        >= {
            "id": "s1-s2",
            "from": "s1",
            "to": "s2",
            "capacity_bps": 1e7,
            "capacity_source": "declared",
            "delay_ms": 1,
            "cost": 1,
            "load_bps": 1e6,
        }.items()
    )
    assert (
        session.items()
        >= {
            "name": "tv",
            "source": "studio",
            "throughput_bps": 1e6,
            "fairness": 1e6 / 1.425e6,
        }.items()
    )
    assert session["layers"][0]["links"][1] == {
        "id": "s1-s2",
        "from": "s1",
        "to": "s2",
        "rate_bps": 1e6,
    }
    assert (
        session["receivers"][0].items()
        >= {
            "host": "h1",
            "isolated_bps": 1.425e6,
            "layers": 1,
            "rate_bps": 1e6,
            "delay_ms": 1,
            "jitter_ms": 0,
            "reason": "s2 -> h1 lacks the capacity for layer 2",
        }.items()
    )
    assert planned["plan_seconds"] > 0


def test_partition_reads_standard_input_and_reports_what_it_skipped():
    done = subprocess.run(
        [*LAYERCAST, "partition", "-", "--layers", "2", "--json"],
        input="rate\n1\nNA\n4\n8\n",
        capture_output=True,
        text=True,
    )
    assert (
        json.loads(done.stdout).items()
        >= {"rates": [1, 4], "sizes": [1, 2], "utility": 2.5}.items()
    )
    assert json.loads(done.stdout)["column"] == "rate"
    told = "read 3 rates from column 'rate'\nskipped 1 rows: 1 for not a number (NA)\n"
    assert told in done.stderr


def test_partition_shows_what_further_layers_would_gain(capsys, tmp_path):
    (tmp_path / "rates").write_text("1 4 8")
    assert (
        main(
            [
                "partition",
                str(tmp_path / "rates"),
                "--layers",
                "2",
                "--plot",
                str(tmp_path / "a.svg"),
            ]
        )
        == 0
    )
    assert "+20.0%" in capsys.readouterr().out
    assert "group 2: 4, 2 receivers" in (tmp_path / "a.svg").read_text()


def test_compare_starts_with_the_baseline_and_keeps_names_as_text(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "mininet_topos" / "campus.yaml", "=net.yaml")
    flags = (
        "--partition",
        "exact,equal",
        "--routing",
        "lvmsr",
        "--layers",
        "2,4",
        "--seeds",
        2,
        "--csv",
        "out.csv",
        "--plot",
        "out.png",
    )
    rows = document(capsys, "compare", "--topo", "=net.yaml", *flags)["rows"]
    assert [(row["partition"], row["layers"]) for row in rows] == [
        ("single", 1),
        ("exact", 2),
        ("exact", 4),
        ("equal", 2),
        ("equal", 4),
    ]
    assert (rows[0]["routing"], rows[0]["throughput_bps"], rows[2]["fairness"]) == (
        "shortest",
        8 * 0.95e6,
        1,
    )
    with open("out.csv", newline="") as file:
        assert {row["topology"] for row in csv.DictReader(file)} == {"'=net.yaml"}
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_names_are_never_markup(capsys, tmp_path):
    name = r"[bold]$\x$:smile:[/]"
    (tmp_path / "net.json").write_text(
        json.dumps(
            {"hosts": ["a", name], "links": [{"between": ["a", "s"]}, {"between": ["s", name]}]}
        )
    )
    assert (
        main(["plan", "--topo", str(tmp_path / "net.json"), "--plot", str(tmp_path / "a.png")]) == 0
    )
    assert name in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("plan --topo campsu", 2, "did you mean 'campus'?"),
        ("plan --topo ring --layer-rates 1,2", 2, "--layer-rates: 1 would be bits per second"),
        ("plan --topo ring --receivers 9", 2, "--receivers: must be a whole number from 0 to 3"),
        ("plan --topo ring --source h9", 2, "--source: the topology has no host 'h9'"),
        ("plan --topo ring --plot /no/such/folder/a.png", 2, "No such file"),
        ("plan --topo zoo:Abilen", 2, "did you mean 'Abilene'?"),
        ("check campus missing.yaml", 2, "missing.yaml: no such file"),
        ("compare --topo ring --routing lvmsr,best", 2, "unknown value 'best'"),
        ("run --http 0.0.0.0:0", 2, "needs a token"),
        ("run --listen nowhere", 2, "expected HOST:PORT"),
        ("run --cluster redis://x", 2, "expected etcd://HOST:PORT"),
        ("send tv --group 239.1.1.1", 2, "both --group and --layer-rates"),
        ("status --url 127.0.0.1:{port}", 1, "no controller answers"),
    ],
)
def test_a_mistake_is_one_line_and_an_exit_status(capsys, command, status, words):
    assert main(command.format(port=free_port()).split()) == status
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_loads_no_heavy_library(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *LAYERCAST[1:], *command.split(), "--help"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "usage: layercast" in done.stdout
    assert not [
        name for name in ("numpy", "scipy", "pulp", "os_ken", "rich") if f" {name}\n" in done.stderr
    ]


@pytest.mark.parametrize("way", ["wheel", pytest.param("git", marks=pytest.mark.needs("git"))])
def test_it_installs_and_runs_outside_the_checkout(tmp_path, way):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    if way == "git":
        identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
        for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Test"]):
            subprocess.run(["git", *command], cwd=source, check=True)
        requirement = f"git+{source.as_uri()}"
    else:
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source],
            check=True,
        )
        (requirement,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, requirement],
        check=True,
    )
    shutil.rmtree(source)
    script = (
        "import layercast; print(layercast.__file__, layercast.plan('campus', 'campus', "
        "'campus')['sessions'][0]['name'])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert printed == f"{site}/layercast/__init__.py tv\n"
    assert (site / "layercast/web/static/main.js").exists()


def test_the_help_has_every_setting_in_a_group_with_the_common_ones_first(capsys):
    with pytest.raises(SystemExit):
        main(["plan", "--help"])
    text = capsys.readouterr().out
    assert [key for key in SETTINGS if f"--{key.replace('_', '-')} " not in text] == []
    assert text.index("--layers COUNT") < text.index("--querier ADDRESS") and " X" not in text
