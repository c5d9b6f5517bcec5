"""`layercast simulate`, against offline plans, bounds and arithmetic."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from random import Random

import networkx as nx
import pytest

import layercast
from harness.networks import random_policy, random_topology, topology_of, two_paths
from harness.tables import rows_in
from layercast.cli import main
from layercast.model.schemes import SCHEMES, is_blind

ROOT = Path(__file__).parents[2]
CHAIN = topology_of("studio news h1", "studio-s1:20M news-s1:20M s1-s2:10M s2-h1:20M")
JOIN = {"join": "h1"}


def played(*events, topology=CHAIN, **settings):
    return layercast.simulate(topology, None, {"events": list(events)}, **settings)


def receivers(document):
    return [receiver for session in document["sessions"] for receiver in session["receivers"]]


KINDS = {
    "layered": ("campus", {}),
    "two sessions": ("campus", {"policy": "two-sessions"}),
    "protected": ("campus", {"policy": "protected"}),
    "multipath": ("diamond", {"multipath": True}),
    "adaptive": ("ring", {"mode": "replicated", "adaptive_group": "239.20.0.1"}),
    "non-cumulative": ("ring", {"cumulative": False, "layer_rates": "1M,2M,4M"}),
    "IPv6": ("ring", {"group": "ff15::1"}),
    "VLAN": ("ring", {"vlan": 7}),
    "line-up": ("ring", {"channels": 3}),
    "coded": ("split", {"routing": "coded", "layer_rates": "1500k,500k"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_session_delivers_what_the_offline_plan_says(kind):
    topology, settings = KINDS[kind]
    simulated = layercast.simulate(topology, **settings)
    planned = [r["rate_bps"] for r in receivers(layercast.plan(topology, **settings))]
    warned = [(warning["code"], warning["count"]) for warning in simulated["warning_details"]]
    assert any(planned) and warned == [("viewers_unserved", planned.count(0))] * (0 in planned)
    rel = 0.06 if kind == "coded" else 1e-3  # The coding's headers are not counted.
    assert [r["measured_bps"] for r in receivers(simulated)] == pytest.approx(planned, rel=rel)
    assert not any(r["lost"] or r["duplicates"] for r in receivers(simulated))


def test_relays_let_the_butterfly_decode_more_than_any_routing_could():
    for receiver in receivers(layercast.simulate("butterfly", routing="coded")):
        assert 1.7 * 2e6 < receiver["measured_bps"] < 2 * 2e6


@pytest.mark.parametrize(
    ("event", "rate_bps"),
    [
        ({"link": ["s1", "s2"], "capacity": "4M"}, 0.95 * 4e6),
        ({"traffic": ["news", "h1"], "rate": "3M"}, 0.95 * 10e6 - 3e6),
        ({"fail": ["s1", "s2"]}, 0),
        ({"join": "h1", "max_rate": "2M"}, 2e6),
    ],
)
def test_the_rate_follows_each_kind_of_event(event, rate_bps):
    (receiver,) = receivers(played(JOIN, {"at": 3} | event, seconds=20))
    assert receiver["measured_bps"] == pytest.approx(rate_bps, rel=0.04)


@pytest.mark.parametrize("latency", ["0s", "250ms"])
def test_random_loss_is_counted_and_spoils_the_picture_unless_it_is_repaired(latency):
    loss = {"link": ["s2", "h1"], "loss": ["5%", "0%"]}
    document = played(loss, JOIN, seconds=60, latency=latency, layer_rates="2M")
    assert document["over_time"]["loss"] == pytest.approx(0.05, rel=0.05)
    dark_share = document["over_time"]["no_picture_share"]
    assert dark_share > 0.5 if latency == "0s" else dark_share < 0.05


def test_the_measures_over_time_are_those_worked_out_by_hand():
    narrowing = {"at": 30, "link": ["s1", "s2"], "capacity": "4M"}
    outage = {"at": 10, "fail": ["s1", "s2"]}, {"at": 16, "restore": ["s1", "s2"]}
    measured = played(JOIN, *outage, narrowing, seconds=60, latency="0s")["over_time"]
    mean_bps = (24 * 9.5e6 + 30 * 3.8e6) / 60
    assert measured["mean_rate_bps"] == pytest.approx(mean_bps, rel=0.03)
    assert measured["useful_rate_bps"] == pytest.approx(mean_bps, rel=0.05)
    assert measured["network_load_bps"] == pytest.approx(3 * mean_bps, rel=0.15)
    assert 6 < measured["receivers"][0]["no_picture_s"] < 7.5
    assert measured["rate_changes_per_min"] == pytest.approx(3)
    assert 0 < measured["settle_s"] < 1.5
    assert measured["openflow_messages"] > measured["table_changes"] > 0


def test_the_gap_after_a_failure_grows_with_the_control_delay():
    def gap_s(control_delay):
        events = {"join": "h1"}, {"at": 5, "fail": ["s2", "s4"]}
        settings = {"control_delay": control_delay, "layer_rates": "1M", "latency": "0s"}
        before, after = (
            played(*events, topology=two_paths(detour=True), seconds=seconds, **settings)
            for seconds in (4, 9)
        )
        return sum(
            d["over_time"]["receivers"][0]["no_picture_s"] * s
            for d, s in ((after, 1), (before, -1))
        )

    short_s, long_s = gap_s("1ms"), gap_s("51ms")
    assert 0.1 < short_s < 0.2
    # The news goes up, and the new entries come down, perhaps in two confirmed steps.
    assert 0.099 < long_s - short_s < 0.31


@pytest.mark.parametrize("seed", range(2 * len(SCHEMES)))
def test_under_random_churn_and_failures_no_scheme_delivers_more_than_the_network_carries(
    seed, tmp_path, monkeypatch
):
    monkeypatch.setattr("layercast.experiments.figures.timeline.plot_timeline", lambda _: None)
    random, scheme = Random(seed), SCHEMES[seed % len(SCHEMES)]
    topology, policy = random_topology(random, one_way=0), random_policy(random)
    events = [
        {"churn": "all", "for": "30s", "stay": "10s", "away": "5s"},
        {"failures": "all", "for": "30s", "every": "6s", "down": "4s"},
    ]
    document = layercast.simulate(
        topology, policy, {"events": events}, seed=seed, seconds=45, scheme=scheme, record=tmp_path
    )
    graph = nx.DiGraph()
    for link in document["links"]:
        known_bps = graph.get_edge_data(link["from"], link["to"], {}).get("capacity", 0)
        graph.add_edge(link["from"], link["to"], capacity=known_bps + link["capacity_bps"])
    assert any(r["measured_bps"] for r in receivers(document))
    for session in document["sessions"]:
        for receiver in session["receivers"]:
            most_bps = nx.maximum_flow_value(graph, session["source"], receiver["at"])
            assert receiver["measured_bps"] <= 1.001 * most_bps
            if not is_blind(scheme):
                assert receiver["measured_bps"] == pytest.approx(receiver["rate_bps"], rel=0.01)
    for row in rows_in(tmp_path / "links.csv"):
        assert float(row["measured_bps"]) <= 1.001 * float(row["capacity_bps"]) + 2e4, row


def test_a_seed_gives_the_same_bytes_in_any_process_and_without_mininet(tmp_path):
    program = "import sys, layercast.cli; sys.modules['mininet'] = None; layercast.cli.main()"
    flags = [
        "--topo",
        "campus",
        "--events",
        "busy",
        "--access",
        "lognormal:3M,1",
        "--seconds",
        "60",
        "--json",
    ]

    def output(hash_seed, *more):
        command = [sys.executable, "-c", program, "simulate", *flags, *more]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)

    first = output("1")
    assert output("2") == first != output("1", "--seed=2")
    assert output("1", "--scheme=rlm") == output("2", "--scheme=rlm")
    settings = {"access": "lognormal:3M,1", "seconds": 60}
    in_python = layercast.simulate("campus", None, "busy", **settings)
    assert in_python["over_time"] == json.loads(first)["over_time"]


def test_a_recording_has_the_labs_files_and_its_inputs_play_the_same_again(tmp_path):
    first = layercast.simulate("campus", "campus", "failure", scheme="pim", record=tmp_path / "a")
    names = {"receivers.csv", "links.csv", "events.csv", "inputs", "run.json", "result.json"}
    assert {path.name for path in (tmp_path / "a").iterdir()} == {
        *names,
        "controller.log",
        "timeline.png",
    }
    inputs = (tmp_path / "a/inputs" / f"{name}.json" for name in ("topology", "policy", "events"))
    assert layercast.simulate(*inputs)["over_time"] == first["over_time"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--shell", "use `layercast lab`"),
        ("--scheme rml", "did you mean 'rlm'"),
        ("--control-delay 5s", "--control-delay: must be at most 0.2s"),
        ("--seconds 0", "--seconds"),
    ],
)
def test_bad_flags_are_named(flags, complaint, capsys):
    assert main(["simulate", "--topo=ring", *flags.split()]) == 2
    assert complaint in capsys.readouterr().err


def test_on_macos_the_demo_script_simulates_and_says_so(tmp_path):
    (programs := tmp_path / "bin").mkdir()
    for name, script in {"uname": "echo Darwin", "pip": "exit 1"}.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)
    (programs / "layercast").symlink_to(Path(sys.executable).with_name("layercast"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path / "installed-video,plot")
    environment = os.environ | {"LAYERCAST_VENV": str(tmp_path)}
    done = subprocess.run([ROOT / "scripts/demo", "--json"], env=environment, capture_output=True)
    assert done.returncode == 0 and b"simulation" in done.stderr
    assert len({receiver["measured_bps"] for receiver in receivers(json.loads(done.stdout))}) >= 3
