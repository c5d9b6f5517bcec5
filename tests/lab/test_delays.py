"""Links that really delay packets, measured by the packets."""

import pytest

from harness.lab import GROUP, controlled, in_lab, link, listed, policy_flag, served
from harness.networks import topology_of
from harness.sockets import is_flawless, probe, result, stopped
from harness.stock import stock_mininet
from layercast.lab.namespaces import run
from layercast.lab.testbed import wait_for

pytestmark = [pytest.mark.kernel, pytest.mark.netem]


def set_delay(device, milliseconds):
    run("tc", "qdisc", "replace", "dev", device, "root", "netem", "delay", f"{milliseconds}ms")


def await_delays(controller, expected_ms):
    def delays_ms():
        return {ends: link(controller, *ends).get("delay_ms") for ends in expected_ms}

    wait_for(lambda: delays_ms() == pytest.approx(expected_ms, abs=4), str(expected_ms), 60, 0.5)


@in_lab
def test_stock_mn_has_its_delays_measured_although_they_come_late():
    with stock_mininet("--topo=linear,3", "--link=tc,bw=10,delay=20ms") as controller:
        directions = ("s1", "s2"), ("s2", "s1"), ("s2", "s3"), ("s3", "s2")
        await_delays(controller, dict.fromkeys(directions, 20))


@in_lab
def test_max_delay_moves_a_tree_without_loss_and_then_refuses_its_receiver():
    """The direct link is the cheaper way to h1, and the way through s2 takes 40 ms."""
    links = "s1-s3 s1-s2 s2-s3 studio-s1 s3-h1 s1-near"
    flags = "--no-probe", *policy_flag(layer_rates=["500k"], max_delay="60ms")
    testbed, controller = controlled(topology_of("studio h1 near", links), *flags)
    direct, detour = "s1-eth1", "s1-eth2"
    set_delay(detour, 40)
    set_delay(direct, 10)
    probe(testbed, "studio", "send", GROUP, 4e5, 400)
    await_delays(controller, {("s1", "s3"): 10, ("s3", "s1"): 0, ("s1", "s2"): 40})
    steady = probe(testbed, "h1", "listen", 400, GROUP)

    def await_path_through(switch, expected_ms):
        wait_for(
            lambda: link(controller, "s1", switch)["load_bps"] and controller.status()["settled"],
            f"a tree through {switch}",
            60,
            0.5,
        )
        measured_ms = result(probe(testbed, "h1", "listen", 1, GROUP))[GROUP]["delay_ms"]
        assert measured_ms == pytest.approx(expected_ms, abs=5)
        assert listed(controller, "10.0.0.2")["delay_ms"] == pytest.approx(measured_ms, abs=8)

    await_path_through("s3", 10)
    set_delay(direct, 400)  # so that many packets are still on the old path after the move
    await_path_through("s2", 40)
    set_delay(direct, 10)
    await_path_through("s3", 10)
    assert is_flawless(stopped(steady))

    set_delay(direct, 80)
    set_delay(detour, 80)
    for host in ("h1", "near"):
        probe(testbed, host, "listen", 400, GROUP)
    wait_for(lambda: "delay" in (listed(controller, "10.0.0.2").get("reason") or ""), "it", 60, 0.5)
    wait_for(lambda: served(controller) == {"10.0.0.3"} and controller.status()["settled"], "near")
    assert not result(probe(testbed, "h1", "listen", 1, GROUP))[GROUP]["packets"]
