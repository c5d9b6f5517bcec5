"""Streams from behind a multicast router, and for it."""

import pytest

from harness import packets
from harness.foreign import ip, linux_bridge
from harness.lab import GROUP, TV, controlled, in_lab, ofctl
from harness.networks import topology_of
from harness.sockets import arrives_whole, counted, probe, shell, sniffing, stopped, streams_in
from layercast.experiments.lab.namespaces import SCRATCH, run
from layercast.experiments.lab.processes import scratch_file
from layercast.experiments.lab.testbed import wait_for

INSIDE, PLAIN = "239.20.0.1", "239.77.0.1"


def policy(*sessions, **keys):
    inside = {"name": "inside", "source": "10.0.0.2", "group": INSIDE, "layer_rates": ["1M"]}
    return "--policy", scratch_file(".json", {"sessions": [*sessions, inside], **keys})


def joined(controller):
    return [group for router in controller.status()["routers"] for group in router["joined"]]


@in_lab
def test_a_line_up_behind_a_querier_costs_nothing_until_a_channel_is_joined():
    """The bridge queries from a lower address than ours, and forwards only what is joined."""
    timers = "mcast_query_interval 200 mcast_query_response_interval 50"
    querier = f"mcast_querier 1 mcast_query_use_ifaddr 1 mcast_startup_query_interval 100 {timers}"
    foreign = {"b1": linux_bridge(f"{querier} mcast_igmp_version 3", "10.0.0.100/8")}
    flag = policy(TV | {"channels": 200}, querier="10.0.0.200", query_interval="1s")
    topology = topology_of("studio h1 h2 outside", "studio-b1 outside-b1 b1-s1 s1-s2 s2-h1 s2-h2")
    testbed, controller = controlled(topology, *flag, "--no-probe", foreign=foreign)
    wait_for(lambda: controller.status()["routers"], "the querier")
    base, upper, idle = "239.10.1.143", "239.10.1.144", "239.10.0.3"  # of channel 200, and of 2
    for group in (base, upper, idle, PLAIN):
        probe(testbed, "studio", "send", group, 3e5, 60)
    probe(testbed, "h1", "send", INSIDE, 3e5, 60)
    assert [session["name"] for session in controller.status()["sessions"]] == ["inside"]

    member = probe(testbed, "h2", "listen", 60, base, PLAIN)
    wait_for(lambda: joined(controller) == [base, PLAIN], "the joins")
    with sniffing(testbed, "studio") as frames:
        assert arrives_whole(counted(testbed, ["h2"], base, upper, PLAIN))
        assert arrives_whole(counted(testbed, ["outside"], INSIDE))
    general_queries = (f for f in frames if packets.header_fields(f).get("ipv4_dst") == "224.0.0.1")
    assert {packets.header_fields(frame)["ipv4_src"] for frame in general_queries} == {"10.0.0.100"}
    assert idle not in run("bridge", "mdb", "show") and f"nw_dst={idle} " not in ofctl(
        "dump-flows", "s1"
    )
    member.terminate()
    wait_for(lambda: not joined(controller), "the leaves")
    wait_for(lambda: controller.status()["line_ups"][0]["open"] == 0, "the channel to close")

    ip("link set b1 type bridge mcast_router 2 mcast_snooping 0")  # all channels now arrive
    before = controller.status()["counters"]["packets"]
    with sniffing(testbed, "h2") as frames:
        assert arrives_whole(counted(testbed, ["outside"], idle))
    assert not streams_in(frames) and controller.status()["counters"]["packets"] < before + 40


@in_lab
def test_a_neighbours_leave_on_a_querying_bridge_costs_those_inside_nothing():
    """The bridge's next general query is two minutes away, and ours lowers its timer."""
    querier = "mcast_querier 1 mcast_query_use_ifaddr 1 mcast_startup_query_interval 100"
    timers = "mcast_query_response_interval 50 mcast_last_member_interval 50"
    foreign = {"b1": linux_bridge(f"{querier} {timers} mcast_igmp_version 3", "10.0.0.100/8")}
    topology = topology_of("studio h1 neighbour", "studio-b1 neighbour-b1 b1-s1 s1-s2 s2-h1")
    testbed, controller = controlled(topology, *policy(TV, querier="10.0.0.200"), foreign=foreign)
    ip("link set b1 down", "link set b1 up")
    wait_for(lambda: controller.status()["routers"], "the querier")
    probe(testbed, "studio", "send", f"{GROUP},{PLAIN}", 3e5, 60)
    member = probe(testbed, "h1", "listen", 60, GROUP, PLAIN)
    wait_for(lambda: joined(controller) == [GROUP, PLAIN], "the joins")
    assert arrives_whole(counted(testbed, ["neighbour"], GROUP, PLAIN, seconds=1))
    assert arrives_whole(counted(testbed, ["h1"], GROUP, PLAIN, seconds=5), at_least=170)
    assert arrives_whole({"h1": stopped(member)})


@pytest.mark.kernel
@pytest.mark.netem
@pytest.mark.needs("pimd")
@in_lab
def test_pimd_forwards_what_members_join_and_gets_what_is_sent_inside():
    topology = topology_of("router h1 h2 far", "router-s1 s1-s2 s2-h1 s2-h2 far-s3")
    outside = TV | {"source": "192.168.7.2"}
    testbed, controller = controlled(topology, *policy(outside))
    router, far = (testbed.net[name].pid for name in ("router", "far"))
    ip(f"link add up0 netns {router} type veth peer name up0 netns {far}")
    shell(
        testbed,
        "far",
        "ip link del far-eth0",
        "ip address add 192.168.7.2/24 dev up0",
        "ip link set up0 up",
        "ip route add default via 192.168.7.1",
        "ethtool -K up0 tx off",
    )
    shell(
        testbed,
        "router",
        "ip address add 192.168.7.1/24 dev up0",
        "ip link set up0 up",
        "sysctl -qw net.ipv4.ip_forward=1",
    )
    for host in ("h1", "h2"):
        shell(testbed, host, "ip route add default via 10.0.0.1")
    (SCRATCH / "pimd.conf").write_text("rp-address 192.168.7.1 224.0.0.0/4\n")
    testbed.start("router", "pimd", "--foreground", f"--config={SCRATCH}/pimd.conf")
    wait_for(lambda: controller.status()["routers"], "the router", 60)
    for group in (GROUP, "239.10.0.2", PLAIN):
        probe(testbed, "far", "send", group, 2e5, 120)
    probe(testbed, "h1", "send", INSIDE, 2e5, 120)

    def flows(host, *groups):
        totals = counted(testbed, [host], *groups, seconds=3)
        return all(t["packets"] > 20 for t in totals[host].values()) and arrives_whole(totals)

    member = probe(testbed, "h2", "listen", 120, GROUP, PLAIN)
    wait_for(lambda: flows("h2", GROUP, PLAIN), "the streams from outside", 40)
    assert joined(controller) == [GROUP, PLAIN]
    wait_for(lambda: flows("h2", GROUP, "239.10.0.2"), "the second layer", 40)
    wait_for(lambda: flows("far", INSIDE), "the stream from inside", 40)
    member.terminate()
    wait_for(lambda: not joined(controller), "the leaves")
