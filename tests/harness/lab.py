"""Tests on real switches. Each body runs in namespaces of its own."""

import functools
import subprocess
import sys
import time
from unittest import mock

import pytest

from harness.warm_start import WarmPopen, preload
from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.namespaces import SCRATCH, run, run_in_namespaces
from layercast.experiments.lab.processes import (
    LAYERCAST,
    ControllerProcess,
    ReceiverProcess,
    scratch_file,
)
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.experiments.scenario import load_scenario
from layercast.formats.value import Value
from layercast.model.script import Join, LinkState

tell = functools.partial(print, file=sys.stderr)

GROUP = "239.10.0.1"
TV = {"name": "tv", "source": "10.0.0.1", "layer_rates": ["1M", "2M"]}


def in_lab(test):
    @pytest.mark.lab
    @functools.wraps(test)
    def isolated(*arguments, **keywords):
        preload()
        with mock.patch("subprocess.Popen", WarmPopen):
            run_in_namespaces(lambda: test(*arguments, **keywords))

    return isolated


def scenario(topology, policy=None, **settings):
    return load_scenario(topology, policy, {"events": []}, Value.of(settings, "test").mapping())


def star(capacities_bps, **link):
    """A topology of one switch with `studio`, and the hosts h1, h2 and so on with these links."""
    hosts = {f"h{n}": capacity_bps for n, capacity_bps in enumerate(capacities_bps, 1)}
    links = [{"between": ["s1", h], "capacity": f"{c:.0f}bps", **link} for h, c in hosts.items()]
    return {
        "hosts": ["studio", *hosts],
        "links": [{"between": ["studio", "s1"], "capacity": "100M"}, *links],
    }


def experiment(topology, policy=None, options=None, **settings):
    return Experiment(scenario(topology, policy, **settings), options or Options(), tell)


def policy_flag(query_interval="30s", **keys):
    """For `layercast run`: one session from the first host, with these of its keys changed."""
    policy = {"query_interval": query_interval, "sessions": [TV | keys]}
    return "--policy", scratch_file(".json", policy)


def patched(*lines):
    """A launcher for `layercast`, which runs these lines of Python first."""
    return LAYERCAST[0], "-c", "\n".join((*lines, "import layercast.cli", "layercast.cli.main()"))


def controlled(topology, *arguments, hubs=(), foreign=None, launcher=LAYERCAST):
    """A testbed under a controller that is told nothing about it. `hubs` only repeat frames.

    `foreign` has a function for each switch that is to be another's, which makes it so.
    """
    controller = ControllerProcess(arguments, launcher=launcher)
    testbed = Testbed(scenario(topology).topology)
    for hub in hubs:
        ofctl("add-flow", hub, "actions=all")
    for name, convert in (foreign or {}).items():
        convert(name)
    for name in (*hubs, *(foreign or ())):
        testbed.net.switches.remove(testbed.net[name])
    controller.wait_until_up()
    testbed.connect(controller.target)
    switches, network = {s.name for s in testbed.net.switches}, testbed.topology.network
    trunks = [
        (arc.tail, arc.head) for arc in network.links if switches.issuperset((arc.tail, arc.head))
    ]
    wait_for(lambda: len(controller.status()["switches"]) == len(switches), "the switches")
    wait_for(lambda: all(link(controller, *ends) for ends in trunks), "the links")
    wait_for(lambda: controller.status()["settled"], "the ports to flood")
    return testbed, controller


def start_etcd(host="127.0.0.1"):
    """Returns its process, and the flag for `layercast run`."""
    url = f"http://{host}:2379"
    urls = f"--listen-client-urls={url}", f"--advertise-client-urls={url}"
    etcd = subprocess.Popen(
        ["etcd", f"--data-dir={SCRATCH}/etcd", *urls], stderr=subprocess.DEVNULL
    )
    return etcd, ("--cluster", f"etcd://{host}:2379")


def leads(controller):
    return controller.status().get("cluster", {}).get("role") == "leader"


def ofctl(*arguments):
    return run("ovs-ofctl", "-O", "OpenFlow13", *arguments)


def stream_to(testbed, host):
    """Start `layercast send` at the studio and `layercast receive` here, and wait for packets."""
    testbed.start("studio", *LAYERCAST, "send", "tv")
    receiver = ReceiverProcess(testbed, host, "tv")
    keep_receiving(receiver)
    return receiver


def join(running, *hosts, session="tv"):
    """Start `layercast receive` on each host, and wait until its packets arrive."""
    for host in hosts:
        running.apply(Join(0, host, session))
    receivers = [running.receivers[session, host] for host in hosts]
    keep_receiving(*receivers, packets=20)
    wait_for(lambda: running.controller.status()["settled"], "the plan to settle")
    return receivers


def keep_receiving(*receivers, packets=200):
    """Wait until each has counted this many more packets, and its count of losses has caught up."""
    goals = [receiver.counted().get("packets", 0) + packets for receiver in receivers]
    wait_for(
        lambda: all(
            r.counted().get("packets", 0) >= goal for r, goal in zip(receivers, goals, strict=True)
        ),
        "packets",
        60,
    )
    reached_at = time.monotonic()
    wait_for(
        lambda: all(receiver.counted()["at"] > reached_at + 0.6 for receiver in receivers),
        "the counts",
    )


def faults(receiver):
    return receiver.counted()["lost"], receiver.counted()["duplicates"]


def steady_rate_bps(receiver, seconds=2):
    since = time.monotonic()
    wait_for(lambda: receiver.counted().get("at", 0) > since + seconds, "a measurement")
    return 8 * receiver.rate(since)


def listed(controller, host, session="tv"):
    sessions = (s for s in controller.status().get("sessions", ()) if s["name"] == session)
    return next((r for s in sessions for r in s["receivers"] if r["host"] == host), {})


def served(controller):
    return {r["host"] for r in controller.status()["sessions"][0]["receivers"] if r["layers"]}


def warned(controller, words):
    return [warning for warning in controller.status()["warnings"] if words in warning]


def await_warning(controller, words):
    return wait_for(lambda: warned(controller, words), words, 30)[0]


def link(controller, tail, head):
    return next(
        (k for k in controller.status()["links"] if (k["from"], k["to"]) == (tail, head)), {}
    )


def arc(running, tail, head):
    return next(
        a for a in running.scenario.topology.network.links if (a.tail, a.head) == (tail, head)
    )


def set_link(running, tail, head, up):
    running.apply(LinkState(0, arc(running, tail, head), up))


def silence(running, tail, head):
    """Drop all that is sent this way, with both ports still up."""
    device = running.testbed.interface(arc(running, tail, head))
    run("tc", "qdisc", "replace", "dev", device, "parent", "5:1", "pfifo", "limit", 0)


def enable_bfd(running, tail, head):
    """With the command of the manual."""
    there = arc(running, tail, head)
    ends = list(map(running.testbed.interface, (there, there.reverse)))
    settings = "bfd:enable=true", "bfd:min_tx=100", "bfd:min_rx=100"
    run("ovs-vsctl", *(word for end in ends for word in ("--", "set", "interface", end, *settings)))
    for end in ends:
        run("ovs-vsctl", "--timeout=20", "wait-until", "interface", end, "bfd_status:state=up")


def cut_power(running, switch, channel):
    """Its ports go down, and its connection to the controller falls silent without closing."""
    channel.dead = True
    arcs = (arc for arc in running.scenario.topology.network.links if arc.tail == switch)
    lines = (f"link set {running.testbed.interface(arc)} down\n" for arc in arcs)
    run("ip", "-batch", "-", script="".join(lines))
