"""Sessions, plain groups and unicast paths on the model, where there are several paths to take."""

from dataclasses import replace

import pytest

from harness import packets
from harness.networks import two_paths
from harness.simulation import Simulation
from harness.witness import Witness


def two_sessions(**keys):
    return {"sessions": [{"name": source, "source": source} | keys for source in "ab"]}


def middle_switches(simulation, trace):
    return {simulation.arc_from[port].head for port in trace.crossed} & {"s2", "s3"}


def route(simulation, index):
    session = simulation.policy.sessions[index]
    return middle_switches(simulation, simulation.trace(session.source, session.addressing.group))


def sent_bps(simulation):
    return [sum(simulation.sending_bps(session)) for session in simulation.policy.sessions]


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
def test_a_second_session_takes_the_idle_path_and_the_first_is_not_disturbed(sharing):
    simulation = Simulation(two_paths(), two_sessions(), sharing=sharing)
    witness = Witness(simulation)
    simulation.join("h1")
    before = route(simulation, 0)
    with witness.one_change():
        simulation.join("h2", session=1, settle=False)
        simulation.run(0)
        assert route(simulation, 1) == {"s2", "s3"} - before, "at once, without a plan"
    assert route(simulation, 0) == before and sent_bps(simulation) == [9.5e6, 9.5e6]
    assert simulation.status()["counters"]["moves"] == 0 and not witness.overloads


@pytest.mark.parametrize("sharing", ["max-min", "prices"])
def test_sessions_that_share_a_path_spread_out_when_the_other_comes_back(sharing):
    simulation = Simulation(two_paths(), two_sessions(), sharing=sharing)
    witness = Witness(simulation)
    witness.set_link(("s1", "s3"), up=False)
    simulation.join("h1")
    simulation.join("h2", session=1)
    assert sum(sent_bps(simulation)) == pytest.approx(9.5e6)
    with witness.one_change():
        witness.set_link(("s1", "s3"), up=True)
        simulation.run(10)
    assert sent_bps(simulation) == [9.5e6, 9.5e6]


@pytest.mark.parametrize("ending", ["leave", "remove"])
@pytest.mark.parametrize("sharing", ["max-min", "prices"])
def test_a_session_moves_back_from_its_detour_when_the_other_stops(ending, sharing):
    simulation = Simulation(two_paths(detour=True), two_sessions(), sharing=sharing)
    simulation.join("h2", session=1)
    simulation.join("h1")
    assert (route(simulation, 0), route(simulation, 1)) == ({"s3"}, {"s2"})
    with simulation.tracing("h1", layers=1) as copies:
        if ending == "leave":
            simulation.leave("h2", session=1)
        else:
            simulation.configure(
                replace(simulation.policy, sessions=simulation.policy.sessions[:1])
            )
            simulation.settle()
    assert route(simulation, 0) == {"s2"} and copies == {1}


@pytest.mark.parametrize(("max_rate", "moves"), [("4.9M", False), ("5.1M", True)])
def test_a_move_needs_a_worthwhile_gain_over_the_shared_path(max_rate, moves):
    simulation = Simulation(two_paths(), two_sessions(max_rate=max_rate))  # each has 4.75 Mb/s
    simulation.set_link("s1", "s3", up=False)
    simulation.join("h1")
    simulation.join("h2", session=1)
    simulation.set_link("s1", "s3", up=True)
    simulation.run(10)
    assert all(link["up"] for link in simulation.status()["links"])
    assert (route(simulation, 0) != route(simulation, 1)) == moves


@pytest.mark.parametrize("keys", [{}, {"multipath": True}])
def test_plans_that_nothing_calls_for_change_no_switch(keys):
    policy = two_sessions(**keys)
    policy["sessions"].append({"name": "c", "source": "a"} | keys)
    simulation = Simulation(two_paths(second="7M", detour=True), policy)
    for index, host in enumerate(("h1", "h2", "h1")):
        simulation.join(host, session=index)
    changes, plans = (
        simulation.table_changes(),
        simulation.controller.multicast.replanner.plan_count,
    )
    for _ in range(5):
        simulation.controller.multicast.replanner.request("abc")
        simulation.settle()
    assert simulation.controller.multicast.replanner.plan_count == plans + 5
    assert simulation.table_changes() == changes


def test_a_multipath_session_follows_a_join_a_failure_and_the_repair():
    simulation = Simulation("diamond", layers=2, multipath=True)
    witness = Witness(simulation)
    simulation.join("h1")
    assert (sent_bps(simulation), simulation.layers_reaching("h1")) == ([19e6], 2)
    for middle in ("s2", "s3"):
        witness.set_link((middle, "s4"), up=False)
        witness.check_at_rest()
        assert (sent_bps(simulation), simulation.layers_reaching("h1")) == ([9.5e6], 1)
        with witness.one_change():
            witness.set_link((middle, "s4"), up=True)
            simulation.run(10)
        assert (sent_bps(simulation), simulation.layers_reaching("h1")) == ([19e6], 2)


def plain_route(simulation, sender, group):
    host = simulation.hosts[sender]
    simulation.subscribe("h2", [group])
    simulation.send(sender, packets.datagram(host.mac, host.address, group))
    simulation.settle()
    return middle_switches(simulation, simulation.trace(sender, group))


def unicast_route(simulation, sender, receiver):
    start, end = simulation.hosts[sender], simulation.hosts[receiver]
    simulation.send(receiver, packets.arp_frame(end.mac, end.address, start.address))
    simulation.settle()
    frame = packets.unicast(start.mac, start.address, end.mac, end.address)
    for _ in range(2):  # the second frame comes before the path is installed
        simulation.send(sender, frame)
    simulation.settle()
    return middle_switches(simulation, simulation.trace_frame(sender, frame))


def test_plain_groups_and_unicast_take_the_path_that_a_session_leaves_idle():
    simulation = Simulation(two_paths(), two_sessions())
    simulation.join("h1")
    idle = {"s2", "s3"} - route(simulation, 0)
    assert plain_route(simulation, "b", "239.77.0.1") == idle
    assert unicast_route(simulation, "b", "h2") == idle


def test_plain_groups_and_unicast_take_no_costlier_path_to_avoid_a_session():
    simulation = Simulation(two_paths(detour=True), two_sessions())
    simulation.join("h1")
    assert plain_route(simulation, "b", "239.77.0.1") == {"s2"}
    assert unicast_route(simulation, "b", "h2") == {"s2"}


def test_plain_groups_spread_over_equal_paths():
    simulation = Simulation(two_paths(), two_sessions())
    routes = [plain_route(simulation, "a", f"239.77.0.{n}") for n in range(1, 5)]
    assert routes.count({"s2"}) == routes.count({"s3"}) == 2


def test_unicast_pairs_spread_over_equal_paths():
    simulation = Simulation(two_paths(), two_sessions())
    routes = [unicast_route(simulation, a, b) for a in "ab" for b in ("h1", "h2")]
    assert routes.count({"s2"}) == routes.count({"s3"}) == 2
