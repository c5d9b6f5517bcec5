"""What a host must not be able to do."""

from dataclasses import replace

from harness import packets
from harness.simulation import Simulation
from layercast.wire.lldp import Probe, build_probe

GROUP = "239.10.0.1"


def link_count(simulation):
    return len(simulation.controller.topology.discovery.trunks)


def test_forged_and_replayed_lldp_invents_no_link(ring):
    genuine = next(frame for frame in ring.hosts["h1"].heard if frame[12:14] == b"\x88\xcc")
    ring.send("h3", build_probe(Probe(*ring.hosts["h1"].at, ring.now), b"another key"))
    ring.send("h1", genuine)
    ring.run(11)
    ring.send("h3", genuine)
    ring.run(1)
    assert link_count(ring) == 4


def test_a_fresh_probe_passed_to_a_host_only_port_invents_no_link(ring):
    ring.join("h3")
    ring.configure(replace(ring.policy, host_ports=("s4:*-eth3",)))
    ring.send("h3", [frame for frame in ring.hosts["h1"].heard if frame[12:14] == b"\x88\xcc"][-1])
    ring.run(1)
    assert (link_count(ring), ring.layers_reaching("h3")) == (4, 2)
    assert not ring.status()["segments"]


def test_only_the_source_can_send_even_under_its_address():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M")
    ring.join("h2")
    for _ in range(4):
        ring.send("h3", packets.datagram(ring.hosts["h3"].mac, "10.0.0.1", GROUP))
        ring.run(1.1)
    assert not ring.trace("h3", GROUP).copies
    assert not ring.trace("h3", GROUP, source="10.0.0.1").copies
    assert not ring.trace("studio", GROUP, source="10.0.0.77").copies
    assert ring.layers_reaching("h2") == 1


def test_meters_have_slack_and_fall_only_after_the_sender_has_had_time():
    ring = Simulation("ring", layers=1)
    ring.join("h3")

    def band():
        (only,) = ring.tree_meters("s1")
        return only.rate * 1e3, only.burst_size * 1e3

    rate_bps, burst_bits = band()
    assert 1.1 * 7.6e6 <= rate_bps <= 1.25 * 7.6e6 and burst_bits >= 0.25 * 7.6e6
    ring.join("h1")
    assert band()[0] == rate_bps
    ring.run(3)
    assert 1.1 * 1.425e6 <= band()[0] <= 1.25 * 1.425e6


def test_a_report_counts_only_for_the_port_that_it_came_from(ring):
    ring.join("h2")
    victim = ring.hosts["h2"]
    leave = tuple((packets.TO_INCLUDE, group, ()) for group in ring.policy.sessions[0].groups)
    ring.hosts["h3"].mac, ring.hosts["h3"].address = victim.mac, victim.address
    ring.send("h3", packets.report(victim.mac, victim.address, leave))
    ring.hello("h3", "receive", "tv", reported_bps=1000.0)
    ring.run(5)
    assert ring.layers_reaching("h2") == 2


def test_allow_limits_a_session_to_its_networks():
    ring = Simulation("ring", layer_rates="1M", allow="10.0.0.2/31")
    ring.join("h1", "h2", "h3")
    assert ring.trace("studio", GROUP).copies == {"h1": 1, "h2": 1}


def test_a_flood_is_stopped_at_its_port_but_a_hundred_a_second_is_not(ring):
    ring.join("h1")
    for _ in range(1500):
        ring.join("h3", settle=False)
        ring.run(0.01)
    assert not ring.status()["warnings"]
    before = ring.status()["counters"]["packets"]
    for _ in range(100):
        for _ in range(100):
            ring.join("h1", settle=False)
        ring.run(0.01)
    ring.join("h2", settle=False)
    ring.run(0)
    assert ring.status()["counters"]["packets"] - before < 5000
    assert (ring.layers_reaching("h1"), ring.layers_reaching("h2")) == (1, 2)
    assert "floods the controller" in ring.status()["warnings"][0]
