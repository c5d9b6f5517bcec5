"""Switches that lack a feature or refuse entries, and streams that go missing. On the model."""

import re

import pytest
from os_ken.ofproto import ofproto_v1_3 as of

from harness import packets
from harness.networks import topology_of, two_paths
from harness.simulation import Simulation
from layercast.experiments.simulation.pipeline import FlowEntry

LACKS = {
    "groups": ({"has_groups": False}, "no groups, so lists of output actions are used: s1, s2"),
    "failover": ({"group_types": {of.OFPGT_ALL}}, "no fast failover or no chaining"),
    "chaining": ({"chains": False}, "no fast failover or no chaining"),
    "bursts": ({"meter_flags": of.OFPMF_KBPS}, "the meters of s1 take no burst size"),
    "meters": ({"meter_flags": of.OFPMF_PKTPS}, "s1 has no meters"),
}


def warnings(simulation):
    return simulation.status()["warnings"]


@pytest.mark.parametrize("lack", LACKS)
def test_switches_that_lack_a_feature_still_deliver_through_joins_moves_and_a_restart(lack):
    settings, warning = LACKS[lack]
    ring = Simulation("ring", layer_rates="1M,2M", protect=True)
    for name in ("s1", "s2"):
        vars(ring.switch(name)).update(settings)
        ring.switch(name).flows = []
    ring.start_controller()
    ring.set_link("s2", "s3", up=False)
    ring.join("h2")
    with ring.tracing("h2") as copies:
        ring.join("h1", "h3")
        ring.set_link("s2", "s3", up=True)
        ring.run(5)
        ring.start_controller()
        ring.run(15)
    assert copies == {1}
    assert [ring.layers_reaching(host) for host in ("h1", "h2", "h3")] == [1, 2, 2]
    assert any(warning in text for text in warnings(ring))
    assert ring.status()["counters"]["refusals"] == 0
    unprotected = ring.status()["sessions"][0]["unprotected"]
    assert ("s1-s2" in unprotected) == (lack in ("groups", "failover", "chaining"))


@pytest.mark.parametrize("routing", ["steiner", "lvmsr", "shortest"])
def test_a_switch_that_keeps_refusing_is_routed_around_even_on_a_narrower_path(routing):
    policy = {"sessions": [{"name": "tv", "source": "a", "routing": routing}]}
    network = Simulation(two_paths("10M", "4M", detour=True), policy)
    network.switch("s2").max_flows = 0
    network.join("h1", settle=False)
    network.run(4)
    assert network.layers_reaching("h1") == 1 and network.receiver("h1")["rate_bps"] == 3.8e6
    assert "trees avoid it" in warnings(network)[0]
    assert all(link["up"] and link["cost"] == 1 for link in network.status()["links"])
    with network.tracing("h1", layers=1) as copies:
        for _ in range(120):  # it is tried again meanwhile, which must not raise the rate
            network.run(0.5)
            assert network.sending_bps(network.policy.sessions[0])[0] == 3.8e6
        network.switch("s2").max_flows = 100
        network.run(70)
    assert copies == {1} and network.receiver("h1")["rate_bps"] == 9.5e6 and not warnings(network)


def test_a_full_switch_keeps_its_stream_while_the_next_session_goes_around_it():
    sessions = [{"name": name, "source": name, "layer_rates": "1M"} for name in "ab"]
    network = Simulation(two_paths(detour=True), {"sessions": sessions})
    network.join("h1", session=0)
    network.switch("s2").max_flows = len(network.switch("s2").flows)
    with network.tracing("h1") as copies:
        network.join("h2", session=1, settle=False)
        network.run(5)
    assert copies == {1} and network.layers_reaching("h2", session=1) == 1


def test_a_receiver_beyond_a_refusing_switch_is_served_although_one_on_it_cannot_be(ring):
    ring.switch("s2").max_flows = 0
    ring.join("h1", "h2", settle=False)
    ring.run(12)
    assert ring.layers_reaching("h2") == 2
    assert "layer 1 of tv does not flow through s2, which refuses its entries" in warnings(ring)


def stop_the_sender(ring):
    ring.hosts["studio"].streams = False


def send_from_another_address(ring):
    stop_the_sender(ring)
    ring.run(8)
    studio = ring.hosts["studio"]
    ring.send("studio", packets.datagram(studio.mac, "10.5.5.5", "239.10.0.1"))


def steal_the_packets(ring):
    ring.switch("s2").flows.insert(0, FlowEntry(7, 60_000, {"ipv4_dst": "239.10.0.1"}, []))


def spoil_a_link(ring):
    ring.lost_shares[ring.ends("s2", "s3")[0]] = 0.3


def spoil_the_hosts_link(ring):
    ring.lost_shares[ring.hosts["h2"].at] = 0.4


@pytest.mark.parametrize(
    ("harm", "warning"),
    [
        (stop_the_sender, "tv is off air: nothing arrives at s1:1"),
        (send_from_another_address, "its packets come from 10.5.5.5 at s1:1, but its source is"),
        (steal_the_packets, "layer 1 of tv does not flow from s1:2 to s2"),
        (spoil_a_link, r"the link out of s2:2 loses (2[89]|30)% at random"),
        (spoil_the_hosts_link, r"the link out of s3:3 loses (3[789]|40)% at random"),
    ],
)
def test_a_layer_that_goes_missing_is_reported_with_its_cause_until_it_is_back(ring, harm, warning):
    ring.join("h2")
    ring.run(20)
    assert not warnings(ring)
    harm(ring)
    ring.run(1 if harm is send_from_another_address else 12)
    assert any(re.search(warning, text) for text in warnings(ring)), warnings(ring)
    ring.hosts["studio"].streams, ring.lost_shares = True, {}
    ring.switch("s2").remove_flows(lambda flow: flow.cookie == 7)
    ring.run(7)
    assert not warnings(ring)


def test_a_fault_is_found_in_a_network_too_large_to_watch_at_once(monkeypatch):
    monkeypatch.setattr("layercast.control.traffic.monitor.COUNTERS_PER_PERIOD", 1)
    campus = Simulation("campus", layer_rates="100k,100k")
    campus.join(*list(campus.hosts)[1:])
    campus.lost_shares[campus.hosts["dorm1"].at] = 1
    campus.run(100)
    for _ in range(30):
        campus.run(2)
        assert ["halls:3 loses" in text for text in warnings(campus)] == [True]


@pytest.mark.parametrize(
    ("capacity", "keys", "seconds"),
    [
        ("100M", {"layer_rates": "2M"}, 2),
        ("4.5M", {"layer_rates": "2M"}, 1),
        ("2.2M", {"layer_rates": "2M"}, 0.3),
        ("2.2M", {"layer_rates": "2M", "burst": "5s"}, 5),
        ("100M", {"max_rate": "2M"}, 0.3),
    ],
)
def test_the_meters_burst_is_the_sessions_or_what_the_tree_has_capacity_for(
    capacity, keys, seconds
):
    links = f"studio-s1:100M s1-near:100M s1-s2:{capacity} s2-far:100M"
    network = Simulation(topology_of("studio near far", links), **keys)
    network.join("near")
    network.join("far")
    network.run(1)
    (band,) = network.tree_meters("s1")
    assert band.burst_size / band.rate == pytest.approx(seconds, rel=0.01)
