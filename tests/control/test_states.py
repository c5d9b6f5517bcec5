"""The state machines of a rollout and of a move, and the revision that dashboards wait on."""

from random import Random

import networkx as nx
import pytest

from harness.networks import random_policy, random_topology
from harness.simulation import Simulation
from layercast.control.multicast import rollout
from layercast.openflow import move


@pytest.mark.parametrize("machine", [rollout, move])
def test_every_state_can_be_reached_and_left_and_every_trigger_has_a_use(machine):
    table = machine.TRANSITIONS
    graph = nx.DiGraph((state, after) for state in table for after in table[state].values())
    assert set(graph) == set(machine.State) and nx.is_strongly_connected(graph)
    assert set().union(*table.values()) == set(machine.Trigger)


@pytest.mark.parametrize("seed", range(4))
def test_the_revision_changes_whenever_the_links_or_the_sessions_do(seed):
    random = Random(seed)
    simulation = Simulation(random_topology(random), random_policy(random, sessions=1), seed)
    trunks = [arc for port, arc in simulation.arc_from.items() if port in simulation.peers]
    shown_at = {}
    for _ in range(60):
        if random.random() < 0.15:
            arc = random.choice(trunks)
            simulation.set_link(arc.tail, arc.head, up=random.random() < 0.5)
        else:
            change = random.choice([simulation.join, simulation.leave])
            change(f"h{random.randrange(6)}", settle=False)
        for _ in range(4):
            simulation.run(0.1)
            document = simulation.status()
            sessions = document["sessions"]
            parts = [part for s in sessions for part in (*s["layers"], *s["receivers"])]
            # A measured rate moves all the time, and counts only by large steps.
            for measured in (*document["links"], *sessions, *parts):
                del measured["measured_bps"]
            shown = document["links"], document["sessions"]
            assert shown_at.setdefault(simulation.controller.revision, shown) == shown
    assert len(shown_at) > 20
