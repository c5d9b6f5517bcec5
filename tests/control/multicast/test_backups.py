"""Sessions with several sources, on the model."""

from harness.networks import topology_of
from harness.simulation import Simulation

TOPOLOGY = topology_of("a b c h1", "a-s1 b-s2 c-s2 s1-s3 s2-s3 h1-s3")


def heard_from(network, group):
    return [name for name in "abc" if network.trace(name, group).copies["h1"]]


def test_a_line_up_follows_its_backup_also_with_channels_that_are_opened_later():
    keys = {"name": "tv", "source": ["a", "b"], "layer_rates": ["1M"], "channels": 3}
    network = Simulation(TOPOLOGY, {"sessions": [keys]})
    first, _, third = groups = [session.groups[0] for session in network.sessions]
    for name in "abc":
        network.hosts[name].stock_bps = dict.fromkeys(groups, 5e5)
    network.subscribe("h1", [first])
    network.run(3)
    assert heard_from(network, first) == ["a"]
    network.hosts["a"].streams = False
    network.run(1.5)
    assert heard_from(network, first) == ["b"]
    network.subscribe("h1", [third])
    network.run(0.1)
    assert heard_from(network, third) == ["b"]
    network.hosts["a"].streams = True
    network.run(6)
    assert heard_from(network, first) == heard_from(network, third) == ["a"]


def test_a_restart_keeps_the_backup_on_the_air():
    keys = {"name": "tv", "source": ["a", "b"], "layer_rates": ["1M"]}
    network = Simulation(TOPOLOGY, {"sessions": [keys]}, agents=False)
    network.hosts["b"].stock_bps = {(group := network.sessions[0].groups[0]): 5e5}
    network.join("h1")
    network.run(3)
    seen = []
    network.after_each_change.append(lambda: seen.append(heard_from(network, group)))
    network.start_controller()
    network.run(10)
    assert seen and all(sources == ["b"] for sources in seen)
