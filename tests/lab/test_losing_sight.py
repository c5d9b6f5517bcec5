"""Faults of the control plane, which no receiver may notice."""

import re
import signal
import socket
from contextlib import suppress

import pytest

from harness import packets
from harness.connection import FaultyConnection
from harness.lab import (
    arc,
    await_warning,
    controlled,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    patched,
    policy_flag,
    stream_to,
    warned,
)
from harness.networks import topology_of
from harness.sockets import send_frames
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import ReceiverProcess
from layercast.experiments.lab.testbed import wait_for

CHAIN = topology_of("studio middle far", "studio-s1:9M s1-s2:9M s2-s3:9M s2-middle:9M s3-far:9M")
RATE, PER_S = "500k", 50  # and its packets each second, at most
SO_SNDBUFFORCE = 32
STRAY_FRAME = bytes.fromhex("01005e000063 020000000101 8100 0007 88b5").ljust(1514)
FAILS_HALF_WAY = patched(
    "from layercast.control.controller import Controller",
    "handle = Controller.handle",
    "def fail(controller, event, now):",
    "    if b'poison' in getattr(event, 'data', b''):",
    "        controller.topology.discovery.switches.clear()",
    "        raise KeyError",
    "    handle(controller, event, now)",
    "Controller.handle = fail",
)


@in_lab
def test_a_dead_control_connection_and_a_frozen_controller_cost_nothing():
    session = {"name": "tv", "source": "studio", "layer_rates": RATE}
    running = experiment(CHAIN, {"query_interval": "1s", "sessions": [session]})
    controller, channel = running.controller, FaultyConnection("s2")
    receivers = join(running, "middle", "far")

    channel.dead = True
    await_warning(controller, "s2 is not connected; the streams through it are left as they are")
    assert "has stopped answering" in controller.log()
    keep_receiving(*receivers, packets=2 * PER_S)
    channel.dead = False
    wait_for(lambda: not warned(controller, "not connected"), "s2 to connect again", 30)
    keep_receiving(*receivers, packets=PER_S)

    controller.process.send_signal(signal.SIGSTOP)
    keep_receiving(*receivers, packets=5 * PER_S)
    controller.process.send_signal(signal.SIGCONT)
    keep_receiving(*receivers, packets=3 * PER_S)
    assert [faults(receiver) for receiver in receivers] == [(0, 0)] * 2
    assert "failed" not in controller.log() and not controller.status()["warnings"]


@pytest.mark.kernel
@in_lab
def test_a_link_whose_queue_is_full_for_twelve_seconds_stays_up():
    running = experiment(topology_of("studio h1", "studio-s1:9M s1-s2:1M s2-h1:9M"))
    device = running.testbed.interface(arc(running, "s1", "s2"))
    queue = "netem" if running.testbed.emulates_delay else "pfifo"
    run("tc", "qdisc", "replace", "dev", device, "parent", "5:1", queue, "limit", 1000)

    def sent_and_dropped():
        counts = run("tc", "-s", "qdisc", "show", "dev", device, "root")
        return tuple(map(int, re.search(r"(\d+) pkt \(dropped (\d+)", counts).groups()))

    # Straight into the queue, since the userspace datapath's small socket buffer would not fill it.
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as flood:
        flood.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 2**24)
        flood.bind((device, 0))

        def fill_the_queue():
            with suppress(OSError):
                for _ in range(1100):
                    flood.send(STRAY_FRAME)
            return sent_and_dropped()

        sent, dropped = fill_the_queue()
        assert dropped
        wait_for(lambda: fill_the_queue()[0] > sent + 500, "half of the queue to pass")
    assert "failed" not in running.controller.log()


@in_lab
def test_internal_errors_rebuild_the_state_without_loss_and_not_too_often():
    testbed, controller = controlled(
        CHAIN, *policy_flag(layer_rates=[RATE]), launcher=FAILS_HALF_WAY
    )
    receiver = stream_to(testbed, "far")
    poison = packets.datagram(testbed.net["middle"].MAC(), "10.0.0.2", "239.7.7.7", b"poison")
    send_frames(testbed, "middle", [poison], per_s=20, rounds=60).wait()
    await_warning(controller, "an internal error")
    keep_receiving(ReceiverProcess(testbed, "middle", "tv"), receiver, packets=3 * PER_S)
    assert faults(receiver) == (0, 0)
    assert controller.log().splitlines().count("KeyError") in (1, 2)  # the second rebuild waits
