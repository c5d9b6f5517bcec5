"""Sessions and layers that spread over several paths, on real switches."""

import pytest

from harness.lab import (
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    listed,
    set_link,
    steady_rate_bps,
)
from harness.networks import topology_of
from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.testbed import wait_for
from layercast.experiments.scenario import load_scenario
from layercast.model.script import Leave

PATH_BPS = 3.8e6  # of a 4M link, less the headroom


def three_paths(*last_path):
    hosts = "a-in:20M b-in:20M c-in:20M ha-out:20M hb-out:20M hc-out:20M"
    paths = ["in-s1:4M s1-out:4M in-s2:4M s2-out:4M", *(last_path or ["in-s3:4M s3-out:4M"])]
    return topology_of("a b c ha hb hc", " ".join([hosts, *paths]))


def three_sessions():
    return {"sessions": [{"name": name, "source": name} for name in "abc"]}


def switches_of(running, name):
    (session,) = (s for s in running.controller.status()["sessions"] if s["name"] == name)
    return {link["to"] for layer in session["layers"] for link in layer["links"]}


@in_lab
def test_three_sessions_that_start_two_seconds_apart_each_get_a_whole_path():
    joins = [{"at": f"{2 * n}s", "join": f"h{s}", "session": s} for n, s in enumerate("abc")]
    scenario = load_scenario(three_paths(), three_sessions(), {"events": joins})
    running = Experiment(scenario, Options(), print)
    running.play()
    for session in running.result()["sessions"]:
        (receiver,) = session["receivers"]
        assert receiver["measured_bps"] == pytest.approx(PATH_BPS, rel=0.05), receiver
        assert (receiver["lost"], receiver["duplicates"]) == (0, 0), receiver


@in_lab
def test_a_session_returns_from_the_long_path_without_loss_when_another_stops():
    running = experiment(three_paths("in-s3:4M s3-s4:4M s4-out:4M"), three_sessions())
    _, second, last = (join(running, f"h{name}", session=name)[0] for name in "abc")
    assert "s4" in switches_of(running, "c")
    running.apply(Leave(0, "ha", "a"))
    wait_for(lambda: "s4" not in switches_of(running, "c"), "the move")
    wait_for(lambda: running.controller.status()["settled"], "the plan to settle")
    keep_receiving(second, last)
    assert faults(second) == faults(last) == (0, 0)
    assert steady_rate_bps(last) == pytest.approx(PATH_BPS, rel=0.08)


@in_lab
def test_a_multipath_session_adds_up_its_paths_through_a_join_a_leave_and_a_failure():
    paths = "in-s1:4M s1-out:4M in-s2:4M s2-out:4M"
    topology = topology_of("studio h1 h2", f"studio-in:20M {paths} out-h1:20M out-h2:2M")
    running = experiment(topology, multipath=True)

    def await_plan(rate_bps):
        controller = running.controller
        wait_for(lambda: listed(controller, "h1")["rate_bps"] == pytest.approx(rate_bps), "a plan")
        wait_for(lambda: controller.status()["settled"], "the plan to settle")
        keep_receiving(fast)

    (fast,) = join(running, "h1")
    await_plan(2 * PATH_BPS)
    (slow,) = join(running, "h2")
    await_plan(2 * PATH_BPS)
    assert steady_rate_bps(fast) == pytest.approx(2 * PATH_BPS, rel=0.08)
    assert steady_rate_bps(slow) == pytest.approx(1.9e6, rel=0.08)
    running.apply(Leave(0, "h2", "tv"))
    wait_for(lambda: not listed(running.controller, "h2"), "the leave")
    await_plan(2 * PATH_BPS)
    assert faults(fast) == (0, 0)
    for up, rate_bps in ((False, PATH_BPS), (True, 2 * PATH_BPS)):
        set_link(running, "s1", "out", up)
        await_plan(rate_bps)
        assert steady_rate_bps(fast) == pytest.approx(rate_bps, rel=0.08)


@in_lab
def test_streams_and_fixed_layers_that_are_fitted_to_the_links_arrive_whole():
    streams = "a-x:20M x-y:4M y-slow:1M y-fast:8M"
    detour = "b-u:20M u-v:4.3M u-w:1.1M w-v:1.1M v-both:20M x-u:1M"
    sessions = [
        {"name": "streams", "source": "a", "mode": "replicated", "layers": 2},
        {"name": "layers", "source": "b", "layer_rates": "1M,4M"},
    ]
    topology = topology_of("a b slow fast both", f"{streams} {detour}")
    running = experiment(topology, {"sessions": sessions})
    receivers = join(running, "slow", "fast", session="streams")
    receivers += join(running, "both", session="layers")
    for receiver, rate_bps in zip(receivers, (0.95e6, 2.85e6, 5e6), strict=True):
        # The rate is first reached once the agent has joined what the plan grants it.
        wait_for(
            lambda: steady_rate_bps(receiver, 1) == pytest.approx(rate_bps, rel=0.05), "rates", 30
        )
    before = list(map(faults, receivers))
    keep_receiving(*receivers, packets=100)
    assert list(map(faults, receivers)) == before
