"""Tests on real switches. Each body runs in namespaces of its own."""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from layercast.api.scenario import load_scenario
from layercast.formats.value import Value
from layercast.lab.experiment import Experiment, Options
from layercast.lab.isolation import run_isolated
from layercast.lab.testbed import wait_for
from layercast.model.script import Join

PROBE = (sys.executable, str(Path(__file__).with_name("probe.py")))


def in_lab(test):
    @pytest.mark.lab
    @functools.wraps(test)
    def isolated(*arguments, **keywords):
        run_isolated(lambda: test(*arguments, **keywords))

    return isolated


def scenario(topology, policy=None, **settings):
    return load_scenario(topology, policy, {"events": []}, Value.of(settings, "test").mapping())


def experiment(topology, policy=None, options=None, **settings):
    return Experiment(scenario(topology, policy, **settings), options or Options(), print)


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
        30,
    )
    reached_at = time.monotonic()
    wait_for(
        lambda: all(receiver.counted()["at"] > reached_at + 0.6 for receiver in receivers),
        "the counts",
    )


def steady_rate_bps(receiver, seconds=2):
    since = time.monotonic()
    wait_for(lambda: receiver.counted().get("at", 0) > since + seconds, "a measurement")
    return 8 * receiver.rate(since)


def listed(controller, host, session=0):
    sessions = controller.status().get("sessions") or [{"receivers": []}]
    return next((r for r in sessions[session]["receivers"] if r["host"] == host), {})


def link(controller, tail, head):
    return next(
        (k for k in controller.status()["links"] if (k["from"], k["to"]) == (tail, head)), {}
    )


def arc(running, tail, head):
    return next(a for a in running.scenario.topology.network.links if a[1:] == (tail, head))


def probe(testbed, host, *arguments):
    return testbed.start(host, *PROBE, *arguments, stdout=subprocess.PIPE)


def result(process):
    return json.loads(process.communicate(timeout=120)[0])
