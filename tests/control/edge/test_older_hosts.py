"""Slow and suppressed hosts, source-specific groups, and hosts that are booting. On the model."""

import pytest

from harness import packets
from harness.simulation import Simulation

V1_REPORT, V2_REPORT, V2_LEAVE = 0x12, 0x16, 0x17


def say(simulation, name, kind, *groups):
    """The model's hosts answer no query for these groups, so each test does that when it wants."""
    host = simulation.hosts[name]
    for group in groups:
        simulation.send(name, packets.old_report(host.mac, host.address, group, kind))
    simulation.run(0.01)


@pytest.fixture
def hub(ring):
    ring.add_host("beside", ring.hosts["h2"].at, "10.0.0.9")
    return ring


@pytest.mark.parametrize("answers", [True, False])
def test_a_version_1_host_has_ten_seconds_to_answer_after_a_restart(ring, answers):
    lower, upper = ring.policy.sessions[0].groups
    say(ring, "h2", V1_REPORT, lower, upper, "239.9.9.9")
    studio = ring.hosts["studio"]
    ring.send("studio", packets.datagram(studio.mac, studio.address, "239.9.9.9"))
    ring.settle()
    with ring.tracing("h2") as copies:
        ring.start_controller()
        ring.run(2)
        ring.join("h3")  # which does not have to wait for the slow host
        assert ring.layers_reaching("h3") == 2
        say(ring, "h2", V1_REPORT, *[upper] * answers)
        ring.run(7.5)
        assert ring.trace("studio", "239.9.9.9").copies["h2"] == 1
        say(ring, "h2", V1_REPORT, *[lower] * answers)
    ring.run(10)
    assert copies == {1} and ring.layers_reaching("h2") == 2 * answers
    assert len(ring.status()["sessions"][0]["receivers"]) == 1 + answers


def test_a_neighbours_leave_does_not_drop_a_version_1_host(hub):
    group = hub.policy.sessions[0].addressing.group
    say(hub, "h2", V1_REPORT, group)
    say(hub, "beside", V2_REPORT, group)
    say(hub, "beside", V2_LEAVE, group)
    hub.run(30)
    assert hub.layers_reaching("h2") == 1
    hub.run(90)
    assert hub.layers_reaching("h2") == 0


@pytest.mark.parametrize(("kind", "answer_after_s"), [(V2_REPORT, 0.45), (V1_REPORT, 9.9)])
def test_a_host_that_was_suppressed_through_a_restart_outlasts_its_neighbour(
    hub, kind, answer_after_s
):
    groups = hub.policy.sessions[0].groups
    say(hub, "h2", kind, *groups)
    say(hub, "beside", V2_REPORT, *groups)
    hub.settle()
    with hub.tracing("h2") as copies:
        hub.start_controller()
        hub.run(0.2)
        say(hub, "beside", V2_REPORT, *groups)
        hub.run(6)
        say(hub, "beside", V2_LEAVE, *groups)
        hub.run(answer_after_s)
        say(hub, "h2", kind, *groups[::-1])
        hub.run(15)
    assert copies == {1}
    if kind == V2_REPORT:  # now that all its hosts are known, a leave counts at once again
        say(hub, "h2", V2_LEAVE, *groups)
        assert hub.layers_reaching("h2") == 0


@pytest.mark.parametrize(
    ("group", "source", "is_source_specific"),
    [
        ("232.1.1.1", "10.0.0.1", True),
        ("233.1.1.1", "10.0.0.1", False),
        ("ff3e::8000:1", "fd00::1", True),
        ("ff3e:40:fd00::1", "fd00::1", False),  # a prefix-based group (RFC 3306)
    ],
)
def test_an_any_source_join_of_a_source_specific_group_is_ignored(
    ring, group, source, is_source_specific
):
    ring.subscribe("h1", [group])
    ring.subscribe("h2", [group], packets.IS_INCLUDE, [source])
    ring.send("studio", packets.datagram(ring.hosts["studio"].mac, source, group))
    ring.settle()
    reached = set(ring.trace("studio", group, source).copies)
    assert reached == ({"h2"} if is_source_specific else {"h1", "h2"})


def test_a_session_in_the_source_specific_range_takes_any_source_joins():
    ring = Simulation("ring", group="232.1.1.1", layer_rates="1M")
    ring.join("h2")
    assert ring.layers_reaching("h2") == 1


def test_nothing_that_looks_for_an_address_is_a_conflict_for_a_host_that_is_claiming_it():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M")
    booting = ring.hosts["studio"]
    booting.silent = True
    ring.start_controller()
    ring.run(25)
    arps = [arp for frame in booting.heard if (arp := packets.decode(frame).get("arp"))]
    assert "10.0.0.1" in [arp.dst_ip for arp in arps]
    for arp in arps:  # the two rules of RFC 5227, section 2.1.1
        assert arp.src_ip != "10.0.0.1"
        assert arp.src_ip != "0.0.0.0" or arp.src_mac == booting.mac
