"""The common bound, against the whole linear program."""

from random import Random

import pytest

from harness.networks import random_policy, random_sessions, random_topology, topology_of
from harness.oracle import common_rate_bps
from layercast import plan
from layercast.cli import main

KEYS = "common_bound_bps", "slowest_bps", "slowest_share_of_bound"


def bound_of(*files, **settings):
    document = plan(*files, bound=True, **settings)
    return [document[key] for key in KEYS]


def small_cases():
    for seed in range(15):
        random = Random(seed)
        topology = random_topology(random, receivers=8)
        for link in topology["links"][-10:]:
            link["capacity"] = "30M"
        yield topology, random_policy(random) | {"headroom": 0}
    for seed, topology in enumerate(("fattree:4", "zoo:Abilene")):
        yield topology, *random_sessions(topology, seed, 4, routing="shortest")


def test_the_bound_equals_the_program_with_a_flow_for_every_receiver():
    for files in small_cases():
        document = plan(*files, bound=True)
        assert document["common_bound_bps"] == pytest.approx(common_rate_bps(document), rel=1e-5)
        assert document["slowest_bps"] <= document["common_bound_bps"] * (1 + 1e-5)


def test_the_butterflys_bound_needs_coding():
    assert bound_of("butterfly", headroom=0) == [4e6, 2e6, 0.5]
    assert bound_of("butterfly", headroom=0, routing="coded") == [4e6, 4e6, 1]


def test_headroom_and_unicast_traffic_lower_the_bound():
    events = {"events": [{"join": "h1"}, {"traffic": ["studio", "h1"], "rate": "2M"}]}
    assert bound_of("diamond", None, events)[0] == pytest.approx(17e6)


def test_a_bound_that_is_unlimited_or_zero_has_no_share():
    assert bound_of(topology_of("a h", "a-s s-h")) == [None, 10e6, None]
    assert bound_of(topology_of("a h", "a-s t-h")) == [0, 0, None]
    assert bound_of("diamond", None, {"events": []}) == [None, None, None]


def test_the_command_shows_the_bound_only_when_asked(capsys):
    command = ["plan", "--topo", "diamond", "--policy", "diamond", "--routing", "shortest"]
    assert main(command) == 0 and "common bound" not in capsys.readouterr().out
    assert main([*command, "--bound"]) == 0
    assert "common bound 9.5 Mb/s; the slowest receiver has 4.75 Mb/s, which is 50% of it" in (
        capsys.readouterr().out
    )
