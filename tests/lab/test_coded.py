"""A coded session that changes, on real switches."""

import pytest

from harness.lab import in_lab, join, keep_receiving, listed, steady_rate_bps
from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.testbed import wait_for
from layercast.experiments.scenario import load_scenario
from layercast.experiments.sizing import with_relays
from layercast.model.script import Leave


@pytest.mark.alone
@in_lab
def test_a_coded_session_follows_joins_leaves_and_the_death_of_its_relay():
    policy = {"sessions": [{"name": "tv", "source": "source", "routing": "coded"}]}
    everyone, relays = with_relays(load_scenario("butterfly", policy))
    running = Experiment(everyone, Options(relays), print)
    (left,) = join(running, "left")
    assert running.controller.status()["sessions"][0]["relays"] == []
    join(running, "right")
    wait_for(lambda: listed(running.controller, "right")["rate_bps"] == 3.8e6, "the mixed plan")
    keep_receiving(left, packets=50)  # The status shows a plan before the sender follows it.
    assert steady_rate_bps(left) > 3.3e6
    running.relays[relays[0]].kill()
    wait_for(lambda: listed(running.controller, "left")["rate_bps"] == 1.9e6, "the fallback")
    keep_receiving(left, packets=50)
    lost = left.counted()["lost"]
    running.apply(Leave(0, "right", "tv"))
    wait_for(
        lambda: listed(running.controller, "left")["rate_bps"] == 3.8e6,
        "two trees for one receiver",
    )
    keep_receiving(left, packets=50)
    assert steady_rate_bps(left) > 3.3e6 and left.counted()["corrupt"] == 0
    assert left.counted()["lost"] == lost
