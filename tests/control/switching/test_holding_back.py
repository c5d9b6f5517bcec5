"""Plain groups and routers' feeds beside the sessions, with real rates. On the model."""

import pytest

from harness.hosts import Router
from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.traffic.rate_estimate import RateEstimate

BASE, PLAIN, OTHER = "239.10.0.1", "239.77.0.1", "239.77.0.2"
LINKS = "studio-s1:50M server-s1:50M s1-s2:20M s2-viewer:3M s2-wide:50M s2-narrow:1M"


def site(links=LINKS, prepare=None, **keys):
    network = Simulation(
        topology_of("studio server viewer wide narrow", links), prepare=prepare, **keys
    )
    network.join("viewer")
    return network


def send(network, rate_bps, *members, group=PLAIN):
    network.hosts["server"].stock_bps[group] = rate_bps
    for name in members:
        network.subscribe(name, [group])


def received_bps(network, host, group=PLAIN):
    return network.received_bps(host)[group]


def carried_bps(network, tail, head):
    return network.offered_bps(network.port(tail, head)).total()


@pytest.mark.parametrize("weight", [1, 1000])
@pytest.mark.parametrize("has_groups", [True, False])
def test_a_group_that_does_not_fit_is_held_back_on_that_link_alone(has_groups, weight):
    def equip(network):
        network.switch("s2").has_groups = has_groups

    network = site(prepare=equip, layer_rates="2M", weight=weight)
    send(network, 3e6, "viewer", "wide")
    network.run(3)
    assert carried_bps(network, "s2", "viewer") == pytest.approx(2.85e6, rel=1e-3)
    assert (received_bps(network, "viewer", BASE), received_bps(network, "wide")) == (2e6, 3e6)
    network.run(2)
    status, link = network.status(), network.link("s2", "viewer")
    assert (link["load_bps"], link["plain_bps"]) == pytest.approx((2.85e6, 0.85e6))
    assert link["measured_bps"] == pytest.approx(2.85e6, rel=0.01)
    (group,) = status["plain_groups"]
    assert (group["rate_bps"], group["measured_bps"]) == pytest.approx((3e6, 3e6), rel=0.01)
    assert [(k["from"], k["to"]) for k in group["held_back"]] == [("s2", "viewer")]
    assert any("is held back to 850 kb/s at s2:2" in warning for warning in status["warnings"])
    assert network.trace("server", PLAIN).copies == {"viewer": 1, "wide": 1}


def test_a_session_with_free_rates_shares_a_link_by_weight_and_gets_it_back():
    network = site(layers=1, weight=2)
    send(network, 3e6, "viewer")
    network.run(4)
    assert received_bps(network, "viewer", BASE) == pytest.approx(1.9e6)
    assert received_bps(network, "viewer") == pytest.approx(0.95e6, rel=0.01)
    send(network, 0.5e6)
    network.run(5)
    assert received_bps(network, "viewer") == 0.5e6
    assert received_bps(network, "viewer", BASE) == pytest.approx(2.35e6, rel=0.01)
    network.unsubscribe("viewer", [PLAIN])
    network.settle()
    assert received_bps(network, "viewer", BASE) == 2.85e6


def test_each_port_gets_its_own_part_and_never_a_packet_twice():
    network = site(layer_rates="2M")
    send(network, 3e6, "viewer", "wide", "narrow")
    network.run(4)
    rates_bps = [received_bps(network, host) for host in ("wide", "narrow", "viewer")]
    assert rates_bps == pytest.approx([3e6, 0.95e6, 0.85e6], rel=0.01)

    def look():
        copies = network.trace("server", PLAIN).copies
        assert copies["wide"] == 1 and set(copies.values()) == {1}

    network.after_each_change.append(look)
    for change in (network.leave, network.join, network.leave):
        change("viewer")
    assert received_bps(network, "viewer") > 2.8e6
    send(network, 0.5e6)
    network.run(5)
    assert not network.tree_meters("s2") and not network.status()["warnings"]


def test_a_join_takes_its_room_from_a_group_at_once_and_a_restart_does_not_give_it_back():
    network = site(layer_rates="2M")
    network.leave("viewer")
    send(network, 3e6, "viewer")
    network.run(4)
    network.join("viewer", settle=False)
    network.run(0.05)
    assert received_bps(network, "viewer", BASE) == 2e6
    network.start_controller()
    for _ in range(100):
        network.run(0.1)
        assert carried_bps(network, "s2", "viewer") <= 2.85e6


def test_a_group_that_fits_its_share_loses_nothing_to_a_restart_and_is_joined_quickly():
    network = site(layers=1)
    send(network, 0.5e6, "wide")
    network.run(4)
    network.subscribe("viewer", [PLAIN])
    network.run(0.1)
    network.start_controller()
    for _ in range(200):
        assert received_bps(network, "viewer") == 0.5e6
        network.run(0.05)


def test_a_switch_without_meters_holds_a_whole_group_back_but_only_for_a_session():
    def equip(network):
        network.switch("s2").meter_flags = 0

    network = site(prepare=equip, layer_rates="2M")
    send(network, 3e6, "viewer", "narrow")
    network.run(4)
    assert (received_bps(network, "viewer"), received_bps(network, "narrow")) == (0, 3e6)


def test_a_router_gets_only_what_sessions_and_members_leave():
    def equip(network):
        network.hosts["wide"].router = Router()

    network = site(LINKS.replace("20M", "5M"), equip, layer_rates="2M")
    send(network, 8e6)
    send(network, 0.5e6, "narrow", group=OTHER)
    network.run(4)
    assert (received_bps(network, "viewer", BASE), received_bps(network, "narrow", OTHER)) == (
        2e6,
        5e5,
    )
    assert received_bps(network, "wide") == pytest.approx(2.25e6, rel=0.01)
    trunk, feed = network.link("s1", "s2"), network.link("s2", "wide")
    assert trunk["load_bps"] == pytest.approx(4.75e6)
    assert (feed["feeds_bps"], feed["load_bps"]) == pytest.approx((2e6, 4.75e6), rel=0.01)


def test_a_routers_feed_gives_way_to_a_members_group():
    def equip(network):
        network.hosts["wide"].router = Router()

    network = site(LINKS.replace("20M", "3.5M"), equip, layer_rates="1M,2M")
    network.leave("viewer")
    assert network.layers_reaching("wide") == 2
    send(network, 2e6, "viewer")
    network.run(4)
    assert received_bps(network, "viewer") == 2e6 and network.layers_reaching("wide") == 1


def test_one_short_sample_beside_a_streams_first_does_not_lower_its_rate():
    """These are the samples of a stream of 1 Mb/s, as Open vSwitch's lagging counters give them."""
    estimate, rates_bps = RateEstimate(), []
    for sample_bps in (0.45e6, 1e6, 0.53e6, 1e6, 1.45e6, 1e6, 0, 0, 0):
        estimate.add(sample_bps, jump=1.6)
        rates_bps.append(estimate.rate_bps)
    assert rates_bps[:4] == [0.45e6, 1e6, 1e6, 1e6] and rates_bps[-1] == 0
