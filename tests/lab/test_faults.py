"""Change, failure and restart on real switches, counted by numbered packets."""

import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from harness.lab import (
    arc,
    experiment,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    probe,
    result,
    scenario,
    steady_rate_bps,
)
from layercast.lab.isolation import SCRATCH, run
from layercast.lab.processes import LAYERCAST, ControllerProcess, ReceiverProcess, scratch_file
from layercast.lab.testbed import Testbed, wait_for
from layercast.model.script import LinkState

OFCTL = "ovs-ofctl", "-O", "OpenFlow13"
RING_POLICY = {"sessions": [{"name": "tv", "source": "10.0.0.1", "layer_rates": ["1M", "2M"]}]}


def faults(receiver):
    return receiver.counted()["lost"], receiver.counted()["duplicates"]


def streaming_ring(*controllers):
    testbed = Testbed(scenario("ring").topology)
    for controller in controllers:
        controller.wait_until_up()
    testbed.connect(*(controller.target for controller in controllers))
    testbed.start("studio", *LAYERCAST, "send", "tv")
    receiver = ReceiverProcess(testbed, "h2", "tv")
    keep_receiving(receiver)
    return testbed, receiver


@in_lab
def test_five_hundred_joins_and_leaves_with_moves_cost_a_steady_receiver_nothing():
    # Alone, `steady` is cheapest by the direct link; with `near` as a member, by way of s2.
    links = [
        ("studio", "s1", 0),
        ("s1", "s3", 10),
        ("s1", "s2", 9),
        ("s2", "s3", 2),
        ("s3", "steady", 0),
        ("s2", "near", 0),
        ("s3", "beside", 0),
        ("s1", "first", 0),
    ]
    hosts = ["studio", "steady", "near", "beside", "first"]
    topology = {
        "hosts": hosts,
        "links": [{"between": [a, b], "capacity": "20M", "cost": cost} for a, b, cost in links],
    }
    running = experiment(topology, layer_rates="2M,3M")
    (steady,) = join(running, "steady")
    groups = running.scenario.policy.sessions[0].groups
    turns = {"near": (10, 0.5), "beside": (120, 0.04), "first": (120, 0.04)}
    churners = [
        probe(running.testbed, host, "churn", *turn, *groups) for host, turn in turns.items()
    ]
    assert None not in [wait for churner in churners for wait in result(churner)]
    keep_receiving(steady)
    assert running.controller.status()["counters"]["moves"] >= 10
    assert faults(steady) == (0, 0)


@in_lab
def test_a_cut_is_routed_around_and_the_links_return_is_hitless():
    running = experiment("ring", layer_rates="1M,2M")
    (receiver,) = join(running, "h2")
    running.apply(LinkState(0, arc(running, "s2", "s3"), up=False))
    keep_receiving(receiver)
    after_the_cut = faults(receiver)
    assert link(running.controller, "s4", "s3")["load_bps"] == 3e6
    running.apply(LinkState(0, arc(running, "s2", "s3"), up=True))
    wait_for(lambda: link(running.controller, "s2", "s3")["load_bps"], "the tree to return")
    keep_receiving(receiver)
    assert faults(receiver) == after_the_cut
    run(
        "tc",
        "qdisc",
        "replace",
        "dev",
        running.testbed.interface(arc(running, "s2", "s3")),
        "parent",
        "5:1",
        "pfifo",
        "limit",
        0,
    )
    wait_for(lambda: not link(running.controller, "s2", "s3")["up"], "the silence to be noticed")
    keep_receiving(receiver)


@in_lab
def test_a_protected_session_survives_cuts_with_the_controller_dead():
    running = experiment("ring", "protected")
    receivers = join(running, "h1", "h2", "h3")
    running.controller.process.kill()
    for ends in (("s1", "s2"), ("s2", "s3"), ("s4", "s1")):
        running.apply(LinkState(0, arc(running, *ends), up=False))
        keep_receiving(*receivers, packets=50)
        running.apply(LinkState(0, arc(running, *ends), up=True))
        keep_receiving(*receivers, packets=20)
    assert [faults(receiver)[1] for receiver in receivers] == [0, 0, 0]


@in_lab
def test_a_restart_loses_nothing_and_leaves_others_entries_alone():
    running = experiment("ring")
    receivers = join(running, "h1", "h2", "h3")
    run(*OFCTL, "add-flow", "s1", "cookie=7,priority=5,tcp,actions=drop")
    run(*OFCTL, "add-group", "s1", "group_id=9,type=all")

    def tables():
        return run(*OFCTL, "dump-groups", "s1"), run(*OFCTL, "dump-meters", "s1")

    wait_for(lambda: tables()[0].count("group_id") == 4, "old versions to drain")
    before = tables()
    running.controller.process.kill()
    running.controller.process.wait()
    keep_receiving(*receivers, packets=20)
    running.controller.start()
    wait_for(
        lambda: tables()[0] != before[0] and tables()[0].count("group_id") == 4, "the adoption", 30
    )
    keep_receiving(*receivers, packets=50)
    assert [faults(receiver) for receiver in receivers] == [(0, 0)] * 3
    assert [listed(running.controller, host)["layers"] for host in ("h1", "h2", "h3")] == [1, 2, 3]
    assert "group_id=9," in tables()[0] and "cookie=0x7," in run(*OFCTL, "dump-flows", "s1")
    assert tables()[1].count("meter=") == 3
    for wipe in ("del-flows", "del-groups"):
        run(*OFCTL, wipe, "s2")
        keep_receiving(*receivers, packets=50)


@in_lab
def test_refusals_and_wrong_versions_show_while_the_stream_goes_on():
    running = experiment("ring", layer_rates="1M")
    (receiver,) = join(running, "h1")
    limited = "--id=@t", "create", "flow_table", "flow_limit=1", "overflow_policy=refuse"
    run("ovs-vsctl", "--", *limited, "--", "set", "bridge", "s4", "flow_tables:0=@t")
    probe(running.testbed, "h3", "listen", 20, "239.10.0.1")
    run("ovs-vsctl", "set", "bridge", "s3", "protocols=OpenFlow10")
    for words in (
        "s4 refused a change: its flow table is full",
        "does not speak OpenFlow 1.3",
        "s3 is not connected",
    ):
        wait_for(lambda: words in " ".join(running.controller.status()["warnings"]), words)
    assert "flow table is full" in running.controller.log()
    keep_receiving(receiver, packets=50)
    assert faults(receiver) == (0, 0)


@in_lab
def test_sighup_reloads_a_good_policy_and_keeps_running_on_a_bad_one():
    path = Path(scratch_file(".json", RING_POLICY))
    controller = ControllerProcess(["--policy", path])
    _, receiver = streaming_ring(controller)
    path.write_text("sessions:\n  - {name: tv, sorce: x}\n")
    controller.process.send_signal(signal.SIGHUP)
    (warning,) = wait_for(lambda: controller.status()["warnings"], "the complaint")
    assert f"{path}:2: unknown key 'sorce'; did you mean 'source'?" in warning
    path.write_text(
        json.dumps(
            {
                "sessions": [
                    {"name": "radio", "source": "10.0.0.2"},
                    RING_POLICY["sessions"][0] | {"layer_rates": ["1M", "1M"]},
                ]
            }
        )
    )
    controller.process.send_signal(signal.SIGHUP)
    wait_for(
        lambda: (
            listed(controller, "10.0.0.3", session=0).get("rate_bps") == 2e6
            or (
                len(controller.status()["sessions"]) == 2
                and listed(controller, "10.0.0.3", session=1).get("rate_bps") == 2e6
            )
        ),
        "the reload",
    )
    assert steady_rate_bps(receiver) == pytest.approx(2e6, rel=0.08)
    assert faults(receiver) == (0, 0)


@in_lab
def test_guards_hold_a_greedy_source_a_stranger_and_a_flood():
    controller = ControllerProcess(["--policy", scratch_file(".json", RING_POLICY)])
    testbed = Testbed(scenario("ring").topology)
    controller.wait_until_up()
    testbed.connect(controller.target)
    probe(testbed, "studio", "send", "239.10.0.1", 3e6, 30)
    probe(testbed, "h1", "send", "239.10.0.2", 5e5, 30)
    probe(testbed, "h1", "flood", 60_000)
    wait_for(
        lambda: any("floods" in warning for warning in controller.status()["warnings"]), "the limit"
    )
    greedy, stranger = result(
        probe(testbed, "h3", "listen", 4, "239.10.0.1", "239.10.0.2")
    ).values()
    assert 1.05e6 < greedy["rate_bps"] < 1.35e6
    assert stranger["packets"] == 0


@in_lab
def test_tls_admits_only_switches_with_a_signed_certificate():
    def certificate(name, *signing):
        key, cert = SCRATCH / f"{name}.key", SCRATCH / f"{name}.pem"
        run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            f"/CN={name}",
            "-keyout",
            key,
            "-out",
            cert,
            *signing,
        )
        return key, cert

    authority_key, authority = certificate("authority")
    signed = "-CA", authority, "-CAkey", authority_key
    key, cert = certificate("controller", *signed)
    controller = ControllerProcess(["--tls-cert", cert, "--tls-key", key, "--tls-ca", authority])
    testbed = Testbed(scenario("ring").topology)
    controller.wait_until_up()
    with socket.create_connection(
        ("127.0.0.1", 6653)
    ):  # a client that says nothing holds up no one
        run("ovs-vsctl", "set-ssl", *certificate("stranger"), authority)
        testbed.connect("ssl:127.0.0.1:6653")
        wait_for(lambda: "TLS" in " ".join(controller.status()["warnings"]), "the refusal")
        assert not controller.status()["switches"]
        run("ovs-vsctl", "set-ssl", *certificate("switch", *signed), authority)
        wait_for(lambda: len(controller.status()["links"]) >= 8, "the switches", 8)


@in_lab
def test_the_same_app_runs_under_ryu():
    python = os.environ.get("LAYERCAST_RYU_PYTHON")
    if not python:
        assert not os.environ.get("CI"), "scripts/test sets LAYERCAST_RYU_PYTHON"
        pytest.skip("scripts/test installs Ryu, and sets LAYERCAST_RYU_PYTHON")
    launcher = "env", "LAYERCAST_FRAMEWORK=ryu", python, "-m", "layercast"
    controller = ControllerProcess(
        ["--policy", scratch_file(".json", RING_POLICY)], launcher=launcher
    )
    _, receiver = streaming_ring(controller)
    assert steady_rate_bps(receiver) == pytest.approx(3e6, rel=0.05)
    assert "greenlet" in Path(f"/proc/{controller.process.pid}/maps").read_text()
    controller.process.terminate()
    assert controller.process.wait(10) == 0


@in_lab
def test_a_standby_takes_over_from_a_frozen_or_killed_leader():
    etcd = subprocess.Popen(
        [
            "etcd",
            "--data-dir",
            SCRATCH / "etcd",
            "--listen-client-urls",
            "http://127.0.0.1:2379",
            "--advertise-client-urls",
            "http://127.0.0.1:2379",
        ],
        stderr=subprocess.DEVNULL,
    )
    pair = [
        ControllerProcess(["--cluster", "etcd://127.0.0.1:2379"], port) for port in (6653, 6654)
    ]

    def leads(controller):
        return controller.status().get("cluster", {}).get("role") == "leader"

    first = wait_for(lambda: next(filter(leads, pair), None), "an election")
    (second,) = (controller for controller in pair if controller is not first)
    second.wait_until_up()
    assert first.request("PUT", "/api/v1/sessions/tv", RING_POLICY["sessions"][0])[0] == 201
    assert second.request("PUT", "/api/v1/sessions/other", {"source": "10.0.0.2"})[0] == 503
    testbed, receiver = streaming_ring(*pair)
    first.process.send_signal(signal.SIGSTOP)
    keep_receiving(ReceiverProcess(testbed, "h3", "tv"), packets=20)
    wait_for(lambda: run(*OFCTL, "dump-groups", "s1").count("group_id") == 2, "the old trees to go")
    tables = [run(*OFCTL, "dump-groups", switch) for switch in ("s1", "s2", "s3", "s4")]
    first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not leads(first), "the old leader to step down")
    assert [run(*OFCTL, "dump-groups", switch) for switch in ("s1", "s2", "s3", "s4")] == tables
    second.process.kill()
    keep_receiving(ReceiverProcess(testbed, "h1", "tv"), packets=20)
    etcd.kill()
    wait_for(lambda: "etcd: down" in " ".join(first.status()["warnings"]), "the status to say so")
    keep_receiving(receiver)
    assert faults(receiver) == (0, 0)
