"""Rates that nobody declares: hidden shapers, and unicast traffic."""

import pytest

from harness.lab import (
    experiment,
    in_lab,
    join,
    keep_receiving,
    link,
    listed,
    scenario,
    steady_rate_bps,
)
from layercast.formats.value import Value
from layercast.lab.experiment import Experiment, Options
from layercast.lab.processes import LAYERCAST, ControllerProcess, ReceiverProcess, scratch_file
from layercast.lab.sizing import scaled
from layercast.lab.testbed import Testbed, wait_for
from layercast.model.script import Traffic
from layercast.offline.scenario import load_scenario

# A controller that sees no shapers, as if it ran on another machine.
BLIND = """
import layercast.app.runtime, layercast.cli
layercast.app.runtime.Shapers.read = lambda *_: {}
layercast.cli.main()
"""


def start_blind(topology, *arguments):
    controller = ControllerProcess(arguments, launcher=(LAYERCAST[0], "-c", BLIND))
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
    _, controller = start_blind({"hosts": ["h"], "links": [*links, {"between": ["h", "s0"]}]})
    wait_for(
        lambda: sum(k["capacity_source"] == "measured" for k in controller.status()["links"]) >= 8,
        "trains",
    )
    for n, rate in enumerate(megabits[:-1]):
        for ends in ((f"s{n}", f"s{n + 1}"), (f"s{n + 1}", f"s{n}")):
            assert link(controller, *ends)["capacity_bps"] == pytest.approx(rate * 1e6, rel=0.1)
    assert (
        "taken at port speed: s4-s5"
        in wait_for(lambda: controller.status()["warnings"], "the note")[0]
    )
    assert link(controller, "s4", "s5")["capacity_source"] == "port"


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
