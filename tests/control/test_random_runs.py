"""Seeded runs on the model, with every promise checked after every OpenFlow message."""

import gc
from random import Random

import pytest

from harness.hosts import Router
from harness.networks import random_policy, random_topology, topology_of
from harness.simulation import Simulation
from harness.witness import Witness
from layercast.model.curve import DEFAULT_CURVE
from layercast.planner.live.plan import LivePlan


def churn(simulation, random):
    host = simulation.hosts[random.choice([n for n in simulation.hosts if n.startswith("h")])]
    if host.at[0] in simulation.mute:
        return  # Its report would be lost.
    sessions = simulation.sessions
    session = sessions[random.randrange(len(sessions))]
    if session.addressing.vlan != host.vlan:
        return
    groups = session.groups
    if session.addressing.adaptive_group and host.name != "h0":  # h0 picks its own stream.
        groups = [session.addressing.adaptive_group]
    is_member = groups[0] in host.filters
    (simulation.unsubscribe if is_member else simulation.subscribe)(host.name, groups)


def lose_contact(simulation, witness, random):
    """One control connection closes or falls silent for a while, and the other hosts carry on."""
    name = random.choice(list(simulation.dpids))
    with witness.out_of_contact():
        simulation.mute.add(simulation.dpids[name])
        if random.random() < 0.5:
            simulation.disconnect(name)
        for _ in range(random.randrange(6)):
            simulation.run(random.choice([0, 0.3, 4]))
            churn(simulation, random)
        simulation.run(8)
        simulation.mute.clear()
        simulation.connect(name)
        simulation.run(1)


def play(simulation, witness, random, count, usual=churn):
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
            witness.check_at_rest()
            if down:
                witness.set_link(down, up=True)
                down = None
            else:
                down = random.choice(trunks)
                witness.set_link(down, up=False)
        elif draw < 0.024:
            with witness.one_change():
                simulation.start_controller()
        elif draw < 0.034:
            lose_contact(simulation, witness, random)
        elif draw < 0.044:
            with witness.one_change():
                simulation.stall(random.choice([1, 6, 30]))
        else:
            usual(simulation, random)
        simulation.run(random.choice([0, 0, 0.001, 0.01, 0.03, 0.3]))
        if step % 50 == 0:
            witness.check_at_rest()
    if down:
        witness.set_link(down, up=True)


def random_simulation(seed, monkeypatch):
    if seed % 3:  # as in a large network, events then fall between the steps of a move
        monkeypatch.setattr("layercast.openflow.versions.SWITCHES_PER_STEP", 1)
    random = Random(seed)
    extra = [{}, {}, {"protect": True}, {"mode": "replicated"}][seed % 4]
    return Simulation(random_topology(random), random_policy(random, **extra), seed), random


# The higher seeds have races: of joins with a plan, and of trees with a switch that is mute.
@pytest.mark.parametrize("seed", [*range(12), 46, 48, 201, 260])
def test_joins_leaves_failures_stalls_and_restarts_keep_every_promise(seed, monkeypatch):
    simulation, random = random_simulation(seed, monkeypatch)
    play(simulation, Witness(simulation), random, 200)


@pytest.mark.parametrize("seed", range(6))
def test_multipath_sessions_keep_every_promise_through_joins_leaves_and_failures(seed):
    random = Random(seed)
    policy = random_policy(random, routing="steiner")
    policy["sessions"][0] = {"name": "tv", "source": "a", "layers": 4, "multipath": True}
    simulation = Simulation(random_topology(random), policy, seed)
    play(simulation, Witness(simulation), random, 100)


RUNGS = ["0.2M", "0.6M", "1.5M", "4M"]
FITTED = [
    {"cumulative": False, "layer_rates": ["0.2M", "0.95M", "1.9M"]},
    {"ladder": RUNGS},
    {"ladder": RUNGS, "multipath": True},
    {"mode": "replicated", "layers": 3},
]


@pytest.mark.parametrize("seed", range(len(FITTED)))
def test_sessions_whose_layers_are_fitted_to_the_links_keep_every_promise(seed):
    random = Random(seed)
    policy = random_policy(random, sessions=2)
    policy["sessions"][0] = {"name": "tv", "source": "a"} | FITTED[seed % len(FITTED)]
    simulation = Simulation(random_topology(random), policy, seed)
    play(simulation, Witness(simulation), random, 100)


STREAMS = {"mode": "replicated", "adaptive_group": "239.20.0.1"}
KINDS = {
    "coded": {"routing": "coded", "layers": 2},
    "coded at fixed rates": {"routing": "coded", "layer_rates": ["0.95M", "1.9M"]},
    "adaptive": STREAMS | {"layers": 3},
    "adaptive at fixed rates": STREAMS | {"layer_rates": ["0.4M", "1.2M", "2.5M"]},
    "line-up": {"channels": 3, "layer_rates": ["0.2M", "0.95M"]},
    "adaptive line-up": STREAMS | {"channels": 2, "layer_rates": ["0.4M", "1.2M"]},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_every_other_kind_of_session_keeps_every_promise(kind, seed):
    random = Random(f"{kind} {seed}")
    policy = random_policy(random, sessions=1 + seed % 2)
    policy["sessions"][0] = {"name": "tv", "source": "a"} | KINDS[kind]
    simulation = Simulation(random_topology(random), policy, seed)
    play(simulation, Witness(simulation), random, 80)


VIDEOS = [
    {"layers": 3},
    {"layer_rates": ["0.4M", "0.5M", "1.5M"]},
    {"layers": 2, "protect": True},
    {"mode": "replicated", "layers": 3},
    {"layers": 3, "multipath": True},
    KINDS["coded"],
]


@pytest.mark.parametrize("seed", range(len(VIDEOS)))
def test_losses_and_changing_curves_cost_no_viewer_a_promise(seed):
    def watch(simulation, random):
        if (draw := random.random()) < 0.3:
            witness.lose(f"h{random.randrange(6)}", "tv", random.choice([0, 0.01, 0.05, 0.2]))
        elif draw < 0.35:
            ease = random.choice([0.2, 0.5, 1])
            curve = tuple((ease * rate_bps, score) for rate_bps, score in DEFAULT_CURVE.points)
            sending_bps = simulation.sending_bps(simulation.sessions[0])
            simulation.hello("a", "send", "tv", curve=curve, sending_bps=sending_bps)
        else:
            churn(simulation, random)

    random = Random(seed)
    policy = random_policy(random, sessions=1 + seed % 2)
    policy["sessions"][0] = {"name": "tv", "source": "a"} | VIDEOS[seed % len(VIDEOS)]
    simulation = Simulation(random_topology(random), policy, seed)
    witness = Witness(simulation)
    play(simulation, witness, random, 100, watch)
    witness.check_at_rest()


# In these runs a plan splits a layer in other proportions: while receivers keep it, just before a
# first join, and while a switch is out of contact.
@pytest.mark.parametrize("seed", [2, 3, 6, 19])
def test_a_coded_layer_changes_its_substreams_without_loss_or_overload(seed):
    test_every_other_kind_of_session_keeps_every_promise("coded", seed)


def test_a_session_that_a_relay_recodes_keeps_every_promise():
    one_way = "top-w top-e w-merge e-merge merge-split w-sw e-se split-sw split-se"
    topology = topology_of("a h0 h1 relay", "a-top:20M sw-h0:20M se-h1:20M merge-relay:20M")
    topology["links"] += [{"between": k.split("-"), "capacity": ["2M", 0]} for k in one_way.split()]
    simulation = Simulation(topology, source="a", routing="coded", layers=1)
    simulation.hello("relay", "relay")
    witness = Witness(simulation)
    simulation.join("relay", "h0", "h1")
    witness.check_at_rest()
    assert simulation.status()["sessions"][0]["relays"] == ["merge"]
    assert [simulation.receiver(host)["rate_bps"] for host in ("h0", "h1")] == [3.8e6] * 2
    play(simulation, witness, Random(0), 80)


@pytest.mark.parametrize("seed", range(4))
def test_routers_segments_and_vlans_cost_no_receiver_a_promise(seed):
    """Both sessions use the same groups. The routers take what the receivers leave of each link."""

    def equip(simulation):
        for name in ("b", "h3", "h4", "h5"):
            simulation.hosts[name].vlan = 7
        names = list(simulation.dpids)
        simulation.add_bridge([simulation.add_port(name) for name in random.sample(names, 1) * 3])
        for vlan in (0, 7):
            at = simulation.add_port(random.choice(names))
            simulation.add_host(f"router{vlan}", at, "10.0.0.254", vlan=vlan, router=Router())

    random = Random(seed)
    policy = random_policy(random, sessions=2, group="239.1.1.1")
    policy["sessions"][1]["vlan"] = 7
    simulation = Simulation(random_topology(random), policy, seed, prepare=equip)
    play(simulation, Witness(simulation), random, 120)
    assert any(feed["layers"] for s in simulation.status()["sessions"] for feed in s["routers"])


def broadcasts_stay_in_their_vlans(simulation):
    for host in simulation.hosts.values():
        others = (h.name for h in simulation.hosts.values() if h.vlan == host.vlan and h != host)
        assert simulation.broadcast(host.name) == dict.fromkeys(others, 1)
    return True


@pytest.mark.parametrize("seed", range(6))
def test_bonds_and_access_ports_cost_no_receiver_a_promise(seed):
    """Both sessions use the same groups, in two VLANs. Half of the links are bonds."""
    bonds = []

    def equip(simulation):
        for vlan, names in ((10, "a h0 h1 h2"), (20, "b h3 h4 h5")):
            for name in names.split():
                simulation.hosts[name].vlan = vlan
                if random.random() < 0.8:
                    simulation.put_on_access_port(name, vlan)
        ends = [at for at in sorted(simulation.arc_from) if at <= simulation.peers.get(at, at)]
        bonds.extend(map(simulation.make_bond, random.sample(ends, len(ends) // 2)))

    random = Random(seed)
    policy = random_policy(random, 2, group="239.1.1.1", vlan=20, protect=seed % 3 == 1)
    policy["sessions"][0] = {"name": "tv", "source": "a"} | [{}, KINDS["adaptive"], KINDS["coded"]][
        seed % 3
    ]
    policy["sessions"][0] |= {"group": "239.1.1.1", "vlan": 10}
    simulation = Simulation(random_topology(random), policy, seed, prepare=equip)
    witness = Witness(simulation)
    for _ in range(4):
        play(simulation, witness, random, 25)
        with witness.one_change():
            simulation.set_ports(cable := random.choice(random.choice(bonds)), up=False)
            witness.look()
        assert broadcasts_stay_in_their_vlans(simulation)
        with witness.one_change():
            simulation.set_ports(cable, up=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_backup_takes_over_in_time_and_never_mixes_with_the_first_source(seed):
    random = Random(seed)
    keys = [{"layers": 3}, {"layer_rates": ["0.4M", "0.5M"]}, KINDS["adaptive"], {"protect": True}]
    policy = {"sessions": [{"name": "tv", "source": ["a", "b"]} | keys[seed % 4]]}
    simulation = Simulation(random_topology(random, one_way=0), policy, seed)
    witness = Witness(simulation)
    for streams in (False, True) * 2:
        for _ in range(8):
            churn(simulation, random)
            simulation.run(random.choice([0, 0.3, 1]))
        simulation.join("h0")
        simulation.run(1)
        witness.set_streaming("a", streams)


# With seed 82, a coded layer is split in a way that once gave one part the whole layer's port.
@pytest.mark.parametrize("seed", [*range(8), 82])
def test_drains_cost_no_receiver_a_promise_or_its_picture(seed):
    random = Random(seed)
    policy = random_policy(random, **[{}, {"protect": True}][seed % 4 == 1])
    if seed % 4 > 1:
        policy["sessions"][0] = {"name": "tv", "source": "a"} | KINDS[
            ["coded", "line-up"][seed % 2]
        ]
    simulation = Simulation(random_topology(random, one_way=0), policy, seed)
    witness, states = Witness(simulation), set()
    trunks = sorted({arc.id for at, arc in simulation.arc_from.items() if at in simulation.peers})
    for name in [*random.sample(trunks, 4), *random.sample(list(simulation.dpids), 2)]:
        for _ in range(6):
            churn(simulation, random)
        states.add(witness.drain(name))
        for _ in range(3):
            with witness.one_change():
                churn(simulation, random)
        with witness.one_change():
            simulation.undo_drain(name)
    assert "safe" in states


PLAIN_GROUPS = "239.77.0.1", "239.77.0.2"


def change_what_flows(simulation, witness, random):
    """Hide or change a bottleneck, change a plain group's rate or members, or do the usual."""
    draw, group = random.random(), random.choice(PLAIN_GROUPS)
    if draw < 0.15:
        used = [at for at in sorted(simulation.peers) if simulation.offered_bps(at).total()]
        arc = simulation.arc_from[
            random.choice([*used, *simulation.bottlenecks] or sorted(simulation.peers))
        ]
        witness.narrow(arc, random.choice([0.6e6, 1.2e6, 2.5e6, 20e6]))
    elif draw < 0.3:
        witness.send("ab"[PLAIN_GROUPS.index(group)], group, random.choice([0, 0.3e6, 1.5e6, 4e6]))
    elif draw < 0.55:
        host = simulation.hosts[f"h{random.randrange(6)}"]
        (simulation.unsubscribe if group in host.filters else simulation.subscribe)(
            host.name, [group]
        )
    elif draw < 0.58:
        witness.watch_flows(6)
        simulation.start_controller()
        witness.watch_flows(3)
    else:
        churn(simulation, random)


@pytest.mark.parametrize("seed", range(8))
def test_hidden_capacities_and_plain_groups_overload_no_link_for_long(seed):
    def equip(simulation):
        if seed % 2:
            at = simulation.add_port(random.choice(list(simulation.dpids)))
            simulation.add_host("router", at, "10.0.0.254", router=Router())

    random = Random(seed)
    policy = random_policy(
        random, **[{}, {}, {"protect": True}, {"mode": "replicated"}][seed // 2 % 4]
    )
    simulation = Simulation(random_topology(random), policy, seed, prepare=equip)
    witness = Witness(simulation)
    for step in range(1, 61):
        change_what_flows(simulation, witness, random)
        witness.watch_flows(random.choice([0, 0.25, 1, 4]))
        if step % 20 == 0:
            witness.watch_flows(6)
            witness.check_at_rest()


@pytest.mark.parametrize(
    "blind_to", ["capacities.CapacityFollower._review", "streams.StreamRates.take"]
)
def test_the_witness_notices_a_controller_that_ignores_what_flows(blind_to, monkeypatch):
    monkeypatch.setattr(f"layercast.control.traffic.{blind_to}", lambda *_: None)
    with pytest.raises(AssertionError, match="overload"):
        test_hidden_capacities_and_plain_groups_overload_no_link_for_long(0)


@pytest.mark.parametrize("seed", range(8))
def test_a_layer_that_a_receiver_has_before_and_after_a_change_is_never_missed(seed, monkeypatch):
    simulation, random = random_simulation(seed, monkeypatch)
    witness = Witness(simulation)
    for _ in range(40):
        with witness.one_change():
            churn(simulation, random)


@pytest.mark.parametrize("seed", range(6))
def test_no_link_is_overloaded_at_any_step_of_a_change_of_rates(seed):
    random = Random(seed)
    topology = random_topology(random)
    policy = {"sessions": [{"name": "tv", "source": "a", "layers": 3}]}
    simulation = Simulation(topology, policy, seed)
    witness = Witness(simulation)
    for _ in range(60):
        with witness.one_change():
            churn(simulation, random)
    assert not witness.overloads
    assert simulation.status()["counters"]["plans"] >= 60


def test_the_witness_notices_a_receiver_that_the_plan_wrongly_drops(monkeypatch):
    def drop_the_others(live, name, *member):
        for host in list(live[name].receivers):
            live[name].prune(host, range(2))
        return join(live, name, *member)

    ring, join = Simulation("ring", layer_rates="1M,2M"), LivePlan.join
    Witness(ring)
    ring.join("h2")
    monkeypatch.setattr(LivePlan, "join", drop_the_others)
    with pytest.raises(AssertionError, match="loses a layer that it is owed"):
        ring.join("h3")


@pytest.mark.parametrize(
    ("sent_bps", "complaint"), [(2e6, "too long an overload"), (3e6, "too large a load")]
)
def test_the_witness_notices_an_overload_beyond_either_bound(sent_bps, complaint):
    ring = Simulation("ring", layer_rates="1M")
    witness = Witness(ring)
    ring.join("h1")  # on a link of 1.5 Mb/s
    ring.sending_bps = lambda session: (sent_bps,)
    with pytest.raises(AssertionError, match=complaint):
        witness.look()
        witness.check_at_rest()


def test_ten_thousand_events_keep_every_promise_in_flat_memory():
    random = Random(2003)
    policy = {"sessions": [{"name": "tv", "source": "a", "layers": 2, "max_delay": "2ms"}]}
    simulation = Simulation(random_topology(random, switches=5, receivers=5), policy)
    witness = Witness(simulation)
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
    for switch in simulation.switches.values():
        assert len(switch.flows) + len(switch.groups) < 32 + len(switch.ports_up)
