"""A video sender's curve, and the limits on what one viewer can do to the others."""

import pytest

from harness.lab import star
from harness.simulation import Simulation
from harness.witness import Witness
from layercast.model.curve import DEFAULT_CURVE

SLIDES = (1e5, 12.0), (2e5, 70.0), (4e5, 88.0), (8e5, 95.0), (16e5, 95.5)


def video(capacities_bps, told=DEFAULT_CURVE.points, viewers=("h1",), **keys):
    simulation = Simulation(star(capacities_bps), **keys)
    simulation.hello("studio", "send", "tv", curve=told)
    for host in viewers:
        simulation.hello(host, "receive", "tv")
        simulation.join(host)
    return simulation


def session_of(simulation):
    simulation.settle()
    return simulation.status()["sessions"][0]


def sender_is_told(simulation):
    return simulation.hosts["studio"].announcements["send", "tv"]


def test_the_senders_curve_chooses_the_rates_for_as_long_as_it_is_told():
    simulation = video([30e6], SLIDES)
    assert session_of(simulation)["utility"] == "quality"
    assert (simulation.receiver("h1")["rate_bps"], simulation.receiver("h1")["quality"]) == (
        8e5,
        95,
    )
    simulation.hello("studio", "send", "tv", curve=DEFAULT_CURVE.points)
    assert session_of(simulation)["throughput_bps"] == 9.05e6
    simulation.hello("studio", "send", "tv")
    assert session_of(simulation)["utility"] == "fairness"
    assert session_of(simulation)["throughput_bps"] == 28.5e6


def test_the_policys_utility_and_curve_come_before_the_senders():
    assert session_of(video([30e6], SLIDES, utility="fairness"))["throughput_bps"] == 28.5e6
    assert session_of(video([30e6], SLIDES, curve="1M:50,2M:90,4M:90.5"))["throughput_bps"] == 2e6


@pytest.mark.parametrize("keys", [{}, {"utility": "fairness"}, {"mode": "replicated"}])
def test_a_host_below_the_floor_gets_nothing_and_changes_nothing(keys):
    simulation = video([3.2e6] * 2, **keys)
    before = sender_is_told(simulation)
    simulation.hello("h2", "receive", "tv", reported_bps=2e3, wants_key=True)
    simulation.join("h2")
    simulation.run(2)
    assert sender_is_told(simulation) == before and before.layers[0].rate_bps == 3.04e6
    assert "is below the 64 kb/s that a usable picture needs" in simulation.receiver("h2")["reason"]


def test_a_host_gets_few_key_frames_and_leaves_another_its_own():
    simulation = video([3.2e6] * 2, viewers=("h1", "h2"))
    for _ in range(300):
        simulation.hello("h2", "receive", "tv", wants_key=True)
        simulation.run(0.1)
    assert 3 <= (granted := sender_is_told(simulation).key_requests) <= 6
    simulation.hello("h1", "receive", "tv", wants_key=True)
    simulation.run(0.01)
    assert sender_is_told(simulation).key_requests == granted + 1


def test_a_restless_host_is_not_followed_until_it_is_calm():
    simulation, rates = video([3.2e6, 1e6]), []
    Witness(simulation)
    simulation.hello("h2", "receive", "tv")
    for step in range(120):
        (simulation.leave if step % 2 else simulation.join)("h2", settle=False)
        simulation.run(0.25)
        rates.append(tuple(offer.rate_bps for offer in sender_is_told(simulation).layers))
    assert len(set(rates[12:])) == 1 and sum(rates[-1]) == pytest.approx(3.04e6)
    simulation.join("h2")
    assert not simulation.layers_reaching("h2")
    simulation.run(10.5)
    assert simulation.layers_reaching("h2") == 1
