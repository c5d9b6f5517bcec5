"""Rates that nobody declares: hidden shapers, and unicast traffic."""

import fcntl
import struct

import pytest

from harness import packets
from harness.lab import (
    await_warning,
    experiment,
    faults,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    ofctl,
    patched,
    policy_flag,
    scenario,
    steady_rate_bps,
    stream_to,
)
from harness.networks import topology_of
from layercast.experiments.lab.experiment import Experiment, Options
from layercast.experiments.lab.namespaces import run
from layercast.experiments.lab.processes import (
    LAYERCAST,
    ControllerProcess,
    ReceiverProcess,
    scratch_file,
)
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.experiments.scenario import load_scenario
from layercast.experiments.sizing import scaled
from layercast.formats.value import Value
from layercast.model.script import Traffic

pytestmark = pytest.mark.alone

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
# A controller that sees no shapers, as if it ran on another machine.
BLIND = patched("from layercast.app.shapers import Shapers", "Shapers.read = lambda *_: {}")


def start_blind(topology, *arguments):
    controller = ControllerProcess(arguments, launcher=BLIND)
    testbed = Testbed(scenario(topology).topology)
    controller.wait_until_up()
    testbed.connect(controller.target)
    return testbed, controller


@in_lab
def test_links_are_measured_within_a_tenth_and_fast_ones_say_so():
    megabits = [1, 5, 20, 50, 500]
    links = [
        {"between": [f"s{n}", f"s{n + 1}"], "capacity": f"{rate}M"}
        for n, rate in enumerate(megabits)
    ]
    testbed, controller = start_blind({"hosts": ["h"], "links": [*links, {"between": ["h", "s0"]}]})

    def await_capacity(ends, rate_bps):
        """On a busy machine the first result is provisional."""
        expected = pytest.approx(rate_bps, rel=0.1)
        wait_for(lambda: link(controller, *ends).get("capacity_bps") == expected, f"{ends}", 70)
        assert link(controller, *ends)["capacity_source"] == "measured"

    for n, rate in enumerate(megabits[:-1]):
        for ends in ((f"s{n}", f"s{n + 1}"), (f"s{n + 1}", f"s{n}")):
            await_capacity(ends, rate * 1e6)
    await_warning(controller, "taken at port speed: s4-s5")
    assert link(controller, "s4", "s5")["capacity_source"] == "port"
    testbed.shape({a: 5e6 for a in testbed.topology.network.links if a.head == "s5"})
    await_capacity(("s4", "s5"), 5e6)


@in_lab
def test_a_limit_on_packet_ins_and_a_taps_ten_megabits_are_not_taken_for_capacities():
    controller = ControllerProcess([], launcher=BLIND)
    Testbed(scenario(topology_of("h", "h-s1 s1-s2 s2-s3:1M")).topology)
    run("ip", "tuntap", "add", "vnet0", "mode", "tap")
    run("ethtool", "-s", "vnet0", "speed", 10, "duplex", "full")  # as before Linux 6.2
    run("ovs-vsctl", "add-port", "s1", "vnet0")
    for switch in ("s1", "s2", "s3"):
        limits = "controller_rate_limit=200", "controller_burst_limit=25"
        row = "--id=@c", "create", "controller", f'target="{controller.target}"', *limits
        run("ovs-vsctl", "--", *row, "--", "set", "bridge", switch, "controller=@c")
    controller.wait_until_up()
    await_warning(controller, "packet-ins hides the capacity, so taken at port speed: s1-s2")
    wait_for(lambda: link(controller, "s2", "s3").get("capacity_source") == "measured", "a train")
    assert link(controller, "s2", "s3")["capacity_bps"] == pytest.approx(1e6, rel=0.1)
    assert {link(controller, *e)["capacity_bps"] for e in (("s1", "s2"), ("s2", "s1"))} == {None}

    with open("/dev/net/tun", "r+b", buffering=0) as machine:
        fcntl.ioctl(machine, TUNSETIFF, struct.pack("16sH", b"vnet0", TAP_WITHOUT_HEADER))
        run("ip", "link", "set", "vnet0", "up")
        assert "speed: 10 Mbps now" in ofctl("dump-ports-desc", "s1")
        hello = packets.arp_frame("02:00:00:00:01:01", "10.0.0.9", "10.0.0.9")
        port = wait_for(lambda: machine.write(hello) and link(controller, "s1", "10.0.0.9"), "it")
    assert port["capacity_bps"] is None


@pytest.mark.parametrize("declared", [None, "50M"])
@in_lab
def test_a_receiver_behind_a_hidden_shaper_finds_its_layer_and_keeps_it(declared):
    """With nothing declared it asks for a train; told wrongly of 50 Mb/s, it meets congestion."""
    links = [
        {"between": ["studio", "s1"], "capacity": "50M"},
        {"between": ["s1", "h1"], "capacity": "4M"},
    ]
    policy = scratch_file(
        ".json", {"sessions": [{"name": "tv", "source": "studio", "layer_rates": "1M,2M,4M"}]}
    )
    told = scratch_file(
        ".json", {"hosts": ["studio", "h1"], "links": [links[0], links[1] | {"capacity": declared}]}
    )
    testbed, controller = start_blind(
        {"hosts": ["studio", "h1"], "links": links}, "--policy", policy, "--topo", told
    )
    testbed.start("studio", *LAYERCAST, "send", "tv")
    receiver = ReceiverProcess(testbed, "h1", "tv")
    wait_for(
        lambda: (
            listed(controller, "h1").get("layers") == 2 and receiver.counted().get("reported_bps")
        ),
        "layer 2",
        10,
    )
    keep_receiving(receiver)
    lost = receiver.counted()["lost"]
    assert steady_rate_bps(receiver, seconds=6) == pytest.approx(3e6, rel=0.05)
    assert (listed(controller, "h1")["layers"], receiver.counted()["lost"]) == (2, lost)
    testbed.shape({a: 9e6 for a in testbed.topology.network.links if a.head == "h1"})
    wait_for(lambda: listed(controller, "h1")["layers"] == 3, "the report to rise", 20)


@in_lab
def test_a_receivers_trains_cost_it_no_packet_behind_a_queue_that_is_shorter_than_a_train():
    testbed, controller = start_blind(
        topology_of("studio h1", "studio-s1 s1-h1"), *policy_flag(layer_rates=None)
    )
    shaper = (
        "tc",
        "qdisc",
        "replace",
        "dev",
        "s1-eth2",
        "root",
        "tbf",
        "burst",
        "15k",
        "limit",
        "45k",
    )
    run(*shaper, "rate", "3mbit")
    receiver = stream_to(testbed, "h1")
    assert receiver.counted()["reported_bps"] == pytest.approx(2.85e6, rel=0.1)
    before, first_packet_at = faults(receiver), receiver.counted()["at"]
    wait_for(lambda: receiver.counted()["at"] > first_packet_at + 7, "the first trains beside it")
    assert faults(receiver) == before
    run(*shaper, "rate", "9mbit")
    wait_for(lambda: listed(controller, "10.0.0.2")["rate_bps"] > 7e6, "the report to rise", 40)


@in_lab
def test_unicast_takes_layers_away_but_only_down_to_the_fair_share():
    running = experiment("ring", layer_rates="1M,2M,4M")
    join(running, "h3")
    assert listed(running.controller, "h3")["layers"] == 3
    running.apply(Traffic(0, "h2", "h3", 3.9e6))
    wait_for(lambda: listed(running.controller, "h3")["layers"] == 2, "a layer to drop")
    assert listed(running.controller, "h3")["isolated_bps"] >= 7.6e6 / 2 * (1 - 1e-9)
    running.apply(Traffic(0, "h2", "h3", 0))
    wait_for(lambda: listed(running.controller, "h3")["layers"] == 3, "the layer to return")


@in_lab
def test_yangs_table_1_holds_on_real_switches():
    """Links a quarter wider with a fifth kept free leave the paper's rates, and no full queue."""
    settings = Value.of({"headroom": 0.2, "layers": 2}, "test").mapping()
    widened, _ = scaled(load_scenario("chain", None, "chain", settings), 1.25)
    running = Experiment(widened, Options(), print)
    running.play()
    expected = pytest.approx([9e6, 10e6 / 3, 1e6], rel=0.1)
    wait_for(
        lambda: (
            [listed(running.controller, h)["isolated_bps"] for h in ("r1", "r2", "r3")] == expected
        ),
        "the paper's isolated rates",
    )
    running.watch_until(lambda: True)
    keep_receiving(*running.receivers.values(), packets=250)
    session = running.result()["sessions"][0]
    assert 3 * session["fairness"] == pytest.approx(2.37, rel=0.04)
    for receiver in session["receivers"]:
        assert receiver["measured_bps"] == pytest.approx(receiver["rate_bps"], rel=0.1)
