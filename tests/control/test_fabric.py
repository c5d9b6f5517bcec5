"""The network is amended switch by switch. It must come out as if it had been built at once."""

from random import Random

import pytest

from harness.networks import random_topology
from harness.simulation import Simulation
from layercast.control.events import ShaperRead
from layercast.control.fabric import Fabric
from layercast.model.network import Network


def searchable(network):
    return [
        {node: sorted(steps) for node, steps in table.items() if steps}
        for table in (network.steps_from, network.steps_into)
    ]


@pytest.mark.parametrize("seed", range(8))
def test_amendments_lead_to_the_network_that_one_build_gives(seed):
    random = Random(seed)
    simulation = Simulation(random_topology(random), tell_topology=seed % 2, source="10.0.0.1")
    site = simulation.controller.site
    for _ in range(25):
        at, arc = random.choice(list(simulation.arc_from.items()))
        match random.randrange(3):
            case 0:
                simulation.set_link(*arc[1:], up=random.random() < 0.6)
            case 1:
                simulation.tell_controller(ShaperRead(*at, random.choice([None, 1e6, 2e6])))
            case 2:  # for long enough, its ports are taken for hosts' again
                simulation.silent_ports ^= set(simulation.ends(*arc[1:]))
        simulation.run(random.choice([0, 1, 12]))
        site.discovery.changed = dict.fromkeys(site.discovery.switches)
        whole, amended = Fabric(site.discovery, site.topology), site.fabric
        whole.update()
        for table in ("exits", "entrances", "arc_from", "node_at", "port_of", "dpids"):
            assert getattr(amended, table) == getattr(whole, table), table
        assert amended.network.in_order() == whole.network.in_order()
        plain = Network(**amended.network.__getstate__())
        assert searchable(amended.network) == searchable(plain)
        assert amended.network.host_set == plain.host_set
