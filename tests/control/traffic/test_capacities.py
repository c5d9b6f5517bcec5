"""Capacities that nobody has stated, and that change. On the model."""

from random import Random

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.events import Port, PortChanged

BASE = "239.10.0.1"
CHAIN = topology_of("studio viewer", "studio-s1:50M s1-s2:30M s2-viewer:40M")
PLACES = {
    "between switches": (("s1", "s2"), {}),
    "in a trunk's port": (("s1", "s2"), {"is_in_port": True}),
    "in a host's port": (("s2", "viewer"), {}),
    "a long queue": (("s1", "s2"), {"queue_s": 2}),
    "a policer": (("s1", "s2"), {"queue_s": 0}),
}


def watched(**keys):
    network = Simulation(CHAIN, **keys)
    network.join("viewer")
    network.run(3)
    return network


def capacity_bps(network, ends=("s1", "s2")):
    return network.link(*ends)["capacity_bps"]


@pytest.mark.parametrize("keys", [{"layers": 1}, {"layer_rates": "1M,2M,4M"}])
@pytest.mark.parametrize("place", PLACES)
def test_a_link_that_loses_packets_under_load_is_lowered_to_what_gets_through(place, keys):
    network, (ends, kind) = watched(**keys), PLACES[place]
    network.narrow(*ends, 4e6, **kind)
    network.run(5)
    assert capacity_bps(network, ends) == pytest.approx(4e6, rel=0.03)
    assert network.link(*ends)["capacity_source"] == "measured"
    assert network.link(*reversed(ends))["capacity_source"] == "declared"
    network.run(4)
    assert network.loss("viewer", BASE) == 0 and not network.status()["warnings"]


def test_a_narrow_link_is_also_found_in_a_foreign_switch_that_passes_no_lldp():
    network = Simulation(CHAIN, layers=1, prepare=lambda net: net.add_bridge(net.ends("s1", "s2")))
    network.join("viewer")
    network.run(3)
    bottleneck = network.narrow("s1", "s2", 4e6)
    network.run(5)
    assert network.receiver("viewer")["rate_bps"] == pytest.approx(3.8e6, rel=0.03)
    bottleneck.rate_bps = 12e6
    network.run(60)
    assert network.receiver("viewer")["rate_bps"] == pytest.approx(11.4e6, rel=0.05)


@pytest.mark.parametrize("lost_share", [0.02, 0.05, 0.3])
@pytest.mark.parametrize("keys", [{"layers": 1}, {"layer_rates": "2M"}])
@pytest.mark.parametrize("ends", [("s1", "s2"), ("s2", "viewer")])
def test_random_loss_is_no_narrow_link(ends, keys, lost_share):
    network = watched(**keys)
    network.narrow("s1", "s2", 30e6)  # as stated, so a session with free rates fills it
    network.lost_shares[network.port(*ends)] = lost_share
    rate_bps = network.receiver("viewer")["rate_bps"]
    for _ in range(45):
        network.run(2)
        assert network.receiver("viewer")["rate_bps"] == rate_bps
    assert lost_share < 0.05 or "at random" in network.status()["warnings"][0]


def test_a_link_with_random_loss_is_still_lowered_when_it_narrows():
    network = watched(layer_rates="1M,2M,4M")
    network.lost_shares[network.port("s1", "s2")] = 0.05
    network.run(60)
    network.narrow("s1", "s2", 4e6)
    network.run(5)
    assert capacity_bps(network) == pytest.approx(0.95 * 4e6, rel=0.03)
    network.run(60)
    assert network.receiver("viewer")["layers"] == 2


@pytest.mark.parametrize("ends", [("s1", "s2"), ("s2", "viewer")])
def test_random_loss_is_no_narrow_link_although_the_stream_swings_and_the_probes_jitter(ends):
    network, random = watched(layer_rates="3M"), Random(0)
    network.hosts["studio"].hellos.clear()
    network.lost_shares[network.port(*ends)] = 0.3
    for _ in range(600):
        network.hosts["studio"].stock_bps = {BASE: random.uniform(5e5, 2.5e6)}
        network.probe_delays_s[network.hosts["viewer"].at] = random.uniform(0, 0.04)
        network.run(0.2)
        assert network.link(*ends)["capacity_source"] == "declared"


def narrowed(ends=("s1", "s2"), **kind):
    network = watched(layers=1)
    bottleneck = network.narrow(*ends, 2e6, **kind)
    network.run(8)
    bottleneck.overflows = 0
    return network, bottleneck


@pytest.mark.parametrize("place", list(PLACES)[:4])
def test_a_link_that_has_widened_under_load_is_found_and_its_queue_never_overflows(place):
    ends, kind = PLACES[place]
    network, bottleneck = narrowed(ends, **kind)
    for _ in range(60):
        network.run(2)
        assert capacity_bps(network, ends) == pytest.approx(2e6, rel=0.03)
    bottleneck.rate_bps = 20e6
    network.run(60)
    assert capacity_bps(network, ends) == pytest.approx(20e6, rel=0.08)
    assert network.loss("viewer", BASE) == 0 and not bottleneck.overflows


@pytest.mark.parametrize("how", ["idle", "plugged in again"])
def test_a_link_that_has_widened_is_found_within_15_s_when(how):
    network, bottleneck = narrowed()
    network.run(80)
    if how == "idle":
        network.leave("viewer")
        network.run(7)
    else:
        network.set_link("s1", "s2", up=False)
        network.run(0.1)
        network.set_link("s1", "s2", up=True)
    bottleneck.rate_bps = 20e6
    network.run(15)
    assert capacity_bps(network) == pytest.approx(20e6, rel=0.08)


@pytest.mark.parametrize("ends", [("s1", "s2"), ("s2", "viewer")])
def test_a_link_too_narrow_for_any_layer_is_found_to_have_widened_despite_random_loss(ends):
    network = watched(layer_rates="2M")
    bottleneck = network.narrow(*ends, 1e6)
    network.run(12)
    assert network.receiver("viewer")["layers"] == 0
    bottleneck.rate_bps, network.lost_shares[network.port(*ends)] = 20e6, 0.2
    network.run(15)
    assert network.receiver("viewer")["layers"] == 1


def test_a_link_that_is_as_wide_as_stated_again_is_no_longer_called_measured():
    network, _ = narrowed()
    network.bottlenecks.clear()
    network.run(30)
    assert (capacity_bps(network), network.link("s1", "s2")["capacity_source"]) == (
        30e6,
        "declared",
    )
    assert network.receiver("viewer")["rate_bps"] == 28.5e6


@pytest.mark.parametrize("seed", range(3))
def test_a_tunnel_whose_counters_lag_is_lowered_only_when_it_is_narrow(seed):
    network, random = watched(layer_rates="1M,2M,4M"), Random(seed)
    network.tell_controller(
        *(PortChanged(dpid, Port(number)) for dpid, number in network.ends("s1", "s2"))
    )
    due = dict.fromkeys(network.switches.values(), 0)

    def lag_behind(switch):
        counts = {number: type(switch).port_counts(switch, number) for number in switch.ports_up}
        switch.port_counts = lambda number: counts[number]._replace(age_s=network.now)

    def run(seconds):
        """Open vSwitch updates them twice a second, and also whenever a table is changed."""
        for _ in range(20 * seconds):
            network.run(0.05)
            for switch in due:
                if network.now >= due[switch] or random.random() < 0.02:
                    lag_behind(switch)
                    due[switch] = network.now + 0.49

    run(120)
    assert network.link("s1", "s2")["capacity_source"] == "declared"
    network.narrow("s1", "s2", 4e6)
    run(20)
    assert network.receiver("viewer")["layers"] == 2


def test_what_was_measured_outlasts_any_number_of_restarts():
    network, _ = narrowed()
    before_bps = capacity_bps(network)
    for pause_s in (0.2, 2, 0.01, 10):
        network.start_controller()
        for _ in range(10):
            network.run(pause_s / 10)
            assert network.loss("viewer", BASE) == 0
    assert capacity_bps(network) == before_bps


def test_a_narrow_link_is_found_in_a_network_too_large_to_read_at_once(monkeypatch):
    monkeypatch.setattr("layercast.control.traffic.monitor.COUNTERS_PER_PERIOD", 1)
    campus = Simulation("campus", layers=1)
    campus.join("dorm1")
    campus.run(20)
    links = campus.status()["sessions"][0]["layers"][0]["links"]
    campus.narrow(*(ends := (links[1]["from"], links[1]["to"])), 3e5)
    campus.run(2 * len(campus.switches) + 5)
    assert capacity_bps(campus, ends) == pytest.approx(3e5, rel=0.05)


def test_the_status_gives_each_link_and_layer_its_measured_rate():
    network = watched(layer_rates="1M,2M")
    network.hosts["studio"].hellos.clear()
    network.hosts["studio"].stock_bps = {BASE: 6e5, "239.10.0.2": 1.5e6}
    network.run(4)
    layers = network.status()["sessions"][0]["layers"]
    assert [layer["measured_bps"] for layer in layers] == pytest.approx([6e5, 1.5e6], rel=0.01)
    for ends in (("studio", "s1"), ("s1", "s2"), ("s2", "viewer")):
        assert network.link(*ends)["measured_bps"] == pytest.approx(2.1e6, rel=0.01)
        assert network.link(*ends)["load_bps"] == 3e6
        assert network.link(*reversed(ends))["measured_bps"] < 1e4
