"""Traffic that a plain switch simply passes, first on one and then after the hand-over."""

import pytest

from harness import packets
from harness.lab import GROUP, await_warning, controlled, in_lab, policy_flag, served, warned
from harness.machines import hand_over, plain_testbed
from harness.networks import topology_of
from harness.sockets import (
    answers_ping,
    arrives_whole,
    counted,
    probe,
    send_frames,
    shell,
    sniffing,
    stopped,
)
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import wait_for

CHAIN = topology_of("studio h1 h2 box", "studio-s1 s1-s2 s2-s3 h1-s3 h2-s2 box-s1")
ADAPTIVE = "239.20.0.1"


def plain_and_then_controlled(*flags):
    """Yield the same testbed twice, with its controller the second time."""
    testbed = plain_testbed(CHAIN)
    yield testbed, None
    controller = ControllerProcess([*flags, "--no-probe"])
    hand_over(controller, "s1", "s2", "s3")
    wait_for(lambda: answers_ping(testbed, "h1", "10.0.0.4"), "a ping")
    wait_for(lambda: controller.status()["settled"], "the ports to flood")
    yield testbed, controller


def arrive_complete_and_in_order(totals, count):
    """At each hop, a packet that misses the datapath's cache may overtake the rest of its batch."""
    for group, counts in totals.items():
        assert (counts["packets"], counts["duplicates"]) == (count, 0), f"{group}: {counts}"
        assert counts["reordered"] <= 2, f"{group}: {counts}"
    return True


@in_lab
def test_the_first_frames_of_a_port_and_of_a_pair_of_hosts_arrive_once():
    for testbed, _ in plain_and_then_controlled():
        mac = testbed.net["box"].MAC()
        first_frames = [
            packets.arp_frame(mac, "10.0.0.77", "10.0.0.77"),
            b"\xff" * 6 + packets.datagram(mac, "0.0.0.0", "255.255.255.255", b"DHCP", 68, 67)[6:],
        ]
        shell(testbed, "box", "ip link set box-eth0 down")
        with sniffing(testbed, "h1") as frames:
            send_frames(testbed, "box", first_frames, after_link_up_s=0.1).wait()
            wait_for(lambda: answers_ping(testbed, "box", "10.0.0.2"), "the port")
        assert [sum(f.startswith(frame) for f in frames) for frame in first_frames] == [1, 1]

        # Each pair of hosts is new, and the sender does not wait for ARP.
        for sender, receiver in (("studio", "h1"), ("h2", "box"), ("h1", "h2"), ("studio", "h2")):
            address, mac = testbed.net[receiver].IP(), testbed.net[receiver].MAC()
            shell(testbed, sender, f"ip neighbour replace {address} lladdr {mac} dev {sender}-eth0")
            announcement = packets.arp_frame(mac, address, address)
            send_frames(testbed, receiver, [announcement]).wait()
            listener = probe(testbed, receiver, "listen", 60, address)
            probe(testbed, sender, "send", address, 8 * 142 * 2500, 0.4, "", 100).wait()
            assert answers_ping(testbed, sender, address)  # It follows those packets.
            totals = stopped(listener)[address]
            assert (totals["packets"], totals["duplicates"]) == (1000, 0), totals


@in_lab
def test_four_hundred_groups_start_at_once_without_loss_and_a_fast_one_in_order():
    groups = [f"239.{77 + n // 200}.0.{1 + n % 200}" for n in range(400)]
    for testbed, controller in plain_and_then_controlled():
        shell(testbed, "h1", "sysctl -qw net.ipv4.igmp_max_memberships=500")
        listener = probe(testbed, "h1", "listen", 60, *groups)
        fast = probe(testbed, "h2", "listen", 60, "239.80.0.1")
        if controller:
            wait_for(lambda: len(controller.status()["plain_groups"]) == 401, "the joins")
            wait_for(lambda: controller.status()["settled"], "their entries")
        probe(testbed, "box", "send", "239.80.0.1", 8 * 142 * 2500, 0.4, "", 100).wait()
        probe(testbed, "studio", "send", ",".join(groups), 8 * 142 * 5, 3, "", 100).wait()
        assert answers_ping(testbed, "studio", "10.0.0.2")  # It follows those packets.
        assert arrive_complete_and_in_order(stopped(fast), 1000)
        assert arrive_complete_and_in_order(stopped(listener), 15)
    assert not warned(controller, "reached") and not warned(controller, "floods")


@in_lab
def test_priority_tags_pass_and_a_viewers_reports_reach_only_the_camera():
    for testbed, controller in plain_and_then_controlled(*policy_flag()):
        viewer, other = (probe(testbed, host, "listen", 60, GROUP) for host in ("h1", "h2"))
        if controller:
            wait_for(lambda: len(served(controller)) == 2, "the joins")
            wait_for(lambda: controller.status()["settled"], "the trees")
        frame = packets.datagram(testbed.net["studio"].MAC(), "10.0.0.1", GROUP, bytes(100))
        send_frames(
            testbed, "studio", [frame[:12] + b"\x81\x00\xa0\x00" + frame[12:]], rounds=50
        ).wait()
        report = packets.datagram(
            testbed.net["h1"].MAC(), "10.0.0.2", GROUP, b"RR" * 40, 5005, 5005
        )
        with sniffing(testbed, "studio") as at_camera, sniffing(testbed, "h2") as elsewhere:
            send_frames(testbed, "h1", [report], per_s=10, rounds=10).wait()
            assert answers_ping(testbed, "h1", "10.0.0.1")
        assert at_camera.count(report) == 10
        assert elsewhere.count(report) == (0 if controller else 10)
        if controller:
            with sniffing(testbed, "studio") as at_camera:
                send_frames(testbed, "h1", [report], per_s=1000, rounds=2000).wait()
            assert 50 < at_camera.count(report) < 300  # of 122 bytes, at 32 kb/s and a burst
        assert [stopped(listener)[GROUP]["packets"] for listener in (viewer, other)] == [50, 50]


@pytest.mark.kernel
@in_lab
def test_fragments_arrive_whole_at_an_adaptive_group_or_the_status_says_why_not():
    keys = {"mode": "replicated", "adaptive_group": ADAPTIVE, "layer_rates": ["2M"]}
    testbed, controller = controlled(CHAIN, *policy_flag(**keys))
    probe(testbed, "studio", "send", GROUP, 8 * 4042 * 20, 60, "", 4000)
    player = probe(testbed, "h1", "listen", 60, ADAPTIVE)
    assert arrives_whole(direct := counted(testbed, ["h2"], GROUP, seconds=2))
    assert not direct["h2"][GROUP]["damaged"]
    if testbed.datapath == "kernel":
        totals = stopped(player)[ADAPTIVE]
        assert totals["packets"] > 20 and not totals["damaged"] and not totals["lost"]
    else:
        assert "s3 drops fragmented datagrams" in await_warning(controller, "fragmented")
        assert not stopped(player)[ADAPTIVE]["packets"]
