"""Traffic that a plain switch simply passes, first on one and then after the hand-over."""

import os
import signal

import pytest

from harness import packets
from harness.lab import GROUP, await_warning, controlled, in_lab, policy_flag, warned
from harness.machines import hand_over, plain_testbed, port_of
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
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import wait_for

CHAIN = topology_of("studio h1 h2 box", "studio-s1 s1-s2 s2-s3 h1-s3 h2-s2 box-s1")
ADAPTIVE = "239.20.0.1"
FAST_PACKETS = 250


def plain_and_then_controlled(*flags):
    """Yield the same testbed twice, with its controller the second time."""
    testbed = plain_testbed(CHAIN)
    yield testbed, None
    controller = ControllerProcess([*flags, "--no-probe"])
    hand_over(controller, "s1", "s2", "s3")
    wait_for(lambda: answers_ping(testbed, "h1", "10.0.0.4"), "a ping")
    wait_for(lambda: controller.status()["settled"], "the ports to flood")
    yield testbed, controller


def await_joins(controller, have_arrived):
    wait_for(lambda: have_arrived(status := controller.status()) and status["settled"], "the joins")


def send_fast(testbed, host, address):
    """Send 2,500 small packets a second, and no more than the datapath's buffer can hold."""
    probe(testbed, host, "send", address, 8 * 142 * 2500, FAST_PACKETS / 2500, "", 100).wait()


def heard_after_link_up(testbed, controller, first_frames, is_switch_busy):
    """Return what h1 hears. A busy switch finds the box's frames before it sees the link up."""
    link_state = "ovs-vsctl", "get", "interface", *port_of(testbed, "s1", "box"), "link_state"
    shell(testbed, "box", "ip link set box-eth0 down")
    wait_for(lambda: run(*link_state).strip() == "down", "the link to go down")
    wait_for(lambda: not controller or controller.status()["settled"], "the port to be closed")
    with sniffing(testbed, "h1") as frames:
        if is_switch_busy:
            os.kill(testbed.switch_pid, signal.SIGSTOP)
        send_frames(testbed, "box", first_frames, after_link_up_s=0.1).wait()
        os.kill(testbed.switch_pid, signal.SIGCONT)
        wait_for(lambda: answers_ping(testbed, "box", "10.0.0.2"), "the port")
        # Unicast passes while a port is probed, so only a later ping follows the held frames.
        wait_for(lambda: not controller or controller.status()["settled"], "the port to flood")
        assert answers_ping(testbed, "box", "10.0.0.2")
    return frames


@in_lab
def test_the_first_frames_of_a_port_and_of_a_pair_of_hosts_arrive_once():
    for testbed, controller in plain_and_then_controlled():
        mac = testbed.net["box"].MAC()
        first_frames = [
            packets.arp_frame(mac, "10.0.0.77", "10.0.0.77"),
            b"\xff" * 6 + packets.datagram(mac, "0.0.0.0", "255.255.255.255", b"DHCP", 68, 67)[6:],
        ]
        for is_switch_busy in (False, True):
            frames = heard_after_link_up(testbed, controller, first_frames, is_switch_busy)
            assert [sum(f.startswith(frame) for f in frames) for frame in first_frames] == [1, 1]

        # Each pair of hosts is new, and the sender does not wait for ARP.
        for sender, receiver in (("studio", "h1"), ("h2", "box"), ("h1", "h2"), ("studio", "h2")):
            address, mac = testbed.net[receiver].IP(), testbed.net[receiver].MAC()
            shell(testbed, sender, f"ip neighbour replace {address} lladdr {mac} dev {sender}-eth0")
            announcement = packets.arp_frame(mac, address, address)
            send_frames(testbed, receiver, [announcement]).wait()
            listener = probe(testbed, receiver, "listen", 60, address)
            send_fast(testbed, sender, address)
            assert answers_ping(testbed, sender, address)  # It follows those packets.
            totals = stopped(listener)[address]
            assert (totals["packets"], totals["duplicates"]) == (FAST_PACKETS, 0), totals


@in_lab
def test_four_hundred_groups_start_at_once_without_loss_and_fast_ones_need_no_controller():
    groups = [f"239.{77 + n // 200}.0.{1 + n % 200}" for n in range(400)]
    unseen, seen = "239.80.0.1", "239.80.0.2"
    for testbed, controller in plain_and_then_controlled():
        shell(testbed, "h1", "sysctl -qw net.ipv4.igmp_max_memberships=500")
        listener = probe(testbed, "h1", "listen", 60, *groups, unseen, seen)
        if controller:
            await_joins(controller, lambda status: len(status["plain_groups"]) == 402)
            controller.process.send_signal(signal.SIGSTOP)
        send_fast(testbed, "box", unseen)
        if controller:
            controller.process.send_signal(signal.SIGCONT)
        send_fast(testbed, "box", seen)
        probe(testbed, "studio", "send", ",".join(groups), 8 * 142 * 3, 2, "", 100).wait()
        assert answers_ping(testbed, "studio", "10.0.0.2")  # It follows those packets.
        totals = {
            g: (t["packets"], t["duplicates"], t["reordered"]) for g, t in stopped(listener).items()
        }
        # When a stream gets its own tree, a packet that misses the datapath's cache can jump ahead.
        assert totals.pop(unseen) == (FAST_PACKETS, 0, 0) and totals.pop(seen)[:2] == (
            FAST_PACKETS,
            0,
        )
        assert set(totals.values()) == {(6, 0, 0)}
    assert not warned(controller, "reached") and not warned(controller, "floods")


@in_lab
def test_priority_tags_pass_and_a_viewers_reports_reach_only_the_camera():
    for testbed, controller in plain_and_then_controlled(*policy_flag()):
        viewer, other = (probe(testbed, host, "listen", 60, GROUP) for host in ("h1", "h2"))
        if controller:
            await_joins(controller, lambda status: len(status["sessions"][0]["receivers"]) == 2)
        frame = packets.datagram(testbed.net["studio"].MAC(), "10.0.0.1", GROUP, bytes(100))
        with_priority = frame[:12] + bytes.fromhex("8100a000") + frame[12:]
        send_frames(testbed, "studio", [with_priority], rounds=50).wait()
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
