"""Plain groups, routers and stock senders beside the sessions, counted at the receivers."""

import time

import pytest

from harness.foreign import ip, linux_bridge
from harness.lab import (
    GROUP,
    await_warning,
    controlled,
    faults,
    in_lab,
    keep_receiving,
    link,
    listed,
    policy_flag,
    steady_rate_bps,
    stream_to,
)
from harness.networks import topology_of
from harness.sockets import arrives_whole, counted, probe, stopped
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import ReceiverProcess
from layercast.experiments.lab.testbed import wait_for

pytestmark = pytest.mark.alone

PLAIN, ADAPTIVE = "239.77.0.1", "239.20.0.1"


def watching(topology, **equipment):
    """A stock viewer at 10.0.0.2 watches a session of 2 Mb/s."""
    flags = policy_flag(layer_rates=["2M"], weight=1000)
    testbed, controller = controlled(topology, *flags, "--no-probe", **equipment)
    probe(testbed, "studio", "send", GROUP, 2e6, 60)
    probe(testbed, "viewer", "listen", 60, GROUP)
    wait_for(lambda: listed(controller, "10.0.0.2").get("layers"), "the viewer")
    return testbed, controller


def wait_out_the_reaction_time():
    """The manual promises that sessions are whole again after this long."""
    time.sleep(3)


@in_lab
def test_a_plain_group_is_held_back_on_the_link_where_it_would_harm_a_session():
    links = "studio-s1:50M s2-viewer:3M server-s1:50M s1-s2:20M s2-wide:50M"
    testbed, controller = watching(topology_of("studio viewer server wide", links))
    whole = probe(testbed, "wide", "listen", 60, PLAIN)
    probe(testbed, "viewer", "listen", 60, PLAIN)
    wait_for(lambda: [g for g in controller.status()["plain_groups"] if g["ports"] == 2], "members")
    probe(testbed, "server", "send", PLAIN, 3e6, 60)
    wait_out_the_reaction_time()
    totals = counted(testbed, ["viewer"], GROUP, PLAIN, seconds=2)["viewer"]
    assert totals[GROUP]["lost"] < 0.01 * totals[GROUP]["packets"]
    assert totals[PLAIN]["rate_bps"] == pytest.approx(0.85e6, rel=0.1)
    assert "850 kb/s" in await_warning(controller, "held back")
    (group,) = (g for g in controller.status()["plain_groups"] if g["group"] == PLAIN)
    assert group["measured_bps"] == pytest.approx(3e6, rel=0.2)
    assert link(controller, "s2", "10.0.0.2")["load_bps"] == pytest.approx(2.85e6)
    totals = stopped(whole)[PLAIN]
    assert totals["lost"] < 0.005 * totals["packets"] and not totals["duplicates"]


@in_lab
def test_a_bridge_that_is_taken_for_a_router_gets_only_what_is_left_of_the_trunk():
    def unplugged_querier(name):
        linux_bridge("mcast_querier 1 mcast_query_use_ifaddr 1", "10.0.0.100/8")(name)
        ip(f"link set {name} down")

    links = "studio-s1:50M s2-viewer:50M server-s1:50M s1-s2:5M s2-b1:50M b1-behind"
    topology = topology_of("studio viewer server behind", links)
    testbed, controller = watching(topology, foreign={"b1": unplugged_querier})
    probe(testbed, "server", "send", PLAIN, 8e6, 60)
    ip("link set b1 up")
    wait_for(lambda: controller.status()["routers"], "the querier")
    wait_out_the_reaction_time()
    totals = counted(testbed, ["viewer"], GROUP, seconds=2)["viewer"][GROUP]
    assert totals["lost"] < 0.01 * totals["packets"]
    assert link(controller, "s1", "s2")["load_bps"] == pytest.approx(4.75e6)
    planned = pytest.approx(4.75e6, rel=0.03)
    wait_for(lambda: link(controller, "s1", "s2")["measured_bps"] == planned, "the queue to drain")


@in_lab
def test_a_stock_sender_is_planned_at_what_it_sends_and_a_restart_keeps_that():
    flags = policy_flag(layer_rates=None, layers=2, mode="replicated", adaptive_group=ADAPTIVE)
    topology = topology_of("studio viewer slow", "studio-s1:50M s1-viewer:4M s1-slow:1M")
    testbed, controller = controlled(topology, *flags)
    for group, rate_bps in ((GROUP, 0.5e6), ("239.10.0.2", 3e6)):
        probe(testbed, "studio", "send", group, rate_bps, 60)
    for host in ("viewer", "slow"):
        probe(testbed, host, "listen", 60, ADAPTIVE)
    wait_for(lambda: listed(controller, "10.0.0.2").get("layer_numbers") == [2], "the fast stream")
    wait_for(lambda: controller.status()["settled"], "the move")
    listeners = {host: probe(testbed, host, "listen", 60, ADAPTIVE) for host in ("viewer", "slow")}
    controller.process.kill()
    controller.process.wait()
    controller.start()
    wait_for(
        lambda: listed(controller, "10.0.0.2") and controller.status()["settled"], "the restart"
    )
    wait_for(
        lambda: controller.status()["sessions"][0]["layers"][1]["measured_bps"], "the counters"
    )
    totals = {host: stopped(listener) for host, listener in listeners.items()}
    assert arrives_whole(totals)
    assert [t[ADAPTIVE]["rate_bps"] for t in totals.values()] == pytest.approx(
        [3e6, 0.5e6], rel=0.05
    )


@in_lab
def test_the_slowest_viewer_loses_no_packet_when_its_link_is_lowered_a_little():
    topology = topology_of("studio viewer", "studio-s1:50M s1-viewer:2M")
    testbed, controller = controlled(topology, *policy_flag(layer_rates=None, layers=2))
    receiver = stream_to(testbed, "viewer")
    before = faults(receiver)
    for rate_bps in (1.88e6, 1.76e6, 1.64e6):
        testbed.shape({a: rate_bps for a in testbed.topology.network.links if a.head == "viewer"})
        expected = pytest.approx(0.95 * rate_bps)
        wait_for(lambda e=expected: listed(controller, "10.0.0.2")["rate_bps"] == e, "the new rate")
    keep_receiving(receiver, packets=50)
    assert faults(receiver) == before


@in_lab
def test_a_viewer_gets_the_narrow_spare_while_a_leaf_switch_is_out_of_contact():
    links = "studio-s1:50M s4-viewer:50M s5-leaf:50M s1-s4:10M s1-s3:4M s3-s4:4M s1-s5:20M"
    topology = topology_of("studio viewer leaf", links)
    testbed, controller = controlled(topology, *policy_flag(layer_rates=None, layers=2))
    viewer = stream_to(testbed, "viewer")
    leaf = ReceiverProcess(testbed, "leaf", "tv")
    wait_for(lambda: listed(controller, "10.0.0.3").get("layers") == 2, "the leaf's layers")
    wait_for(lambda: controller.status()["settled"], "the plan")
    # Giving the switch another controller keeps its entries, which removing this one would not.
    run("ovs-vsctl", "set-controller", "s5", "tcp:127.0.0.1:1")
    await_warning(controller, "s5 is not connected")
    testbed.set_link(testbed.topology.arcs_by_ends["s1", "s4"][0], up=False)
    wait_for(lambda: listed(controller, "10.0.0.2")["rate_bps"] == 3.8e6, "the spare path", 5)
    keep_receiving(viewer, leaf)
    assert steady_rate_bps(viewer, 1) == pytest.approx(3.8e6, rel=0.05)
