"""Linux hosts that filter, vanish, move and share a port."""

import pytest

from harness import packets
from harness.lab import GROUP, controlled, in_lab, link, policy_flag, served
from harness.networks import topology_of
from harness.sockets import (
    answers_ping,
    enable_ipv6,
    is_flawless,
    probe,
    result,
    send_frames,
    shell,
    sniffing,
    stopped,
    streams_in,
)
from layercast.experiments.lab.testbed import wait_for

QUICK = {"query_interval": "1s", "layer_rates": ["500k"]}


def start_sender(testbed, controller):
    sender = probe(testbed, "studio", "send", GROUP, 5e5, 60)
    wait_for(lambda: link(controller, "10.0.0.1", "s1"), "the source")
    return sender


def await_queries(controller, answers):
    goal = controller.status()["counters"]["reports"] + answers
    wait_for(lambda: controller.status()["counters"]["reports"] >= goal, "some rounds of queries")


@pytest.mark.parametrize(
    ("group", "source", "other"),
    [(GROUP, "10.0.0.1", "10.0.0.9"), ("ff15::1", "fd00::1", "fd00::9")],
)
@in_lab
def test_source_filters_decide_what_comes_down_the_wire(group, source, other):
    filters = {
        "h1": ("only", source, {group}),
        "h2": ("only", other, set()),
        "h3": ("without", source, set()),
        "h4": ("without", other, {group}),
    }
    star = topology_of("studio h1 h2 h3 h4", "studio-s1 s1-s2 s2-h1 s2-h2 s2-h3 s2-h4")
    testbed, controller = controlled(star, *policy_flag(**QUICK, group=group, source=source))
    enable_ipv6(testbed)
    probe(testbed, "studio", "send", group, 5e5, 60)
    for host, (kind, address, _) in filters.items():
        probe(testbed, host, kind, group, address)
    wait_for(lambda: len(served(controller)) == 2, "the joins")
    await_queries(controller, 12)
    for host, (*_, expected) in filters.items():
        with sniffing(testbed, host) as frames:
            assert is_flawless(result(probe(testbed, "h4", "listen", 0.3, group)))
        assert streams_in(frames) == expected, host


@in_lab
def test_a_member_that_answers_stays_and_one_that_vanishes_times_out():
    testbed, controller = controlled("ring", *policy_flag(**QUICK))
    start_sender(testbed, controller)
    staying, _ = (probe(testbed, host, "listen", 60, GROUP) for host in ("h1", "h2"))
    wait_for(lambda: len(served(controller)) == 2, "the joins")
    shell(testbed, "h2", "tc qdisc replace dev h2-eth0 root pfifo limit 0")
    wait_for(lambda: served(controller) == {"10.0.0.2"}, "the silent member to time out", 6)
    with sniffing(testbed, "h2") as frames:
        await_queries(controller, 1)
    assert not streams_in(frames) and is_flawless(stopped(staying))


@pytest.mark.parametrize("version", [2, 3])
@in_lab
def test_hosts_behind_a_hub_beside_another_querier(version):
    links = "studio-s1 s1-s2 s2-hub hub-h1 hub-h2 hub-router s2-apart"
    topology = topology_of("studio h1 h2 router apart", links)
    testbed, controller = controlled(topology, *policy_flag(**QUICK), hubs=["hub"])
    start_sender(testbed, controller)
    lldp, *queries = packets.other_devices_chatter("02:00:00:00:00:04")
    # One IGMPv2 query would make IGMPv3 hosts fall back.
    send_frames(testbed, "router", [lldp, *queries[version - 2 :]], 4, 60)
    members = "h1", "h2", "apart"
    for host in members:
        shell(testbed, host, f"sysctl -q net.ipv4.conf.{host}-eth0.force_igmp_version={version}")
    with sniffing(testbed, "apart") as frames:
        leaving, *staying = (probe(testbed, host, "listen", 60, GROUP) for host in members)
        await_queries(controller, 20)
        assert is_flawless(stopped(leaving))
        if version == 2:  # whose kernel says so only if it was the last to report
            leave = packets.old_report(testbed.net["h1"].MAC(), "10.0.0.2", GROUP, 0x17)
            send_frames(testbed, "h1", [leave])
        wait_for(lambda: "10.0.0.2" not in served(controller), "the leave")
        await_queries(controller, 20)
    assert served(controller) == {"10.0.0.3", "10.0.0.5"}
    assert all(is_flawless(stopped(listener)) for listener in staying)
    igmp_from = {
        h["ipv4_src"] for h in map(packets.header_fields, frames) if h.get("ip_proto") == 2
    }
    assert igmp_from == {
        "0.0.0.0",
        "203.0.113.254",
    }  # the controller's queries, and no one's reports


@in_lab
def test_old_hosts_outlast_a_restart_and_a_neighbours_leave():
    """On one hub, an IGMPv2 host's report suppresses its neighbour's. On the other is IGMPv1."""
    links = "studio-s1 s1-hub1 hub1-a hub1-b s1-hub2 hub2-old hub2-c"
    versions = {"a": 2, "b": 2, "old": 1, "c": 2}
    topology = topology_of("studio a b old c", links)
    flags = policy_flag(layer_rates=["500k"])
    testbed, controller = controlled(topology, *flags, hubs=["hub1", "hub2"])
    start_sender(testbed, controller)
    for host, version in versions.items():
        shell(testbed, host, f"sysctl -q net.ipv4.conf.{host}-eth0.force_igmp_version={version}")
    listeners = {host: probe(testbed, host, "listen", 90, GROUP) for host in versions}
    wait_for(lambda: len(served(controller)) == 4, "the joins")
    controller.process.kill()
    controller.process.wait()
    controller.start()
    controller.wait_until_up()
    heard = wait_for(lambda: served(controller) & {"10.0.0.2", "10.0.0.3"}, "a report")
    wait_for(lambda: controller.status()["settled"], "the restart")
    for host in ("a" if "10.0.0.2" in heard else "b", "c"):
        assert is_flawless(stopped(listeners.pop(host)))
    result(probe(testbed, "studio", "listen", 12, "239.7.7.7"))  # IGMPv1 may take 10 s to answer
    for host, listener in listeners.items():
        assert is_flawless(result(probe(testbed, host, "listen", 0.3, GROUP))), host
        assert is_flawless(stopped(listener)), host


@in_lab
def test_a_late_sender_reaches_receivers_on_its_own_port_and_switch_once():
    links = "studio-hub hub-beside hub-s1 s1-near s1-s2 s2-far"
    topology = topology_of("studio beside near far", links)
    testbed, controller = controlled(topology, *policy_flag(**QUICK), hubs=["hub"])
    listeners = [probe(testbed, host, "listen", 60, GROUP) for host in ("beside", "near", "far")]
    wait_for(lambda: len(controller.status()["sessions"][0]["receivers"]) == 3, "the joins")
    probe(testbed, "studio", "send", GROUP, 5e5, 2).wait()
    for totals in map(stopped, listeners):
        assert is_flawless(totals) and totals[GROUP]["packets"] > 60


@in_lab
def test_a_sender_and_a_receiver_that_move_are_followed():
    testbed, controller = controlled("ring", *policy_flag(**QUICK))
    start_sender(testbed, controller).kill()
    assert answers_ping(testbed, "h1", "10.0.0.3")  # It is first known by its own address.
    shell(testbed, "studio", "ip address del 10.0.0.1/8 dev studio-eth0")
    shell(
        testbed,
        "h1",
        "ip address add 10.0.0.1/32 dev h1-eth0",
        "ip route replace 224.0.0.0/4 dev h1-eth0 src 10.0.0.1",
    )
    probe(testbed, "h1", "send", GROUP, 5e5, 60)
    probe(testbed, "h2", "listen", 60, GROUP)
    wait_for(lambda: link(controller, "10.0.0.1", "s2").get("load_bps"), "the tree to start at s2")
    shell(testbed, "h2", "ip link set h2-eth0 down")
    shell(testbed, "h3", "ip link set h3-eth0 address 02:00:00:00:00:03")
    assert result(probe(testbed, "h3", "listen", 1, GROUP))[GROUP]["packets"] > 30
    wait_for(lambda: not link(controller, "s2", "s3")["load_bps"], "the old branch to go")


@in_lab
def test_groups_that_share_a_mac_address_are_kept_apart():
    twins = {"h1": GROUP, "h2": "239.138.0.1", "h3": "225.10.0.1"}  # a layer, and two plain groups
    testbed, _ = controlled("ring", *policy_flag(**QUICK))
    for host, group in twins.items():
        probe(testbed, "studio", "send", group, 2e5, 60)
        probe(testbed, host, "listen", 60, group)
    for host, group in twins.items():
        with sniffing(testbed, host) as frames:
            wait_for(lambda: is_flawless(result(probe(testbed, host, "listen", 0.5, group))), group)
        assert streams_in(frames) == {group}


@in_lab
def test_a_source_specific_group_reaches_only_those_that_name_its_source():
    testbed, controller = controlled(topology_of("studio h1 h2", "studio-s1 s1-h1 s1-h2"))
    any_source = probe(testbed, "h1", "listen", 60, "232.1.1.1")
    probe(testbed, "h2", "only", "232.1.1.1", "10.0.0.1")
    probe(testbed, "studio", "send", "232.1.1.1", 2e5, 60)
    wait_for(lambda: any(g["ports"] for g in controller.status()["plain_groups"]), "the group")
    with sniffing(testbed, "h2") as frames:
        result(probe(testbed, "h1", "listen", 0.5, "232.1.1.1"))
    assert streams_in(frames) == {"232.1.1.1"} and not stopped(any_source)["232.1.1.1"]["packets"]


@in_lab
def test_ipv6_sessions_many_groups_and_mdns():
    testbed, controller = controlled(
        "ring", *policy_flag(layer_rates=["500k"] * 2, group="ff15::1")
    )
    enable_ipv6(testbed)
    shell(testbed, "h2", "sysctl -q net.ipv6.conf.h2-eth0.force_mld_version=1")
    few, many = ["ff15::1", "ff15::2", "224.0.0.251"], [f"239.30.0.{n}" for n in range(1, 26)]
    listeners = [probe(testbed, host, "listen", 30, *few) for host in ("h2", "h3")]
    crowded = probe(testbed, "h1", "listen", 30, *many)

    def layers():
        return [r["layers"] for r in controller.status()["sessions"][0]["receivers"]]

    wait_for(lambda: len(controller.status()["plain_groups"]) == 25, "25 groups")
    wait_for(lambda: layers() == [2, 2], "MLD joins")
    senders = [probe(testbed, "studio", "send", g, 2e5, 2) for g in (*few, many[0], many[-1])]
    assert not any(sender.wait() for sender in senders)
    first, *_, last = stopped(crowded).values()
    for totals in (first, last, *(t for each in listeners for t in stopped(each).values())):
        assert totals["packets"] >= 45 and totals["duplicates"] == 0
