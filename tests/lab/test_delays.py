"""Links that really delay and lose packets, measured by the packets."""

import pytest

from harness.lab import (
    GROUP,
    arc,
    controlled,
    experiment,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    policy_flag,
    served,
    star,
)
from harness.networks import topology_of
from harness.sockets import is_flawless, probe, result, shell, stopped
from harness.stock import stock_mininet
from layercast.experiments.lab.experiment import Options
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.testbed import wait_for
from layercast.formats.events import parse_event
from layercast.formats.value import Value

pytestmark = [pytest.mark.kernel, pytest.mark.netem]


def set_delay(device, milliseconds):
    run("tc", "qdisc", "replace", "dev", device, "root", "netem", "delay", f"{milliseconds}ms")


def about(milliseconds):
    """User-mode Linux is slow to hand a packet to a program, which adds to any measurement."""
    return pytest.approx(milliseconds + 4, abs=6)


def reason(controller, host):
    return listed(controller, host).get("reason") or ""


def await_delays(controller, expected_ms):
    for ends, milliseconds in expected_ms.items():
        expected = about(milliseconds)
        wait_for(lambda: link(controller, *ends).get("delay_ms") == expected, f"{ends}", 60, 0.5)


@in_lab
def test_under_stock_mn_the_receiver_beyond_max_delay_is_refused():
    """Its links get their delays only after the controller has begun to measure them."""
    flags = policy_flag(layer_rates=["200k"], max_delay="180ms")
    with stock_mininet("--topo=linear,3", "--link=tc,bw=10,delay=50ms", flags=flags) as mn:
        for host in ("h1", "h2", "h3"):
            shell(mn, host, f"ip route add 224.0.0.0/4 dev {host}-eth0")
        probe(mn, "h1", "send", GROUP, 1e5, 300)
        for host in ("h2", "h3"):
            probe(mn, host, "listen", 300, GROUP)
        arcs = ("10.0.0.1", "s1"), ("s1", "s2"), ("s3", "s2"), ("s2", "s3"), ("s3", "10.0.0.3")
        await_delays(mn.controller, dict.fromkeys((*arcs, ("s2", "10.0.0.2")), 50))
        # The repair drops h3 at once, and the plan that follows finds the reason.
        wait_for(lambda: "within 180 ms" in reason(mn.controller, "10.0.0.3"), "h3 to be refused")
        wait_for(lambda: served(mn.controller) == {"10.0.0.2"}, "h2 alone to be served")
        near, far = (result(probe(mn, host, "listen", 1, GROUP))[GROUP] for host in ("h2", "h3"))
        assert (near["delay_ms"], far["packets"]) == (about(150), 0)


@in_lab
def test_a_tree_follows_max_delay_between_unequal_paths_without_loss():
    """The direct link is the cheaper way to h1, and the way through s2 takes 40 ms."""
    topology = topology_of("studio h1", "s1-s3 s1-s2 s2-s3 studio-s1 s3-h1")
    flags = "--no-probe", *policy_flag(layer_rates=["500k"], max_delay="100ms")
    testbed, controller = controlled(topology, *flags)
    direct, detour = "s1-eth1", "s1-eth2"
    set_delay(detour, 40)
    set_delay(direct, 15)
    probe(testbed, "studio", "send", GROUP, 4e5, 400)
    await_delays(controller, {("s1", "s3"): 15, ("s3", "s1"): 0, ("s1", "s2"): 40})
    steady = probe(testbed, "h1", "listen", 400, GROUP)

    def delay_through(switch):
        def has_moved():
            return link(controller, "s1", switch)["load_bps"] and controller.status()["settled"]

        wait_for(has_moved, f"a tree through {switch}", 60, 0.5)
        return result(probe(testbed, "h1", "listen", 1, GROUP))[GROUP]["delay_ms"]

    assert delay_through("s3") == about(15)
    set_delay(direct, 400)  # so that many packets are still on the old path after the move
    assert delay_through("s2") == about(40)
    set_delay(direct, 15)
    assert delay_through("s3") == about(15)
    assert is_flawless(stopped(steady))


@in_lab
def test_events_set_the_loss_of_a_shaped_and_of_an_unlimited_link_and_take_it_away():
    # A receiver that measures would take so much loss for a bottleneck, and give up its only layer.
    topology, options = topology_of("studio h1", "studio-s1 s1-h1:8M"), Options(measures=False)
    running = experiment(topology, None, options, layer_rates="1M")
    (receiver,) = join(running, "h1")
    for losses, expected in (((0.2, 0.25), 0.4), ((0, 0), 0)):
        for ends, loss in zip((["studio", "s1"], ["s1", "h1"]), losses, strict=True):
            entry = Value.of({"link": ends, "loss": [loss, 0]}, "test")
            running.apply(*parse_event(entry, running.scenario.topology, None))
        keep_receiving(receiver, packets=20)
        before = receiver.counted()
        keep_receiving(receiver, packets=300)
        lost, packets = (receiver.counted()[key] - before[key] for key in ("lost", "packets"))
        assert lost / (lost + packets) == pytest.approx(expected, abs=0.1)


@in_lab
def test_a_byte_stream_is_repaired_over_a_long_round_trip():
    running = experiment(star([10e6], delay="20ms"), layer_rates="1M")
    (receiver,) = join(running, "h1")
    link = arc(running, "s1", "h1")
    running.testbed.set_losses({link: 0.05, link.reverse: 0.05})
    wait_for(lambda: receiver.counted()["repaired"] > 10, "repair", 90)
    before = receiver.counted()
    keep_receiving(receiver, packets=900)
    lost, repaired = (receiver.counted()[key] - before[key] for key in ("lost", "repaired"))
    assert repaired > 0.7 * lost > 10
