"""The simulation against the real lab, and the lab's side of the baselines and the recordings."""

import csv
import json
import subprocess
from itertools import pairwise

import pytest

import layercast
from harness.lab import star
from harness.unprivileged import as_nobody
from layercast.experiments.lab.processes import LAYERCAST

pytestmark = pytest.mark.lab

# A loop of three switches, whose slow side carries one layer less.
LOOP = {
    "hosts": ["studio", "news", "h1", "h2", "h3"],
    "links": [
        {"between": ends.split(), "capacity": capacity, "delay": "0ms"}
        for ends, capacity in {
            "studio s1": "20M",
            "news s1": "20M",
            "s1 s2": "4M",
            "s2 s3": "4M",
            "s1 s3": "2M",
            "s2 h1": "4M",
            "s3 h2": "3M",
            "s3 h3": "1M",
        }.items()
    ],
}
TV = {"name": "tv", "source": "studio"}
LAYERED = TV | {"layer_rates": ["600k", "900k", "1200k"]}
ALL = {"at": 1.5, "join": ["h1", "h2", "h3"]}  # By then, the real senders have started.
TRACE = "time,rate\n0,4M\n6,1.5M\n10,2.5M\n14,4M\n"

# Each scenario's policy, events and seconds.
SCENARIOS = {
    "churn": (
        {"sessions": [TV]},
        [{"churn": ALL["join"], "for": "14s", "stay": "8s", "away": "2s", "seed": 5}],
        20,
    ),
    "failure": (
        {"sessions": [TV]},
        [ALL, {"at": 6, "fail": ["s1", "s2"]}, {"at": 13, "restore": ["s1", "s2"]}],
        20,
    ),
    "trace": ({"sessions": [TV]}, [ALL, {"link": ["s2", "h1"], "trace": "trace.csv"}], 20),
    "cross traffic": (
        {"sessions": [TV]},
        [ALL, {"at": 6, "traffic": ["news", "h1"], "rate": "1.5M"}],
        20,
    ),
    "sessions": (
        {"sessions": [TV, {"name": "news", "source": "news", "weight": 2}]},
        [ALL | {"session": "tv"}, {"at": 5, "join": ["h1", "h2"], "session": "news"}],
        20,
    ),
    "pim": ({"scheme": "pim", "sessions": [LAYERED]}, [ALL], 20),
    "rlm": ({"scheme": "rlm", "sessions": [LAYERED]}, [ALL], 40),
}
# At most three labs run at a time, each once the one before has served its first receivers.
# A lab's start would delay the receivers that `sessions` starts later, so that one comes last.
ROUNDS = [["rlm", "churn", "failure"], ["trace", "cross traffic"], ["pim", "sessions"]]


def files_of(name, folder):
    policy, events, _ = SCENARIOS[name]
    folder = folder / name
    folder.mkdir()
    (folder / "trace.csv").write_text(TRACE)
    documents = {"topo": LOOP, "policy": policy, "events": {"events": events}}
    for flag, document in documents.items():
        (folder / f"{flag}.json").write_text(json.dumps(document))
    return {flag: folder / f"{flag}.json" for flag in documents}


def start(*command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), text=True, **pipes, **options)


def finished(process, typed=None):
    output, errors = process.communicate(typed, timeout=150)
    assert process.returncode == 0, errors
    return output


@pytest.fixture(scope="module")
def in_the_lab(tmp_path_factory):
    """Each scenario's folder of inputs, and its result in the lab."""
    folder, files, running, results = tmp_path_factory.mktemp("scenarios"), {}, {}, {}
    for names in ROUNDS:
        for name in names:
            files[name] = files_of(name, folder)
            flags = [f"--{flag}={path}" for flag, path in files[name].items()]
            flags += [f"--seconds={SCENARIOS[name][2]}", f"--record={folder / name / 'lab'}"]
            running[name] = start(*LAYERCAST, "lab", "--json", *flags)
            assert any("has layers" in line for line in running[name].stderr)
        for name in set(names) - {"rlm"}:
            results[name] = json.loads(finished(running[name]))
    results["rlm"] = json.loads(finished(running["rlm"]))
    return {name: (files[name], results[name]) for name in SCENARIOS}


def mean_rates_bps(document):
    receivers = document["over_time"]["receivers"]
    return {(r["session"], r["host"]): r["mean_rate_bps"] for r in receivers}


def rows_of(folder, host):
    with open(folder / "receivers.csv") as file:
        rows = [row for row in csv.DictReader(file) if row.pop("host") == host]
    return [{key: float(text) for key, text in row.items() if key != "session"} for row in rows]


@pytest.mark.alone
@pytest.mark.needs("iperf")
@pytest.mark.parametrize("name", SCENARIOS)
def test_each_receiver_has_the_mean_rate_in_the_simulation_that_it_has_in_the_lab(in_the_lab, name):
    files, real = in_the_lab[name]
    simulated = layercast.simulate(*files.values(), seconds=SCENARIOS[name][2])
    assert len(mean_rates_bps(real)) >= 3
    tolerance = 0.15 if name == "rlm" else 0.05
    assert mean_rates_bps(simulated) == pytest.approx(mean_rates_bps(real), rel=tolerance)
    assert simulated["over_time"].keys() == real["over_time"].keys()


@pytest.mark.alone
def test_real_rlm_receivers_try_a_layer_too_many_and_leave_it_again(in_the_lab):
    files, real = in_the_lab["rlm"]
    layers = [row["layers"] for row in rows_of(files["topo"].parent / "lab", "h3")]
    assert max(layers) == 2 and layers.count(1) > layers.count(2)
    assert list(pairwise(layers)).count((2, 1)) >= 2
    blind = in_the_lab["pim"][1]["over_time"]
    assert 0 < real["over_time"]["loss"] < blind["loss"] / 2


def test_a_recording_catches_a_gap_within_a_row_and_goes_on_under_the_shell(tmp_path):
    events = [
        {"join": "h1"},
        *(
            {"at": at, "link": ["s1", "h1"], "loss": loss}
            for at, loss in ((2, "99.9%"), (2.15, "0%"))
        ),
    ]
    (tmp_path / "topo.json").write_text(json.dumps(star([1e6])))
    (tmp_path / "events.json").write_text(json.dumps({"events": events}))
    flags = "--topo=topo.json", "--events=events.json", "--latency=0s", "--seconds=3", "--record=r"
    lab = start(*LAYERCAST, "lab", *flags, "--shell", stdin=subprocess.PIPE, cwd=tmp_path)
    assert any("the recording goes on" in line for line in lab.stderr)
    before_s = rows_of(tmp_path / "r", "h1")[-1]["time_s"]
    finished(lab, "sh sleep 2\nexit\n")
    rows = rows_of(tmp_path / "r", "h1")
    assert rows[-1]["time_s"] > before_s + 1
    later = [row for row in rows if row["time_s"] > 1.9]
    assert all(row["measured_bps"] for row in later)
    # Packets are about 12 ms apart, and a picture needs 0.1 s to recover.
    lost_s = sum(row["lost"] for row in later) * 0.5 / max(row["packets"] for row in later)
    assert lost_s > 0.05
    assert sum(row["no_picture_s"] for row in later) == pytest.approx(lost_s + 0.1, abs=0.08)


def test_a_users_adaptation_runs_in_real_receivers(tmp_path):
    (tmp_path / "mine.py").write_text("def two(viewer):\n    return 1 + (viewer.packets > 0)\n")
    flags = "--topo=ring", "--receivers=h3", "--layer-rates=500k,1M,2M", "--seconds=5"
    lab = start(
        *LAYERCAST, "lab", "--json", "--plugin=mine.py", "--scheme=two", *flags, cwd=tmp_path
    )
    (receiver,) = json.loads(finished(lab))["sessions"][0]["receivers"]
    assert receiver["layers"] == 2
    assert receiver["measured_bps"] == pytest.approx(1.5e6, rel=0.1)


def test_the_lab_runs_without_root():
    lab = start(*as_nobody(*LAYERCAST, "lab", "--json", "--topo=ring", "--max-rate=2M"))
    document = json.loads(finished(lab))
    assert any("without root" in note for note in document["notes"])
    receivers = document["sessions"][0]["receivers"]
    assert len(receivers) == 3
    for receiver in receivers:
        assert receiver["measured_bps"] == pytest.approx(receiver["rate_bps"], rel=0.1)


def test_the_lab_names_the_setting_that_bars_user_namespaces():
    setting = "echo 0 > /run/none; mount --bind /run/none /proc/sys/user/max_user_namespaces"
    lab = start(*as_nobody(*LAYERCAST, "lab", "--topo=ring", first=setting))
    errors = lab.communicate(timeout=60)[1]
    assert lab.returncode and "user.max_user_namespaces=0" in errors and "simulate" in errors
