"""Delays, ports and addresses that change under a running controller. On the model."""

from dataclasses import replace

import pytest

from harness import packets
from harness.networks import topology_of
from harness.simulation import Simulation
from layercast.control.events import PacketIn, Port, PortChanged, ShaperRead
from layercast.wire.lldp import Probe, build_probe

STAR = topology_of("studio h1 h2", "studio-s1:9M s1-h1:2M s1-h2:4M")


def delays_ms(simulation):
    links = simulation.status()["links"]
    return [link["delay_ms"] for link in links if link["id"] == "s1-s2"]


def test_each_directions_delay_follows_a_lasting_change_and_ignores_a_passing_one():
    pair = Simulation(
        topology_of("studio h1", "studio-s1 s1-s2 s2-h1"), max_delay="15ms", layer_rates="1M"
    )
    pair.join("h1")
    at_s1, at_s2 = pair.ends("s1", "s2")
    for there_s, back_s, layers in ((0.02, 0.005, 0), (0.01, 0.03, 1), (0, 0, 1)):
        pair.probe_delays_s = {at_s2: there_s, at_s1: back_s}
        pair.run(20)
        assert delays_ms(pair) == [there_s * 1e3, back_s * 1e3]
        assert pair.layers_reaching("h1") == layers
        reason = None if layers else "no path from studio within 15 ms"
        assert pair.receiver("h1")["reason"] == reason
    with pair.tracing("h1") as copies:
        pair.probe_delays_s = {at_s2: 0.2}
        pair.run(8)
        assert delays_ms(pair) == [0, 0]
    assert copies <= {1}


def test_a_backlog_at_the_controller_is_no_delay_of_a_new_link():
    topology = topology_of("studio h1", "studio-s1 s1-s2 s2-h1")
    pair = Simulation(topology, max_delay="15ms", layer_rates="1M")
    pair.set_link("s1", "s2", up=False)
    pair.start_controller()
    pair.run(2)
    pair.backlog_s = 0.1
    pair.set_link("s1", "s2", up=True)
    pair.join("h1", settle=False)
    for _ in range(8):
        pair.run(1)
        assert not any(link["delay_ms"] for link in pair.status()["links"])
    assert pair.layers_reaching("h1") == 1


@pytest.mark.parametrize(("declared", "expected_ms", "layers"), [(None, 20, 0), ("1ms", 6, 1)])
def test_the_hosts_own_links_count_towards_a_delay_bound(declared, expected_ms, layers):
    studio, to_h1, to_h2 = STAR["links"]
    links = [studio, to_h1 | {"delay": declared}, to_h2]
    star = Simulation(STAR | {"links": links}, max_delay="15ms", layer_rates="1M")
    star.probe_delays_s = {star.hosts["studio"].at: 0.01, star.hosts["h1"].at: 0.03}  # round trips
    star.join("h1", "h2")
    star.run(8)
    delays_ms = {(link["from"], link["to"]): link["delay_ms"] for link in star.status()["links"]}
    assert delays_ms["studio", "s1"] + delays_ms["s1", "h1"] == expected_ms
    assert [star.layers_reaching(host) for host in ("h1", "h2")] == [layers, 1]
    star.probe_delays_s = {}
    star.run(5)
    assert star.layers_reaching("h1") == 1


def replug(simulation, host, number, name):
    """Delete the host's port, and give it a new one."""
    dpid, old = at = simulation.hosts[host].at
    switch = simulation.switches[dpid]
    switch.ports_up |= {old: False, number: True}
    simulation.hosts[host].at = dpid, number
    simulation.arc_from[dpid, number] = simulation.arc_from[at]
    simulation.tell_controller(
        PortChanged(dpid, Port(old, f"s1-eth{old}", up=False, deleted=True)),
        PortChanged(dpid, Port(number, name)),
    )
    simulation.settle()


@pytest.mark.parametrize("host", ["studio", "h1"])
@pytest.mark.parametrize("known_by", ["its old name", "its name in the file", "its address"])
def test_a_declared_host_is_followed_to_a_new_port(host, known_by):
    links = [dict(link) for link in STAR["links"]]
    number = STAR["hosts"].index(host) + 1
    name = f"s1-eth{number}" if known_by == "its old name" else "vnet7"
    star = Simulation(STAR, layer_rates="1M,2M")
    if known_by != "its address":
        star.told_topology = replace(star.told_topology, addresses={})
    if known_by == "its name in the file":
        links[number - 1]["ports"] = {"s1": name}
        named = Simulation(STAR | {"links": links}).topology.port_names
        star.told_topology = replace(star.told_topology, port_names=named)
    star.start_controller()
    star.run(6)
    star.join("h1", "h2")
    replug(star, host, 9, name)
    star.run(1)
    assert [star.layers_reaching(receiver) for receiver in ("h1", "h2")] == [1, 2]
    assert [star.receiver(receiver)["isolated_bps"] for receiver in ("h1", "h2")] == [1.9e6, 3.8e6]


def test_hosts_that_are_cabled_in_another_order_than_the_file_are_known_by_address():
    star = Simulation(STAR, layer_rates="1M,2M")
    one, other = star.hosts["h1"], star.hosts["h2"]
    one.at, other.at = other.at, one.at
    star.tell_controller(ShaperRead(*one.at, 2e6), ShaperRead(*other.at, 4e6))
    star.join("h1", "h2")
    assert [star.layers_reaching(receiver) for receiver in ("h1", "h2")] == [1, 2]


def test_using_a_declared_hosts_address_does_not_take_its_place():
    star = Simulation(STAR, layer_rates="1M")
    star.join("h2")
    thief = star.hosts["h1"]
    with star.tracing("h2") as copies:
        star.send("h1", packets.arp_frame(thief.mac, star.hosts["studio"].address, "10.0.0.9"))
        star.run(5)
    assert copies <= {1} and star.layers_reaching("h2") == 1


@pytest.mark.parametrize("overlap_s", [0, 10])
def test_a_renumbered_host_loses_its_old_name_limits_and_rights(overlap_s):
    session = {"name": "tv", "source": "10.0.0.1", "layer_rates": "1M,1M", "allow": "10.0.0.0/24"}
    session["receivers"] = {"10.0.0.3": {"max_layers": 1}}
    star = Simulation(STAR, {"sessions": [session]}, tell_topology=False)
    star.join("h2")
    host = star.hosts["h2"]
    assert star.receiver("10.0.0.3")["layers"] == 1
    for address, layers, refused in (("10.0.0.77", 2, []), ("10.9.0.1", 0, ["10.9.0.1"])):
        host.other_addresses, host.address = (host.address,) * bool(overlap_s), address
        star.send("h2", packets.arp_frame(host.mac, address, address))
        star.run(overlap_s)
        host.other_addresses = ()
        star.run(50 if overlap_s else 2.5)
        (listed,) = star.status()["sessions"]
        assert [r["host"] for r in listed["receivers"]] + refused == [address]
        assert (star.layers_reaching("h2"), listed["refused"]) == (layers, refused)
    assert "`allow` keeps these hosts out of tv: 10.9.0.1" in star.status()["warnings"]


def test_a_second_address_is_kept_for_as_long_as_the_host_answers_for_it():
    star = Simulation(STAR, layer_rates="1M", allow="10.7.0.0/24")
    host = star.hosts["h1"]
    host.other_addresses = ("10.7.0.5",)
    star.send("h1", packets.arp_frame(host.mac, "10.7.0.5", "10.7.0.1"))
    star.join("h1")
    star.run(200)
    assert star.layers_reaching("h1") == 1


def test_a_link_whose_first_probes_went_stale_in_a_backlog_is_probed_again():
    def silence_one_link(ring):
        ring.silent_ports.update(ring.ends("s2", "s3"))

    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", prepare=silence_one_link)
    near, far = ring.ends("s2", "s3")
    stale = build_probe(Probe(*near, ring.now), ring.controller.context.key)
    ring.run(11.1)
    links = len(ring.status()["links"])
    ring.silent_ports.clear()
    ring.tell_controller(PacketIn(*far, stale, ring.now))
    ring.run(0)
    assert len(ring.status()["links"]) == links + 2
