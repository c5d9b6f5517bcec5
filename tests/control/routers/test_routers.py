"""Multicast routers, as the source of streams and as their destination, on the model."""

from dataclasses import replace

import pytest

from harness import packets
from harness.hosts import Router
from harness.networks import topology_of
from harness.simulation import Simulation

FAR, PLAIN = "192.0.2.7", "239.77.0.1"
LINKS = "studio-s1:50M h1-s1:1.2M s1-s2:4M s2-h2:50M s2-r1:50M s1-r2:50M"
LAYERS = "239.10.0.1", "239.10.0.2"


def site(*routers, version=3, policy=None, **keys):
    """The router r1 is at 10.0.0.4, beyond the link of 4 Mb/s."""

    def equip(simulation):
        for name in routers:
            simulation.hosts[name].router = Router(version)

    sessions = [{"name": "tv", "source": "studio", "layer_rates": ["1M", "2M"]} | keys]
    if "layers" in keys:
        del sessions[0]["layer_rates"]
    policy = {"sessions": sessions} | (policy or {})
    network = Simulation(topology_of("studio h1 h2 r1 r2", LINKS), policy, prepare=equip)
    network.run(2.5)
    return network


def joined(network, router="r1"):
    network.run(0.01)
    return network.hosts[router].router.joined


def forward(network, router, group=LAYERS[0]):
    network.send(router, packets.datagram(network.hosts[router].mac, FAR, group))
    network.settle()


def general_queriers(network, host, seconds):
    network.hosts[host].heard.clear()
    network.run(seconds)
    headers = map(packets.header_fields, network.hosts[host].heard)
    return {
        h["ipv4_src"] for h in headers if h.get("ipv4_dst") == "224.0.0.1" and h["ip_proto"] == 2
    }


@pytest.mark.parametrize("version", [0, 2, 3])
def test_the_proxy_joins_the_base_layer_until_the_source_is_found_and_then_what_is_sent(version):
    network = site("r1", "r2", version=version, source=FAR)
    assert not joined(network)
    network.join("h1")
    assert list(joined(network)) == list(joined(network, "r2")) == [LAYERS[0]]
    forward(network, "r1")
    assert list(joined(network)) == [LAYERS[0]] and not joined(network, "r2")  # h1 is too slow
    network.join("h2")
    assert tuple(joined(network)) == LAYERS
    assert [network.trace("r1", group, FAR).copies["h2"] for group in LAYERS] == [1, 1]
    network.leave("h2", "h1")
    assert not joined(network)
    assert network.hosts["r1"].router.reporters <= {"10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.5"}


def test_a_routed_source_is_not_stolen_but_is_followed_to_another_router_once_it_stops():
    network = site("r1", "r2", source=FAR)
    network.join("h2")
    forward(network, "r1")
    forward(network, "h1")
    network.run(1)
    assert network.trace("r1", LAYERS[0], FAR).copies["h2"] and not joined(network, "r2")
    network.run(12)
    assert list(joined(network, "r2")) == [LAYERS[0]]
    forward(network, "r2")
    assert network.trace("r2", LAYERS[1], FAR).copies["h2"] and not joined(network)


def test_a_channel_that_is_off_the_air_does_not_disturb_the_others_of_its_source():
    network = site("r1", "r2", source=FAR, channels=2)
    network.subscribe("h2", [LAYERS[0], "239.10.0.3"])
    forward(network, "r1")
    for _ in range(40):
        for _ in range(10):
            network.send("r1", packets.datagram(network.hosts["r1"].mac, FAR, LAYERS[0]))
        network.run(0.5)
        assert network.trace("r1", LAYERS[0], FAR).copies["h2"] == 1
    assert "tv-2 is off air" in str(network.status()["warnings"])


def test_all_layers_from_outside_are_joined_if_their_rates_have_to_be_measured():
    network = site("r1", source=FAR, layers=2)
    network.subscribe("h2", LAYERS)
    forward(network, "r1")
    assert len(network.status()["sessions"][0]["layers"]) == 1 and tuple(joined(network)) == LAYERS


def test_plain_groups_are_joined_with_the_sources_that_members_name():
    network = site("r1", policy={"querier": "10.0.0.99"})
    network.subscribe("h1", ["232.1.1.1"], packets.IS_INCLUDE, [FAR])
    network.subscribe("h2", ["232.1.1.1"], packets.IS_INCLUDE, ["192.0.2.8"])
    network.subscribe("h2", [PLAIN, "232.2.2.2"])
    assert joined(network) == {"232.1.1.1": (FAR, "192.0.2.8"), PLAIN: ()}
    network.hosts["r1"].router.joined.clear()  # it has been restarted, and queries
    network.run(2.5)
    assert len(joined(network)) == 2 and network.hosts["r1"].router.reporters == {"10.0.0.99"}


def test_an_ipv6_router_is_found_and_joined_by_mld():
    network = site()
    router = network.hosts["r1"]
    router.address, router.router = "fe80::1", Router()
    network.run(1)
    network.subscribe("h2", ["ff15::7"])
    network.subscribe("h2", [PLAIN])
    assert list(joined(network)) == ["ff15::7"]


def test_a_router_gets_what_the_receivers_leave_and_gives_way_to_them():
    sessions = [{"name": s, "source": "studio", "layer_rates": ["1M", "2M"]} for s in "ab"]
    network = site("r1", policy={"sessions": sessions})
    assert [network.layers_reaching("r1", k) for k in (0, 1)] == [2, 0]
    network.join("h2", session=1)
    assert [network.layers_reaching("r1", k) for k in (0, 1)] == [0, 2]
    assert network.layers_reaching("h2", 1) == 2
    network.send("studio", packets.datagram(network.hosts["studio"].mac, "10.0.0.1", PLAIN))
    network.run(0.1)
    assert network.trace("studio", PLAIN).copies == {"r1": 1}


def test_a_router_lowers_no_rate_and_alone_gets_rates_of_its_own():
    network = site("r1", layers=1)
    assert network.sending_bps(network.policy.sessions[0]) == (3.8e6,)
    assert network.layers_reaching("r1") == 1
    network.join("r2")  # an ordinary host here, on a link of 50 Mb/s
    assert network.sending_bps(network.policy.sessions[0]) == (47.5e6,)
    assert network.layers_reaching("r1") == 0


@pytest.mark.parametrize(
    ("policy", "keys", "fed"),
    [
        ({}, {"allow": "10.0.0.0/30"}, 0),
        ({}, {"allow": "10.0.0.4"}, 2),
        ({"detect_routers": False}, {}, 0),
        ({"detect_routers": False, "router_ports": ["s2:*eth3"]}, {}, 2),
    ],
)
def test_the_policy_decides_which_routers_are_fed(policy, keys, fed):
    assert site("r1", policy=policy, **keys).layers_reaching("r1") == fed


def test_a_router_outlasts_a_restart_and_is_forgotten_when_it_falls_silent():
    network = site("r1", version=0)
    network.hosts["r1"].router.interval_s = 1000
    network.run(3)
    with network.tracing("r1") as copies:
        network.start_controller()
        network.run(20)
    assert copies == {1} and not network.status()["sessions"][0]["receivers"]
    network.run(245)
    assert not network.status()["routers"] and network.layers_reaching("r1") == 0


@pytest.mark.parametrize(
    ("own", "wins"), [((), False), (("10.0.0.9",), False), (("10.0.0.3",), True)]
)
def test_the_lowest_address_queries(own, wins):
    network = site("r1")
    network.configure(replace(network.policy, querier=own, query_interval_s=2))
    network.run(30)
    ours = set(own or ["0.0.0.0"])
    assert general_queriers(network, "r1", 5) == (ours if wins else set())
    assert general_queriers(network, "h2", 5) == ours
    network.hosts["r1"].router = None
    network.run(530)
    assert general_queriers(network, "r1", 5) == ours and not network.status()["routers"]


def test_a_router_that_our_queries_have_silenced_stays_if_it_speaks_once_they_stop():
    network = site("r1")
    network.configure(replace(network.policy, querier=("10.0.0.3",), query_interval_s=30))
    router = network.hosts["r1"].router
    router.interval_s = 1e9
    network.run(3)
    for _ in range(3):
        assert general_queriers(network, "r1", 200) == {"10.0.0.3"}
        network.run(61)
        assert general_queriers(network, "r1", 250) == {"0.0.0.0"}
        assert network.layers_reaching("r1") == 2
        network.announce("r1")


def test_an_igmpv2_router_that_has_lost_the_election_is_kept_in_its_version_after_a_restart():
    network = site("r1", version=2, source=FAR, policy={"querier": "10.0.0.3"})
    router, heard = network.hosts["r1"].router, network.hosts["r1"].heard
    network.join("h2")
    router.yields, router.speaks_at = True, network.now + 255
    network.start_controller()
    for _ in range(16):
        heard.clear()
        network.run(20)
        assert not any("igmpv3_report" in packets.decode(frame) for frame in heard)
        assert network.status()["routers"]
    assert list(joined(network)) == [LAYERS[0]]


def test_a_router_that_has_lost_the_election_gets_a_report_in_each_of_our_query_intervals():
    network = site("r1", source=FAR, policy={"querier": "10.0.0.3", "query_interval": "5s"})
    network.hosts["r1"].router.speaks_at = network.now + 255
    network.join("h2")
    for _ in range(8):
        network.hosts["r1"].router.joined.clear()
        network.run(5)
        assert list(joined(network)) == [LAYERS[0]]
