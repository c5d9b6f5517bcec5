"""Hosts as RFC 2236, 3376 and 3810 describe them."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as of

from harness import packets
from harness.packets import ALLOW, BLOCK, IS_EXCLUDE, IS_INCLUDE
from harness.simulation import Simulation

GROUP = "239.10.0.1"


def send_old(simulation, name, group, kind):
    host = simulation.hosts[name]
    simulation.send(name, packets.old_report(host.mac, host.address, group, kind))
    simulation.run(0.01)


def test_receivers_get_the_layers_that_fit_and_others_get_nothing(campus):
    campus.join("lab1", "office1", "dorm1", "gate")
    reaching = {
        host: campus.layers_reaching(host) for host in ("lab1", "office1", "dorm1", "gate", "lab2")
    }
    assert reaching == {"lab1": 3, "office1": 2, "dorm1": 1, "gate": 0, "lab2": 0}
    assert campus.receiver("gate")["reason"] == "town -> gate lacks the capacity for layer 1"
    campus.leave("gate")
    assert campus.receiver("gate") is None


def test_a_join_is_served_before_any_plan_is_made(campus):
    plans = campus.status()["counters"]["plans"]
    campus.join("lab1", settle=False)
    campus.run(0)
    assert (campus.layers_reaching("lab1"), campus.status()["counters"]["plans"]) == (3, plans)


def test_a_slow_plan_holds_up_no_join(campus):
    campus.planning_s = 60
    for host in ("lab1", "lab2"):
        campus.join(host, settle=False)
        campus.run(1)
        assert campus.layers_reaching(host) == 3


def test_a_leave_does_not_disturb_the_host_behind_the_same_switch(campus):
    campus.join("lab1", "lab2", layers=2)
    with campus.tracing("lab2", layers=2) as copies:
        campus.leave("lab1")
    assert copies == {1}
    assert campus.layers_reaching("lab1") == 0


def test_a_join_at_a_switch_on_the_tree_is_one_message_per_layer(campus):
    campus.join("lab1")
    campus.messages.clear()
    campus.join("lab2")
    assert (campus.messages[of.OFPT_GROUP_MOD], campus.messages[of.OFPT_FLOW_MOD]) == (3, 0)


def test_no_entry_stays_where_no_layer_passes(campus):
    campus.join("dorm1", "lab1")
    campus.leave("dorm1")
    assert {name for name in campus.dpids if campus.switch(name).groups} == {
        "media",
        "north",
        "science",
    }


def test_a_layer_is_not_sent_without_the_one_below(campus):
    campus.subscribe("lab1", ["239.10.0.1", "239.10.0.3"])
    campus.settle()
    assert campus.layers_reaching("lab1") == 1
    assert campus.receiver("lab1")["reason"] == "layer 3 needs layer 2, which it has not joined"


@pytest.mark.parametrize(
    ("group", "join", "leave"), [(GROUP, 0x12, 0x17), (GROUP, 0x16, 0x17), ("ff15::1", 131, 132)]
)
def test_older_versions_join_and_leave_at_once(group, join, leave):
    ring = Simulation("ring", layer_rates="1M", group=group)
    source = "fd00::1" if ":" in group else None
    send_old(ring, "h2", group, join)
    assert ring.trace("studio", group, source).copies == {"h2": 1}
    ring.hosts["h2"].heard.clear()
    send_old(ring, "h2", group, leave)
    assert not ring.trace("studio", group, source).copies
    query = packets.decode(ring.hosts["h2"].heard[0])
    assert (query["icmpv6"].data if ":" in group else query["igmpv3_query"]).address == group


def test_source_filters_follow_every_record_type(ring):
    studio, other = ring.hosts["studio"].address, "10.9.9.9"
    for kind, sources, expected in [
        (IS_INCLUDE, [other], 0),
        (ALLOW, [studio], 1),
        (BLOCK, [other], 1),
        (BLOCK, [studio], 0),
        (packets.TO_EXCLUDE, [other], 1),
        (BLOCK, [studio], 0),
        (ALLOW, [studio], 1),
        (IS_EXCLUDE, [studio], 0),
        (packets.TO_INCLUDE, [studio], 1),
        (packets.TO_INCLUDE, [], 0),
    ]:
        ring.report("h2", (kind, GROUP, tuple(sources)))
        ring.run(0.01)
        assert ring.layers_reaching("h2") == expected, (kind, sources)


def test_a_member_that_answers_stays_and_one_that_vanishes_times_out(ring):
    ring.join("h2", "h3")
    ring.hosts["h3"].silent = True
    ring.run(110)
    assert (ring.layers_reaching("h2"), ring.layers_reaching("h3")) == (2, 0)


def test_one_leave_does_not_cut_a_neighbour_behind_the_same_port(ring):
    ring.add_host("neighbour", ring.hosts["h2"].at, "10.0.0.99")
    ring.join("h2", "neighbour")
    with ring.tracing("neighbour") as copies:
        ring.join("h3")
        ring.leave("h2")
    assert copies == {1}


def test_an_older_host_that_its_neighbour_suppresses_stays_a_member(ring):
    ring.add_host("neighbour", ring.hosts["h2"].at, "10.0.0.99")
    for name in ("h2", "neighbour"):
        for group in ring.policy.sessions[0].groups:
            send_old(ring, name, group, 0x16)
    for _ in range(5):  # each answers first for one group, and so silences the other
        ring.run(25)
        send_old(ring, "h2", "239.10.0.1", 0x16)
        send_old(ring, "neighbour", "239.10.0.2", 0x16)
    assert ring.layers_reaching("h2") == 2


def test_reports_never_reach_other_hosts(ring):
    ring.join("h2", "h3")
    send_old(ring, "studio", GROUP, 0x16)
    send_old(ring, "h2", GROUP, 0x16)
    senders = {frame[6:12].hex(":") for frame in ring.hosts["h3"].heard}
    assert senders.isdisjoint(host.mac for host in ring.hosts.values())


def test_another_querier_changes_nothing(ring):
    ring.join("h2")
    send_old(ring, "h2", GROUP, 0x11)
    ring.run(100)
    assert ring.layers_reaching("h2") == 2


def test_receivers_on_the_senders_switch_and_port(ring):
    ring.add_host("beside", ring.hosts["studio"].at, "10.0.0.99")
    ring.join("beside")
    assert ring.receiver("10.0.0.99")["layers"] == 2
    assert ring.sending_bps(ring.policy.sessions[0]) == (1e6, 2e6)
    assert ring.layers_reaching("beside") == 0  # it hears the sender itself; a copy would double
    campus = Simulation("campus", layer_rates="1M", source="lab1")
    campus.join("lab2")
    assert campus.layers_reaching("lab2") == 1


def test_a_receiver_that_moves_is_served_at_its_new_port_only():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M")
    ring.join("h2")
    old_port, ring.hosts["h2"].at = ring.hosts["h2"].at, ring.hosts.pop("h3").at
    ring.send("h2", packets.arp_frame(ring.hosts["h2"].mac, "10.0.0.3", "10.0.0.1"))
    ring.run(2)
    trace = ring.trace("studio", GROUP)
    assert trace.copies == {"h2": 1} and old_port not in trace.crossed


def test_a_sender_that_starts_late_or_moves_is_followed():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M")
    ring.join("h2")
    ring.set_link("s1", "studio", up=False)
    ring.settle()
    assert ring.receiver("10.0.0.3")["reason"] == "the source 10.0.0.1 has not been seen yet"
    for new_port in (ring.hosts.pop("h3").at, ring.hosts.pop("h1").at):
        ring.hosts["studio"].at = new_port
        ring.run(2)
        assert ring.layers_reaching("h2") == 1


def test_groups_outside_every_session_are_forwarded_by_address_and_not_by_mac(ring):
    groups = [f"239.20.0.{n}" for n in range(1, 31)]
    twin = "239.148.0.1"  # shares its MAC address with the first
    ring.subscribe("h2", groups)
    ring.subscribe("h3", [twin])
    ring.run(0.1)
    sender = ring.hosts["h1"]
    for group in (*groups, twin):
        ring.send("h1", packets.datagram(sender.mac, sender.address, group))
    ring.run(0.1)
    assert packets.datagram(sender.mac, sender.address, groups[0]) in ring.hosts["h2"].heard
    assert all(ring.trace("h1", group).copies == {"h2": 1} for group in groups)
    assert ring.trace("h1", twin).copies == {"h3": 1}


def test_link_local_groups_and_broadcasts_reach_each_host_once(campus):
    gate = campus.hosts["gate"]
    for frame in (
        packets.datagram(gate.mac, gate.address, "224.0.0.251"),
        packets.arp_frame(gate.mac, gate.address, "10.9.9.9"),
    ):
        campus.send("gate", frame)
        campus.run(0.1)
        assert {host.heard.count(frame) for host in campus.hosts.values() if host is not gate} == {
            1
        }
        assert frame not in gate.heard


def test_unicast_gets_a_path_of_its_own(campus):
    gate, lab = campus.hosts["gate"], campus.hosts["lab1"]
    campus.send("gate", packets.arp_frame(gate.mac, gate.address, lab.address))
    campus.run(0.1)
    frame = packets.unicast(gate.mac, gate.address, lab.mac, lab.address)
    campus.send("gate", frame)
    campus.run(0.1)
    campus.send("gate", frame)  # the controller gets no turn for this one
    assert lab.heard.count(frame) == 2


def test_a_reported_rate_shapes_the_layers_and_is_announced():
    campus = Simulation("campus", layers=2)
    campus.hello("lab2", "receive", "tv", reported_bps=3e6)
    campus.join("lab1", "lab2", layers=1)
    assert campus.sending_bps(campus.policy.sessions[0]) == pytest.approx((3e6, 0))
    campus.join("lab1")
    assert campus.sending_bps(campus.policy.sessions[0]) == pytest.approx((3e6, 4.6e6))
    assert campus.hosts["lab2"].announcements["receive", "tv"].granted == (0,)
    assert campus.receiver("lab2")["reason"] == "it reports 3 Mb/s, and layer 2 takes 7.6 Mb/s"


def test_many_joins_at_once_share_one_plan():
    network = Simulation("waxman:60", layers=3, routing="lvmsr")
    plans = network.status()["counters"]["plans"]
    network.join(*list(network.hosts)[1:])
    assert network.status()["counters"]["plans"] - plans <= 2
    assert all(receiver["layers"] for receiver in network.status()["sessions"][0]["receivers"])
