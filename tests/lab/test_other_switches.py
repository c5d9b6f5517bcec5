"""Beside switches that are not ours: shared segments, snooping, VLANs, and flooding."""

import time

import pytest

from harness import packets
from harness.foreign import access_switch, ip, linux_bridge
from harness.lab import GROUP, TV, controlled, in_lab, ofctl, policy_flag
from harness.networks import topology_of
from harness.sockets import (
    answers_ping,
    arrives_whole,
    counted,
    probe,
    result,
    send_frames,
    shell,
    sniffing,
    stopped,
    streams_in,
)
from layercast.experiments.lab.processes import scratch_file
from layercast.experiments.lab.testbed import wait_for

PLAIN, BROADCAST = "239.77.0.1", "10.255.255.255"
PASSES_LLDP = "group_fwd_mask 0x4000"


def segments(controller):
    """The numbers of forwarding and of blocked ports of each shared segment."""
    listed = controller.status()["segments"]
    return sorted((len(segment["forwarding"]), len(segment["blocked"])) for segment in listed)


def broadcasts_arrive_once(testbed, sender, hosts, count=50):
    listeners = [probe(testbed, host, "listen", 20, BROADCAST) for host in hosts]
    probe(testbed, sender, "send", BROADCAST, 200 * 8 * 1042, count / 200).wait()
    assert answers_ping(testbed, sender, testbed.topology.addresses[hosts[-1]])  # they are through
    return [stopped(listener)[BROADCAST]["packets"] for listener in listeners] == [count] * len(
        hosts
    )


@in_lab
def test_streams_cross_bridges_that_have_hosts_and_several_of_our_switches():
    """b1 passes no LLDP and has three of our ports. b2 passes LLDP, and so looks like a cable."""
    hosts = "h1", "h2", "h3", "h4", "h5"
    links = "studio-s1 s1-s4 s1-b1 s4-b1 b1-s2 s2-b2 b2-s3 b1-h1 s2-h2 b2-h3 s3-h4 s4-h5"
    foreign = {"b1": linux_bridge(), "b2": linux_bridge(PASSES_LLDP)}
    topology = topology_of(" ".join(("studio", *hosts)), links)
    testbed, controller = controlled(topology, *policy_flag(), foreign=foreign)
    probe(testbed, "studio", "send", GROUP, 5e5, 60)
    probe(testbed, "h2", "send", PLAIN, 5e5, 60)
    members = [probe(testbed, host, "listen", 60, GROUP) for host in ("h1", "h3")]
    wait_for(lambda: segments(controller) == [(2, 0), (2, 1)], "the segments")
    wait_for(lambda: controller.status()["settled"], "the plan")
    assert arrives_whole(counted(testbed, hosts, GROUP, PLAIN))
    assert broadcasts_arrive_once(testbed, "h3", ["studio", "h1", "h2", "h4", "h5"])
    assert all(answers_ping(testbed, "h1", f"10.0.0.{number}") for number in (1, 3, 4, 5, 6))

    ip("link set s1-eth2 down")  # s4 is now behind b1 too
    wait_for(lambda: segments(controller) == [(2, 0), (3, 0)], "the blocked port to forward")
    wait_for(lambda: controller.status()["settled"], "the plan")
    assert arrives_whole(counted(testbed, hosts, GROUP, PLAIN))
    assert broadcasts_arrive_once(testbed, "h5", ["studio", "h1", "h2", "h3", "h4"])
    assert not any(stopped(member)[GROUP]["duplicates"] for member in members)


@pytest.mark.alone
@in_lab
def test_the_switches_flood_by_themselves_and_a_loop_that_appears_is_cut():
    links = "h1-s1 s1-s2 s2-s3 s3-s1 s2-h2 s3-h3 s1-b1 s3-b2"
    foreign = dict.fromkeys(("b1", "b2"), linux_bridge())
    flag = "--policy", scratch_file(".json", {"storm_limit": 2000})
    testbed, controller = controlled(topology_of("h1 h2 h3", links), *flag, foreign=foreign)

    # 8 Mb/s to an address that has never been heard, and meanwhile ARP from the same sender.
    shell(
        testbed,
        "h2",
        "ip link add link h2-eth0 name quiet address 02:00:00:00:07:07 type macvlan",
        "sysctl -qw net.ipv6.conf.quiet.disable_ipv6=1",
        "ip address add 10.7.7.7/32 dev quiet",
        "ip link set quiet up",
    )
    shell(testbed, "h1", "ip neigh add 10.7.7.7 lladdr 02:00:00:00:07:07 dev h1-eth0")
    listener = probe(testbed, "h2", "listen", 20, "10.7.7.7")
    sender = probe(testbed, "h1", "send", "10.7.7.7", 8e6, 2)
    wait_for(lambda: "hard_timeout=1" in ofctl("dump-flows", "s1"), "the stream to be under way")
    assert answers_ping(testbed, "h1", "10.0.0.3")
    sender.wait()
    assert answers_ping(testbed, "h1", "10.0.0.2")
    assert stopped(listener)["10.7.7.7"]["packets"] == int(2 * 8e6 / 8 / 1042)
    shell(testbed, "h2", "ip link del quiet")

    lacp, eapol = (
        bytes.fromhex(f"0180c20000{k}020000000001{t}") for k, t in (("02", "8809"), ("03", "888e"))
    )
    local = packets.datagram("02:00:00:00:00:01", "10.0.0.1", "224.0.0.251")
    with sniffing(testbed, "h2") as frames:
        send_frames(testbed, "h1", [lacp.ljust(60), eapol.ljust(60), local], rounds=20).wait()
        assert answers_ping(testbed, "h1", "10.0.0.2")
    assert frames.count(local) == 20 and not [f for f in frames if f[:5] == lacp[:5]]

    # Someone joins the two bridges, and none of our ports notices.
    listener = probe(testbed, "h2", "listen", 20, BROADCAST)
    probe(testbed, "h1", "send", BROADCAST, 1e5, 1)
    ip("link add x1 master b1 type veth peer name x2", "link set x2 master b2 up", "link set x1 up")
    plugged_at = time.monotonic()
    wait_for(lambda: segments(controller) == [(1, 1)], "the segment", poll_s=0.02)
    wait_for(lambda: controller.status()["settled"], "the port to be blocked", poll_s=0.02)
    found_after_s = time.monotonic() - plugged_at
    assert found_after_s < 2
    assert stopped(listener)[BROADCAST]["packets"] < 3 * 2000 * (found_after_s + 0.5)
    assert wait_for(lambda: broadcasts_arrive_once(testbed, "h3", ["h1", "h2"]), "the storm to end")

    controller.process.kill()
    shell(testbed, "h3", "ip neigh flush all")
    assert broadcasts_arrive_once(testbed, "h3", ["h1", "h2"])


@pytest.mark.kernel
@in_lab
def test_each_vlan_has_its_own_broadcasts_members_and_sessions_behind_snooping_switches():
    """The same address is a session's in VLAN 7, and a plain group in VLAN 8."""
    links = "a1-s1 a2-s2 s1-s2 a1-studio a1-h1 a2-h2 a2-h3 a2-h4 s2-h5"
    foreign = {"a1": access_switch(7, 8), "a2": access_switch(7, 8, 7)}
    flag = "--policy", scratch_file(".json", {"sessions": [TV | {"vlan": 7, "dscp": [46, 0]}]})
    topology = topology_of("studio h1 h2 h3 h4 h5", links)
    testbed, _ = controlled(topology, *flag, foreign=foreign)
    probe(testbed, "studio", "send", GROUP, 6e5, 60)
    probe(testbed, "h1", "send", GROUP, 3e5, 60)
    assert answers_ping(testbed, "h1", "10.0.0.4")  # the first sign of VLAN 8
    with sniffing(testbed, "h2") as in_7, sniffing(testbed, "h5") as untagged:
        totals = counted(testbed, ["h2", "h3", "h5"], GROUP, seconds=2)
    assert not totals.pop("h5")[GROUP]["packets"] and not streams_in(untagged)
    assert arrives_whole(totals)
    assert totals["h2"][GROUP]["rate_bps"] == pytest.approx(
        2 * totals["h3"][GROUP]["rate_bps"], rel=0.2
    )
    streamed = [packets.decode(frame) for frame in in_7 if streams_in([frame])]
    assert {(p["ethernet"].dst, p["ipv4"].tos >> 2) for p in streamed} == {
        ("01:00:5e:0a:00:01", 46)
    }
    assert broadcasts_arrive_once(testbed, "studio", ["h2", "h4"])
    listener = probe(testbed, "h3", "listen", 0.5, BROADCAST)
    probe(testbed, "studio", "send", BROADCAST, 5e5, 0.5)
    assert not result(listener)[BROADCAST]["packets"]
