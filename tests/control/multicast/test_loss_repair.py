"""Where repair packets go, by tracing them through the model switches."""

import pytest

from harness.lab import star
from harness.networks import topology_of
from harness.simulation import Simulation
from harness.streams import repair_reaching
from harness.witness import Witness
from layercast.control.multicast.loss_repair import HOLD_S

TOPOLOGY = topology_of(
    "studio h1 h2 h3", "studio-s1:100M s1-s2:100M s1-s3:100M s2-h1:4M s2-h2:4M s3-h3:4M"
)


def watched(**keys):
    simulation = Simulation(TOPOLOGY, **keys)
    witness = Witness(simulation)
    for host in ("h1", "h2", "h3"):
        simulation.hello(host, "receive", "tv")
        simulation.join(host)
    return simulation, witness


def lose(witness, host, share):
    witness.lose(host, "tv", share)
    witness.simulation.run(0.1)
    witness.simulation.settle()


def repaired(simulation, layer=0):
    return repair_reaching(simulation, simulation.sessions[0], layer).copies


def test_repair_goes_only_down_the_branches_that_lose_and_only_while_they_do():
    simulation, witness = watched(layer_rates="1M,2M")
    with witness.one_change():
        lose(witness, "h1", 0.05)
    assert repaired(simulation, 0) == repaired(simulation, 1) == {"h1": 1}
    ends = ("studio", "s1"), ("s1", "s2"), ("s2", "h1"), ("s2", "h2"), ("s1", "s3")
    told_bps = simulation.hosts["studio"].announcements["send", "tv"].repair_bps
    assert 0.05 * 3e6 < sum(told_bps) < 0.25 * 3e6
    assert [simulation.link(*e)["repair_bps"] for e in ends] == [sum(told_bps)] * 3 + [0, 0]
    assert not simulation.hosts["h2"].announcements["receive", "tv"].repair_bps
    with witness.one_change():
        lose(witness, "h1", 0)
        simulation.run(HOLD_S + 3)
    assert not simulation.hosts["studio"].announcements["send", "tv"].repair_bps
    assert not any(link["repair_bps"] for link in simulation.status()["links"])


def test_the_plan_makes_room_for_repair_and_says_so():
    simulation, witness = watched()
    lose(witness, "h1", 0.1)
    witness.check_at_rest()
    lossy, link = simulation.receiver("h1"), simulation.link("s2", "h1")
    assert "kept for repair" in lossy["reason"]
    assert link["repair_bps"] > 0.1 * lossy["rate_bps"] > 0.1 * 3e6
    assert link["load_bps"] + link["repair_bps"] <= 4e6
    assert simulation.receiver("h3")["rate_bps"] == pytest.approx(3.8e6)


def test_where_room_is_short_the_base_layer_is_repaired_first():
    simulation, witness = watched(layer_rates="1.8M,2M")
    lose(witness, "h1", 0.1)
    assert simulation.hosts["studio"].announcements["send", "tv"].repair_bps == (2e5,)


def test_a_host_without_room_holds_up_no_others_repair():
    simulation = Simulation(star([3.1e6, 6e6]), layer_rates="3M", headroom=0)
    witness = Witness(simulation)
    simulation.join("h1", "h2")
    lose(witness, "h1", 0.02)
    assert repaired(simulation) == {"h1": 1}
    lose(witness, "h2", 0.1)
    assert repaired(simulation) == {"h2": 1}
    assert simulation.hosts["studio"].announcements["send", "tv"].repair_bps[0] > 0.1 * 3e6


@pytest.mark.parametrize("keys", [{"latency": 0}, {"loss_tolerance": 0.1}])
def test_a_session_may_do_without_repair(keys):
    simulation, witness = watched(**keys)
    lose(witness, "h1", 0.05)
    assert not any(link["repair_bps"] for link in simulation.status()["links"])
    assert not simulation.hosts["h1"].announcements["receive", "tv"].latency_s


def test_a_restart_keeps_the_repair():
    simulation, witness = watched(layer_rates="1M,2M")
    lose(witness, "h1", 0.05)
    seen = []
    simulation.after_each_change.append(lambda: seen.append(dict(repaired(simulation))))
    with witness.one_change():
        simulation.start_controller()
        simulation.run(15)
    assert seen and all(copies == {"h1": 1} for copies in seen)
