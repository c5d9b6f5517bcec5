"""Seeded runs on the model, with every promise checked after every OpenFlow message."""

import gc
from collections import Counter
from random import Random

import pytest

from harness.networks import random_policy, random_topology
from harness.promises import CLOSE, check_promises
from harness.simulation import Simulation


class Witness:
    """Traces a packet of every layer after every change to any table."""

    def __init__(self, simulation, check_loads):
        self.simulation, self.check_loads = simulation, check_loads
        self.served = set()  # (session, layer, host): reached, and in the plan ever since
        simulation.after_each_change.append(self.look)

    def planned(self):
        controller = self.simulation.controller
        if not controller or controller.restart.is_relearning:
            return self.served
        return {
            (name, layer, receiver.member.node)
            for name in controller.live.names()
            for receiver in controller.live[name].receivers.values()
            for layer in receiver.layers
        }

    def reached(self):
        simulation, reached, loads = self.simulation, set(), Counter()
        for session in simulation.policy.sessions:
            sending_bps = simulation.sending_bps(session)
            for layer, group in enumerate(session.groups):
                trace = simulation.trace(simulation.source_of(session), group)
                assert set(trace.copies.values()) <= {1}, "a host gets a packet twice"
                reached.update((session.name, layer, host) for host in trace.copies)
                for at in trace.crossed if layer < len(sending_bps) else ():
                    loads[at] += sending_bps[layer]
        for at, load in loads.items() if self.check_loads else ():
            assert load <= 0.95 * simulation.network.capacity_bps(simulation.arc_from[at]) * CLOSE
        return reached

    def look(self):
        planned, reached = self.planned(), self.reached()
        assert self.served & planned <= reached, "a receiver misses a layer that it keeps"
        self.served = reached & planned

    def check_at_rest(self):
        simulation = self.simulation
        simulation.settle()
        check_promises(simulation.status(), simulation.policy)
        assert self.reached() == self.planned()
        for index, session in enumerate(simulation.policy.sessions):
            members = {
                name for name, host in simulation.hosts.items() if session.group in host.filters
            }
            assert {
                r["host"] for r in simulation.status()["sessions"][index]["receivers"]
            } == members
        assert not [error for switch in simulation.switches.values() for error in switch.errors]


def churn(simulation, random):
    host = random.choice([name for name in simulation.hosts if name.startswith("h")])
    index = random.randrange(len(simulation.policy.sessions))
    joined = simulation.policy.sessions[index].group in simulation.hosts[host].filters
    (simulation.leave if joined else simulation.join)(host, session=index, settle=False)


def play(simulation, witness, random, count):
    trunks = sorted(
        {
            tuple(sorted((arc.tail, arc.head)))
            for at, arc in simulation.arc_from.items()
            if at in simulation.peers
        }
    )
    down = None
    for step in range(1, count + 1):
        draw = random.random()
        if draw < 0.02:
            simulation.settle()
            if down:
                simulation.set_link(*down, up=True)
                down = None
            else:
                down = random.choice(trunks)
                simulation.set_link(*down, up=False)
                witness.served &= witness.reached()
        elif draw < 0.024:
            simulation.settle()
            simulation.start_controller()
            simulation.settle()
        else:
            churn(simulation, random)
        simulation.run(random.choice([0, 0, 0.001, 0.01, 0.03, 0.3]))
        if step % 50 == 0:
            witness.check_at_rest()
    if down:
        simulation.set_link(*down, up=True)


@pytest.mark.parametrize("seed", range(12))
def test_joins_leaves_failures_and_restarts_keep_every_promise(seed, monkeypatch):
    if seed % 3:  # as in a large network, events then fall between the steps of a move
        monkeypatch.setattr("layercast.openflow.versions.SWITCHES_PER_STEP", 1)
    random = Random(seed)
    extra = [{}, {}, {"protect": True}, {"mode": "replicated"}][seed % 4]
    simulation = Simulation(random_topology(random), random_policy(random, **extra), seed)
    play(simulation, Witness(simulation, check_loads=False), random, 200)


@pytest.mark.parametrize("seed", range(6))
def test_no_link_is_overloaded_at_any_step_of_a_change_of_rates(seed):
    random = Random(seed)
    topology = random_topology(random)
    policy = {"sessions": [{"name": "tv", "source": "a", "layers": 3}]}
    simulation = Simulation(topology, policy, seed)
    witness = Witness(simulation, check_loads=True)
    for _ in range(60):
        churn(simulation, random)
        witness.check_at_rest()
    assert simulation.status()["counters"]["plans"] >= 60


def test_ten_thousand_events_keep_every_promise_in_flat_memory():
    random = Random(2003)
    policy = {"sessions": [{"name": "tv", "source": "a", "layers": 2, "max_delay": "2ms"}]}
    simulation = Simulation(random_topology(random, switches=5, receivers=5), policy)
    witness = Witness(simulation, check_loads=False)
    play(simulation, witness, random, 6000)

    def objects_held():
        """One controller runs throughout these events, so whatever it leaks stays reachable."""
        for _ in range(2000):
            churn(simulation, random)
            simulation.run(random.choice([0, 0.01, 0.1]))
        witness.check_at_rest()
        simulation.run(10)
        seen, waiting = set(), [simulation.controller]
        while waiting:
            thing = waiting.pop()
            if (
                id(thing) not in seen
                and not isinstance(thing, type)
                and not hasattr(thing, "__globals__")
            ):
                seen.add(id(thing))
                waiting += gc.get_referents(thing)
        return len(seen)

    earlier, later = objects_held(), objects_held()
    assert later < earlier + 400
    assert (
        max(len(switch.flows) + len(switch.groups) for switch in simulation.switches.values()) < 20
    )
