"""Joins, failures, overloads and take-overs on real switches. Needs root.

A join is timed from the host's call to its first packet, and again with Open vSwitch's own snooping
in place of the controller. Each failure is caused on a ring of four switches, and its gap includes
the usual 3 ms between packets. An overload hits layers of 2, 3 and 4 Mb/s on a link of 10 Mb/s.
"""

import random
import signal
import sys
import time
from functools import partial
from statistics import median

from figures import family, print_table, resident_mb
from harness.connection import FaultyConnection
from harness.lab import (
    GROUP,
    controlled,
    cut_power,
    enable_bfd,
    join,
    keep_receiving,
    leads,
    link,
    ofctl,
    policy_flag,
    scenario,
    set_link,
    silence,
    start_etcd,
    stream_to,
)
from harness.networks import topology_of
from harness.overload import GROUPS, halve_the_link, start_downloads, streaming
from harness.sockets import probe, result
from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.namespaces import run, run_in_namespaces
from layercast.experiments.lab.processes import ControllerProcess, ReceiverProcess
from layercast.experiments.lab.testbed import Testbed, wait_for

JOINS, FAILURES = 100, 5
LINE = topology_of("studio h1", "studio-s1:100M s1-s2:100M s2-s3:100M s3-h1:100M")
WATCHER = (
    "import socket, sys; s = socket.create_connection(('127.0.0.1', int(sys.argv[1]))); "
    "s.sendall(b'GET /api/v1/events HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n'); "
    "all(iter(lambda: s.recv(65536), b''))"
)


def median_join_ms(testbed):
    waits_ms = result(probe(testbed, "h1", "churn", JOINS, 0.06, GROUP))
    return median(wait or float("inf") for wait in waits_ms)


def joins_by_snooping():
    testbed = Testbed(scenario(LINE).topology)
    no_flooding = "other_config:mcast-snooping-disable-flood-unregistered=true"
    for switch in ("s1", "s2", "s3"):
        run("ovs-vsctl", "set", "bridge", switch, "mcast_snooping_enable=true", no_flooding)
        ofctl("add-flow", switch, "actions=normal")
    for port in ("s2-eth1", "s3-eth1"):  # towards the source, where a querier would be
        run("ovs-vsctl", "set", "port", port, "other_config:mcast-snooping-flood-reports=true")
    probe(testbed, "studio", "send", GROUP, 9.5e6, 100)
    return median_join_ms(testbed)


def joins_by_layercast():
    testbed, controller = controlled(LINE, *policy_flag(layer_rates=["10M"]))
    probe(testbed, "studio", "send", GROUP, 9.5e6, 100)
    wait_for(lambda: link(controller, "10.0.0.1", "s1"), "the source")
    alone_ms = median_join_ms(testbed)
    for _ in range(10):
        testbed.start(None, sys.executable, "-c", WATCHER, controller.http_port)
    return alone_ms, median_join_ms(testbed), sum(map(resident_mb, family(controller.process.pid)))


def joins():
    snooping_ms = run_in_namespaces(joins_by_snooping)
    alone_ms, watched_ms, memory_mb = run_in_namespaces(joins_by_layercast)
    yield "Layercast / Open vSwitch's own snooping", alone_ms, snooping_ms, alone_ms / snooping_ms
    yield "with ten dashboards' streams / without", watched_ms, alone_ms, watched_ms / alone_ms
    print(f"\nThe controller and its planner hold {memory_mb:.0f} MB.")


def gap_ms(failure, protect):
    """At h2, whose tree in the ring runs s1, s2, s3."""
    ring = scenario("ring", layer_rates="3.5M", protect=protect)
    running, channel = Experiment(ring, Options(), lambda _: None), FaultyConnection("s2")
    if failure.endswith("BFD"):
        enable_bfd(running, "s2", "s3")
    (receiver,) = join(running, "h2")
    wait_for(lambda: link(running.controller, "s2", "s3")["load_bps"], "a tree through s2")
    if protect:
        running.controller.process.send_signal(signal.SIGSTOP)
    match failure:
        case "link cut":
            set_link(running, "s2", "s3", up=False)
        case "link silent" | "link silent, with BFD":
            silence(running, "s2", "s3")
        case "switch loses power":
            cut_power(running, "s2", channel)
    keep_receiving(receiver)
    return receiver.counted()["longest_gap_ms"]


def backups_gap_ms():
    """At h2, when the studio's stock sender is killed while h3 sends too."""
    testbed, controller = controlled("ring", *policy_flag(source=["10.0.0.1", "10.0.0.4"]))
    first, _ = (probe(testbed, host, "send", GROUP, 9e5, 60) for host in ("studio", "h3"))
    wait_for(lambda: link(controller, "10.0.0.1", "s1"), "the source")
    listener = probe(testbed, "h2", "listen", 5, GROUP)
    time.sleep(2 + random.random())
    first.kill()
    totals = result(listener)[GROUP]
    assert totals["turns"] == 2
    return 1e3 * totals["gap_s"]


def gaps():
    for failure, protect in (
        ("link cut", False),
        ("switch loses power", False),
        ("link silent", False),
        ("link silent, with BFD", False),
        ("link cut", True),
    ):
        gaps_ms = [run_in_namespaces(partial(gap_ms, failure, protect)) for _ in range(FAILURES)]
        name = f"{failure}{', protect: true, controller frozen' if protect else ''}"
        yield name, median(gaps_ms), max(gaps_ms)
    gaps_ms = [run_in_namespaces(backups_gap_ms) for _ in range(FAILURES)]
    yield "source stops, with a backup", median(gaps_ms), max(gaps_ms)


def losses(overload, base_first):
    """The share of each layer that is lost in the 6 s around an overload."""
    testbed, _ = streaming(base_first)
    listener = probe(testbed, "h1", "listen", 6, *GROUPS)
    time.sleep(1)
    overload(testbed)
    return [t["lost"] / (t["lost"] + t["packets"]) for t in result(listener).values()]


def overloads():
    for overload in (halve_the_link, start_downloads):
        for base_first in (False, True):
            runs = [
                run_in_namespaces(partial(losses, overload, base_first)) for _ in range(FAILURES)
            ]
            shares = [100 * run[0] for run in runs]
            queues = "priority queues" if base_first else "one queue"
            yield f"{overload.__name__.replace('_', ' ')}, {queues}", median(shares), max(shares)


def take_over(ending):
    flags = *start_etcd()[1], *policy_flag(layer_rates=["1M"])
    pair = [ControllerProcess(flags, port) for port in (6653, 6654)]
    testbed = Testbed(scenario("ring").topology)
    leader = wait_for(lambda: next(filter(leads, pair), None), "a leader")
    testbed.connect(*(controller.target for controller in pair))
    steady = stream_to(testbed, "h2")
    leader.process.send_signal(ending)
    ended_at, newcomer = time.monotonic(), ReceiverProcess(testbed, "h3", "tv")
    wait_for(lambda: newcomer.counted().get("packets"), "the join")
    served_s = time.monotonic() - ended_at
    keep_receiving(steady, packets=400)
    return served_s, steady.counted()["lost"]


def take_overs():
    for name, ending in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
        yield name, *run_in_namespaces(partial(take_over, ending))


title = f"Join to first packet over three switches, median of {JOINS}"
print_table(title, ["ratio", "ms", "ms", "value"], joins())
print_table(f"The gap at a failure, {FAILURES} times", ["", "median (ms)", "longest (ms)"], gaps())
print_table("The base layer's loss in an overload", ["", "median (%)", "most (%)"], overloads())
print_table(
    "A cluster's leader is", ["", "a join is served after (s)", "packets lost"], take_overs()
)
