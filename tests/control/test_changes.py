"""The queue of changes, through which the subjects hear of each other."""

from harness import packets
from harness.simulation import Simulation
from layercast.control.changes import HostMoved, LinkFailed, NetworkChanged


def ring_with_a_listener():
    ring, heard = Simulation("ring", tell_topology=False, source="10.0.0.1", layer_rates="1M"), []
    ring.join("h2")
    for kind in (HostMoved, LinkFailed, NetworkChanged):
        ring.controller.context.queue.on(kind, heard.append)
    return ring, heard


def test_a_new_part_hears_of_a_moved_host_once():
    ring, heard = ring_with_a_listener()
    host = ring.hosts["h2"]
    old_port, host.at = host.at, ring.hosts.pop("h3").at
    ring.send("h2", packets.arp_frame(host.mac, host.address, "10.0.0.1"))
    ring.run(2)
    moves = [(c.old.port, c.new.port) for c in heard if isinstance(c, HostMoved)]
    assert moves == [(old_port, host.at)]


def test_a_failure_is_told_after_the_network_that_has_it():
    ring, heard = ring_with_a_listener()
    ring.set_link("s2", "s3", up=False)
    ring.run(0)
    network, failure = heard
    assert network.before.is_up(failure.arc) and not network.after.is_up(failure.arc)


def test_the_revision_stands_still_while_nothing_happens(ring):
    ring.join("h1", "h2")
    ring.run(5)
    revision = ring.controller.revision
    ring.run(70)
    assert ring.controller.revision == revision
