"""Flooding in the switches, and the loops that it must avoid, on the model."""

from dataclasses import replace

import pytest

from harness import packets
from harness.simulation import Simulation

EVERYONE_ELSE = {"h1": 1, "h2": 1, "h3": 1}


def test_a_new_port_floods_within_half_a_second_and_a_host_only_port_at_once(ring):
    ring.configure(replace(ring.policy, host_ports=("s3:4",)))
    ring.settle()
    for switch, seconds in (("s2", 0.5), ("s3", 0.05)):
        ring.add_host(f"new-{switch}", ring.add_port(switch), "10.0.0.77")
        ring.run(seconds)
        assert ring.broadcast("h1")[f"new-{switch}"] == 1


def speak_before_the_port_is_reported(network, reported_after_s):
    """Have h3 announce itself and join as soon as its link is back, and return the announcement."""
    host = network.hosts["h3"]
    network.set_ports([host.at], up=False)
    network.settle()
    network.switches[host.at[0]].ports_up[host.at[1]] = True
    network.send("h3", announcement := packets.arp_frame(host.mac, "10.0.0.77", "10.0.0.77"))
    network.report("h3", (packets.TO_EXCLUDE, "239.10.0.1", ()))
    network.run(reported_after_s)
    network.set_ports([host.at], up=True)
    return announcement


@pytest.mark.parametrize(("reported_after_s", "copies"), [(0, 1), (0.5, 1), (1.5, 0)])
def test_frames_that_overtake_the_news_of_their_port_count_if_they_are_recent(
    ring, reported_after_s, copies
):
    announcement = speak_before_the_port_is_reported(ring, reported_after_s)
    ring.settle()
    assert ring.hosts["h1"].heard.count(announcement) == ring.layers_reaching("h3") == copies


def test_a_waiting_frame_is_not_flooded_once_its_port_is_in_another_vlan(ring):
    announcement = speak_before_the_port_is_reported(ring, 0)
    ring.run(0.1)
    ring.put_on_access_port("h3", 10)
    ring.settle()
    assert announcement not in ring.hosts["h1"].heard


@pytest.mark.parametrize("apart_s", [0, 0.0195, 0.0205, 0.0215, 0.0225, 0.03])
def test_links_that_change_in_quick_succession_leave_one_tree(ring, apart_s):
    ring.after_each_change.append(lambda: ring.broadcast("studio"))  # which asserts that none loops
    for ends, up in ((("s1", "s2"), False), (("s1", "s2"), True), (("s1", "s4"), False)):
        ring.set_link(*ends, up=up)
        ring.run(apart_s)
    ring.run(2)
    assert ring.broadcast("studio") == EVERYONE_ELSE


def test_flooding_goes_on_through_a_restart_in_which_the_switches_return_slowly(ring):
    reached = []
    ring.after_each_change.append(lambda: reached.append(ring.broadcast("studio")))
    ring.start_controller(switches=[])
    for name in ring.dpids:
        ring.connect(name)
        ring.run(2)
    ring.run(10)
    assert reached and all(copies == EVERYONE_ELSE for copies in reached)


@pytest.mark.parametrize("vlan", [0, 7])
@pytest.mark.parametrize("passes_lldp", [False, True])
def test_a_segment_that_appears_between_ports_with_hosts_is_found_within_two_seconds(
    vlan, passes_lldp
):
    def equip(network):
        for host in network.hosts.values():
            host.vlan = vlan

    ring = Simulation("ring", layer_rates="1M", prepare=equip, **({"vlan": vlan} if vlan else {}))
    ring.join("h1", "h2", "h3")
    ring.may_loop = True
    ports = [ring.hosts[name].at for name in ("h1", "h3")]
    bridge = ring.add_bridge(ports, passes_lldp=passes_lldp, vlans={vlan})
    ring.run(2)
    ring.may_loop = False
    assert ring.broadcast("studio") == ring.trace("studio", "239.10.0.1").copies == EVERYONE_ELSE
    ring.remove_bridge(bridge)
    ring.run(6)
    assert ring.broadcast("studio") == ring.trace("studio", "239.10.0.1").copies == EVERYONE_ELSE


def test_a_segment_stays_blocked_while_a_switch_on_it_is_out_of_contact(ring):
    ring.add_bridge([ring.add_port(name) for name in ("s1", "s3")])
    ring.run(1)
    for name in ("s1", "s3"):
        ring.mute = {ring.dpids[name]}
        ring.run(20)
        assert ring.broadcast("studio") == EVERYONE_ELSE
        ring.mute = set()
        ring.run(2)


def test_a_stream_to_an_unknown_address_is_flooded_and_spares_the_controller(ring):
    frame = packets.unicast(ring.hosts["h1"].mac, "10.0.0.2", ring.hosts["h2"].mac, "10.0.0.3")
    before = ring.status()["counters"]["packets"]
    for _ in range(1000):
        ring.send("h1", frame)
        ring.run(0.001)
    assert ring.trace_frame("h1", frame).copies == {"h2": 1}
    assert ring.status()["counters"]["packets"] < before + 150 and not ring.status()["warnings"]


def test_a_switch_with_over_a_thousand_ports_floods_to_all():
    def equip(network):
        network.switch("s1").ports_up |= dict.fromkeys(range(4, 1100), True)

    ring = Simulation("ring", prepare=equip)
    frame = packets.arp_frame(ring.hosts["h2"].mac, "10.0.0.3", "10.9.9.9")
    assert {(1, number) for number in range(4, 1100)} < set(ring.trace_frame("h2", frame).crossed)
