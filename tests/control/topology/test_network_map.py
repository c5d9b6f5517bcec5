"""The network map is updated switch by switch, and must come out as if built in one go."""

from random import Random

import pytest

from harness.networks import random_topology
from harness.simulation import Simulation
from layercast.control.events import ShaperRead
from layercast.control.topology.network_map import NetworkMap
from layercast.model.network import Network, Topology

TABLES = ("_tail_ports", "_head_ports", "_arcs", "_host_nodes", "_host_ports", "_dpids")


def searchable(network):
    return [
        {node: sorted(steps) for node, steps in table.items() if steps}
        for table in (network.successors, network.predecessors)
    ]


@pytest.mark.parametrize("seed", range(8))
def test_updates_lead_to_the_network_that_one_build_gives(seed):
    random = Random(seed)
    simulation = Simulation(random_topology(random), tell_topology=seed % 2, source="10.0.0.1")
    discovery, updated = (
        simulation.controller.topology.discovery,
        simulation.controller.topology.network_map,
    )
    for _ in range(25):
        at, arc = random.choice(list(simulation.arc_from.items()))
        match random.randrange(3):
            case 0:
                simulation.set_link(arc.tail, arc.head, up=random.random() < 0.6)
            case 1:
                simulation.tell_controller(ShaperRead(*at, random.choice([None, 1e6, 2e6])))
            case 2:  # for long enough, its ports are taken for hosts' again
                simulation.silent_ports ^= set(simulation.ends(arc.tail, arc.head))
        simulation.run(random.choice([0, 1, 12]))
        whole = NetworkMap(discovery, simulation.told_topology or Topology(Network()))
        whole.update(list(discovery.switches.values()))
        for table in TABLES:
            assert getattr(updated, table) == getattr(whole, table), table
        assert updated.network.in_order() == whole.network.in_order()
        plain = Network(**updated.network.__getstate__())
        assert searchable(updated.network) == searchable(plain)
        assert updated.network.host_set == plain.host_set
