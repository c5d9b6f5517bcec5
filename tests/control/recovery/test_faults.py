"""Failures, restarts, refusals and reloads, on the model."""

from dataclasses import replace

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.events import ShaperRead
from layercast.experiments.simulation.pipeline import FlowEntry
from layercast.experiments.simulation.switch import Meter
from layercast.model.session import Override
from layercast.model.settings import RoutingSettings


def path_to(simulation, host):
    links = simulation.status()["sessions"][0]["layers"][0]["links"]
    parents, path = {link["to"]: link["from"] for link in links}, [host]
    while path[-1] in parents:
        path.append(parents[path[-1]])
    return path[::-1]


def test_a_failed_link_is_routed_around_at_once_and_its_return_is_hitless(ring):
    ring.join("h2")
    ring.set_link("s2", "s3", up=False)
    ring.run(0.005)
    assert ring.layers_reaching("h2") == 2
    with ring.tracing("h2") as copies:
        ring.set_link("s2", "s3", up=True)
        ring.run(5)
    assert copies == {1}
    assert path_to(ring, "h2") == ["studio", "s1", "s2", "s3", "h2"]


def test_a_link_that_goes_silent_one_way_is_noticed(ring):
    ring.join("h2")
    ring.silent_ports.add(ring.ends("s2", "s3")[0])
    ring.run(4.5)
    assert ring.layers_reaching("h2") == 2


@pytest.mark.parametrize("disconnects", [False, True])
@pytest.mark.parametrize("neighbours", [("s1", "s3"), ("s3", "s1")])
def test_a_dead_switch_is_not_waited_for(ring, neighbours, disconnects):
    ring.join("h1", "h2")
    ring.frozen.add(ring.dpids["s2"])
    if disconnects:
        ring.disconnect("s2")
    for neighbour in neighbours:  # after the first, its own receiver still seems within reach
        ring.set_link("s2", neighbour, up=False)
        ring.run(0.005)
    assert ring.layers_reaching("h2") == 2


def test_a_silent_switch_is_routed_around(ring):
    ring.join("h1", "h2")
    ring.frozen.add(ring.dpids["s2"])
    ring.run(6)
    assert ring.layers_reaching("h2") == 2


def test_upper_layers_give_way_to_a_base_layer_before_any_plan():
    links = "a-s1:20M b-s1:20M s1-s2:3.2M s1-s3:3.2M s2-s3:9M s2-h1:9M s3-h2:9M"
    topology = topology_of("a b h1 h2", links)
    sessions = [{"name": source, "source": source, "layer_rates": ["1M", "2M"]} for source in "ab"]
    network = Simulation(topology, {"sessions": sessions})
    network.join("h1", session=0)
    network.join("h2", session=1)
    network.set_link("s1", "s3", up=False)
    network.run(0.005)
    assert (network.layers_reaching("h1", 0), network.layers_reaching("h2", 1)) == (1, 1)


def test_a_failure_replans_only_the_sessions_that_used_the_link():
    sessions = [{"name": name, "source": "studio", "layer_rates": ["200k"]} for name in "ab"]
    ring = Simulation("ring", {"sessions": sessions})
    ring.join("h1", session=0)
    ring.join("h3", session=1)
    untouched = ring.controller.multicast.live["b"]
    ring.set_link("s1", "s2", up=False)
    ring.settle()
    assert ring.controller.multicast.live["b"] is untouched
    assert ring.layers_reaching("h1", 0) == 1


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_session_yields_capacity_to_a_newcomer_without_a_gap(names):
    network = Simulation(
        topology_of("a b h1 h2", "a-s1:4M b-s1:4M s1-s2:4M s2-h1:4M s2-h2:4M"),
        {"sessions": [{"name": name, "source": name, "layers": 1} for name in names]},
    )
    network.join("h1", session=names.index("b"))
    with network.tracing("h1", session=names.index("b")) as copies:
        network.join("h2", session=names.index("a"))
    assert copies == {1}
    assert [network.sending_bps(s) for s in network.policy.sessions] == [(1.9e6,), (1.9e6,)]


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_join_during_planning_cannot_take_the_link_from_a_receiver_whose_rate_rises(names):
    network = Simulation(
        topology_of("a b h1 h2 slow", "a-s1:4M b-s1:4M s1-s2:4M s2-h1:4M s2-h2:4M s2-slow:1M"),
        {"sessions": [{"name": name, "source": name, "layers": 1} for name in "ab"]},
    )
    rising, joining = map("ab".index, names)
    network.join("h1", "slow", session=rising)
    network.planning_s = 0.2
    with network.tracing("h1", session=rising) as copies:
        network.leave("slow", session=rising, settle=False)
        network.run(0.3)  # the plan that gives h1 the whole link is now being computed
        network.join("h2", session=joining)
    assert copies == {1}
    assert [network.sending_bps(s) for s in network.policy.sessions] == [(1.9e6,), (1.9e6,)]


def test_a_hosts_port_coming_up_replans_only_its_sessions(ring):
    ring.join("h2")
    plans = ring.status()["counters"]["plans"]
    for up in (False, True):
        ring.set_link("s4", "h3", up=up)
        ring.settle()
    assert ring.status()["counters"]["plans"] == plans


def test_a_flapping_link_is_left_alone_until_it_calms_down(ring):
    ring.join("h2")
    for _ in range(20):
        for up in (False, True):
            ring.set_link("s2", "s3", up=up)
            ring.run(0.25)
    assert ring.status()["counters"]["moves"] <= 2 * 5  # two layers; out, back, out, back, out
    ring.run(35)
    assert "s2" in path_to(ring, "h2")


def test_a_narrowed_shaper_sheds_the_top_layer():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M,2M")
    ring.join("h2")
    ring.tell_controller(ShaperRead(*ring.hosts["h2"].at, 2e6))
    ring.run(0.01)
    assert ring.layers_reaching("h2") == 1


@pytest.mark.parametrize("name", ["ring", "campus", "fattree:4"])
def test_protected_trees_survive_any_one_cut_with_the_controller_dead(name):
    network = Simulation(name, layer_rates="200k,200k", protect=True)
    receivers = list(network.hosts)[1:]
    network.join(*receivers)
    assert network.status()["sessions"][0]["unprotected"] == []
    network.controller = None
    for at in network.peers:
        ends = network.arc_from[at][1:]
        network.set_link(*ends, up=False)
        assert {network.layers_reaching(host) for host in receivers} == {2}, ends
        network.set_link(*ends, up=True)


def test_status_names_unprotected_links_and_narrow_detours():
    chain = Simulation("chain", layer_rates="1M", protect=True)
    chain.join("r2")
    assert chain.status()["sessions"][0]["unprotected"] == ["s0-s1", "s1-s2"]
    campus = Simulation("campus", layer_rates="7M", protect=True)
    campus.join("lab1")
    assert campus.status()["sessions"][0]["detours_short_of_room"] == ["north-science"]


@pytest.mark.parametrize("tell_topology", [True, False])
def test_a_restart_loses_nothing_even_if_switches_return_slowly(tell_topology):
    campus = Simulation(
        "campus", tell_topology=tell_topology, source="10.0.0.1", layer_rates="1M,2M"
    )
    campus.join("lab1", "dorm1")
    entries = {name: len(campus.switch(name).flows) for name in campus.dpids}
    with campus.tracing("lab1") as copies:
        campus.controller = None
        campus.leave("dorm1", settle=False)
        campus.start_controller(switches=["media"])
        for name in list(campus.dpids)[1:]:
            campus.run(2)
            campus.connect(name)
        campus.run(12)
    assert copies == {1}
    assert not campus.switch("halls").groups
    assert len(campus.switch("north").flows) == entries["north"]
    assert len(campus.switch("media").meters) == 2 + len(campus.switch("halls").meters)


def test_a_controller_that_crashes_again_and_again_never_runs_out_of_versions(ring):
    ring.join("h2")
    with ring.tracing("h2") as copies:
        for _ in range(20):
            ring.start_controller()
            ring.settle()
        ring.join("h3")
        ring.run(5)
    assert (copies, ring.layers_reaching("h3"), len(ring.switch("s1").groups)) == ({1}, 2, 2)


def test_old_trees_are_taken_over_even_if_the_first_listing_is_lost(ring):
    ring.join("h2", "h3")
    ring.controller = None
    ring.leave("h3", settle=False)
    ring.frozen.add(ring.dpids["s4"])
    ring.start_controller()
    ring.run(7)
    ring.frozen.clear()
    with ring.tracing("h2") as copies:
        ring.run(40)
    assert copies == {1}
    assert not ring.switch("s4").groups


def test_a_wiped_switch_and_deleted_entries_are_repaired(ring):
    ring.join("h2")
    wiped = ring.switch("s2")
    ring.disconnect("s2")
    wiped.flows, wiped.groups = [], {}
    ring.run(0.1)
    ring.connect("s2")
    ring.run(0.1)
    assert ring.layers_reaching("h2") == 2
    ring.tell_controller(*ring.switch("s3").remove_flows(lambda _: True))
    ring.run(0.1)
    assert ring.layers_reaching("h2") == 2
    groups = ring.switch("s1").groups
    groups.update({group_id: (0, []) for group_id in groups})  # of which no switch says a word
    ring.run(8)
    assert ring.layers_reaching("h2") == 2


def test_entries_of_others_are_never_touched(ring):
    switch, theirs = ring.switch("s1"), FlowEntry(7, 0, {}, [])
    switch.flows.append(theirs)
    switch.groups[1], switch.meters[997] = (0, []), (meter := Meter(0, []))
    ring.start_controller()
    ring.join("h2")
    ring.start_controller()
    ring.leave("h2")
    ring.run(15)
    assert theirs in switch.flows
    assert (switch.groups, switch.meters[997]) == ({1: (0, [])}, meter)
    assert len(switch.meters) == 1 + len(ring.switch("s2").meters)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("max_flows", "flow table is full"),
        ("max_groups", "group table is full"),
        ("has_groups", "lacks groups"),
    ],
)
def test_a_refused_move_leaves_the_old_tree_working_and_shows(ring, limit, cause):
    ring.set_link("s2", "s3", up=False)
    ring.join("h2")
    setattr(ring.switch("s2"), limit, 0)
    with ring.tracing("h2") as copies:
        ring.set_link("s2", "s3", up=True)
        ring.run(5)
        assert any("s2 refused a change" in w and cause in w for w in ring.status()["warnings"])
        setattr(ring.switch("s2"), limit, 100)
        ring.run(20)
    assert copies == {1}
    assert ring.switch("s2").groups and not ring.status()["warnings"]


def test_joins_and_leaves_are_served_while_a_move_is_refused(ring):
    ring.set_link("s2", "s3", up=False)
    ring.join("h2")
    ring.switch("s2").has_groups = False
    ring.set_link("s2", "s3", up=True)
    ring.run(2)
    for change, layers in ((ring.join, 2), (ring.leave, 0), (ring.join, 2)):
        change("h3", settle=False)
        ring.run(0)
        assert (ring.layers_reaching("h2"), ring.layers_reaching("h3")) == (2, layers)


def test_a_reload_changes_only_what_differs():
    sessions = [{"name": name, "source": "studio", "layer_rates": ["200k"]} for name in "ab"]
    ring = Simulation("ring", {"sessions": sessions})
    ring.join("h2", session=0)
    ring.join("h3", session=1)
    ring.messages.clear()
    ring.configure(replace(ring.policy))
    ring.run(3)
    assert ring.table_changes() == 0
    first, second = ring.policy.sessions
    with ring.tracing("h2") as copies:
        ring.configure(
            replace(ring.policy, sessions=(replace(first, routing=RoutingSettings("lvmsr")),))
        )
        ring.run(3)
    assert copies == {1}
    assert [session["name"] for session in ring.status()["sessions"]] == ["a"]
    ring.unsubscribe("h3", second.groups)
    ring.run(1)
    assert not ring.trace("studio", second.addressing.group).copies


def test_static_members_and_set_rates(ring):
    ring.join("h3")
    ring.configure(
        ring.policy, {"tv": {"h2": Override(static=True), "10.0.0.4": Override(rate_bps=1e6)}}
    )
    ring.settle()
    assert (ring.layers_reaching("h2"), ring.layers_reaching("h3")) == (2, 1)
    ring.configure(ring.policy)
    ring.settle()
    assert (ring.layers_reaching("h2"), ring.layers_reaching("h3")) == (0, 2)


def test_a_coded_session_uses_a_relay_while_it_lives_and_then_trees():
    topology = Simulation("butterfly").topology
    links = [
        {
            "between": [a.tail, a.head],
            "capacity": [k.capacity_bps, topology.network.capacity_bps(a.reverse)],
        }
        for a, k in list(topology.network.links.items())[::2]
    ]
    links.append({"between": ["relay", "merge"], "capacity": "20M"})
    network = Simulation(
        {"hosts": ["source", "left", "right", "relay"], "links": links}, routing="coded"
    )
    network.hello("relay", "relay")
    network.join("left", "right")
    assert network.receiver("left")["rate_bps"] == pytest.approx(3.8e6)
    (substream,) = network.hosts["relay"].announcements["relay", "tv"].layers[0].substreams
    assert network.trace("relay", "239.10.0.1", source_port=substream.port).copies == {
        "left": 1,
        "right": 1,
    }
    network.hosts["relay"].silent = True
    network.run(3)
    assert network.receiver("left")["rate_bps"] == pytest.approx(1.9e6)
    assert (
        "no relay at merge; coding would add 3.8 Mb/s"
        in network.status()["sessions"][0]["notes"][0]
    )
    assert network.trace("source", "239.10.0.1", source_port=40000).copies == {
        "left": 1,
        "right": 1,
    }


@pytest.mark.parametrize("pause_s", [0.5, 1.5, 2.5, 4])
def test_quick_restarts_leave_no_meter_behind_and_touch_nobody_elses(ring, pause_s):
    ring.join("h2")
    source = ring.switch("s1")
    source.meters[990] = next(iter(source.meters.values()))
    meters, flows = len(source.meters), len(source.flows)
    for _ in range(5):
        ring.start_controller()
        ring.run(pause_s)
    ring.run(20)
    assert (len(source.meters), len(source.flows)) == (meters, flows) and 990 in source.meters
    assert ring.layers_reaching("h2") == 2
