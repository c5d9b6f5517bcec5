"""A stock sender in a session without `layer_rates` is planned at what it sends. On the model."""

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation

GROUPS, ADDRESS = ("239.10.0.1", "239.10.0.2", "239.10.0.3"), "239.20.0.1"
STAR = topology_of("studio slow fast", "studio-s1:50M s1-s2:20M s2-slow:1M s2-fast:4M")


def on_the_air(*rates_bps, **keys):
    network = Simulation(STAR, agents=False, **keys)
    network.hosts["studio"].stock_bps = {g: r for g, r in zip(GROUPS, rates_bps, strict=False) if r}
    return network


def streams(*rates_bps):
    network = on_the_air(*rates_bps, mode="replicated", adaptive_group=ADDRESS)
    for name in ("slow", "fast"):
        network.subscribe(name, [ADDRESS])
    network.run(5)
    return network


def received_bps(network, host):
    return sum(network.received_bps(host)[group] for group in GROUPS)


def planned_bps(network):
    return [layer["rate_bps"] for layer in network.status()["sessions"][0]["layers"]]


@pytest.mark.parametrize(
    "rates_bps", [(0.5e6, 3e6), (0.5e6, 3e6, 6e6), (0.5e6, 0, 3e6), (0, 0.5e6, 3e6)]
)
def test_each_viewer_gets_the_fastest_stream_that_really_fits(rates_bps):
    network = streams(*rates_bps)
    network.run(6)  # A viewer whose stream has become slower waits before it moves up.
    assert [received_bps(network, host) for host in ("slow", "fast")] == [0.5e6, 3e6]
    assert (
        network.status()["sessions"][0]["rates_are_measured"] and not network.status()["warnings"]
    )


def test_layers_are_measured_before_anyone_joins():
    network = on_the_air(0.8e6, 2.5e6, 1e6)
    network.run(5)
    assert planned_bps(network) == pytest.approx([0.8e6, 2.5e6, 1e6], rel=0.03)
    network.join("slow", "fast")
    assert [received_bps(network, host) for host in ("slow", "fast")] == [0.8e6, 3.3e6]


def test_the_plan_has_room_for_peaks_that_recur_and_gives_it_up_when_they_end():
    network = streams(0.5e6, 2e6)
    sent_bps = network.hosts["studio"].stock_bps
    for turn in range(12):
        sent_bps[GROUPS[1]] = 3e6 if turn % 2 else 1.5e6
        network.run(2 if turn % 2 else 6)
        if turn >= 3:
            assert planned_bps(network)[1] == pytest.approx(3e6, rel=0.03)
            assert received_bps(network, "fast") == sent_bps[GROUPS[1]]
    sent_bps[GROUPS[1]] = 1.5e6
    network.run(65)
    assert planned_bps(network)[1] == pytest.approx(1.5e6, rel=0.03)


@pytest.mark.parametrize("new_bps", [0, 5e6])
def test_a_viewer_moves_down_when_its_stream_stops_or_outgrows_its_link(new_bps):
    network = streams(0.5e6, 3e6)
    network.hosts["studio"].stock_bps[GROUPS[1]] = new_bps
    network.run(6)
    assert received_bps(network, "fast") == 0.5e6


def test_a_restart_keeps_the_measured_rates_and_an_agent_ends_them():
    network = streams(0.5e6, 3e6)
    network.run(6)
    network.start_controller()
    for _ in range(100):
        network.run(0.1)
        assert [received_bps(network, host) for host in ("slow", "fast")] == [0.5e6, 3e6]
    network.hosts["studio"].stock_bps = {}
    network.hello("studio", "send", "tv")
    network.run(2)
    assert planned_bps(network) == [0.95e6, 3.8e6]
    network.hosts["studio"].hellos.clear()
    network.run(20)
    assert not network.status()["sessions"][0]["rates_are_measured"]


def test_each_channel_of_a_line_up_has_its_own_rate():
    network = on_the_air(0.6e6, 2e6, layers=1, channels=2)
    network.subscribe("fast", GROUPS[:2])
    network.run(6)
    assert received_bps(network, "fast") == 2.6e6
    rates_bps = [session["layers"][0]["rate_bps"] for session in network.status()["sessions"]]
    assert rates_bps == pytest.approx([0.6e6, 2e6], rel=0.03)
