"""Joins, failures and take-overs on real switches. Needs root."""

import signal
import subprocess
import sys
import time
from statistics import median

from figures import family, print_table, resident_mb
from harness.lab import arc, join, keep_receiving, link, probe, result, scenario
from layercast.lab.experiment import Experiment, Options
from layercast.lab.isolation import SCRATCH, run, run_isolated
from layercast.lab.processes import LAYERCAST, ControllerProcess, ReceiverProcess, scratch_file
from layercast.lab.testbed import Testbed, wait_for
from layercast.model.script import Leave, LinkState

GROUP, JOINS = "239.10.0.1", 100
LINE = {
    "hosts": ["studio", "h1"],
    "links": [
        {"between": ends, "capacity": "100M"}
        for ends in (["studio", "s1"], ["s1", "s2"], ["s2", "s3"], ["s3", "h1"])
    ],
}
POLICY = {"sessions": [{"name": "tv", "source": "10.0.0.1", "layer_rates": ["10M"]}]}
WATCHER = (
    "import socket, sys; s = socket.create_connection(('127.0.0.1', int(sys.argv[1]))); "
    "s.sendall(b'GET /api/v1/events HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n'); "
    "all(iter(lambda: s.recv(65536), b''))"
)


def median_join_ms(testbed):
    return median(
        wait or float("inf") for wait in result(probe(testbed, "h1", "churn", JOINS, 0.06, GROUP))
    )


def snooping():
    testbed = Testbed(scenario(LINE).topology)
    for switch in ("s1", "s2", "s3"):
        run(
            "ovs-vsctl",
            "set",
            "bridge",
            switch,
            "mcast_snooping_enable=true",
            "other_config:mcast-snooping-disable-flood-unregistered=true",
        )
        run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", switch, "actions=normal")
    for port in ("s2-eth1", "s3-eth1"):  # towards the source, where a querier would be
        run("ovs-vsctl", "set", "port", port, "other_config:mcast-snooping-flood-reports=true")
    probe(testbed, "studio", "send", GROUP, 9.5e6, 100)
    return median_join_ms(testbed)


def controlled():
    controller = ControllerProcess(["--policy", scratch_file(".json", POLICY)])
    testbed = Testbed(scenario(LINE).topology)
    controller.wait_until_up()
    testbed.connect(controller.target)
    probe(testbed, "studio", "send", GROUP, 9.5e6, 100)
    wait_for(
        lambda: link(controller, "s2", "s3") and link(controller, "10.0.0.1", "s1"), "the network"
    )
    alone_ms = median_join_ms(testbed)
    for _ in range(10):
        testbed.start(None, sys.executable, "-c", WATCHER, controller.http_port)
    return alone_ms, median_join_ms(testbed), sum(map(resident_mb, family(controller.process.pid)))


def gaps_ms(protect):
    running = Experiment(
        scenario("ring", layer_rates="3.5M", protect=protect), Options(), lambda _: None
    )
    gaps = []
    for _ in range(5):
        (receiver,) = join(running, "h2")
        if protect:
            running.controller.process.send_signal(signal.SIGSTOP)
        running.apply(LinkState(0, arc(running, "s2", "s3"), up=False))
        keep_receiving(receiver)
        gaps.append(receiver.counted()["longest_gap_ms"])
        running.controller.process.send_signal(signal.SIGCONT)
        running.apply(Leave(0, "h2", "tv"))
        running.apply(LinkState(0, arc(running, "s2", "s3"), up=True))
        wait_for(lambda: link(running.controller, "s2", "s3")["up"], "the link")
    return median(gaps), max(gaps)


def take_over(ending):
    url = "http://127.0.0.1:2379"
    subprocess.Popen(
        [
            "etcd",
            "--data-dir",
            SCRATCH / "etcd",
            "--listen-client-urls",
            url,
            "--advertise-client-urls",
            url,
        ],
        stderr=subprocess.DEVNULL,
    )
    policy = scratch_file(".json", {"sessions": [POLICY["sessions"][0] | {"layer_rates": ["1M"]}]})
    pair = [
        ControllerProcess(["--cluster", "etcd://127.0.0.1:2379", "--policy", policy], port)
        for port in (6653, 6654)
    ]
    testbed = Testbed(scenario("ring").topology)
    leader = wait_for(
        lambda: next(
            (c for c in pair if c.status().get("cluster", {}).get("role") == "leader"), None
        ),
        "a leader",
    )
    testbed.connect(*(controller.target for controller in pair))
    testbed.start("studio", *LAYERCAST, "send", "tv")
    steady = ReceiverProcess(testbed, "h2", "tv")
    keep_receiving(steady)
    leader.process.send_signal(ending)
    ended_at, newcomer = time.monotonic(), ReceiverProcess(testbed, "h3", "tv")
    wait_for(lambda: newcomer.counted().get("packets"), "the join")
    served_s = time.monotonic() - ended_at
    keep_receiving(steady, packets=400)
    return served_s, steady.counted()["lost"]


def joins():
    snooping_ms, (alone_ms, watched_ms, memory_mb) = (
        run_isolated(snooping),
        run_isolated(controlled),
    )
    yield "Layercast / Open vSwitch's own snooping", alone_ms, snooping_ms, alone_ms / snooping_ms
    yield "with ten dashboards' streams / without", watched_ms, alone_ms, watched_ms / alone_ms
    print(f"\nThe controller and its planner hold {memory_mb:.0f} MB.")


print_table(
    f"Join to first packet over three switches, median of {JOINS}",
    ["ratio", "ms", "ms", "value"],
    joins(),
)
rows = (
    (name, *run_isolated(lambda protect=protect: gaps_ms(protect)))
    for name, protect in (
        ("rerouted by the controller", False),
        ("protect: true, controller frozen", True),
    )
)
print_table("The gap when a link is cut, five times", ["", "median (ms)", "longest (ms)"], rows)
rows = (
    (name, *run_isolated(lambda ending=ending: take_over(ending)))
    for name, ending in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP))
)
print_table("A cluster's leader is", ["", "a join is served after (s)", "packets lost"], rows)
