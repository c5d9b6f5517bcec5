"""Capacities that correct themselves, behind a shaper that the controller cannot see."""

import pytest

from harness.lab import (
    GROUP,
    arc,
    await_warning,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    leads,
    link,
    listed,
    policy_flag,
    start_etcd,
    steady_rate_bps,
    stream_to,
    warned,
)
from harness.networks import topology_of
from harness.shaped_chain import LAYERS, await_capacity, behind_a_shaper, send_layers
from harness.sockets import arrives_whole, counted, probe, stopped
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import wait_for
from layercast.model.script import CapacityChange

pytestmark = pytest.mark.alone


@pytest.mark.needs("etcd")
@in_lab
def test_a_measured_capacity_outlasts_a_take_over_and_a_restart():
    _, cluster = start_etcd()
    flags = *policy_flag(layer_rates=None, layers=1), *cluster
    first = ControllerProcess(flags)
    wait_for(lambda: leads(first), "the election", 30)
    second = ControllerProcess(flags, port=6654)
    testbed, _ = behind_a_shaper(4e6, first, second)
    await_capacity(first, 4e6)
    receiver = stream_to(testbed, "viewer")
    before = faults(receiver)
    for ended, successor in ((first, second), (second, first)):
        ended.process.terminate()
        ended.process.wait()
        if successor is first:
            first.start()
        wait_for(
            lambda c=successor: leads(c) and listed(c, "10.0.0.2") and c.status()["settled"],
            "a leader",
        )
        keep_receiving(receiver, packets=300)
        assert link(successor, "s1", "s2")["capacity_bps"] == pytest.approx(4e6, rel=0.1)
    assert faults(receiver) == before


@in_lab
def test_a_link_follows_its_shaper_down_and_up_with_stock_hosts_and_spares_the_base_layer():
    controller = ControllerProcess(policy_flag(layer_rates=["1.7M", "2M", "3M"]))
    testbed, shaper = behind_a_shaper(8e6, controller)
    await_capacity(controller, 8e6)

    def measured_layers_bps():
        return [layer["measured_bps"] for layer in controller.status()["sessions"][0]["layers"]]

    def is_padded():
        return link(controller, "s1", "s2")["measured_bps"] > 1.74e6

    send_layers(testbed, 1.7e6, 2e6, 3e6)
    probe(testbed, "viewer", "listen", 150, *LAYERS)
    wait_for(
        lambda: link(controller, "s1", "s2")["measured_bps"] == pytest.approx(6.7e6, rel=0.03),
        "packets",
    )
    wait_for(
        lambda: measured_layers_bps() == pytest.approx([1.7e6, 2e6, 3e6], rel=0.03), "the layers"
    )

    shaper.set_rate(2e6)
    assert await_capacity(controller, 2e6) < 5
    wait_for(lambda: listed(controller, "10.0.0.2")["layers"] == 1, "the base layer alone")
    wait_for(lambda: not warned(controller, "loses"), "the queue to drain")
    base, drops = probe(testbed, "viewer", "listen", 150, GROUP), shaper.drops()
    wait_for(is_padded, "a trial of the link while it is still narrow", 30)
    wait_for(lambda: not is_padded(), "the end of the trial")
    assert link(controller, "s1", "s2")["capacity_bps"] == pytest.approx(2e6, rel=0.1)

    shaper.set_rate(20e6)
    await_capacity(controller, 20e6, timeout_s=120)
    assert arrives_whole({"viewer": stopped(base)}) and shaper.drops() == drops
    assert arrives_whole(counted(testbed, ["viewer"], *LAYERS))


@in_lab
def test_a_link_that_has_widened_is_found_when_it_is_idle_and_when_it_is_plugged_in_again():
    controller = ControllerProcess(policy_flag(layer_rates=None, layers=1))
    testbed, shaper = behind_a_shaper(2e6, controller)
    await_capacity(controller, 2e6)
    shaper.set_rate(6e6)
    assert await_capacity(controller, 6e6) < 15
    receiver = stream_to(testbed, "viewer")
    shaper.set_rate(20e6)
    shaper.replug()
    assert await_capacity(controller, 20e6) < 15
    keep_receiving(receiver)
    assert steady_rate_bps(receiver, 1) > 16e6


@pytest.mark.needs("nft")
@in_lab
def test_random_loss_lowers_no_link_and_takes_no_layer():
    controller = ControllerProcess(policy_flag(layer_rates=["1M", "2.5M"]))
    testbed, shaper = behind_a_shaper(4e6, controller)
    await_capacity(controller, 4e6)
    send_layers(testbed, 1e6, 2.5e6)
    probe(testbed, "viewer", "listen", 150, *LAYERS[:2])
    wait_for(lambda: listed(controller, "10.0.0.2").get("layers") == 2, "both layers")
    logged = len(controller.log())
    shaper.lose_at_random(8)
    await_warning(controller, "at random")
    totals = counted(testbed, ["viewer"], *LAYERS[:2], seconds=5)["viewer"]
    assert totals[LAYERS[1]]["rate_bps"] == pytest.approx(0.92 * 2.5e6, rel=0.06)
    assert "now has a capacity" not in controller.log()[logged:]


@in_lab
def test_virtual_ports_give_the_default_rate_until_a_foreign_switch_turns_out_to_be_narrower():
    controller = ControllerProcess(policy_flag(layer_rates=None, layers=1))
    testbed, shaper = behind_a_shaper(100e6, controller, passes_lldp=False)
    wait_for(
        lambda: controller.status()["segments"] and controller.status()["settled"], "the bridge"
    )
    receiver = stream_to(testbed, "viewer")
    assert steady_rate_bps(receiver, 1) == pytest.approx(10e6, rel=0.05)
    assert "max_rate" in listed(controller, "10.0.0.2")["reason"]
    shaper.set_rate(3e6)
    wait_for(lambda: listed(controller, "10.0.0.2")["rate_bps"] < 3e6, "a lower rate", 10)
    assert listed(controller, "10.0.0.2")["rate_bps"] > 2.4e6


@in_lab
def test_the_lab_gives_a_capacity_to_an_unlimited_link_and_takes_it_away_again():
    running = experiment(topology_of("studio viewer", "studio-s1 s1-s2 s2-viewer"), layers=1)
    (receiver,) = join(running, "viewer")
    for ends in (("s1", "s2"), ("s2", "viewer")):
        for capacity_bps, shown_bps, rate_bps in ((3e6, 3e6, 2.85e6), (float("inf"), None, 10e6)):
            there = arc(running, *ends)
            running.apply(CapacityChange(0, dict.fromkeys((there, there.reverse), capacity_bps)))
            wait_for(
                lambda r=rate_bps: listed(running.controller, "viewer")["rate_bps"] == r, "the rate"
            )
            assert link(running.controller, *ends)["capacity_bps"] == shown_bps
    keep_receiving(receiver)
    assert steady_rate_bps(receiver, 1) == pytest.approx(10e6, rel=0.05)
