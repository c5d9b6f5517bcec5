"""Nobody gets nothing while something fits, and no port gets more than fits. On the model."""

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation
from harness.witness import Witness
from layercast.control.events import ShaperRead

BASE, ADDRESS = "239.10.0.1", "239.20.0.1"
STAR = topology_of("studio slow fast", "studio-s1:50M s1-s2:20M s2-slow:2M s2-fast:8M")
SPARE = "studio-s1:50M s1-s2:10M s2-s4:10M s1-s3:{0} s3-s4:{0} s4-viewer:50M s1-s5:50M s5-leaf:50M"


def set_shaper(network, tail, head, rate_bps):
    network.tell_controller(ShaperRead(*network.port(tail, head), rate_bps))


def received_bps(network, host):
    return network.received_bps(host).total()


@pytest.mark.parametrize("keys", [{}, {"mode": "replicated"}, {"routing": "coded"}])
@pytest.mark.parametrize("by", ["its link", "its report"])
def test_the_slowest_viewer_keeps_its_base_layer_while_that_is_slowed(by, keys):
    star = Simulation(STAR, layers=2, **keys)
    star.hello("slow", "receive", "tv")
    star.join("slow", "fast")
    star.planning_s = 0.1
    for rate_bps in (1.9e6, 1.8e6, 0.3e6):
        if by == "its link":
            set_shaper(star, "s2", "slow", rate_bps)
        else:
            star.hello("slow", "receive", "tv", reported_bps=0.95 * rate_bps)
        for _ in range(30):
            star.run(0.005)
            assert received_bps(star, "slow") > 0
        assert received_bps(star, "slow") == pytest.approx(0.95 * rate_bps)


@pytest.mark.parametrize("keys", [{}, {"mode": "replicated"}, {"max_delay": "1s"}])
@pytest.mark.parametrize("how", ["closed", "mute"])
def test_a_viewer_gets_the_narrow_spare_although_a_switch_elsewhere_is_out_of_contact(how, keys):
    network = Simulation(topology_of("studio viewer leaf", SPARE.format("4M")), layers=2, **keys)
    network.join("viewer", "leaf")
    network.mute.add(network.dpids["s5"])
    if how == "closed":
        network.disconnect("s5")
    network.run(3)
    network.set_link("s2", "s4", up=False)
    network.run(1)
    for _ in range(20):
        assert received_bps(network, "viewer") == pytest.approx(3.8e6)
        assert received_bps(network, "leaf") >= 3.8e6
        network.run(1)
    network.mute.clear()
    network.connect("s5")
    network.settle()
    assert received_bps(network, "leaf") > 40e6


@pytest.mark.parametrize("group", [BASE, "239.77.0.1"])
def test_a_tree_goes_around_a_failure_while_one_of_its_switches_is_out_of_contact(group):
    """A delay bound, like a plain group, has the tree moved and not repaired in place."""
    topology = topology_of("studio viewer leaf", SPARE.format("9M"))
    network = Simulation(topology, layer_rates="1M", max_delay="1s")
    network.hosts["studio"].stock_bps["239.77.0.1"] = 1e6
    network.subscribe("viewer", [group])
    network.subscribe("leaf", [group])
    network.run(2)
    (used,) = {"s2", "s3"} & {f"s{dpid}" for dpid in network.switches if uses(network, dpid, group)}
    network.disconnect("s5")
    network.after_each_change.append(lambda: assert_once_at_the_leaf(network, group))
    network.set_link(used, "s4", up=False)
    network.run(0.5)
    assert network.trace("studio", group).copies == {"viewer": 1, "leaf": 1}
    network.run(10)
    network.connect("s5")
    with network.tracing("viewer") as copies:
        network.run(10)
    assert network.trace("studio", group).copies == {"viewer": 1, "leaf": 1}
    assert group != BASE or copies == {1}


def uses(network, number, group):
    dpid = network.dpids.get(f"s{number}")
    return any(at[0] == dpid for at in network.trace("studio", group).crossed)


def assert_once_at_the_leaf(network, group):
    copies = network.trace("studio", group).copies
    assert copies["leaf"] == 1 and copies["viewer"] <= 1


@pytest.mark.parametrize(("spare", "layers"), [("0.9M", 0), ("2M", 1), ("4M", 2), ("8M", 3)])
def test_a_detour_protects_the_layers_that_it_has_room_for(spare, layers):
    topology = topology_of("studio viewer leaf", SPARE.format(spare))
    for link in topology["links"][3:5]:
        link["cost"] = 5
    network = Simulation(topology, layer_rates="1M,2M,4M", protect=True, routing="lvmsr")
    network.join("viewer")
    assert bool(network.status()["sessions"][0]["detours_short_of_room"]) == (layers < 3)
    network.controller = None
    network.set_link("s2", "s4", up=False)
    assert network.layers_reaching("viewer") == layers
    assert received_bps(network, "viewer") == sum([1e6, 2e6, 4e6][:layers])


def test_sessions_share_a_detour_with_their_base_layers_first():
    topology = topology_of("studio viewer leaf", SPARE.format("4.5M") + " s3-near:50M")
    topology["hosts"].append("near")
    for link in topology["links"][3:5]:
        link["cost"] = 5
    keys = {"source": "studio", "layer_rates": "1M,2M"}
    sessions = [{"name": "a", "protect": True}, {"name": "b", "protect": True}, {"name": "c"}]
    network = Simulation(topology, {"sessions": [session | keys for session in sessions]})

    def after_a_cut():
        network.run(1)
        for dpid, number in network.ends("s2", "s4"):
            network.switches[dpid].ports_up[number] = False
        layers = [network.layers_reaching("viewer", session) for session in (0, 1)]
        for dpid, number in network.ends("s2", "s4"):
            network.switches[dpid].ports_up[number] = True
        return layers

    network.join("viewer", session=0)
    network.join("viewer", session=1)
    assert after_a_cut() == [2, 1]
    network.join("near", session=2, layers=1)
    assert after_a_cut() == [1, 1]


@pytest.mark.parametrize("joins_after_s", [0.3, 0.7, 0.751, 0.753])
def test_a_host_that_joins_during_planning_keeps_its_base_layer(joins_after_s):
    star = Simulation(STAR, layers=2)
    star.join("slow", "fast")
    star.planning_s = 0.5
    star.leave("slow", settle=False)  # The plan that this starts has a faster base layer.
    star.run(joins_after_s)
    star.join("slow", settle=False)
    star.run(0)
    was_served = star.layers_reaching("slow") == 1
    with star.tracing("slow", layers=1) as copies, star.tracing("fast", layers=1) as others:
        star.settle()
    assert was_served or joins_after_s > 0.75
    assert not (was_served and 0 in copies) and others <= {1}
    assert received_bps(star, "slow") == 1.9e6


def test_a_host_that_joins_during_planning_keeps_its_link_against_another_session():
    links = "a-s1:50M b-s1:50M s1-s2:8M s2-slow:2M s2-fast:50M s2-late:50M"
    sessions = [
        {"name": "a", "source": "a", "layers": 1},
        {"name": "b", "source": "b", "layer_rates": "3M"},
    ]
    network = Simulation(topology_of("a b slow fast late", links), {"sessions": sessions})
    Witness(network)
    network.join("slow", "fast")
    network.planning_s = 0.5
    network.leave("slow", settle=False)
    network.run(0.4)
    network.join("late", session=1, settle=False)
    network.run(0.01)
    with network.tracing("late", session=1) as copies:
        network.settle()
    assert copies <= {1} and received_bps(network, "fast") == pytest.approx(4.6e6)


def shared_port(**keys):
    def equip(network):
        network.add_host("box", network.hosts["viewer"].at, "10.0.0.51")

    topology = topology_of("studio viewer", "studio-s1:50M s1-viewer:4.5M")
    return Simulation(topology, prepare=equip, mode="replicated", adaptive_group=ADDRESS, **keys)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("keys", "group", "carried_bps"),
    [
        ({"layer_rates": "1M,3M"}, "239.10.0.2", 4e6),
        ({"layer_rates": "2M,3M"}, BASE, 4e6),
        ({"layers": 2}, BASE, 4.275e6),
    ],
)
def test_a_port_is_planned_for_both_addresses_of_a_stream(keys, group, carried_bps, order):
    network = shared_port(**keys)

    def look():
        assert network.offered_bps(network.port("s1", "viewer")).total() <= 4.275e6

    for name, address in [("box", ADDRESS), ("viewer", group)][::order]:
        network.subscribe(name, [address])
        for _ in range(20):
            network.run(0.05)
            look()
    assert network.offered_bps(network.port("s1", "viewer")).total() == pytest.approx(carried_bps)
    assert network.link("s1", "viewer")["load_bps"] == pytest.approx(carried_bps)


@pytest.mark.parametrize("order", [1, -1])
def test_a_host_that_changes_addresses_during_a_restart_gets_its_stream_once(order):
    network = shared_port(layer_rates="1M,3M")
    old, new = [ADDRESS, "239.10.0.2"][::order]
    network.subscribe("viewer", [old])
    network.run(1)
    network.start_controller()
    network.unsubscribe("viewer", [old])
    network.subscribe("viewer", [new])
    for _ in range(150):
        network.run(0.1)
        assert received_bps(network, "viewer") <= 3e6
        if network.controller.is_settled:
            assert network.trace("studio", "239.10.0.2").fields["viewer"]["ipv4_dst"] == new
