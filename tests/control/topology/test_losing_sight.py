"""Losing sight of a switch or a link is not its failure. On the model."""

from math import inf

import pytest

from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.events import Port, PortChanged
from layercast.openflow.ingress import IngressRule

CHAIN = topology_of("studio middle far", "studio-s1:9M s1-s2:9M s2-s3:9M s2-middle:9M s3-far:9M")


def lose_contact(simulation, name, how):
    if how == "closed":
        simulation.disconnect(name)
    else:
        simulation.mute.add(simulation.dpids[name])


def regain_contact(simulation, name, how):
    simulation.mute.clear()
    if how == "closed":
        simulation.connect(name)


def links_down(simulation):
    return {link["id"] for link in simulation.status()["links"] if not link["up"]}


@pytest.mark.parametrize("how", ["closed", "mute"])
@pytest.mark.parametrize("streams", [True, False])
@pytest.mark.parametrize("name", ["s1", "s2", "s3"])
def test_streams_and_members_outlast_a_lost_control_connection(name, streams, how):
    chain = Simulation(CHAIN, layer_rates="1M,2M", query_interval="1s")
    chain.hosts["studio"].streams = streams
    chain.hello("middle", "receive", "tv")
    chain.join("middle", "far")
    chain.run(3)
    chain.messages.clear()
    lose_contact(chain, name, how)
    chain.run(90)
    assert any(f"{name} is not connected" in text for text in chain.status()["warnings"])
    assert not links_down(chain)
    regain_contact(chain, name, how)
    chain.run(15)
    assert chain.table_changes() == 0
    assert [chain.receiver(host)["layers"] for host in ("middle", "far")] == [2, 2]
    assert not [text for text in chain.status()["warnings"] if "connected" in text]


@pytest.mark.parametrize("outage_s", [1.5, 2.5, 3.5])
def test_a_member_does_not_expire_before_its_switch_is_known_to_be_out_of_contact(outage_s):
    chain = Simulation(CHAIN, layer_rates="1M", query_interval="1s")
    chain.join("middle", "far")
    lose_contact(chain, "s2", "mute")
    chain.run(outage_s)
    assert chain.receiver("middle")["layers"] == 1 and not links_down(chain)


def test_a_new_tree_goes_around_a_switch_that_is_out_of_contact(ring):
    ring.disconnect("s2")
    ring.run(1)
    ring.join("h2")
    assert ring.layers_reaching("h2") == 2 and not links_down(ring)


def test_a_tree_that_needs_the_switch_keeps_its_version_while_a_move_is_due(ring):
    ring.set_link("s2", "s3", up=False)
    ring.join("h2", "h3")
    with ring.tracing("h2") as copies, ring.tracing("h3") as beside:
        ring.set_link("s2", "s3", up=True)
        ring.run(0.01)
        ring.disconnect("s4")
        ring.run(20)
        ring.connect("s4")
        ring.settle()
    assert copies == beside == {1}


def test_an_old_version_stays_until_the_sources_switch_has_confirmed_the_new_one(ring):
    ring.set_link("s2", "s3", up=False)
    ring.join("h2")

    installer, moves = ring.controller.context.installer, ring.controller.context.installer.moves
    point_at = IngressRule.point_at
    with ring.tracing("h2") as copies, pytest.MonkeyPatch.context() as patch:

        def lose_the_switch_over(rule, version):
            if version.ingress_flow is None:
                ring.mute.add(ring.dpids["s1"])
            point_at(rule, version)

        patch.setattr(IngressRule, "point_at", lose_the_switch_over)
        ring.set_link("s2", "s3", up=True)
        ring.run(20)
        assert installer.moves > moves and ring.layers_reaching("h2") == 2
        patch.undo()
        ring.mute.clear()
        ring.run(15)
    assert copies == {1} and not ring.switch("s4").groups


def test_a_rate_does_not_rise_while_a_switch_has_missed_the_prune_that_it_needs():
    links = "studio-s1:20M s1-s2:20M s2-slow:2M s2-fast:8M s1-leaving:1M"
    star = Simulation(topology_of("studio slow fast leaving", links), layers=2, headroom=0)
    star.join("slow", "fast", "leaving")
    session = star.policy.sessions[0]
    star.mute.add(star.dpids["s2"])
    star.leave("leaving", settle=False)
    for _ in range(50):
        star.run(0.1)
        sent = zip(session.groups, star.sending_bps(session), strict=False)
        assert sum(r * star.trace("studio", group).copies["slow"] for group, r in sent) <= 2e6
    star.mute.clear()
    star.connect("s2")
    star.settle()
    assert star.sending_bps(session) == (2e6, 6e6)


@pytest.mark.parametrize("how", ["closed", "mute"])
@pytest.mark.parametrize("name", ["s1", "s2"])
def test_new_rates_wait_for_a_switch_that_they_need(name, how):
    links = "studio-s1:20M s1-s2:20M s1-s3:20M s2-fast:8M s3-leaving:1M"
    star = Simulation(topology_of("studio fast leaving", links), layers=2, headroom=0)
    star.join("fast", "leaving")
    session = star.policy.sessions[0]
    lose_contact(star, name, how)
    star.run(2.5)
    star.leave("leaving", settle=False)
    for _ in range(100):
        star.run(0.1)
        sent = zip(session.groups, star.sending_bps(session), strict=False)
        assert sum(rate * star.trace("studio", group).copies["fast"] for group, rate in sent) == 8e6
    assert f"tv keeps its layer rates until {name} is in contact again" in star.status()["warnings"]
    assert not star.status()["settled"]
    regain_contact(star, name, how)
    star.settle()
    assert star.sending_bps(session) == (8e6,) and star.layers_reaching("fast") == 1


def test_new_rates_do_not_wait_for_a_switch_whose_entries_stay_the_same():
    links = "studio-s1:20M s1-s2:20M s2-fast:8M s1-slow:2M s1-slower:1M"
    star = Simulation(topology_of("studio fast slow slower", links), layers=2, headroom=0)
    star.join("fast", "slow")
    star.disconnect("s2")
    star.join("slower")
    assert star.sending_bps(star.policy.sessions[0]) == (1e6, 7e6)


def test_a_version_number_is_not_used_again_while_the_sources_switch_may_still_tag_with_it():
    chain = Simulation(CHAIN, layers=1)
    chain.join("far")
    installer = chain.controller.context.installer
    (old,) = installer.live_versions()
    chain.disconnect("s1")
    for _ in range(20):
        chain.leave("far", settle=False)
        chain.run(2)
        assert not installer.live_versions()
        chain.join("far", settle=False)
        chain.run(2)
        (live,) = (v for v in installer.live_versions() if v.tree_id == old.tree_id)
        assert live.number != old.number


def test_a_change_that_races_the_audit_of_a_returning_switch_is_made_good_at_once():
    chain = Simulation(CHAIN, layer_rates="1M")
    chain.hosts["studio"].streams = False
    chain.disconnect("s2")
    chain.join("far", settle=False)
    chain.run(5)
    chain.backlog_s = 0.01
    chain.connect("s2")
    chain.join("middle", settle=False)
    chain.run(0.1)
    assert chain.switch("s2").errors
    assert chain.layers_reaching("middle") == chain.layers_reaching("far") == 1
    assert not [text for text in chain.status()["warnings"] if "refused" in text]


@pytest.mark.parametrize("seconds", [6, 100])
def test_a_controller_that_wakes_from_a_stall_changes_nothing(ring, seconds):
    ring.hello("h2", "receive", "tv")
    ring.join("h2", "h3")
    ring.run(3)
    ring.messages.clear()
    ring.stall(seconds)
    ring.run(10)
    assert ring.table_changes() == 0 and not links_down(ring) and not ring.status()["warnings"]


def test_a_link_whose_probes_are_lost_in_its_queue_is_alive_by_its_counters(ring):
    ring.join("h2")
    ring.probe_delays_s = dict.fromkeys(ring.ends("s2", "s3")[1:], inf)
    ring.run(30)
    assert not links_down(ring)
    ring.silent_ports.update(ring.ends("s2", "s3"))
    ring.run(4.5)
    assert links_down(ring) == {"s2-s3"}


def test_a_port_that_has_been_live_fails_its_link_at_once_when_it_is_not(ring):
    def tell(at, live):
        ring.tell_controller(PortChanged(at[0], Port(at[1], speed_bps=1e10, live=live)))
        ring.run(0.005)

    ring.join("h2")
    end = ring.ends("s2", "s3")[0]
    tell(end, live=False)  # as from a switch that never sets the bit
    assert not links_down(ring)
    tell(end, live=True)
    ring.silent_ports.update(ring.ends("s2", "s3"))
    tell(end, live=False)
    assert links_down(ring) == {"s2-s3"} and ring.layers_reaching("h2") == 2
    ring.silent_ports.clear()
    tell(end, live=True)
    ring.run(2)
    assert not links_down(ring)


def test_a_dead_connection_is_closed_after_five_unanswered_echoes(ring):
    ring.mute.add(ring.dpids["s4"])
    ring.run(4)
    assert ring.dpids["s4"] in ring.connected
    ring.run(2.5)
    assert ring.dpids["s4"] not in ring.connected
