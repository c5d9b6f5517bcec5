"""Ports with very many hosts, groups and senders."""

from dataclasses import replace

from harness import packets
from harness.simulation import Simulation

GROUP = "239.10.0.1"


def crowd(number):
    """The MAC and the address of one of the hosts behind an uplink."""
    high, low = divmod(number, 256)
    return f"02:01:00:00:{high:02x}:{low:02x}", f"10.1.{high}.{low}"


def join_as(network, number, *groups):
    records = tuple((packets.TO_EXCLUDE, group, ()) for group in groups)
    network.send("h3", packets.report(*crowd(number), records))


def limited(network, **limits):
    network.configure(replace(network.policy, **limits))
    return network


def reached(network):
    return [warning for warning in network.status()["warnings"] if "has reached" in warning]


def test_the_last_of_a_thousand_hosts_behind_an_uplink_is_served(ring):
    for number in range(1000):
        ring.send("h3", packets.arp_frame(*crowd(number), "10.9.9.9"))
    join_as(ring, 1000, GROUP)
    ring.settle()
    assert ring.layers_reaching("h3") == 1 and not reached(ring)


def test_idle_hosts_make_way_and_members_do_not(ring):
    at = limited(ring, hosts_per_port=20).hosts["h3"].at
    join_as(ring, 0, "239.77.0.1")
    for number in range(1, 100):
        ring.send("h3", packets.arp_frame(*crowd(number), "10.9.9.9"))
    join_as(ring, 100, GROUP)
    ring.settle()
    assert ring.layers_reaching("h3") == 1 and len(ring.controller.edge.hosts.at(at)) <= 20
    assert [group["group"] for group in ring.status()["plain_groups"]] == ["239.77.0.1"]
    assert reached(ring) == ["s4:3 has reached `hosts_per_port`, 20"]
    for number in range(200, 300):
        join_as(ring, number, GROUP)
    ring.settle()
    assert len(ring.controller.edge.hosts.at(at)) == 20
    ring.run(80)
    assert not reached(ring)


def test_a_port_joins_no_more_groups_than_the_policy_allows(ring):
    join_as(limited(ring, groups_per_port=50), 0, *(f"239.77.0.{n}" for n in range(1, 80)))
    ring.settle()
    assert len(ring.status()["plain_groups"]) == 50
    assert reached(ring) == ["s4:3 has reached `groups_per_port`, 50"]


def test_a_sender_that_has_paused_makes_way_for_a_new_one():
    network = limited(Simulation("ring", {}), senders_per_port=3)
    groups, streams = [f"239.77.0.{n}" for n in range(1, 5)], network.hosts["studio"].stock_bps
    network.subscribe("h3", groups)

    def have_trees():
        network.run(6)
        return [g["group"] for g in network.status()["plain_groups"] if g["senders"]]

    streams |= dict.fromkeys(groups, 1e5)
    assert have_trees() == groups[:3] and "`senders_per_port`, 3" in reached(network)[0]
    streams[groups[0]] = 0
    assert have_trees() == groups[1:]
